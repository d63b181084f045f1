"""The lean loop's reverse pass: the exact gradient of the steps that it took."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.compiler.native.fusing import Unfused
from hbvdsl.compiler.trees import either, noted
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
    """The states before the latest of `steps`, in a ring, and how far through its stretch every step went.

    In lockstep these are the batch's rounds, and `taken` says in which this run took a step.
    """

    y: list[Float[Array, "slot compartment *strata"]]
    done: Float[Array, " step"]
    taken: Bool[Array, " step"] | None
    steps: Int[Array, ""]

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.steps >= len(self.done) - 1

    def starting(self, y: Arrays) -> Tape:
        return self._replace(y=_in_ring(self.y, self.steps, y))

    def ending(self, done: Scalar, is_taken: Bool[Array, ""], counts: Bool[Array, ""]) -> Tape:
        """A try that nobody took does not count, and is written over."""
        taken = None if self.taken is None else noted(self.taken, self.steps, is_taken)
        return Tape(self.y, noted(self.done, self.steps, done), taken, self.steps + counts)


class Record(NamedTuple):
    """For each stop: the steps taken by then, and the state before and after its action."""

    tape: Tape
    counts: Int[Array, " stop"]
    arrivals: list[Float[Array, "stop compartment *strata"]]
    departures: list[Float[Array, "stop compartment *strata"]]


class _Carry(NamedTuple):
    """The cotangents so far. `memory` is the tape's ring, the first step that it holds, and the stepper's scratch."""

    steady: Steady
    state: tuple[Arrays, Arrays]
    memory: tuple[Arrays, Int[Array, ""], Arrays]


def blank_tape(y: Arrays, most_steps: int, fusing: Unfused, *, in_lockstep: bool) -> Tape:
    slots = min(max(TAPE_BYTES // (1 + sum(8 * value.size for value in y)), TAPE_STEPS[0]), TAPE_STEPS[1])
    # Each stretch takes as many rounds as its slowest run needs, which may add up to more than any run's steps.
    length = 2 * most_steps if in_lockstep else most_steps
    taken = jnp.zeros(length, bool) if in_lockstep else None
    return Tape(fusing.blank(y, slots), fusing.blank(jnp.zeros(()), length), taken, jnp.zeros((), int))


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
    cotangents: tuple[Arrays, Arrays],
) -> tuple[Steady, Float[Array, " stop"], Float[Array, " stop"]]:
    """From gradients for the rows that were saved, those for `steady` and for each stretch's start and end."""
    field, fusing = stepper.field, stepper.fusing
    slots = len(record.tape.y[0]) if record.tape.y else len(record.tape.done)

    def if_taken(n: Int[Array, ""], new: Any, old: Any) -> Any:
        return new if record.tape.taken is None else either(record.tape.taken[n], new, old)

    def undo_action(carry: _Carry, row: Any) -> tuple[_Carry, Any]:
        index, stop = row[:2]

        def seeded(n: int) -> Arrays:
            """Row 0 is never read, so its cotangent is 0."""
            row = stop.rows[n]
            return fusing.if_needed(
                row > 0, lambda old: added(old, _rows(cotangents[n], row)), carry.state[n]
            )

        def action_vjp(cotangents: tuple[Steady, Scalar, Any]) -> tuple[Steady, Scalar, Any]:
            def act(steady: Steady, time: Scalar, y: Arrays, totals: Arrays) -> Any:
                return field.act(steady, stop.action, stop.segment, time, y, totals)

            _, pull_back = jax.vjp(act, steady, stop.end, _rows(record.arrivals, index), field.zero_totals())
            more, time_cotangent, *before = pull_back(cotangents[2])
            return added(cotangents[0], more), time_cotangent, tuple(before)

        steady_cotangent, time_cotangent, state_cotangent = fusing.when(
            stop.action != NOTHING, action_vjp, (carry.steady, jnp.zeros(()), (seeded(0), seeded(1)))
        )
        _, active, passive = field.frame(steady.values, stop.piece)
        sums = (_zeros(active), (jnp.zeros(()), time_cotangent))
        return _Carry(steady_cotangent, state_cotangent, carry.memory), (row, active, passive, sums)

    def undo_steps(carry: _Carry, handed: Any) -> tuple[_Carry, Any]:
        (index, stop, first, last), active, passive, sums = handed
        sums, (y_cotangent, total_cotangent) = Given(carry.steady.values, *sums), carry.state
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
            step, scratch = stepper.step(Problem(frame, regime, time, h), start, scratch)
            return (
                if_taken(n, field.landed(frame, regime, time + h, step.y), y),
                _in_ring(ring, n, y),
                scratch,
            )

        def reverse_step(ring: Arrays, carry: Any) -> Any:
            following, y_cotangent, sums, scratch = carry

            def recalled(following: Array) -> tuple[Array, tuple[Arrays, Regime, Any]]:
                y, (frame, time, h) = _rows(ring, following - 1), setting(following - 1, given)
                return following - 1, (y, field.regime(frame, time, y), (time, h))

            n, (y, regime, when) = fusing.kernel(recalled, following)
            frame = Frame(given.values, given.active, passive)
            entering_vjp = None
            if entering.is_needed(field, differentiated=True):
                (y, _), entering_vjp = jax.vjp(functools.partial(entered, n, regime, True), y, given)
            y_cotangent, step_sums, scratch = stepper.step_vjp(
                Problem(frame, regime, *when),
                y,
                y_cotangent,
                total_cotangent,
                sums._replace(times=_zeros(when)),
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
            held_from = jnp.where(is_lost, jnp.maximum(first, end - slots), held_from)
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
        steady_cotangent = carry.steady._replace(values=sums.values)
        return _Carry(steady_cotangent, (y_cotangent, total_cotangent), memory), sums[1:]

    def undo_frame(carry: _Carry, row: Any, handed: Any) -> tuple[_Carry, Any]:
        active_cotangent, ends_cotangent = handed
        pull_back = jax.vjp(lambda values: field.frame(values, row[1].piece).active, steady.values)[1]
        values = added(carry.steady.values, pull_back(active_cotangent)[0])
        return carry._replace(steady=carry.steady._replace(values=values)), ends_cotangent

    counts = record.counts
    no_state = [jnp.zeros_like(series[0]) for series in cotangents[0]]
    memory = (record.tape.y, counts[-1] - slots, stepper.scratch(no_state))
    rows = (jnp.arange(len(counts)), stops, jnp.pad(counts[:-1], (1, 0)), counts)
    carry, (start_cotangent, end_cotangent) = fusing.scan(
        undo_action,
        undo_steps,
        undo_frame,
        _Carry(_zeros(steady), (no_state, field.zero_totals()), memory),
        rows,
        (jnp.zeros(()), jnp.zeros(())),
        reverse=True,
    )
    return carry.steady, start_cotangent, end_cotangent
