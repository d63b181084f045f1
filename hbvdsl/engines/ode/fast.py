"""The lean adaptive loop, and its exact reverse pass.

diffrax's loop serves every solver, and pays for that on each step. This one serves two. It records the state
before each step, and gets gradients by differentiating those same steps backwards.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvdsl.engines.ode.field import Field, Scalar, Steady
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.outcome import (
    NEGATIVE,
    NOT_FINITE,
    OK,
    TOO_MANY_STEPS,
    Ending,
    Solution,
    is_negative,
    spoilt,
    squares,
)
from hbvdsl.engines.ode.steppers import Step, Stepper
from hbvdsl.engines.ode.timeline import NOTHING, RESTART, Stops

_TAPE_BYTES = 64e6
_LEAST_TAPE = 2_000


class Tape(NamedTuple):
    """Each step's starting state, and its start and length as shares of the stretch between two stops."""

    y: list[Float[Array, "step *strata"]]
    shares: Float[Array, "step 2"]


class _Loop(NamedTuple):
    y: Arrays
    totals: Arrays
    done: Scalar
    h: Scalar
    steps: Int[Array, ""]
    tries: Int[Array, ""]
    status: Int[Array, ""]
    size: Scalar
    tape: Tape | None


class FastSolver:
    def __init__(
        self, field: Field, stepper: Stepper, tolerance: float, max_steps: int, stops_move: bool
    ) -> None:
        self.field, self.stepper, self.tolerance = field, stepper, tolerance
        self.max_steps, self.stops_move = max_steps, stops_move

    def solve(self, steady: Steady, stops: Stops) -> Solution:
        # A batch of runs on a CPU is fastest one after another, where each takes only its own steps.
        batched: Any = jax.custom_batching.sequential_vmap if jax.default_backend() == "cpu" else lambda f: f

        @jax.custom_vjp
        def solve(steady: Steady, stops: Stops) -> Solution:
            return batched(lambda *args: self._forward(*args, record=False)[0])(steady, stops)

        def forward(steady: Steady, stops: Stops) -> tuple[Solution, Any]:
            solution, record = batched(functools.partial(self._forward, record=True))(steady, stops)
            return solution, (steady, stops, *record)

        def backward(saved: Any, wanted: Solution) -> tuple[Steady, Stops]:
            by_steady, by_start, by_end = batched(self._backward)(*saved, wanted.y, wanted.totals)
            none: Any = None
            return by_steady, Stops(by_start, by_end, none, none, none)

        solve.defvjp(forward, backward)
        return solve(steady, jax.tree.map(jnp.asarray, stops))

    def _step(
        self,
        values: Arrays,
        active: Arrays,
        passive: Arrays,
        start: Scalar,
        end: Scalar,
        shares: Any,
        y: Arrays,
    ) -> Step:
        slopes = functools.partial(self.field.slopes, values, active, passive)
        return self.stepper.step(self.field, slopes, start + shares[0] * (end - start), shares[1] * (end - start), y)

    def _error(self, step: Step, totals: Arrays) -> tuple[Scalar, Scalar]:
        """The error of the worst compartment or total, as a multiple of what is allowed, and the state's size."""
        count = len(self.field.timed_stacks)
        others = [(total + more)[None] for total, more in zip(totals[count:], step.growth[count:], strict=True)]
        sizes = [squares(value) for value in [*step.y, *others]]
        errors = [squares(error) for error in [*step.y_error, *(error[None] for error in step.growth_error)]]
        whole = sum((size.sum() for size in sizes[: len(step.y)]), jnp.zeros(()))
        floor = self.field.floor**2 * whole + 1e-30
        ratios = [(error / (size + floor)).max() for size, error in zip(sizes, errors, strict=True)]
        return jnp.sqrt(functools.reduce(jnp.maximum, ratios, jnp.zeros(()))) / self.tolerance, jnp.sqrt(whole)

    def _advance(self, values: Arrays, stop: Stops, loop: _Loop, limit: int) -> _Loop:
        active, passive = self.field.pieces(values, stop.piece)
        length = jnp.abs(stop.end - stop.start)
        exit_rate = self.field.fastest_exit(values, active, passive, (stop.start + stop.end) / 2)
        stable = jnp.where(exit_rate > 0, self.stepper.reach / exit_rate, jnp.inf)

        def attempt(loop: _Loop) -> _Loop:
            # Equal steps to the stop leave no sliver, and change seldom as parameters do.
            pieces = jnp.maximum(jnp.ceil((1 - loop.done) * length / jnp.minimum(loop.h, stable) - 1e-9), 1)
            shares = jnp.stack([loop.done, (1 - loop.done) / pieces])
            tape = loop.tape and jax.tree.map(
                lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, loop.steps, 0),
                loop.tape,
                Tape(loop.y, shares),
            )
            step = self._step(values, active, passive, stop.start, stop.end, shares, loop.y)
            error, size = self._error(step, loop.totals)
            size = jnp.maximum(size, loop.size)
            negative = is_negative(step.y, size, self.tolerance)
            h = shares[1] * length
            is_tiny = h <= 1e-13 * jnp.maximum(jnp.abs(stop.start), jnp.abs(stop.end))
            # A step that crosses zero is halved until it is plain that the model does so, and not the solver.
            is_model = negative & (h <= 1e-4 * jnp.minimum(length, stable))
            good = (error <= 1) & jnp.isfinite(size) & (~negative | is_model)
            growth = jnp.clip(0.9 * error ** (-1 / self.stepper.error_order), 0.2, 5.0)
            proposal = h * jnp.where(
                jnp.isfinite(growth), jnp.where(negative, jnp.minimum(growth, 0.5), growth), 0.2
            )
            out_of_steps = (loop.steps + 1 >= limit) | (loop.tries >= 3 * limit)
            status = jnp.where(
                good & negative,
                NEGATIVE,
                jnp.where(~good & is_tiny, NOT_FINITE, jnp.where(out_of_steps, TOO_MANY_STEPS, OK)),
            )
            return _Loop(
                [jnp.where(good, new, old) for new, old in zip(step.y, loop.y, strict=True)],
                [
                    jnp.where(good, old + more, old)
                    for more, old in zip(step.growth, loop.totals, strict=True)
                ],
                jnp.where(good, jnp.where(pieces == 1, 1.0, loop.done + shares[1]), loop.done),
                jnp.where(good & (pieces == 1) & (growth > 1), jnp.maximum(proposal, loop.h), proposal),
                loop.steps + good,
                loop.tries + 1,
                status.astype(loop.status.dtype),
                jnp.where(good, size, loop.size),
                tape,
            )

        # A stretch of no length still has a gradient, if a parameter could lengthen it.
        skipped = stop.action == RESTART if self.stops_move else length == 0
        loop = loop._replace(done=jnp.where(skipped, 1.0, 0.0))
        return jax.lax.while_loop(lambda loop: (loop.done < 1) & (loop.status == OK), attempt, loop)

    def _forward(self, steady: Steady, stops: Stops, *, record: bool) -> tuple[Solution, Any]:
        y = [start[0] for start in steady.starts]
        limit, tape = self.max_steps + len(stops.end), None
        if record:
            fits = int(_TAPE_BYTES / (8 * (2 + sum(math.prod(value.shape) for value in y))))
            limit = min(limit, max(fits, _LEAST_TAPE, self.max_steps // 25) + len(stops.end))
            tape = Tape(
                [jax.lax.empty((limit, *value.shape), value.dtype) for value in y],
                jax.lax.empty((limit, 2), float),
            )

        def visit(carry: tuple[_Loop, Scalar, Array], stop: Stops) -> tuple[Any, Any]:
            loop, time, culprit = carry
            was_ok = loop.status == OK
            loop = self._advance(steady.values, stop, loop, limit)
            time = jnp.where(was_ok, stop.start + loop.done * (stop.end - stop.start), time)
            action = jnp.where(loop.status == OK, stop.action, NOTHING)
            y, totals = self.field.act(steady, action, stop.segment, stop.end, loop.y, loop.totals)
            size = jnp.where(action == RESTART, 0.0, loop.size)
            harm = jax.lax.cond(action == NOTHING, lambda: jnp.array(OK), lambda: spoilt(y, self.tolerance))
            after = loop._replace(y=y, totals=totals, size=size, status=jnp.maximum(loop.status, harm))
            after = after._replace(h=jnp.where(action == RESTART, jnp.inf, loop.h))
            return (after, time, jnp.where(harm != OK, action, culprit)), (
                y,
                totals,
                loop.steps,
                loop.y if record else None,
            )

        zero, count = jnp.zeros(()), jnp.zeros((), int)
        first = _Loop(y, self.field.zero_totals(), zero, zero + jnp.inf, count, count, count, zero, tape)
        (last, time, culprit), (ys, totals, counts, arrivals) = jax.lax.scan(
            visit, (first, zero, count), stops
        )
        return Solution(ys, totals, Ending(last.status, time, last.y, culprit, last.steps)), (
            last.tape,
            counts,
            arrivals,
        )

    def _backward(
        self,
        steady: Steady,
        stops: Stops,
        tape: Tape,
        counts: Array,
        arrivals: Arrays,
        by_ys: Arrays,
        by_totals: Arrays,
    ) -> Any:
        def add(a: Any, b: Any) -> Any:
            return jax.tree.map(jnp.add, a, b)

        def zeros(like: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, like)

        def revisit(carry: Any, inputs: Any) -> tuple[Any, Any]:
            stop, first, last, arrival, seeds = inputs
            by_steady, by_state = carry

            def undo_action(by_steady: Steady, by_state: Any) -> Any:
                def act(steady: Steady, time: Scalar, y: Arrays, totals: Arrays) -> Any:
                    return self.field.act(steady, stop.action, stop.segment, time, y, totals)

                more, by_time, *before = jax.vjp(act, steady, stop.end, arrival, self.field.zero_totals())[1](
                    by_state
                )
                return add(by_steady, more), by_time, tuple(before)

            by_steady, by_time, (by_y, by_total) = jax.lax.cond(
                stop.action == NOTHING,
                lambda a, b: (a, jnp.zeros(()), b),
                undo_action,
                by_steady,
                add(by_state, seeds),
            )
            active, undo_pieces, passive = jax.vjp(
                lambda v: self.field.pieces(v, stop.piece), steady.values, has_aux=True
            )

            def undo_step(i: Array, carry: Any) -> Any:
                y, shares = jax.tree.map(
                    lambda all: jax.lax.dynamic_index_in_dim(all, last - 1 - i, keepdims=False), tape
                )

                def step(y: Arrays, values: Arrays, active: Arrays, ends: tuple[Scalar, Scalar]) -> Any:
                    start, end = ends if self.stops_move else (stop.start, stop.end)
                    return self._step(values, active, passive, start, end, shares, y)[:2]

                by_y, *more = jax.vjp(step, y, steady.values, active, (stop.start, stop.end))[1](
                    (carry[0], by_total)
                )
                return by_y, add(carry[1], more)

            sums = [by_steady.values, zeros(active), (jnp.zeros(()), by_time)]
            by_y, (by_values, by_active, by_ends) = jax.lax.fori_loop(
                0, last - first, undo_step, (by_y, sums)
            )
            return (
                by_steady._replace(values=add(by_values, undo_pieces(by_active)[0])),
                (by_y, by_total),
            ), by_ends

        nothing = ([jnp.zeros_like(each[0]) for each in by_ys], self.field.zero_totals())
        inputs = (stops, jnp.pad(counts[:-1], (1, 0)), counts, arrivals, (by_ys, by_totals))
        (by_steady, _), (by_start, by_end) = jax.lax.scan(
            revisit, (zeros(steady), nothing), inputs, reverse=True
        )
        return by_steady, by_start, by_end
