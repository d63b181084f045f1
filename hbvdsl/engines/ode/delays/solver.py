"""The loop that solves a run with delays, and its reverse pass: the exact gradient of the moves that it made."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.both_modes import in_both_modes
from hbvdsl.compiler.echoes import Lookback
from hbvdsl.compiler.trees import either, noted
from hbvdsl.engines.ode.delays.history import Count, Entry, History
from hbvdsl.engines.ode.delays.moves import FREE, STOP, Choice, Flat, Inputs, Moves
from hbvdsl.engines.ode.delays.steering import SMOOTH, Pace, Steering
from hbvdsl.engines.ode.field import Field, Steady
from hbvdsl.engines.ode.layout import added
from hbvdsl.engines.ode.outcome import OK, TOO_MANY_STEPS, Ending, Solution
from hbvdsl.engines.ode.solver import Purpose, in_turn
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.engines.ode.timeline import NOTHING, RESTART, Stops
from hbvdsl.ir.axes import shape_of

# The states and the totals at each stop.
Saved = tuple[Float[Array, "stop cell"], Float[Array, "stop total"]]
_NO_BREAK = SMOOTH + 1


class Move(NamedTuple):
    """What the reverse pass needs. `row` is the one that the move added to the history, or else 0."""

    time: Scalar
    y: Flat
    choice: Choice
    row: Count


class Loop(NamedTuple):
    stop: Count
    time: Scalar
    y: Flat
    totals: Flat
    pace: Pace
    history: History
    # The last move's. If a pass read the history and then wrote to it, XLA would copy the whole of it.
    entry: Entry
    saved: Saved
    tape: Move | None
    moves: Count
    tries: Count
    status: Int[Array, ""]
    # The action after which the run failed, if any.
    culprit: Int[Array, ""]


def just_arrived(lookback: Lookback, start: Values) -> Values:
    """Those who start in a compartment with a fixed stay have the whole of it before them."""
    waiting = {own: start.get(own.people, jnp.zeros(shape_of(own.people.axes))) for own in lookback.stays}
    return {
        **start,
        **{state: people for own, people in waiting.items() for state in (own.entered, own.arrived)},
    }


class DelaySolver:
    """No step is longer than the shortest lag, so each reads only the steps before it."""

    def __init__(self, field: Field, tolerance: float, max_steps: int, controls_gradient: bool) -> None:
        self.field, self._tolerance = field, tolerance
        self._max_steps, self._controls_gradient = max_steps, controls_gradient

    def solve(self, steady: Steady, stops: Stops, parameters: Values, jumps: Sequence[float]) -> Solution:
        """`jumps` are the fixed times at which a rate jumps or bends."""
        moves, system = Moves(self.field, list(parameters)), self.field.system
        lags = jnp.stack(evaluate(moves.lookback.lags, parameters))
        # A lag of 0 reads the present, and never the history.
        lags = jnp.where(lags > 0, lags, 2 * system.span)
        stops = jax.tree.map(jnp.asarray, stops)
        times = np.sort([*jumps, np.inf])
        breaks = jnp.asarray(times)[jnp.searchsorted(times, stops.end - system.tie)] <= stops.end + system.tie
        walk = functools.partial(self._walk, moves)

        def walked(purpose: Purpose, inputs: Inputs, fixed: Any) -> tuple[Saved, Ending]:
            last = walk(purpose, inputs, *fixed)
            return last.saved, self._ending(moves, last)

        def recorded(inputs: Inputs, fixed: Any) -> Any:
            last = walk("reverse", inputs, *fixed)
            # A failed run has no gradient, so there is nothing to walk back through.
            record = (last.tape, last.history.rows, jnp.where(last.status == OK, last.moves, 0))
            return (last.saved, self._ending(moves, last)), (inputs, fixed[0], *record)

        (ys, totals), ending = in_both_modes(
            in_turn(functools.partial(walked, "value")),
            functools.partial(walked, "forward"),
            in_turn(recorded),
            in_turn(functools.partial(_backward, moves)),
        )(
            Inputs(steady, list(parameters.values()), lags, stops.end),
            jax.lax.stop_gradient((stops, breaks | (stops.action != NOTHING))),
        )
        return Solution(jax.vmap(moves.stacks)(ys), jax.vmap(moves.totals)(totals), ending)

    def _ending(self, moves: Moves, last: Loop) -> Ending:
        time, y = jax.lax.stop_gradient((last.time, last.y))
        return Ending(last.status, time, moves.stacks(y), last.culprit, last.moves)

    def _walk(self, moves: Moves, purpose: Purpose, inputs: Inputs, stops: Stops, breaks: Array) -> Loop:
        """`breaks` says which stops are breaks."""
        count, fixed = len(stops.end), jax.lax.stop_gradient(inputs)
        most = self._max_steps + 5 * count
        steering = Steering(
            moves, self._tolerance, for_a_gradient=self._controls_gradient and purpose != "value"
        )
        # The echoes of echoes multiply as a power of the number of lags.
        followed = SMOOTH if len(inputs.lags) <= 2 else SMOOTH - 1

        def choose(now: Loop) -> Any:
            time, y, history = jax.lax.stop_gradient((now.time, now.y, now.history))
            return steering.choose(fixed, stops, now.stop, time, y, history, now.pace)

        def attempt(now: Loop) -> Loop:
            now = now._replace(history=now.history.noting(now.entry))
            (choice, is_cut), pace, history = choose(now), now.pace, now.history
            rows, mark = history.rows[choice.rows], history.rows[choice.mark]
            step = moves.step(inputs, now.time, now.y, rows, mark, stops, choice, purpose == "forward")
            start, plain = jax.lax.stop_gradient(((now.time, now.y, now.totals), step))
            verdict = steering.judge((fixed, stops, pace), choice, is_cut, start, plain)
            good = verdict.is_good
            choice = choice._replace(target=jnp.where(good & (verdict.status == OK), choice.target, FREE))
            time, y, growth = moves.arrive(inputs, step, mark, stops, choice)
            action, has_stopped = moves.action(stops, choice), choice.target == STOP
            restarts, is_still = action == RESTART, (choice.target == FREE) & (choice.end == start[0])

            level, key = (
                steering.level(choice, start[1], plain, pace),
                steering.key(stops, now.stop, start[0]),
            )
            is_a_break = good & (level < followed) & ~restarts
            is_kept = is_a_break | (good & (choice.end - start[0] >= moves.brief))
            echoed = history.levels[history.next[choice.target]] + 1
            move = Move(*start[:2], choice, jnp.where(is_kept, history.size, 0))
            entry = Entry(step.row, key, level, is_kept, is_a_break)
            level = jnp.select([has_stopped & breaks[now.stop], choice.target >= 0], [0, echoed], _NO_BREAK)
            crossed = history.next + (np.arange(len(inputs.lags)) == choice.target)
            history = history._replace(
                first_break=jnp.where(restarts, history.break_count, history.first_break),
                next=jnp.where(restarts, history.break_count, crossed),
            )

            sizes = jnp.abs(jax.lax.stop_gradient(y))
            switches = ([side.mode for side in choice.regime], [side.sliding for side in choice.regime])
            # A step that an event takes, or that pauses, leaves its switches to the next.
            switches = either(is_still, (pace.modes, pace.sliding), switches)
            loudest = jnp.maximum(pace.loudest, jnp.abs(plain.samples).max(0))
            paced = Pace(
                pace.h,
                pace.cap,
                *switches,
                level,
                plain.samples[-1],
                loudest,
                jnp.maximum(pace.largest, sizes),
            )
            paced = either(good, paced, pace)._replace(h=verdict.h, cap=verdict.cap)
            harm = jnp.where(action == NOTHING, OK, steering.harm(jax.lax.stop_gradient(y), pace))
            is_spent = (now.moves + 3 >= most) | (now.tries >= 3 * most)
            status = jnp.select(
                [verdict.status != OK, harm != OK], [verdict.status, harm], is_spent * TOO_MANY_STEPS
            )
            time, y, totals = either(good, (time, y, now.totals + growth), (now.time, now.y, now.totals))
            return Loop(
                now.stop + has_stopped,
                time,
                y,
                totals,
                either(restarts, fresh._replace(level=level, largest=sizes), paced),
                history,
                entry,
                noted(now.saved, now.stop, (y, totals)),
                now.tape and noted(now.tape, now.moves, move),
                now.moves + good,
                now.tries + 1,
                status,
                jnp.where(harm != OK, action, NOTHING),
            )

        zero, never, signals = jnp.zeros((), int), jnp.full((), jnp.inf), jnp.zeros(len(moves.signals))
        shapes = [shape_of(switch.gap.axes) for switch in self.field.switching.switches]
        switches = (
            [jnp.full(shape, jnp.nan) for shape in shapes],
            [jnp.zeros(shape, bool) for shape in shapes],
        )
        fresh = Pace(never, never, *switches, zero + _NO_BREAK, signals, signals, jnp.zeros(moves.size))
        y = ravel_pytree([start[0] for start in inputs.steady.starts])[0]
        saved = (jnp.zeros((count, moves.size)), jnp.zeros((count, len(moves.no_growth))))
        history = History.blank(most, len(signals), len(inputs.lags))
        entry = Entry(history.rows[0], never, zero, zero > 0, zero > 0)
        first = Loop(
            zero + 1, inputs.ends[0], y, moves.no_growth, fresh, history, entry, saved, None, *[zero] * 4
        )
        first = first._replace(
            pace=fresh._replace(level=zero, largest=jnp.abs(jax.lax.stop_gradient(y))),
            saved=noted(saved, zero, (y, moves.no_growth)),
            status=steering.harm(jax.lax.stop_gradient(y), fresh),
            culprit=zero + RESTART,
        )
        if purpose == "reverse":
            move = Move(first.time, y, jax.eval_shape(choose, first)[0], zero)
            first = first._replace(tape=jax.tree.map(lambda a: jnp.zeros((most, *a.shape), a.dtype), move))
        return jax.lax.while_loop(lambda now: (now.stop < count) & (now.status == OK), attempt, first)


def _backward(moves: Moves, record: Any, seeds: Saved) -> Inputs:
    """From gradients for what was saved at each stop, those for the inputs."""
    inputs, stops, tape, rows, count = record

    def undo(i: Count, carry: Any) -> Any:
        sums, time_cotangent, y_cotangent, totals_cotangent, rows_cotangent, (places, parts) = carry
        rows_cotangent = rows_cotangent.at[places].add(parts)
        time, y, choice, row = jax.tree.map(lambda series: series[count - 1 - i], tape)

        def move(inputs: Inputs, time: Scalar, y: Flat, read: Array, mark: Array) -> Any:
            step = moves.step(inputs, time, y, read, mark, stops, choice, True)
            return *moves.arrive(inputs, step, mark, stops, choice), step.row

        y_seed, totals_seed = (jnp.where(choice.target == STOP, each[choice.stop], 0.0) for each in seeds)
        totals_cotangent += totals_seed
        written = jnp.where(row > 0, rows_cotangent[row], 0.0)
        pull_back = jax.vjp(move, inputs, time, y, rows[choice.rows], rows[choice.mark])[1]
        more, time_cotangent, y_cotangent, read, mark = pull_back(
            (time_cotangent, y_cotangent + y_seed, totals_cotangent, written)
        )
        places = jnp.append(choice.rows.ravel(), choice.mark)
        # As on the way forward, the next pass does the writing.
        latest = (places, jnp.vstack([read.reshape(-1, len(mark)), mark]))
        return added(sums, more), time_cotangent, y_cotangent, totals_cotangent, rows_cotangent, latest

    places = jnp.zeros(tape.choice.rows[0].size + 1, int)
    nothing = jax.tree.map(
        jnp.zeros_like, (inputs, jnp.zeros(()), seeds[0][0], seeds[1][0], rows, (places, rows[places]))
    )
    sums, time_cotangent, y_cotangent, *_ = jax.lax.fori_loop(0, count, undo, nothing)
    firsts = moves.stacks(y_cotangent + seeds[0][0])
    starts = [start.at[0].add(first) for start, first in zip(sums.steady.starts, firsts, strict=True)]
    return sums._replace(steady=sums.steady._replace(starts=starts), ends=sums.ends.at[0].add(time_cotangent))
