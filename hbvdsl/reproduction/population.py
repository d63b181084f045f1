"""The population without infection, at which the next-generation matrix is taken."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hbvdsl.analysis.transmission.roles import Roles, ends, reached
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Measure
from hbvdsl.ir.program import Compartment, EngineChoice, Leg, Program, latch_of
from hbvdsl.ir.windows import Window

# Shares people equally where every susceptible compartment starts empty.
_TRACE = build.const(1e-100)


def homes_of(program: Program, roles: Roles) -> dict[str, list[str]]:
    """For each compartment that starts with people who have been infected, where they would be otherwise."""
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    legs += [leg for event in program.events.values() for leg in event.moves]
    edges = {ends(leg) for leg in legs if all(ends(leg))}
    onward = {name: reached([name], edges) for name in roles.susceptible}
    after = reached(roles.infected, edges)
    # People who can be infected again are not among them, unless they can also lose all trace of infection.
    naive = [
        name
        for name in roles.susceptible
        if name not in after or all(other in onward[name] for other in onward if name in onward[other])
    ]
    past = reached(roles.infected, [edge for edge in edges if edge[1] not in naive])
    return {
        name: [home for home in naive if name in onward[home]]
        for name, compartment in program.compartments.items()
        if name in past and not compartment.initial.equals(0)
    }


def _returned(people: Compartment, homes: Sequence[Compartment]) -> dict[str, Expr]:
    """People keep their stratum, and otherwise spread as those already there do."""
    shared = [axis for axis in people.axes if all(axis in home.axes for home in homes)]

    def gathered(expr: Expr) -> Expr:
        return build.total(expr, [axis for axis in expr.axes if axis not in shared])

    weights = {home.name: build.widen(build.add(home.initial, _TRACE), home.axes) for home in homes}
    whole = build.add(*map(gathered, weights.values()))
    count = gathered(build.widen(people.initial, people.axes))
    return {name: build.mul(count, build.div(weight, whole)) for name, weight in weights.items()}


def with_events_off(program: Program) -> Program:
    """The program in which the state never sets an event off."""
    off = {latch_of(name): build.ZERO for name, event in program.events.items() if event.trigger}

    def lean(legs: Iterable[Leg]) -> tuple[Leg, ...]:
        return tuple(replace(leg, size=build.substitute(leg.size, off)) for leg in legs)

    return replace(
        program,
        flows={name: replace(flow, legs=lean(flow.legs)) for name, flow in program.flows.items()},
        events={name: replace(e, moves=lean(e.moves)) for name, e in program.events.items() if not e.trigger},
    )


def without_infection(program: Program, roles: Roles) -> Program:
    initial = {name: compartment.initial for name, compartment in program.compartments.items()}
    for name, homes in homes_of(program, roles).items():
        initial[name] = build.widen(build.ZERO, program.compartments[name].axes)
        if homes:
            shares = _returned(program.compartments[name], [program.compartments[home] for home in homes])
            initial |= {home: build.add(initial[home], share) for home, share in shares.items()}

    def spared(legs: Iterable[Leg]) -> tuple[Leg, ...]:
        return tuple(leg for leg in legs if not set(ends(leg)) & set(roles.infected))

    return replace(
        program,
        engine=EngineChoice(),
        compartments={name: replace(c, initial=initial[name]) for name, c in program.compartments.items()},
        flows={name: replace(flow, legs=spared(flow.legs)) for name, flow in program.flows.items()},
        events={name: replace(event, moves=spared(event.moves)) for name, event in program.events.items()},
    )


def cell_windows(compartments: Sequence[Compartment], start: float, times: Sequence[float]) -> list[Window]:
    """For each time in turn, every stratum of every compartment."""
    cells = []
    for compartment in compartments:
        people = build.measure(compartment.state, Measure("end"))
        choices = [[(a.name, tuple(row)) for row in np.eye(a.size).tolist()] for a in compartment.axes]
        cells += [(people, strata) for strata in itertools.product(*choices)]
    return [Window(people, start, time, strata) for time in times for people, strata in cells]
