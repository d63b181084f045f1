"""Works out which compartments hold infection, and which legs start one."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, names_in, walk
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.program import Leg, Program

# Small enough to saturate nothing, and a power of 2, so that sums such as `N - S - R` cancel exactly.
_FEW = 2.0**-10
_STATE_THEM = "name the infected compartments with `--infected`"


@dataclass(frozen=True)
class Roles:
    """`new` has the legs that count as new infections, by flow. `imports` need nobody to be infected."""

    infected: tuple[str, ...]
    susceptible: tuple[str, ...]
    new: Mapping[str, tuple[Leg, ...]]
    imports: tuple[str, ...]


class Probe:
    """Tries legs on made-up populations. Each of `settings` gives the parameters and the time."""

    def __init__(self, program: Program, settings: Sequence[Mapping[Expr, Any]]) -> None:
        self._compartments, self._settings = program.compartments.values(), settings

    def moves(self, leg: Leg, occupied: Collection[str]) -> bool:
        people = {c.state: np.full(shape_of(c.axes), _FEW * (c.name in occupied)) for c in self._compartments}
        return any(np.any(np.abs(interpret(leg.amount, {**each, **people})) > 0) for each in self._settings)


def ends(leg: Leg) -> tuple[str, str]:
    """The names of the source and the target. Outside has the empty name."""
    return leg.source.name if leg.source else "", leg.target.name if leg.target else ""


def reached(start: Iterable[str], edges: Collection[tuple[str, str]]) -> set[str]:
    found = set(start)
    while more := {target for source, target in edges if source in found} - found:
        found |= more
    return found


def _legs(program: Program) -> list[Leg]:
    return [leg for flow in program.flows.values() for leg in flow.legs]


def _infected(program: Program, probe: Probe) -> set[str]:
    """The compartments that drive a transmitting leg, and those that lead to them without another's help."""
    everyone = set(program.compartments)
    inner = [leg for leg in _legs(program) if all(ends(leg)) and probe.moves(leg, everyone)]
    contacts = [leg for leg in inner if not probe.moves(leg, ends(leg)[:1])]
    backwards = {ends(leg)[::-1] for leg in inner if leg not in contacts}
    births = [leg for leg in _legs(program) if not leg.source]

    def drivers(leg: Leg, others: set[str]) -> set[str]:
        if probe.moves(leg, others):
            return set()
        return {name for name in names_in([leg.amount], "state") if probe.moves(leg, {name, *others})}

    while True:
        sources = {ends(leg)[0] for leg in contacts}
        infected: set[str] = set()
        more = {name for leg in contacts for name in drivers(leg, {ends(leg)[0]})}
        while more - infected:
            infected = reached(infected | more, backwards)
            into = [leg for leg in births if ends(leg)[1] in infected]
            more = {name for leg in into for name in drivers(leg, sources - infected)}
        # Legs such as contact tracing depend on other people too, but infect nobody.
        infecting = [leg for leg in contacts if ends(leg)[0] not in infected and ends(leg)[1] in infected]
        if infecting == contacts:
            return infected
        contacts = infecting


def _named(names: Iterable[str], known: Mapping[str, Iterable[str]], kind: str) -> set[str]:
    for name in names:
        if name not in known:
            raise error("E1302", f"the model has no {kind} `{name}`", hint=suggest(name, known))
    return {member for name in names for member in known[name]}


def check_supported(program: Program) -> None:
    for leg in _legs(program):
        if leg.kind == "probability" or any(each.op == "input" for each in walk([leg.size])):
            cause = "is a probability" if leg.kind == "probability" else "depends on a person's own history"
            raise error(
                "E1304", f"`r0` needs flows that are rates, and this {cause}", leg.span, "write it with `at`"
            )


def _check_matrix_holds_all(program: Program, infected: set[str], probe: Probe) -> None:
    ageing = program.ageing
    if ageing and ageing.exact and any(ageing.axis in program.compartments[n].axes for n in infected):
        raise error(
            "E1304",
            f"`r0` cannot follow infected people through exact shifts of `{ageing.axis.name}`",
            hint="use a variant of the spec with `ageing continuous`, and with births as a flow",
        )
    for event in program.events.values():
        for leg in event.moves:
            source, target = ends(leg)
            if source in infected or target not in infected:
                continue
            if probe.moves(leg, program.compartments) and not probe.moves(
                leg, set(program.compartments) - infected
            ):
                message = f"the event `{event.name}` transmits infection, which `r0` can count only in flows"
                raise error("E1304", message, leg.span, "write it as a flow")


def roles_of(program: Program, probes: Sequence[Probe], infected: Sequence[str], new: Sequence[str]) -> Roles:
    """The first probe has the true parameters. The rest serve when those leave no transmission to see."""
    sets = {**{name: (name,) for name in program.compartments}, **program.groups}
    ill = _named(infected, sets, "compartment or group")
    for probe in probes:
        ill = ill or _infected(program, probe)
    entering = {
        name: legs
        for name, flow in program.flows.items()
        if (legs := [leg for leg in flow.legs if ends(leg)[0] not in ill and ends(leg)[1] in ill])
    }
    _check_matrix_holds_all(program, ill, probes[0])
    reading = {
        name: own
        for name, legs in entering.items()
        if (own := tuple(leg for leg in legs if names_in([leg.amount], "state")))
    }
    if not reading:
        raise error(
            "E1301",
            "no flow infects people at a rate that is 0 when nobody is infected",
            hint="" if infected else f"switch off any infection from outside the model, or {_STATE_THEM}",
        )
    chosen = _named(new, {name: (name,) for name in reading}, "infecting flow") or set(reading)
    sources = {ends(leg)[0] for legs in reading.values() for leg in legs}
    roles = Roles(
        tuple(name for name in program.compartments if name in ill),
        tuple(name for name in program.compartments if name in sources),
        {name: legs for name, legs in reading.items() if name in chosen},
        tuple(name for name, legs in entering.items() if len(legs) > len(reading.get(name, ()))),
    )
    check_stays_free(program, roles, probes[0])
    return roles


def check_stays_free(program: Program, roles: Roles, probe: Probe) -> None:
    others = set(program.compartments) - set(roles.infected)
    for flow in program.flows.values():
        for leg in flow.legs:
            source, target = ends(leg)
            enters = source not in roles.infected and target in roles.infected
            if enters and names_in([leg.amount], "state") and probe.moves(leg, others):
                raise error(
                    "E1303",
                    f"`{flow.name}` fills `{target}` even when nobody is in {listed(roles.infected)}",
                    leg.span,
                    f"switch off infection from outside the model, or {_STATE_THEM}",
                )


def probes_for(program: Program, theta: Iterable[float], times: Sequence[float]) -> list[Probe]:
    """With the given values at the given times, and then with no parameter at 0 or 1, over the whole run."""
    given = dict(zip(map(build.param, program.parameters), theta, strict=True))
    generic = {leaf: 0.375 if value in (0, 1) else value for leaf, value in given.items()}
    whole_run = np.linspace(program.clock.start, program.clock.end, 12)
    return [
        Probe(program, [{**given, build.TIME: time} for time in times]),
        Probe(program, [{**given, build.TIME: time} for time in whole_run]),
        Probe(program, [{**generic, build.TIME: time} for time in whole_run]),
    ]


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
