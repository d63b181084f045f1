"""The lean adaptive loop.

diffrax's loop serves every solver, and pays for that on each step. This one serves two, and records what
`adjoint.py` needs in order to differentiate the same steps backwards.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from hbvdsl.compiler.runtime import on_a_cpu
from hbvdsl.engines.ode.adjoint import Record, Tape, backward, blank_tape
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
    squares,
)
from hbvdsl.engines.ode.stepper import Problem, Step, Stepper
from hbvdsl.engines.ode.timeline import NOTHING, RESTART, Stops


class _Loop(NamedTuple):
    """`done` is the share of the stretch between two stops that is solved. `size` is the state's largest yet."""

    y: Arrays
    totals: Arrays
    done: Scalar
    h: Scalar
    size: Scalar
    steps: Int[Array, ""]
    tries: Int[Array, ""]
    status: Int[Array, ""]
    tape: Tape | None
    scratch: Arrays


class FastSolver:
    def __init__(
        self, field: Field, stepper: Stepper, tolerance: float, max_steps: int, stops_move: bool
    ) -> None:
        self.field, self.stepper, self.tolerance = field, stepper, tolerance
        self.max_steps, self.stops_move = max_steps, stops_move

    def solve(self, steady: Steady, stops: Stops) -> Solution:
        # A batch of runs on a CPU is fastest one after another, where each takes only its own steps.
        batched: Any = jax.custom_batching.sequential_vmap if on_a_cpu() else lambda f: f

        @jax.custom_vjp
        def solve(steady: Steady, stops: Stops) -> Solution:
            return batched(lambda *args: self._forward(*args, record=False)[0])(steady, stops)

        def solve_and_record(steady: Steady, stops: Stops) -> tuple[Solution, Any]:
            solution, record = batched(functools.partial(self._forward, record=True))(steady, stops)
            return solution, (steady, stops, record)

        def pull_back(saved: Any, wanted: Solution) -> tuple[Steady, Any]:
            reverse = batched(functools.partial(backward, self.stepper, self.stops_move))
            steady_cotangent, start_cotangent, end_cotangent = reverse(*saved, wanted.y, wanted.totals)
            none: Any = None
            return steady_cotangent, Stops(start_cotangent, end_cotangent, none, none, none)

        solve.defvjp(solve_and_record, pull_back)
        return solve(steady, jax.tree.map(jnp.asarray, stops))

    def _error(self, step: Step, totals: Arrays) -> tuple[Scalar, Scalar]:
        """The error of the worst compartment or total, as a multiple of what is allowed, and the state's size."""
        count = len(self.field.timed_stacks)
        others = [
            (total + more)[None] for total, more in zip(totals[count:], step.growth[count:], strict=True)
        ]
        sizes = [squares(value) for value in [*step.y, *others]]
        errors = [squares(error) for error in [*step.y_error, *(error[None] for error in step.growth_error)]]
        whole = sum((size.sum() for size in sizes[: len(step.y)]), jnp.zeros(()))
        floor = self.field.floor**2 * whole + 1e-30
        ratios = [(error / (size + floor)).max() for size, error in zip(sizes, errors, strict=True)]
        worst = functools.reduce(jnp.maximum, ratios, jnp.zeros(()))
        return jnp.sqrt(worst) / self.tolerance, jnp.sqrt(whole)

    def _advance(self, values: Arrays, stop: Stops, loop: _Loop, limit: int) -> _Loop:
        active, passive = self.field.pieces(values, stop.piece)
        slopes = functools.partial(self.field.slopes, values, active, passive)
        length = stop.end - stop.start
        exit_rate = self.field.fastest_exit(values, active, passive, stop.start + length / 2)
        stable = jnp.where(exit_rate > 0, self.stepper.reach / exit_rate, jnp.inf)

        def attempt(loop: _Loop) -> _Loop:
            # Equal steps to the stop leave no sliver, and seldom change as parameters do.
            left = jnp.maximum(jnp.ceil((1 - loop.done) * length / jnp.minimum(loop.h, stable) - 1e-9), 1)
            done = jnp.where(left == 1, 1.0, loop.done + (1 - loop.done) / left)
            h = (done - loop.done) * length
            tape = loop.tape and loop.tape.noting(loop.steps, loop.y, done)
            step, scratch = self.stepper.step(
                Problem(slopes, stop.start + loop.done * length, h), loop.y, loop.scratch
            )
            error, size = self._error(step, loop.totals)
            size = jnp.maximum(size, loop.size)
            negative = is_negative(step.y, size, self.tolerance)
            # A step that crosses zero is halved until it is plain that the model does so, and not the solver.
            is_models_fault = h <= 1e-4 * jnp.minimum(length, stable)
            good = (error <= 1) & jnp.isfinite(size) & (~negative | is_models_fault)
            factor = jnp.clip(
                0.9 * error ** (-1 / self.stepper.error_order), 0.2, jnp.where(negative, 0.5, 5.0)
            )
            proposal = h * jnp.where(jnp.isfinite(factor * size), factor, 0.2)
            is_stuck = ~good & (h <= 1e-13 * jnp.maximum(jnp.abs(stop.start), jnp.abs(stop.end)))
            is_spent = (loop.steps + 1 >= limit) | (loop.tries >= 3 * limit)
            return _Loop(
                [jnp.where(good, new, old) for new, old in zip(step.y, loop.y, strict=True)],
                [
                    jnp.where(good, old + more, old)
                    for more, old in zip(step.growth, loop.totals, strict=True)
                ],
                jnp.where(good, done, loop.done),
                # A step cut short by a stop says nothing against the length that came before it.
                jnp.where(good & (left == 1) & (factor > 1), jnp.maximum(proposal, loop.h), proposal),
                jnp.where(good, size, loop.size),
                loop.steps + good,
                loop.tries + 1,
                _first_of({NEGATIVE: good & negative, NOT_FINITE: is_stuck, TOO_MANY_STEPS: is_spent}),
                tape,
                scratch,
            )

        # A stretch of no length still has a gradient, if a parameter could lengthen it.
        skipped = stop.action == RESTART if self.stops_move else length == 0
        loop = loop._replace(done=jnp.where(skipped, 1.0, 0.0))
        return jax.lax.while_loop(lambda loop: (loop.done < 1) & (loop.status == OK), attempt, loop)

    def _forward(self, steady: Steady, stops: Stops, *, record: bool) -> tuple[Solution, Record | None]:
        y = [jnp.zeros_like(start[0]) for start in steady.starts]
        limit = self.max_steps + len(stops.end)

        def visit(carry: tuple[_Loop, Scalar, Array], stop: Stops) -> tuple[Any, Any]:
            loop, time, culprit = carry
            was_ok = loop.status == OK
            loop = self._advance(steady.values, stop, loop, limit)
            time = jnp.where(was_ok, stop.start + loop.done * (stop.end - stop.start), time)
            action = jnp.where(loop.status == OK, stop.action, NOTHING)
            y, totals = self.field.act(steady, action, stop.segment, stop.end, loop.y, loop.totals)
            harm = jax.lax.cond(
                action == NOTHING, lambda: jnp.array(OK), lambda: failure_status(y, self.tolerance)
            )
            after = loop._replace(
                y=y,
                totals=totals,
                h=jnp.where(action == RESTART, jnp.inf, loop.h),
                size=jnp.where(action == RESTART, 0.0, loop.size),
                status=jnp.maximum(loop.status, harm),
            )
            saved = (y, totals, loop.steps, loop.y if record else None)
            return (after, time, jnp.where(harm != OK, action, culprit)), saved

        zero, count = jnp.zeros(()), jnp.zeros((), int)
        tape = blank_tape(y, limit) if record else None
        first = _Loop(
            y, self.field.zero_totals(), zero, zero, zero, count, count, count, tape, self.stepper.scratch(y)
        )
        (last, time, culprit), (ys, totals, counts, arrivals) = jax.lax.scan(
            visit, (first, zero, count), stops
        )
        solution = Solution(ys, totals, Ending(last.status, time, last.y, culprit, last.steps))
        # A failed run has no gradient, so there is nothing to walk back through.
        return solution, last.tape and Record(
            last.tape, jnp.where(last.status == OK, counts, 0), arrivals, ys
        )


def _first_of(faults: dict[int, Bool[Array, ""]]) -> Int[Array, ""]:
    status = jnp.zeros((), int)
    for code, holds in reversed(faults.items()):
        status = jnp.where(holds, code, status)
    return status
