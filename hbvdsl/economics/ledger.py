"""Which windows a comparison reads, and how their values become totals, projections and yearly spending."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.cycles import cycles_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import EngineChoice, Program
from hbvdsl.ir.reading import is_above_measures
from hbvdsl.ir.windows import Window
from hbvdsl.model.simulation import checked_times

Values = Float[np.ndarray, "draw scenario window"]

_MOST_YEARS = 1000
_FEW_YEARS, _MANY_YEARS = 3, 250


def year_length(program: Program) -> float | None:
    return DAYS_IN["year"] / DAYS_IN[program.clock.unit] if program.clock.unit else None


def _years(program: Program) -> list[float]:
    """The edges of the horizon's years, of which the last may be short. With no unit, there is just one."""
    start, end = program.economics.start, program.economics.end
    year = year_length(program) or end - start
    count = max(int(np.ceil((end - start) / year - 1e-9)), 1)
    return _on_cycles(
        program, [*(start + year * np.arange(0, count, -(-count // _MOST_YEARS))).tolist(), end]
    )


def _on_cycles(program: Program, edges: list[float]) -> list[float]:
    """An engine with cycles can be read only between them, so inner edges move to the nearest boundary."""
    cycles = cycles_of(program)
    if cycles is None:
        return edges
    first, *inner, last = (round((edge - cycles.start) / cycles.length) for edge in edges)
    return [
        edges[0],
        *(cycles.start + k * cycles.length for k in sorted(set(inner) - {first, last})),
        edges[-1],
    ]


def main_outputs(program: Program) -> list[str]:
    """A spec that extends another may inherit many outputs that only serve its calibration."""
    own_file = list(program.spec_files)[-1]
    plain = [name for name, output in program.outputs.items() if output.role == "output"]
    own = [name for name in plain if program.outputs[name].span.file == own_file] or plain
    return [name for name in program.outputs if name in own or name not in plain]


def _pooled(output: Expr) -> Expr:
    """Sums over strata before accruing, which is far cheaper for an output that is read at many times."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        accrues = old.op == "measure" and old.value.kind in ("integral", "flux")
        return build.measure(build.total(args[0]), old.value) if accrues else None

    return build.rewrite(output, rule, is_above_measures)


class Ledger:
    def __init__(self, program: Program, projected: Sequence[str] | None) -> None:
        self.names = list(program.outputs)
        self._costs = [name for name, output in program.outputs.items() if output.role == "cost"]
        usual = [name for name in main_outputs(program) if name not in self._costs]
        self.projected = list(dict.fromkeys(usual if projected is None else projected))
        for name in self.projected:
            if name not in program.outputs:
                raise error("E0704", f"the model has no output `{name}`", hint=suggest(name, self.names))
        self.years = self.periods = _years(program)
        if not _FEW_YEARS <= len(self.years) - 1 <= _MANY_YEARS:
            horizon = replace(program.clock, start=self.years[0], end=self.years[-1])
            self.periods = _on_cycles(
                program, checked_times(replace(program, clock=horizon, engine=EngineChoice()), None)
            )
        self._is_cumulative = {name: program.outputs[name].role != "output" for name in self.projected}

    def windows(self, program: Program) -> list[Window]:
        start, end = self.years[0], self.years[-1]

        def lean(name: str, output: Expr) -> Expr:
            is_followed = name in self._costs or name in self.projected
            return _pooled(output) if is_followed and program.engine.name == "ode" else output

        def series(name: str, edges: list[float], cumulative: bool) -> list[Window]:
            output = lean(name, program.outputs[name].undiscounted)
            return [
                Window(output, start if cumulative else first, last, closed=last == end)
                for first, last in itertools.pairwise(edges)
            ]

        # Costs and health are counted from the start, so that a fixed sum falls in the first period alone.
        return [
            *(Window(lean(name, program.outputs[name].expr), start, end) for name in self.names),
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
