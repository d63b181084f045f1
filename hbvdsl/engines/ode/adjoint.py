"""The lean loop's reverse pass: the exact gradient of the steps that it took."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.trees import always, either, noted, when
from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.field import Frame, Steady
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.stepper import Given, Problem, Stepper
from hbvdsl.engines.ode.switching import Regime, Scalar
from hbvdsl.engines.ode.tape import Tape
from hbvdsl.engines.ode.timeline import NOTHING, Stops


class _Carry(NamedTuple):
    """The cotangents so far.

    `memory` is the tape's states, the first step that its ring holds, and the stepper's scratch.
    """

    steady: Steady
    state: tuple[Arrays, Arrays]
    memory: tuple[Arrays, Int[Array, ""], Arrays]


def _rows(series: Arrays, index: Int[Array, ""]) -> Arrays:
    return [jax.lax.dynamic_index_in_dim(each, index, keepdims=False) for each in series]


def _zeros(like: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, like)


def backward(
    stepper: Stepper,
    steady: Steady,
    stops: Stops,
    tape: Tape,
    cotangents: tuple[Arrays, Arrays],
    *,
    stops_move: bool,
    is_native: bool,
) -> tuple[Steady, Float[Array, " stop"], Float[Array, " stop"]]:
    """From gradients for the rows that were saved, those for `steady` and for each stretch's start and end."""
    field, if_needed = stepper.field, when if is_native else always

    def if_taken(n: Int[Array, ""], new: Any, old: Any) -> Any:
        return new if tape.taken is None else either(tape.taken[n], new, old)

    def undo_action(carry: _Carry, stop: Stops) -> tuple[_Carry, Scalar]:
        def seeded(n: int) -> Arrays:
            """Row 0 is never read, so its cotangent is 0."""
            row = stop.rows[n]
            return if_needed(row > 0, lambda old: added(old, _rows(cotangents[n], row)), carry.state[n])

        def action_vjp(cotangents: tuple[Steady, Scalar, Any]) -> tuple[Steady, Scalar, Any]:
            def act(steady: Steady, time: Scalar, y: Arrays, totals: Arrays) -> Any:
                return field.act(steady, stop.action, stop.segment, time, y, totals)

            _, pull_back = jax.vjp(
                act, steady, stop.end, _rows(tape.arrivals, stop.rows[2]), field.zero_totals()
            )
            more, time_cotangent, *before = pull_back(cotangents[2])
            return added(cotangents[0], more), time_cotangent, tuple(before)

        steady_cotangent, time_cotangent, state_cotangent = when(
            stop.action != NOTHING, action_vjp, (carry.steady, jnp.zeros(()), (seeded(0), seeded(1)))
        )
        return _Carry(steady_cotangent, state_cotangent, carry.memory), time_cotangent

    def undo_stretch(carry: _Carry, row: tuple[Array, Stops, Array, Array]) -> tuple[_Carry, Any]:
        index, stop, first, last = row
        carry, time_cotangent = undo_action(carry, stop)
        y_cotangent, total_cotangent = carry.state
        active, frame_vjp, passive = jax.vjp(
            lambda values: field.frame(values, stop.piece)[1:], steady.values, has_aux=True
        )
        sums = Given(carry.steady.values, _zeros(active), (jnp.zeros(()), time_cotangent))
        given = Given(steady.values, active, (stop.start, stop.end))

        def setting(n: Int[Array, ""], given: Given) -> tuple[Frame, Scalar, Scalar]:
            """A step's frame, time and length."""
            values, active, ends = given
            start, end = ends if stops_move else (stop.start, stop.end)
            before, after = jnp.where(n == first, 0.0, tape.done[n - 1]), tape.done[n]
            return (
                Frame(values, active, passive),
                start + before * (end - start),
                (after - before) * (end - start),
            )

        def entered(
            n: Array, regime: Regime, differentiated: bool, y: Arrays, given: Given
        ) -> tuple[Arrays, Arrays]:
            is_open = stop.end > stop.start
            return entering.entered(
                field, regime, *setting(n, given), y, is_open=is_open, differentiated=differentiated
            )

        def redo_step(n: Array, carry: Any) -> Any:
            y, ring, scratch = carry
            y = either(n == first, _rows(ring, index), y)
            frame, time, h = setting(n, given)
            regime = field.regime(frame, time, y)
            start = entered(n, regime, False, y, given)[0] if field.guards else y
            step, scratch = stepper.step(Problem(frame, regime, time, h), start, scratch)
            return (
                if_taken(n, field.landed(frame, regime, time + h, step.y), y),
                noted(ring, tape.row(index, n), y),
                scratch,
            )

        def reverse_step(ring: Arrays, carry: Any) -> Any:
            following, y_cotangent, sums, scratch = carry
            n = following - 1
            y, (frame, time, h) = _rows(ring, tape.row(index, n)), setting(n, given)
            regime = field.regime(frame, time, y)
            entering_vjp = None
            if entering.is_needed(field, differentiated=True):
                (y, _), entering_vjp = jax.vjp(functools.partial(entered, n, regime, True), y, given)
            y_cotangent, step_sums, scratch = stepper.step_vjp(
                Problem(frame, regime, time, h),
                y,
                y_cotangent,
                total_cotangent,
                sums._replace(times=_zeros((time, h)) if stops_move else ()),
                scratch,
            )
            ends_cotangent = sums.times
            if stops_move:
                pull_back = jax.vjp(lambda ends: setting(n, given._replace(times=ends))[1:], given.times)[1]
                ends_cotangent = added(ends_cotangent, pull_back(step_sums.times)[0])
            sums = step_sums._replace(times=ends_cotangent)
            if entering_vjp:
                y_cotangent, more = entering_vjp((y_cotangent, total_cotangent))
                sums = added(sums, more)
            return n, *if_taken(n, (y_cotangent, sums), carry[1:3]), scratch

        def reverse_ring(carry: Any) -> Any:
            """Undoes as many of the steps before `end` as the ring holds, after solving again for any it has lost."""
            end, y_cotangent, sums, (ring, held_from, scratch) = carry
            is_lost = end <= held_from
            _, ring, scratch = jax.lax.fori_loop(
                first, jnp.where(is_lost, end, first), redo_step, (y_cotangent, ring, scratch)
            )
            held_from = jnp.where(is_lost, jnp.maximum(first, end - tape.slots), held_from)
            least = jnp.maximum(first, held_from)
            *undone, scratch = jax.lax.while_loop(
                lambda each: each[0] > least,
                functools.partial(reverse_step, ring),
                (end, y_cotangent, sums, scratch),
            )
            return *undone, (ring, held_from, scratch)

        _, y_cotangent, sums, memory = jax.lax.while_loop(
            lambda carry: carry[0] > first, reverse_ring, (last, y_cotangent, sums, carry.memory)
        )
        steady_cotangent = carry.steady._replace(values=added(sums.values, frame_vjp(sums.active)[0]))
        return _Carry(steady_cotangent, (y_cotangent, total_cotangent), memory), sums.times

    no_state = [jnp.zeros_like(series[0]) for series in cotangents[0]]
    memory = (tape.y, tape.steps - tape.slots, stepper.scratch(no_state))
    rows = (jnp.arange(len(tape.firsts)), stops, tape.firsts, jnp.append(tape.firsts[1:], tape.steps))
    last = _Carry(_zeros(steady), (no_state, field.zero_totals()), memory)
    carry, (start_cotangent, end_cotangent) = jax.lax.scan(undo_stretch, last, rows, reverse=True)
    return carry.steady, start_cotangent, end_cotangent
