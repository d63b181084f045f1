"""Which parameters bear on a run, and which the data could inform."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window

# Parts of a program that no run reads.
_UNREAD = {
    *("parameters", "outputs", "definitions", "observations", "distance", "requirements", "economics"),
    *("scenarios", "warnings", "axes"),
}
# Those, and the parts that a run may read only some of.
_APART = _UNREAD | {"flows", "events", "cohorts"}


def _expressions(part: Any) -> Iterator[Expr]:
    if isinstance(part, Expr):
        yield part
    elif dataclasses.is_dataclass(part):
        yield from _expressions([getattr(part, field.name) for field in dataclasses.fields(part)])
    elif isinstance(part, Mapping | list | tuple):
        for each in part.values() if isinstance(part, Mapping) else part:
            yield from _expressions(each)


def _in_the_run(program: Program, windows: Sequence[Window]) -> list[Any]:
    """Leaves out events after the last window, and flows from compartments that are empty until then."""
    end = max(window.end for window in windows)
    cohorts = [program.cohorts[name] for name in {window.cohort for window in windows} if name]
    events = [
        e
        for e in program.events.values()
        if e.trigger or any(t.op != "const" or t.value <= end for t in e.times)
    ]
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    legs += [leg for event in events for leg in event.moves]
    occupied = {name for name, each in program.compartments.items() if not each.initial.equals(0)}
    occupied |= {name for cohort in cohorts for name in cohort.initial}
    while True:
        used = [leg for leg in legs if not leg.source or leg.kind == "total" or leg.source.name in occupied]
        reached = {leg.target.name for leg in used if leg.target}
        if reached <= occupied:
            break
        occupied |= reached
    rest = [getattr(program, field.name) for field in dataclasses.fields(program) if field.name not in _APART]
    return [rest, cohorts, used, [dataclasses.replace(event, moves=()) for event in events]]


def informable(
    program: Program, windows: Sequence[Window], also: Sequence[Expr], fixed: Collection[str]
) -> list[str]:
    """The free parameters with priors that the windows or `also` depend on, and their priors' parents."""
    roots = [*_expressions(_in_the_run(program, windows)), *(window.output for window in windows), *also]
    names = names_in(roots, "param")
    settings = program.scenarios[program.scenario].settings if program.scenario else {}
    names = names - set(settings) | names_in([settings[name] for name in names & set(settings)], "param")
    for name, parameter in reversed(list(program.parameters.items())):
        if name in names and name not in fixed and parameter.prior:
            names |= names_in(parameter.prior.expressions, "param")
    return [name for name, p in program.parameters.items() if name in names and name not in fixed and p.prior]


def likelihood_parameters(program: Program) -> set[str]:
    """Those that describe only the data's noise, and so bear on no result."""
    noise = [arg for row in program.observations if row.likelihood for arg in row.likelihood.args]
    run = [getattr(program, field.name) for field in dataclasses.fields(program) if field.name not in _UNREAD]
    settings = [scenario.settings for scenario in program.scenarios.values()]
    return names_in(noise, "param") - names_in(_expressions([run, program.outputs, settings]), "param")
