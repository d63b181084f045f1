"""One system, solved over one or more segments of time, with the readings that are wanted from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hbvdsl.ir.program import state_count

from hbvdsl.compiler.lower import Values  # isort: skip

import jax.numpy as jnp
from jaxtyping import Array

from hbvdsl.compiler.runtime import in_many_kernels
from hbvdsl.compiler.system import System
from hbvdsl.engines.ode.fast import FastSolver
from hbvdsl.engines.ode.field import Field, Steady
from hbvdsl.engines.ode.outcome import Ending
from hbvdsl.engines.ode.ssp import Ssp
from hbvdsl.engines.ode.timeline import Segment, Timeline
from hbvdsl.engines.readout import Request, answer
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.windows import Window

# Steps are limited by stability in a large model at a loose tolerance, and otherwise by accuracy.
_LOOSE = 3e-5
FEW_STATES = 100


@dataclass(frozen=True)
class Accuracy:
    """`tolerance` is the relative error allowed in each compartment on each step."""

    solver: str = "fast"
    tolerance: float = 1e-7
    max_steps: int = 20_000


@dataclass(frozen=True)
class Result:
    answers: list[tuple[Request, Array]]
    ending: Ending
    saved: Mapping[Expr, Array]
    locate: Any

    def state_at(self, place: int) -> dict[Expr, Array]:
        return {state: series[self.locate(place)] for state, series in self.saved.items()}


class Run:
    def __init__(self, field: Field, segments: list[Segment], accuracy: Accuracy) -> None:
        self.field, self.accuracy = field, accuracy
        self.system: System = field.system
        self.timeline = Timeline(field.system, segments)
        self._is_large = state_count(field.states) > FEW_STATES
        self._requests: dict[tuple[Expr, bool], Request] = {}

    def ask(self, measure: Expr, window: Window, segment: int) -> tuple[Request, int, int]:
        kind, expr = measure.value.kind, self.system.readings[measure]
        is_total = kind not in ("end", "start")
        time = window.start if kind == "start" else window.end
        last = self.timeline.place(segment, time, before_events=kind == "event" and not window.closed)
        first = (
            self.timeline.place(segment, window.start, before_events=kind == "event") if is_total else last
        )
        request = self._requests.setdefault((expr, is_total), Request(expr, is_total))
        return request, *request.add((first, last, time), window.strata)

    def _solver(self) -> Any:
        solver, tolerance, max_steps = self.accuracy.solver, self.accuracy.tolerance, self.accuracy.max_steps
        field, is_fast = self.field, solver == "fast" or not self.field.states
        if is_fast and tolerance > _LOOSE and self._is_large:
            return FastSolver(field, Ssp(field), tolerance, max_steps, self.timeline.moves)
        # These two need diffrax, which is slow to import.
        from hbvdsl.engines.ode.diffrax_solver import DiffraxSolver
        from hbvdsl.engines.ode.tsit5 import Tsit5

        if is_fast:
            return FastSolver(field, Tsit5(field), tolerance, max_steps, self.timeline.moves)
        return DiffraxSolver(field, solver == "implicit", tolerance, max_steps)

    def solve(self, parameters: Values, starts: Sequence[Values]) -> Result:
        """`starts` gives each segment's states. Those that it leaves out are empty."""
        layout = self.field.layout
        stacked = [jnp.stack(each) for each in zip(*map(layout.pack_known, starts), strict=True)]
        stops, locate = self.timeline.arrange(parameters)
        solution = self._solver().solve(Steady(self.field.steady(parameters), stacked), stops)
        states = dict(zip(layout.states, layout.unpack(solution.y, axis=1), strict=True))
        requests = list(self._requests.values())
        answers = answer(requests, states | self.field.named_totals(solution.totals), locate, parameters)
        ending = solution.ending
        if self._is_large:
            # A sampler's loop around the whole model must not become one kernel.
            ending = ending._replace(status=in_many_kernels(ending.status))
        return Result(list(zip(requests, answers, strict=True)), ending, states, locate)
