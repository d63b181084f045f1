"""Faults that depend on the parameters' values, and so are looked for in each scenario once it is built."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.within_cycles import Sampler, stated_values
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.cycles import Cycles, cycles_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Program

_MOMENTS = 400


def watch(scope: Scope, is_wrong: Expr, diagnostic: Diagnostic) -> None:
    """`{time}` in the message stands for the start of the first cycle in which `is_wrong` is not 0."""
    if not is_wrong.equals(0):
        scope.resolved.setdefault("faults", {})[averaged(is_wrong), diagnostic.code, diagnostic.span] = (
            diagnostic
        )


def find(scope: Scope, program: Program) -> Iterator[Diagnostic]:
    clock, watched = program.clock, scope.resolved.get("faults", {})
    if not watched:
        return
    cycles = cycles_of(program) or Cycles(clock.start, (clock.end - clock.start) / _MOMENTS, _MOMENTS)
    sample = Sampler(program, replace(cycles, count=max(cycles.count, 1)), stated_values(program))
    for (is_wrong, _, _), diagnostic in watched.items():
        found = sample(build.add(is_wrong, build.sub(build.TIME, build.TIME)), [0.0])
        if found and (wrong := np.flatnonzero((found[1][0] > 0).any(-1))).size:
            message = diagnostic.message.replace("{time}", f"{found[0][wrong[0]]:g}")
            yield replace(diagnostic, message=message + f", in `{program.scenario}`" * bool(program.scenario))
            if diagnostic.is_error:
                return
