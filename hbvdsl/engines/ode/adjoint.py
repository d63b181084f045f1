"""The lean loop's reverse pass: the exact gradient of the steps that it took."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvdsl.engines.ode.field import Scalar, Steady
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.stepper import Problem, Stepper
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


def _add(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)


def _zeros(like: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, like)


def backward(
    stepper: Stepper,
    stops_move: bool,
    steady: Steady,
    stops: Stops,
    record: Record,
    by_ys: Arrays,
    by_totals: Arrays,
) -> tuple[Steady, Float[Array, " stop"], Float[Array, " stop"]]:
    """From gradients for what was saved at each stop, those for `steady` and for each stretch's start and end."""
    field = stepper.field
    slots = len(record.tape.y[0]) if record.tape.y else len(record.tape.done)

    def revisit(carry: Any, inputs: Any) -> tuple[Any, Any]:
        index, stop, first, last, seeds = inputs
        by_steady, by_state, memory = carry

        def undo_action(by_steady: Steady, by_state: Any) -> Any:
            def act(steady: Steady, time: Scalar, y: Arrays, totals: Arrays) -> Any:
                return field.act(steady, stop.action, stop.segment, time, y, totals)

            _, pull_back = jax.vjp(act, steady, stop.end, _rows(record.arrivals, index), field.zero_totals())
            more, by_time, *before = pull_back(by_state)
            return _add(by_steady, more), by_time, tuple(before)

        by_steady, by_time, (by_y, by_total) = jax.lax.cond(
            stop.action == NOTHING,
            lambda a, b: (a, jnp.zeros(()), b),
            undo_action,
            by_steady,
            _add(by_state, seeds),
        )
        active, undo_pieces, passive = jax.vjp(
            lambda v: field.pieces(v, stop.piece), steady.values, has_aux=True
        )
        given = [steady.values, active, (stop.start, stop.end)]

        def pose(n: Int[Array, ""], given: Any) -> Problem:
            values, active, ends = given
            start, end = ends if stops_move else (stop.start, stop.end)
            before, after = jnp.where(n == first, 0.0, record.tape.done[n - 1]), record.tape.done[n]
            slopes = functools.partial(field.slopes, values, active, passive)
            return Problem(slopes, start + before * (end - start), (after - before) * (end - start))

        def redo_step(n: Array, carry: Any) -> Any:
            y, ring, scratch = carry
            y = [
                jnp.where(n == first, start, value)
                for start, value in zip(_rows(record.departures, index - 1), y, strict=True)
            ]
            step, scratch = stepper.step(pose(n, given), y, scratch)
            return step.y, _in_ring(ring, n, y), scratch

        def undo_step(i: Array, carry: Any) -> Any:
            by_y, sums, (ring, held_from, scratch) = carry
            n = last - 1 - i
            is_lost = n < held_from
            _, ring, scratch = jax.lax.fori_loop(
                first, jnp.where(is_lost, n + 1, first), redo_step, (by_y, ring, scratch)
            )
            held_from = jnp.where(is_lost, jnp.maximum(first, n + 1 - slots), held_from)
            by_y, sums, scratch = stepper.undo(
                functools.partial(pose, n), given, _rows(ring, n), by_y, by_total, sums, scratch
            )
            return by_y, sums, (ring, held_from, scratch)

        sums = [by_steady.values, _zeros(active), (jnp.zeros(()), by_time)]
        by_y, (by_values, by_active, by_ends), memory = jax.lax.fori_loop(
            0, last - first, undo_step, (by_y, sums, memory)
        )
        by_steady = by_steady._replace(values=_add(by_values, undo_pieces(by_active)[0]))
        return (by_steady, (by_y, by_total), memory), by_ends

    counts = record.counts
    no_state = [jnp.zeros_like(series[0]) for series in by_ys]
    memory = (record.tape.y, counts[-1] - slots, stepper.scratch(no_state))
    inputs = (jnp.arange(len(counts)), stops, jnp.pad(counts[:-1], (1, 0)), counts, (by_ys, by_totals))
    first_carry = (_zeros(steady), (no_state, field.zero_totals()), memory)
    (by_steady, _, _), (by_start, by_end) = jax.lax.scan(revisit, first_carry, inputs, reverse=True)
    return by_steady, by_start, by_end
