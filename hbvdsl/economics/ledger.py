"""Which windows a comparison reads, and how their values become totals, projections and yearly spending."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window
from hbvdsl.simulation import checked_times

Values = Float[np.ndarray, "draw scenario window"]

_MOST_YEARS = 1000
_FEW_YEARS, _MANY_YEARS = 3, 250


def year_length(program: Program) -> float | None:
    return DAYS_IN["year"] / DAYS_IN[program.clock.unit] if program.clock.unit else None


def _years(program: Program) -> list[float]:
    """The edges of the horizon's years. The last may be short. Without a unit of time, the horizon is one year."""
    start, end = program.economics.start, program.economics.end
    year = year_length(program) or end - start
    count = max(int(np.ceil((end - start) / year - 1e-9)), 1)
    return [*(start + year * np.arange(0, count, -(-count // _MOST_YEARS))).tolist(), end]


def _own_outputs(program: Program) -> list[str]:
    """A spec that extends another may inherit many outputs that only serve its calibration."""
    own_file = list(program.spec_files)[-1]
    plain = [name for name, output in program.outputs.items() if output.role == "output"]
    own = [name for name in plain if program.outputs[name].span.file == own_file] or plain
    return [name for name in program.outputs if name in own or name not in plain]


class Ledger:
    def __init__(self, program: Program, projected: Sequence[str] | None) -> None:
        self.names = list(program.outputs)
        self._costs = [name for name, output in program.outputs.items() if output.role == "cost"]
        self.projected = _own_outputs(program) if projected is None else list(dict.fromkeys(projected))
        for name in self.projected:
            if name not in program.outputs:
                raise error("E0704", f"the model has no output `{name}`", hint=suggest(name, self.names))
        self.years = self.periods = _years(program)
        if not _FEW_YEARS <= len(self.years) - 1 <= _MANY_YEARS:
            horizon = replace(program.clock, start=self.years[0], end=self.years[-1])
            self.periods = checked_times(replace(program, clock=horizon), None)
        self._is_cumulative = {name: program.outputs[name].role != "output" for name in self.projected}

    def windows(self, program: Program) -> list[Window]:
        start, end = self.years[0], self.years[-1]

        def series(name: str, edges: list[float], cumulative: bool) -> list[Window]:
            output = program.outputs[name].undiscounted
            return [
                Window(output, start if cumulative else first, last, closed=last == end)
                for first, last in itertools.pairwise(edges)
            ]

        # Costs and health are counted from the start, so that a fixed sum falls in the first period alone.
        return [
            *(Window(program.outputs[name].expr, start, end) for name in self.names),
            *(window for name in self._costs for window in series(name, self.years, True)),
            *(w for name in self.projected for w in series(name, self.periods, self._is_cumulative[name])),
        ]

    def totals(self, values: Values) -> dict[str, Float[np.ndarray, "draw scenario"]]:
        return {name: values[..., i] for i, name in enumerate(self.names)}

    def spending(self, values: Values) -> Float[np.ndarray, "draw scenario category year"]:
        shape = (len(self._costs), len(self.years) - 1)
        block = values[..., len(self.names) : len(self.names) + shape[0] * shape[1]]
        return np.diff(block.reshape(*values.shape[:2], *shape), prepend=0)

    def projections(self, values: Values) -> dict[str, Float[np.ndarray, "draw scenario period"]]:
        first, count = len(self.names) + len(self._costs) * (len(self.years) - 1), len(self.periods) - 1
        blocks = {
            n: values[..., first + i * count : first + (i + 1) * count] for i, n in enumerate(self.projected)
        }
        return {
            n: np.diff(block, prepend=0) if self._is_cumulative[n] else block for n, block in blocks.items()
        }
