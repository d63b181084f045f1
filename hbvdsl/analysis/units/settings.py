"""Values that are given for parameters from outside the spec, where nothing states their unit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir.program import Program


def unit_doubts(program: Program, values: Mapping[str, float]) -> Iterator[tuple[str, Diagnostic]]:
    """For each value that is nearer to the spec's as it was written than as it was converted."""
    for name, value in values.items():
        own, unit = program.parameters[name], program.clock.unit
        if own.as_written == 1 or not value * own.value > 0:
            continue
        if abs(math.log(value / (own.value * own.as_written))) < abs(math.log(value / own.value)):
            message = (
                f"`{name}` is set in the model's {unit}s, in which the spec's own value is {own.value:.4g}"
            )
            hint = f"for {value:g} in the unit that the spec writes, give {value / own.as_written:.6g}"
            yield name, Diagnostic("W0706", message, own.span, hint)
