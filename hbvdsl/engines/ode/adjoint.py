"""The lean loop's reverse pass: the exact gradient of the steps that it took."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.field import Frame, Steady
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.stepper import Given, Problem, Stepper
from hbvdsl.engines.ode.switching import Regime, Scalar
from hbvdsl.engines.ode.timeline import NOTHING, Stops

# Memory is cleared on every run, so the tape is kept small. States that fall off it are solved for again.
TAPE_BYTES = 5_000_000
TAPE_STEPS = (32, 1024)


class Tape(NamedTuple):
    """The states before the latest steps, in a ring, and how far through its stretch every step went."""

    y: list[Float[Array, "slot compartment *strata"]]
    done: Float[Array, " step"]

    def noting(self, step: Int[Array, ""], y: Arrays, done: Scalar) -> Tape:
        return Tape(_in_ring(self.y, step, y), jax.lax.dynamic_update_index_in_dim(self.done, done, step, 0))


class Record(NamedTuple):
    """For each stop: the steps taken by then, and the state before and after its action."""

    tape: Tape
    counts: Int[Array, " stop"]
    arrivals: list[Float[Array, "stop compartment *strata"]]
    departures: list[Float[Array, "stop compartment *strata"]]


def blank_tape(y: Arrays, most_steps: int) -> Tape:
    slots = min(max(TAPE_BYTES // (1 + sum(8 * value.size for value in y)), TAPE_STEPS[0]), TAPE_STEPS[1])
    return Tape([jnp.zeros((slots, *value.shape)) for value in y], jnp.zeros(most_steps))


def _in_ring(ring: Arrays, step: Int[Array, ""], y: Arrays) -> Arrays:
    return [jax.lax.dynamic_update_index_in_dim(r, v, step % len(r), 0) for r, v in zip(ring, y, strict=True)]


def _rows(series: Arrays, index: Int[Array, ""]) -> Arrays:
    return [jax.lax.dynamic_index_in_dim(each, index % len(each), keepdims=False) for each in series]


def _zeros(like: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, like)


def backward(
    stepper: Stepper,
    stops_move: bool,
    steady: Steady,
    stops: Stops,
    record: Record,
    ys_cotangent: Arrays,
    totals_cotangent: Arrays,
) -> tuple[Steady, Float[Array, " stop"], Float[Array, " stop"]]:
    """From gradients for what was saved at each stop, those for `steady` and for each stretch's start and end."""
    field = stepper.field
    slots = len(record.tape.y[0]) if record.tape.y else len(record.tape.done)

    def revisit(carry: Any, inputs: Any) -> tuple[Any, Any]:
        index, stop, first, last, seeds = inputs
        steady_cotangent, state_cotangent, memory = carry

        def action_vjp(steady_cotangent: Steady, state_cotangent: Any) -> Any:
            def act(steady: Steady, time: Scalar, y: Arrays, totals: Arrays) -> Any:
                return field.act(steady, stop.action, stop.segment, time, y, totals)

            _, pull_back = jax.vjp(act, steady, stop.end, _rows(record.arrivals, index), field.zero_totals())
            more, time_cotangent, *before = pull_back(state_cotangent)
            return added(steady_cotangent, more), time_cotangent, tuple(before)

        steady_cotangent, time_cotangent, (y_cotangent, total_cotangent) = jax.lax.cond(
            stop.action == NOTHING,
            lambda a, b: (a, jnp.zeros(()), b),
            action_vjp,
            steady_cotangent,
            added(state_cotangent, seeds),
        )
        passive = field.frame(steady.values, stop.piece).passive
        active, pieces_vjp = jax.vjp(lambda values: field.frame(values, stop.piece).active, steady.values)
        given = Given(steady.values, active, (stop.start, stop.end))

        def setting(n: Int[Array, ""], given: Given) -> tuple[Frame, Scalar, Scalar]:
            """A step's frame, time and length."""
            values, active, ends = given
            start, end = ends if stops_move else (stop.start, stop.end)
            before, after = jnp.where(n == first, 0.0, record.tape.done[n - 1]), record.tape.done[n]
            return (
                Frame(values, active, passive),
                start + before * (end - start),
                (after - before) * (end - start),
            )

        def problem_at(n: Int[Array, ""], regime: Regime, given: Given) -> Problem:
            frame, time, h = setting(n, given)
            return Problem(frame, regime, time, h)

        def entered(
            n: Array, regime: Regime, differentiated: bool, y: Arrays, given: Given
        ) -> tuple[Arrays, Arrays]:
            is_open = stop.end > stop.start
            return entering.entered(
                field, regime, *setting(n, given), y, is_open=is_open, differentiated=differentiated
            )

        def redo_step(n: Array, carry: Any) -> Any:
            y, ring, scratch = carry
            y = [
                jnp.where(n == first, start, value)
                for start, value in zip(_rows(record.departures, index - 1), y, strict=True)
            ]
            frame, time, h = setting(n, given)
            regime = field.regime(frame, time, y)
            start = entered(n, regime, False, y, given)[0] if field.guards else y
            step, scratch = stepper.step(problem_at(n, regime, given), start, scratch)
            return field.landed(frame, regime, time + h, step.y), _in_ring(ring, n, y), scratch

        def reverse_step(i: Array, carry: Any) -> Any:
            y_cotangent, sums, (ring, held_from, scratch) = carry
            n = last - 1 - i
            is_lost = n < held_from
            _, ring, scratch = jax.lax.fori_loop(
                first, jnp.where(is_lost, n + 1, first), redo_step, (y_cotangent, ring, scratch)
            )
            held_from = jnp.where(is_lost, jnp.maximum(first, n + 1 - slots), held_from)
            y = _rows(ring, n)
            regime = field.regime(*setting(n, given)[:2], y)
            entering_vjp = None
            if entering.is_needed(field, differentiated=True):
                (y, _), entering_vjp = jax.vjp(functools.partial(entered, n, regime, True), y, given)
            y_cotangent, sums, scratch = stepper.step_vjp(
                functools.partial(problem_at, n, regime),
                given,
                y,
                y_cotangent,
                total_cotangent,
                sums,
                scratch,
            )
            if entering_vjp:
                y_cotangent, more = entering_vjp((y_cotangent, total_cotangent))
                sums = added(sums, more)
            return y_cotangent, sums, (ring, held_from, scratch)

        sums = Given(steady_cotangent.values, _zeros(active), (jnp.zeros(()), time_cotangent))
        y_cotangent, (values_cotangent, active_cotangent, ends_cotangent), memory = jax.lax.fori_loop(
            0, last - first, reverse_step, (y_cotangent, sums, memory)
        )
        steady_cotangent = steady_cotangent._replace(
            values=added(values_cotangent, pieces_vjp(active_cotangent)[0])
        )
        return (steady_cotangent, (y_cotangent, total_cotangent), memory), ends_cotangent

    counts = record.counts
    no_state = [jnp.zeros_like(series[0]) for series in ys_cotangent]
    memory = (record.tape.y, counts[-1] - slots, stepper.scratch(no_state))
    inputs = (
        jnp.arange(len(counts)),
        stops,
        jnp.pad(counts[:-1], (1, 0)),
        counts,
        (ys_cotangent, totals_cotangent),
    )
    first_carry = (_zeros(steady), (no_state, field.zero_totals()), memory)
    (steady_cotangent, _, _), (start_cotangent, end_cotangent) = jax.lax.scan(
        revisit, first_carry, inputs, reverse=True
    )
    return steady_cotangent, start_cotangent, end_cotangent
