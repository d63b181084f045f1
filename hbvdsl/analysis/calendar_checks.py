"""Slips that come of a model's time being the calendar year, and not the time since its start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.jumps import gap_of, line_of
from hbvdsl.ir.program import Program

_FIRST_YEAR, _LONGEST_WAIT = 1500, 200


def check(program: Program) -> Iterator[Diagnostic]:
    start = program.clock.start
    if program.clock.unit != "year" or start < _FIRST_YEAR:
        return
    sites = [(leg.size, leg.span) for flow in program.flows.values() for leg in flow.legs]
    sites += [(leg.size, leg.span) for event in program.events.values() for leg in event.moves]
    sites += [(output.undiscounted, output.span) for output in program.outputs.values()]
    seen: set[Expr] = set()
    for expr, span in sites:
        if found := set(filter(_counts_from_zero, walk([expr]))) - seen:
            seen |= found
            message = (
                f"`time` is the calendar year, from {start:g}, but is used here like a time since the start"
            )
            yield Diagnostic("W0523", message, span, f"write `(time - {start:g})` for that")


def _counts_from_zero(expr: Expr) -> bool:
    if expr.level != Level.TIME or expr.op not in ("lt", "le", "exp", "pow"):
        return False
    if expr.op in ("exp", "pow"):
        line = line_of(expr.args[-1], Level.PARAM)
        return line is not None and line[1].equals(0) and not line[0].equals(0)
    line = line_of(gap_of(expr.op, expr.args), Level.CONST)
    if line is None or line[0].axes or line[1].axes or line[0].equals(0):
        return False
    return bool(0 < -np.divide(line[1].value, line[0].value) < _LONGEST_WAIT)
