"""One move of a run with delays: a step of Dormand and Prince's 5(4) pair, and whatever happens at its end.

A move is a smooth function of what it reads, given its `Choice`. Time is among what it reads and gives, so a
break that a parameter moves carries its derivative to each of its echoes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.compiler.system import DELAY, JUST_SET_OFF
from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.delays import history
from hbvdsl.engines.ode.field import Field, Frame, Steady
from hbvdsl.engines.ode.switching import Regime, Scalar, finite
from hbvdsl.engines.ode.timeline import FIRST_ACTION, NOTHING, RESTART, Stops
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr

# Where a step ends, if not at the echo of a break, which has the number of its lag.
FREE, STOP = -2, -1
Flat = Float[Array, " cell"]
Flag = Bool[Array, ""]


class Inputs(NamedTuple):
    steady: Steady
    parameters: list[Scalar]
    lags: Float[Array, " lag"]
    ends: Float[Array, " stop"]


class Choice(NamedTuple):
    """`rows` are those of the history that the step reads, and `mark` that of the break at which it ends."""

    stop: Int[Array, ""]
    target: Int[Array, ""]
    end: Scalar
    rows: Int[Array, "sample lag"]
    mark: Int[Array, ""]
    regime: Regime
    # The modes of the step before, and the switches that have been reached since.
    before: list[Array]
    reached: list[Array]
    # Whether an event that is due may happen, as it may not before the stops of the same instant.
    is_open: Flag


class Step(NamedTuple):
    time: Scalar
    y: Flat
    growth: Flat
    row: history.Row
    samples: Float[Array, "node signal"]
    # For the state, the totals and the signals.
    errors: tuple[Flat, Flat, Flat]


def _tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each stage, and then each inner node of the dense output, its time and weights. And the error's weights."""
    from scipy.integrate import RK45

    inner = history.NODES[1:-1]
    dense = np.cumprod(np.tile(inner, (4, 1)), axis=0).T @ RK45.P.T
    weights = np.vstack([np.pad(RK45.A, [(0, 0), (0, 2)]), np.r_[RK45.B, 0], dense])
    return np.r_[RK45.C, 1, inner], weights, RK45.E


class Moves:
    """States and totals are flat arrays here."""

    def __init__(self, field: Field, parameters: list[Expr]) -> None:
        assert field.system.lookback
        self.field, self.lookback, self._parameters = field, field.system.lookback, parameters
        self.shares, self._weights, self._error_weights = _tableau()
        self.brief = 1e3 * field.system.tie
        sizes = [int(np.prod(shape_of(state.axes))) for state in field.states]
        self._cells = dict(zip(field.states, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False))
        self.size = sum(sizes)
        self.stacks = ravel_pytree(field.layout.pack_known({}))[1]
        none, self.totals = ravel_pytree(field.zero_totals())
        self.no_growth: Any = np.zeros(none.size)
        echoes = self.lookback.echoes
        self.signals = self.cells(dict.fromkeys(each.feed for each in echoes))
        self._echoed = self.cells([*(each.value for each in echoes), *(each.speed for each in echoes)])
        self._columns = np.argsort(self.signals)[
            np.searchsorted(np.sort(self.signals), self.cells(each.feed for each in echoes))
        ]
        self._lag_of = np.concatenate([np.full(len(self._cells[each.feed]), each.lag) for each in echoes])
        self.is_solved = ~np.isin(np.arange(self.size), [*self.signals, *self._echoed])
        self.arrived = self.cells(own.arrived for own in self.lookback.stays)

    def cells(self, states: Any) -> Int[np.ndarray, " cell"]:
        return np.concatenate(
            [np.zeros(0, int), *(self._cells[each] for each in states if each in self._cells)]
        )

    def known(self, frame: Frame, time: Scalar, y: Flat) -> Values:
        return self.field.known(frame, time, self.field.layout.unpack(self.stacks(y)))

    def _at_an_instant(self, inputs: Inputs, time: Scalar, y: Flat, exprs: Any) -> Flat:
        known = dict(zip(self.field.states, self.field.layout.unpack(self.stacks(y)), strict=True))
        known |= {build.TIME: time, **dict(zip(self._parameters, inputs.parameters, strict=True))}
        return flat(evaluate(exprs, known))

    def _echoes(self, inputs: Inputs, time: Scalar, rows: Float[Array, "lag column"]) -> Flat:
        parts = jax.vmap(history.read)(rows, time - inputs.lags)
        return jnp.concatenate([part[self._lag_of, self._columns] for part in parts])

    def _recounted(self, inputs: Inputs, time: Scalar, y: Flat) -> Flat:
        """Holds each stay's compartment to its history, but for that one's rounding errors."""
        stays = self.lookback.stays
        if not stays:
            return y
        cells, left = (
            self.cells(own.people for own in stays),
            self._at_an_instant(inputs, time, y, stays.values()),
        )
        slack = 1e-14 * jnp.abs(y[self.cells(own.entered for own in stays)])
        people = jnp.where(jnp.abs(y[cells] - left) > slack, left, y[cells])
        return y.at[cells].set(jnp.where(people < 0, 0.0, people))

    def _lateness(self, known: Values, choice: Choice) -> Scalar:
        """A zero with the derivative of the time of a switch that has just been reached."""
        switches = self.field.switching.switches
        now = {**known, **{s.mode: side.mode for s, side in zip(switches, choice.regime, strict=True)}}
        before = {**known, **{s.mode: mode for s, mode in zip(switches, choice.before, strict=True)}}
        before = dict(zip(before, jax.lax.stop_gradient(list(before.values())), strict=True))
        delays, acting = [jnp.zeros(1)], [jnp.full(1, 0.5)]
        for switch, reached in zip(switches, choice.reached, strict=True):
            speed = finite(evaluate([switch.speed], before)[0])
            acts = reached & (speed != 0)
            gap = jnp.where(acts, evaluate([switch.gap], now)[0], 0.0)
            delays.append(((jax.lax.stop_gradient(gap) - gap) / jnp.where(acts, speed, 1.0)).ravel())
            acting.append((acts * (1.0 + switch.jumps)).ravel())
        return jnp.concatenate(delays)[jnp.argmax(jnp.concatenate(acting))]

    def _entered(
        self, frame: Frame, time: Scalar, y: Flat, choice: Choice, differentiated: bool
    ) -> tuple[Flat, Flat, Scalar]:
        """The state and totals after any event that is due, and the time of the break here, if there is one."""
        field, late = self.field, jnp.zeros(())
        if differentiated and field.switching.switches:
            late = self._lateness(self.known(frame, time, y), choice)
        if not entering.is_needed(field, differentiated=differentiated):
            return y, self.no_growth, time + late
        given = (field, choice.regime, frame, time, jnp.ones(()), self.stacks(y))
        after, growth = (
            flat(each)
            for each in entering.entered(*given, is_open=choice.is_open, differentiated=differentiated)
        )
        if field.guards:
            (delay,), (set_off,) = self.cells([DELAY]), self.cells([JUST_SET_OFF])
            late = jnp.select([after[set_off] > 0, y[set_off] > 0], [after[delay], y[delay]], late)
        return after, growth, time + late

    def step(
        self,
        inputs: Inputs,
        time: Scalar,
        y: Flat,
        rows: Float[Array, "sample lag column"],
        mark: history.Row,
        stops: Stops,
        choice: Choice,
        differentiated: bool,
    ) -> Step:
        field, regime = self.field, choice.regime
        frame = field.frame(inputs.steady.values, stops.piece[choice.stop])
        ends = [time, inputs.ends[choice.stop], mark[history.BREAK] + inputs.lags[choice.target]]
        end = jnp.select([choice.target == FREE, choice.target == STOP], ends[:2], ends[2])
        end = choice.end + (end - jax.lax.stop_gradient(end))
        h = end - time
        y, growth, break_time = self._entered(frame, time, y, choice, differentiated)
        if opening := self.lookback.opening:
            kept = self.cells(opening)
            firsts = self._at_an_instant(inputs, time, y, opening.values())
            y = y.at[kept].set(jnp.where(choice.is_open, firsts, y[kept]))
        echoes = jax.vmap(self._echoes, (None, 0, 0))(inputs, time + self.shares * h, rows)

        def sample(slopes: Float[Array, "stage cell"], given: Any) -> tuple[Array, tuple[Flat, Flat]]:
            index, share, weights, echoed = given
            there = (y + h * (weights @ slopes[:-1])).at[self._echoed].set(echoed)
            known = field.switching.in_force(self.known(frame, time + share * h, there), regime)
            slope, more = (flat(each) for each in field.rates(known))
            slopes = jax.lax.dynamic_update_index_in_dim(
                slopes, jnp.where(self.is_solved, slope, 0.0), index, 0
            )
            return slopes, (slope[self.signals], more)

        stages = len(self._error_weights)
        # The dense output's samples write to a spare row.
        given = (np.minimum(np.arange(len(self.shares)), stages), self.shares, self._weights, echoes)
        slopes, sampled = jax.lax.scan(sample, jnp.zeros((stages + 1, self.size)), given)
        signals, growths = sampled
        slopes, growths, last = slopes[:stages], growths[:stages], stages - 1
        samples = signals[np.r_[0, stages : len(self.shares), last]]
        is_brief = h < self.brief
        start = jnp.where(is_brief, break_time, time)
        row, misfit = history.row_of(break_time, start, h, samples, is_brief)
        after = (y + h * (self._weights[last] @ slopes)).at[self._echoed].set(echoes[last])
        is_held = any_of([is_brief, *(side.sliding for side in regime)])
        after = jnp.where(is_held, after, self._recounted(inputs, end, after)).at[self.arrived].set(0.0)
        after = ravel_pytree(field.landed(frame, regime, end, self.stacks(after)))[0]
        errors = (h * (self._error_weights @ slopes), h * (self._error_weights @ growths), misfit)
        return Step(end, after, growth + h * (self._weights[last] @ growths), row, samples, errors)

    def action(self, stops: Stops, choice: Choice) -> Int[Array, ""]:
        release = FIRST_ACTION + len(self.field.system.actions) - len(self.lookback.lags) + choice.target
        return jnp.select(
            [choice.target == FREE, choice.target == STOP], [NOTHING, stops.action[choice.stop]], release
        )

    def arrive(
        self, inputs: Inputs, step: Step, mark: history.Row, stops: Stops, choice: Choice
    ) -> tuple[Scalar, Flat, Flat]:
        """The time, the state and the move's growth in the totals, after a stop's action or a break's echo."""
        action = self.action(stops, choice)

        def act() -> tuple[Scalar, Flat, Flat]:
            rows = jnp.broadcast_to(mark, (len(inputs.lags), len(mark)))
            is_crossed = np.tile(self._lag_of, 2) == choice.target
            echoed = jnp.where(is_crossed, self._echoes(inputs, step.time, rows), step.y[self._echoed])
            before = (self.stacks(step.y.at[self._echoed].set(echoed)), self.totals(step.growth))
            after = self.field.act(inputs.steady, action, stops.segment[choice.stop], step.time, *before)
            y, growth = (flat(each) for each in after)
            y = jnp.where(choice.target >= 0, self._recounted(inputs, step.time, y), y)
            return jnp.where(action == RESTART, inputs.ends[choice.stop], step.time), y, growth

        return jax.lax.cond(action == NOTHING, lambda: (step.time, step.y, step.growth), act)


def flat(arrays: list[Array]) -> Flat:
    return jnp.concatenate([jnp.zeros(0), *(each.ravel() for each in arrays)])


def any_of(flags: list[Any]) -> Flag:
    return jnp.stack([jnp.any(each) for each in [False, *flags]]).any()
