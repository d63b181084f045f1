"""Solves each stretch between two stops with diffrax: Tsit5, or Kvaerno5 for stiff models."""

from __future__ import annotations

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvdsl.engines.ode.field import Field, Scalar, Steady
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.outcome import (
    NEGATIVE,
    NOT_FINITE,
    OK,
    TOO_MANY_STEPS,
    Ending,
    Solution,
    failure_status,
    is_negative,
    size_of,
)
from hbvdsl.engines.ode.timeline import NOTHING, Stops


class DiffraxSolver:
    def __init__(self, field: Field, implicit: bool, tolerance: float, max_steps: int) -> None:
        self.field, self.implicit, self.tolerance, self.max_steps = field, implicit, tolerance, max_steps

    def _advance(
        self, values: Arrays, stop: Stops, y: Arrays, totals: Arrays, live: Array
    ) -> tuple[Any, ...]:
        # Time is rescaled to run from 0 to 1, so that a stop which a parameter moves gets its gradient.
        size = jax.lax.stop_gradient(size_of(y))
        unit = jnp.where(size > 0, size, 1.0)

        def slopes(share: Any, state: tuple[Arrays, Arrays], args: Any) -> Any:
            values, active, passive, start, length, unit = args
            y, layout = [value * unit for value in state[0]], self.field.layout
            dy, growth = self.field.slopes(values, active, passive, start + share * length, layout.unpack(y))
            rates = (layout.pack(dy), [*(y[i] for i in self.field.timed_stacks), *growth])
            return jax.tree.map(lambda rate: rate * (length / unit), rates)

        def turned_negative(t: Any, y: tuple[Arrays, Arrays], args: Any, **kwargs: Any) -> Array:
            return is_negative(y[0], jnp.maximum(size_of(y[0]), 1.0), self.tolerance)

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes),
            diffrax.Kvaerno5() if self.implicit else diffrax.Tsit5(),
            0.0,
            jnp.where(live, 1.0, 0.0),
            None,
            ([value / unit for value in y], self.field.zero_totals()),
            (values, *self.field.pieces(values, stop.piece), stop.start, stop.end - stop.start, unit),
            stepsize_controller=diffrax.PIDController(
                self.tolerance, self.tolerance * 1e-6, dtmin=1e-14, force_dtmin=False
            ),
            event=diffrax.Event(turned_negative),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            max_steps=self.max_steps,
            throw=False,
        )
        assert solution.ts is not None
        y, growth = jax.tree.map(lambda saved: saved[0] * unit, solution.ys)
        results = diffrax.RESULTS
        status = jnp.select(
            [
                solution.result == each
                for each in (results.successful, results.event_occurred, results.max_steps_reached)
            ],
            [OK, NEGATIVE, TOO_MANY_STEPS],
            NOT_FINITE,
        )
        totals = [total + more for total, more in zip(totals, growth, strict=True)]
        return y, totals, status, solution.ts[0], solution.stats["num_accepted_steps"]

    def solve(self, steady: Steady, stops: Stops) -> Solution:
        def visit(carry: tuple[Ending, Arrays], stop: Stops) -> Any:
            so_far, totals = carry
            live = so_far.status == OK
            y, totals, status, done, steps = self._advance(steady.values, stop, so_far.y, totals, live)
            status = jnp.where(live, status, so_far.status)
            time: Scalar = jnp.where(live, stop.start + done * (stop.end - stop.start), so_far.time)
            action = jnp.where(status == OK, stop.action, NOTHING)
            y, totals = self.field.act(steady, action, stop.segment, stop.end, y, totals)
            harm = jnp.where(action == NOTHING, OK, failure_status(y, self.tolerance))
            ending = Ending(
                jnp.maximum(status, harm),
                time,
                y,
                jnp.where(harm != OK, action, so_far.action),
                so_far.steps + steps,
            )
            return (ending, totals), (y, totals)

        count = jnp.zeros((), int)
        first = Ending(
            count, jnp.zeros(()), [jnp.zeros_like(start[0]) for start in steady.starts], count, count
        )
        (ending, _), (ys, totals) = jax.lax.scan(visit, (first, self.field.zero_totals()), stops)
        return Solution(ys, totals, ending)
