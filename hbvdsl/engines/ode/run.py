"""One system, solved over one or more segments of time, with the readings that are wanted from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hbvdsl.compiler.lower import Values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvdsl.compiler.system import System
from hbvdsl.engines.ode.field import Field, Steady
from hbvdsl.engines.ode.outcome import Ending
from hbvdsl.engines.ode.timeline import Segment, Timeline
from hbvdsl.engines.readout import Request, TimedRequest, answer
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import state_count
from hbvdsl.ir.windows import Window

if TYPE_CHECKING:
    from hbvdsl.engines.ode.solver import Solver

# Steps are limited by stability in a large model at a loose tolerance, and otherwise by accuracy.
_LOOSE = 3e-5
FEW_STATES = 100


@dataclass(frozen=True)
class Accuracy:
    """`tolerance` is the relative error allowed in each stratum on each step."""

    solver: str = "fast"
    tolerance: float = 1e-7
    max_steps: int = 20_000
    # Whether a derivative's error is controlled too. A sampler needs only that of the steps that were taken.
    controls_gradient: bool = False


@dataclass(frozen=True)
class Result:
    answers: list[tuple[Request, Array]]
    ending: Ending
    saved: Mapping[Expr, Array]

    def state_at(self, row: int) -> dict[Expr, Array]:
        return {state: series[row] for state, series in self.saved.items()}


class Run:
    def __init__(self, field: Field, segments: list[Segment], accuracy: Accuracy) -> None:
        self.field, self.accuracy = field, accuracy
        self.system: System = field.system
        self.timeline = Timeline(field.system, segments)
        self._jumps = self.timeline.jumps if self.system.lookback else []
        self.is_large = state_count(field.states) > FEW_STATES
        self._is_rough = self.is_large and accuracy.tolerance > _LOOSE
        self._requests: dict[tuple[Expr, bool], Request] = {}

    def ask(self, measure: Expr, window: Window, segment: int) -> tuple[Request, int, int]:
        kind, expr = measure.value.kind, self.system.readings[measure]
        is_total = kind not in ("end", "start")
        time = window.start if kind == "start" else window.end
        last = self.timeline.place(segment, time, before_events=kind == "event" and not window.closed)
        first = (
            self.timeline.place(segment, window.start, before_events=kind == "event") if is_total else last
        )
        first, last = (self.timeline.row(place, of_totals=is_total) for place in (first, last))
        request = self._requests.setdefault((expr, is_total), TimedRequest(expr, is_total))
        return request, *request.add((first, last, time), window.strata)

    def _solver(self, stop_count: int) -> Solver:
        # Only a trace needs a solver, so a stored program imports none.
        from hbvdsl.engines.ode.control import Control
        from hbvdsl.engines.ode.errors import Gauge
        from hbvdsl.engines.ode.fast import FastSolver
        from hbvdsl.engines.ode.ssp import Ssp
        from hbvdsl.engines.ode.tsit5 import Tsit5

        field, accuracy, moves, rows = (
            self.field,
            self.accuracy,
            self.timeline.moves,
            self.timeline.row_counts,
        )
        gauge = Gauge(field, accuracy.tolerance, pooled=self._is_rough)
        # Each stop costs a step, and it may bring a few switches that cost as much.
        most_steps = accuracy.max_steps + stop_count * (5 if field.switching.switches else 1)
        if accuracy.solver != "fast" and field.states:
            # diffrax is slow to import.
            from hbvdsl.engines.ode.diffrax_solver import DiffraxSolver

            return DiffraxSolver(accuracy.solver, gauge, most_steps, moves, rows)
        stepper = Ssp(field) if self._is_rough else Tsit5(field)
        return FastSolver(
            stepper, Control(gauge, stepper.error_order, stepper.reach, most_steps), moves, rows
        )

    def _direction(self, parameters: Values, steady: Steady) -> Steady | None:
        """A change in every parameter and starting value at once, by amounts that will not cancel."""
        if not self.accuracy.controls_gradient or self._is_rough:
            return None
        random = np.random.default_rng(0)
        values, starts = jax.lax.stop_gradient((list(parameters.values()), steady.starts))
        changes = [random.uniform(0.5, 1.5) * jnp.where(value == 0, 1.0, value) for value in values]
        _, moved = jax.jvp(
            lambda v: self.field.steady(dict(zip(parameters, v, strict=True))), (values,), (changes,)
        )
        seeds = self.field.layout.pack_known({s: jnp.ones(shape_of(s.axes)) for s in self.system.seeded})
        sizes = [seed * jnp.where(start == 0, 1.0, start) for seed, start in zip(seeds, starts, strict=True)]
        return Steady(moved, [size * random.uniform(0.5, 1.5, size.shape) for size in sizes])

    def solve(self, parameters: Values, starts: Sequence[Values]) -> Result:
        """`starts` gives each segment's states. Those that it leaves out are empty."""
        layout, lookback = self.field.layout, self.system.lookback
        if lookback:
            from hbvdsl.engines.ode.delays.solver import DelaySolver, just_arrived
            from hbvdsl.engines.ode.solver import in_rows

            starts = [just_arrived(lookback, start) for start in starts]
        stacked = [jnp.stack(each) for each in zip(*map(layout.pack_known, starts), strict=True)]
        stops = self.timeline.arrange(parameters)
        steady = Steady(self.field.steady(parameters), stacked)
        if lookback:
            accuracy = self.accuracy
            delayed = DelaySolver(
                self.field, accuracy.tolerance, accuracy.max_steps, accuracy.controls_gradient
            )
            solution = delayed.solve(steady, stops, parameters, self._jumps)
            solution = in_rows(solution, stops, self.timeline.row_counts)
        else:
            solution = self._solver(len(stops.end)).solve(steady, stops, self._direction(parameters, steady))
        states = dict(zip(layout.states, layout.unpack(solution.y, axis=1), strict=True))
        requests = list(self._requests.values())
        answers = answer(requests, states | self.field.named_totals(solution.totals), parameters)
        return Result(list(zip(requests, answers, strict=True)), solution.ending, states)
