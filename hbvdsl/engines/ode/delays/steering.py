"""Chooses each move of a run with delays, and accepts or rejects it."""

from __future__ import annotations

from typing import Any, NamedTuple

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hbvdsl.compiler.system import DELAY, JUST_SET_OFF
from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.delays.history import Count, History
from hbvdsl.engines.ode.delays.moves import FREE, STOP, Choice, Flag, Flat, Inputs, Moves, Step, any_of
from hbvdsl.engines.ode.outcome import NEGATIVE, NOT_FINITE, OK
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.engines.ode.timeline import RESTART, Stops

# The level of a break that is too smooth to follow. Error control finds those that matter.
SMOOTH = 3
# The longest step, in mean stays in a compartment and in lags: for stability, and for a gradient's accuracy. A
# state at rest says nothing of the steps that its gradient needs.
_REACH = {False: (3.3, 1.0), True: (0.5, 0.25)}


class Pace(NamedTuple):
    """`h` is the step that the error allows, and `cap` one that stops short of a switch that was just overshot."""

    h: Scalar
    cap: Scalar
    # Each switch's mode in the last step, which is NaN at the start, and where it held the state at its threshold.
    modes: list[Array]
    sliding: list[Array]
    # The level of the break at this instant.
    level: Count
    # The signals at the end of the last step, and the most that each signal and each state has been.
    signals: Flat
    loudest: Flat
    largest: Flat


class Verdict(NamedTuple):
    is_good: Flag
    status: Int[Array, ""]
    h: Scalar
    cap: Scalar


class Steering:
    """Nothing here has a derivative."""

    def __init__(self, moves: Moves, tolerance: float, *, for_a_gradient: bool) -> None:
        self.moves, self.field, self.tolerance = moves, moves.field, tolerance
        self._reach, stays = _REACH[for_a_gradient], moves.lookback.stays
        others = [*moves.lookback.hidden, *self.field.system.notes, DELAY, JUST_SET_OFF]
        self._is_people = ~np.isin(np.arange(moves.size), moves.cells(others))
        self._waiting, self._entered, _, self._hazards = (
            moves.cells(own[n] for own in stays) for n in range(4)
        )

    def key(self, stops: Stops, stop: Count, time: Array) -> Array:
        return time + 2 * self.field.system.span * stops.segment[stop]

    def choose(
        self, inputs: Inputs, stops: Stops, stop: Count, time: Scalar, y: Flat, history: History, pace: Pace
    ) -> tuple[Choice, Flag]:
        """Also says whether something but error set the step's length."""
        field, tie, lags = self.field, self.field.system.tie, inputs.lags
        frame, stacks = field.frame(inputs.steady.values, stops.piece[stop]), self.moves.stacks(y)
        echoes = history.next_breaks + lags
        lag, is_restart = jnp.argmin(echoes), stops.action[stop] == RESTART
        # Those whose stay ends at a stop have left before anything else happens or is read then.
        target = jnp.where((echoes[lag] <= stops.end[stop] + tie) & ~is_restart, lag, STOP)
        goal = jnp.where(echoes[lag] < stops.end[stop] - tie, echoes[lag], stops.end[stop])
        is_open = (goal - time > tie) & ~is_restart
        goal = jnp.where(is_open, goal, time)

        regime = field.regime(frame, time, stacks)
        due = is_open & (entering.is_due(field, frame, regime, time, stacks).any() if field.guards else False)
        crossed = [
            side.crossing & (due | (side.mode != old)) for side, old in zip(regime, pace.modes, strict=True)
        ]
        reached = [
            new | (side.sliding & ~old) for new, side, old in zip(crossed, regime, pace.sliding, strict=True)
        ]
        # Two breaks at one instant may move apart, so each gets a row: the first, in a step of no length.
        pauses = (pace.level < SMOOTH) & any_of([due, *reached])
        regime = [
            side._replace(mode=jnp.where(pauses & ~jnp.isnan(old), old, side.mode), crossing=new & ~pauses)
            for side, new, old in zip(regime, crossed, pace.modes, strict=True)
        ]

        rate = field.fastest_exit(frame, time + field.moment)
        stable = jnp.where((rate > 0) & jnp.isfinite(rate), self._reach[0] / rate, jnp.inf)
        longest = jnp.minimum(jnp.maximum(stable, 1e4 * field.moment), self._reach[1] * lags.min())
        count = jnp.maximum(jnp.ceil((goal - time) / jnp.minimum(pace.h, longest) - 1e-9), 1)
        h = free = (goal - time) / count
        if regime:
            switch = jnp.minimum(pace.cap, field.switching.time_to_next(regime))
            h = jnp.minimum(h, jnp.maximum(switch, field.moment))
        if field.resolution:
            h = field.resolved(frame, regime, time, stacks, h)
        is_still = pauses | due
        arrives = (goal - time - h < 0.9 * field.moment) & ~is_still
        end = jnp.select([is_still, arrives], [time, goal], time + h)
        times = time + self.moves.shares[:, None] * (end - time) - lags + self.moves.brief
        rows, mark = history.find(self.key(stops, stop, times)), history.breaks[history.next[lag]]
        reached, target = [each & ~pauses for each in reached], jnp.where(arrives, target, FREE)
        choice = Choice(stop, target, end, rows, mark, regime, pace.modes, reached, is_open & ~pauses)
        return choice, arrives | is_still | (h < free)

    def _error(self, h: Scalar, y: Flat, totals: Flat, step: Step, pace: Pace) -> Scalar:
        sizes, whole = jnp.maximum(jnp.abs(y), jnp.abs(step.y)), jnp.abs(step.y * self._is_people).sum()
        entered = sizes[self._entered]
        sizes = sizes.at[self._hazards].set(1.0).at[self._entered].set(sizes[self._waiting] + 1e-3 * entered)
        loud = jnp.abs(step.samples).max(0)
        scales = [
            sizes + 1e-9 * whole,
            jnp.abs(totals + step.growth) + 1e-9 * whole,
            loud + 1e-6 * pace.loudest,
        ]
        rounding: list[Any] = [1e-14 * entered.sum(), 0.0, 1e-13 * jnp.maximum(loud, pace.loudest)]
        shares = [
            (jnp.abs(error) / (self.tolerance * scale + noise + 1e-290)).max(initial=0.0)
            for error, scale, noise in zip(step.errors, scales, rounding, strict=True)
        ]
        overall = jnp.abs(step.errors[0]).max() / (self.tolerance * (whole + sizes.max()) + 1e-290)
        # What starts from nothing has no relative accuracy at first, however short the step.
        return jnp.maximum(overall, jnp.minimum(jnp.stack(shares).max(), (h / (10 * self.moves.brief)) ** 5))

    def harm(self, y: Flat, pace: Pace) -> Int[Array, ""]:
        """A compartment that a delayed total drains ends as a difference, with the errors of its largest size."""
        people = jnp.where(self._is_people, y, 0.0)
        allowed = min(100 * self.tolerance, 1e-3) * pace.largest
        allowed += max(1e-4 * self.tolerance, 1e-9) * jnp.abs(people).sum()
        return jnp.select(
            [~jnp.isfinite(people).all(), (people < -allowed).any()], [NOT_FINITE, NEGATIVE], OK
        )

    def judge(
        self,
        known: tuple[Inputs, Stops, Pace],
        choice: Choice,
        is_cut: Flag,
        start: tuple[Scalar, Flat, Flat],
        step: Step,
    ) -> Verdict:
        (inputs, stops, pace), (time, y, totals), field = known, start, self.field
        h, share = step.time - time, jnp.ones(())
        error, harm = self._error(h, y, totals, step, pace), self.harm(step.y, pace)
        if choice.regime:
            frame = field.frame(inputs.steady.values, stops.piece[choice.stop])
            there = self.moves.known(frame, step.time, step.y)
            share = field.switching.review(there, choice.regime, h, self.tolerance)
        # A step that crosses zero is halved until it is plain that the model does so, and not the solver.
        is_doubtful = (harm == NEGATIVE) & (share == 1) & (h > 1e-6 * field.system.span)
        is_accurate = (error <= 1) & (harm != NOT_FINITE) & ~is_doubtful
        factor = jnp.clip(0.9 * error**-0.2, 0.2, jnp.where(is_doubtful, 0.5, 5.0))
        proposal = h * jnp.where(jnp.isfinite(factor) & (harm != NOT_FINITE), factor, 0.2)
        is_good = is_accurate & (share == 1)
        return Verdict(
            is_good,
            jnp.select([is_good, ~is_accurate & (h < field.moment)], [harm, NOT_FINITE], OK),
            # A step that was cut short says nothing against the length that came before it.
            jnp.where(is_accurate & is_cut & (factor > 1), jnp.maximum(proposal, pace.h), proposal),
            jnp.where(share < 1, share * h, jnp.inf),
        )

    def level(self, choice: Choice, y: Flat, step: Step, pace: Pace) -> Count:
        """Of the break at the start of a step. The echo of a break is smoother than it, unless it shows a jump."""
        new, set_off = step.samples[0], self.moves.cells([JUST_SET_OFF])
        gap = jnp.abs(new - pace.signals) - 1e-3 * jnp.abs(new) - 1e-9 * pace.loudest
        jumps = [(pace.level <= SMOOTH) & (gap > 0), y[self.moves.arrived] != 0, y[set_off], step.y[set_off]]
        return jnp.where(any_of([*jumps, *choice.reached]), 0, pace.level)
