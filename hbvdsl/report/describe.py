"""A model in words, for the terminal, notebooks and reports."""

from __future__ import annotations

import math
from collections.abc import Collection

from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Parameter, Program

_SIGNS = {"add": "+", "mul": "*", "div": "/", "pow": "^", "lt": "<", "le": "<=", "eq": "=="}


def overview(program: Program) -> dict[str, str]:
    """A heading and a line for each part that the model has."""
    clock, compartments = program.clock, program.compartments
    states = sum(math.prod(shape_of(each.axes)) for each in compartments.values())
    fitted = sum(p.prior is not None for p in program.parameters.values())
    outcomes = {row.outcome for row in program.observations}
    data = f"{_counted(len(program.observations), 'row')} of {_counted(len(outcomes), 'outcome')}"
    data += f", and {_counted(program.blank_observations, 'blank')} skipped" * bool(
        program.blank_observations
    )
    lines = {
        "time": f"{clock.start:g} to {clock.end:g}"
        + (f" {clock.unit}s" if clock.unit else "")
        + (f", starting {clock.start_date}" if clock.start_date else ""),
        "engine": program.engine.name,
        "compartments": _listed(compartments) + (f" ({states:,} states)" * (states > len(compartments))),
        "axes": ", ".join(f"{axis.name} ({axis.size})" for axis in program.axes.values()),
        "flows": _listed(program.flows),
        "events": _listed(program.events),
        "parameters": f"{len(program.parameters)}, {fitted} with a prior" * bool(program.parameters),
        "outputs": _listed(program.outputs),
        "cohorts": _listed(program.cohorts),
        "data": data * bool(outcomes),
        "scenarios": _listed(program.scenarios),
    }
    return {heading: line for heading, line in lines.items() if line}


def prior_text(parameter: Parameter) -> str:
    """The prior as the spec states it. It is empty if there is none."""
    return (parameter.prior_as_written or standard_prior_text(parameter)) if parameter.prior else ""


def standard_prior_text(parameter: Parameter) -> str:
    """The prior with its arguments worked out, in their standard order."""
    prior = parameter.prior
    if prior is None:
        return ""
    text = f"{prior.family}({', '.join(_text(arg, outermost=True) for arg in prior.args)})"
    if prior.low is not None and prior.high is not None:
        return f"{text} between {_text(prior.low)} and {_text(prior.high)}"
    if prior.low is not None:
        return f"{text} above {_text(prior.low)}"
    return text if prior.high is None else f"{text} below {_text(prior.high)}"


def _text(expr: Expr, outermost: bool = False) -> str:
    if expr.op == "param":
        return str(expr.value)
    if expr.op == "const":
        return repr(expr)
    args = [_text(arg) for arg in expr.args]
    if expr.op not in _SIGNS:
        return f"{expr.op}({', '.join(args)})"
    joined = f" {_SIGNS[expr.op]} ".join(args)
    return joined if outermost else f"({joined})"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _listed(names: Collection[str], room: int = 70) -> str:
    shown: list[str] = []
    for name in names:
        if shown and len(", ".join([*shown, name])) > room and len(names) > len(shown) + 1:
            return f"{', '.join(shown)} and {len(names) - len(shown)} more"
        shown.append(name)
    return ", ".join(shown)
