"""Follows a system's switches: which side of each is in force, and when the next is due.

Nothing is remembered between steps. The modes are read afresh from the time and the state, looking a moment
ahead, so the reverse pass and every solver see the same ones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvdsl.compiler.switches import Switch
from hbvdsl.ir.expr import Expr, walk
from hbvdsl.ir.operations import spread

Cells = Float[Array, "*strata"]
Scalar = Float[Array, ""]
_ROUNDING = 4e-15


class Side(NamedTuple):
    """One switch at the start of a step."""

    mode: Cells
    gap: Cells
    speed: Cells
    # Where it is being crossed at this moment, and where it holds the state at its threshold.
    crossing: Bool[Array, "*strata"]
    sliding: Bool[Array, "*strata"]
    # How much faster the gap grows with the mode on than off.
    pull: Cells


Regime = list[Side]


def mode_at(switch: Switch, gap: Cells) -> Cells:
    if switch.kind == "floor":
        return jnp.floor(gap)
    return jnp.where(gap > 0, 1.0, 0.0) if switch.knots is None else jnp.sum(switch.knots <= gap, dtype=float)


def limits_of(switch: Switch, mode: Cells) -> tuple[Cells, Cells]:
    """The least and the most that the gap can be in a mode."""
    if switch.kind == "floor":
        return mode, mode + 1
    if switch.knots is None:
        return jnp.where(mode > 0, 0.0, -jnp.inf), jnp.where(mode > 0, jnp.inf, 0.0)
    edges = jnp.asarray(np.r_[-np.inf, switch.knots, np.inf])
    return edges[mode.astype(int)], edges[mode.astype(int) + 1]


def finite(value: Cells) -> Cells:
    return jnp.where(jnp.isfinite(value), value, 0.0)


def _least(values: Sequence[Cells], most: float) -> Scalar:
    return functools.reduce(jnp.minimum, [value.min() for value in values], jnp.asarray(most))


def _duty(off: Cells, on: Cells) -> tuple[Cells, Bool[Array, "*strata"]]:
    """The share of time switched on that keeps the gap still, and whether there is one."""
    holds = (off >= 0) & (on <= 0) & (off > on)
    return jnp.where(holds, off, 0.0) / jnp.where(holds, off - on, 1.0), holds


class Switching:
    """`moment` is how closely a switch is located in time."""

    def __init__(self, switches: Sequence[Switch], slopes: Mapping[Expr, Expr], moment: float) -> None:
        self.switches, self.moment, self._slopes = switches, moment, slopes
        feeding = {each.mode for each in switches if each.feeds_back}
        # A second sweep lets each switch see what the others have settled on.
        is_coupled = any(feeding & set(walk([s.speed])) - {s.mode} for s in switches if s.on_state)
        self._sweeps = 2 if is_coupled else 1

    def _blur(self, size: Cells, speed: Cells) -> Cells:
        return self.moment * jnp.abs(finite(speed)) + _ROUNDING * finite(size)

    def in_time(self, switch: Switch, known: Values, look: Any) -> tuple[Cells, Cells, Cells]:
        """The mode a moment ahead, or behind if `look` is -1, with the gap and its speed."""
        gap, speed, size = evaluate([switch.gap, switch.speed, switch.size], known)
        speed = finite(speed)
        return mode_at(switch, gap + look * jnp.sign(speed) * self._blur(size, speed)), gap, speed

    def _speeds(self, switch: Switch, known: Values, where: Any) -> list[Cells]:
        """The gap's speed with the mode off, and with it on, in the cells that `where` picks."""
        sides = [jnp.where(where, side, known[switch.mode]) for side in (0.0, 1.0)]
        return [evaluate([switch.speed], {**known, switch.mode: side})[0] for side in sides]

    def _holding(self, known: Values, held: Mapping[Switch, Any]) -> Values:
        """A compartment that is held at a threshold does not change at all, rather than by rounding errors."""
        stilled = dict(known)
        for switch, cells in held.items():
            if switch.pin and (slope := self._slopes[switch.pin[0]]).op != "const":
                stilled[slope] = jnp.where(cells, 0.0, evaluate([slope], stilled)[0])
        return stilled

    def regime(self, given: Values) -> Regime:
        if not self.switches:
            return []
        known: dict[Expr, Any] = dict(zip(given, jax.lax.stop_gradient(list(given.values())), strict=True))
        sides: dict[Switch, Side] = {}
        for switch in self.switches:
            if switch.on_state:
                known[switch.mode] = mode_at(switch, evaluate([switch.gap], known)[0])
                continue
            mode, gap, speed = self.in_time(switch, known, 1)
            crossing = mode != self.in_time(switch, known, -1)[0]
            sides[switch] = Side(mode, gap, speed, crossing, jnp.zeros_like(crossing), jnp.zeros_like(gap))
            known[switch.mode] = mode
        on_state = [switch for switch in self.switches if switch.on_state]
        for switch in on_state * self._sweeps:
            held = {s: side.sliding for s, side in sides.items() if s.feeds_back}
            sides[switch] = self._on_state(switch, known if switch.feeds_back else self._holding(known, held))
            known[switch.mode] = sides[switch].mode
        speeds = evaluate([switch.speed for switch in on_state], known)
        sides |= {s: sides[s]._replace(speed=finite(v)) for s, v in zip(on_state, speeds, strict=True)}
        return [sides[switch] for switch in self.switches]

    def _on_state(self, switch: Switch, known: Values) -> Side:
        gap, size, speed = evaluate([switch.gap, switch.size, switch.speed], known)
        off, on = self._speeds(switch, known, True) if switch.feeds_back else (speed, speed)
        near = jnp.abs(gap) <= self._blur(size, jnp.maximum(*(jnp.abs(finite(v)) for v in (off, on))))
        if switch.feeds_back and switch.gap.axes:
            off, on = self._speeds(switch, known, near)
        rising, falling = near & (off > 0) & (on > 0), near & (off < 0) & (on < 0)
        duty, holds = _duty(off, on)
        mode = jnp.select([rising, falling, near & holds], [1.0, 0.0, duty], mode_at(switch, gap))
        return Side(mode, gap, speed, rising | falling, near & holds, finite(on - off))

    def in_force(self, given: Values, regime: Regime) -> Values:
        """`given` with the modes of a step. Those that hold the state at a threshold follow it."""
        known = {**given, **{s.mode: side.mode for s, side in zip(self.switches, regime, strict=True)}}
        feeding = [(s, side) for s, side in zip(self.switches, regime, strict=True) if s.feeds_back]
        held = {}
        for switch, side in feeding * self._sweeps:
            off, on = self._speeds(switch, known, side.sliding)
            duty, holds = _duty(off, on)
            mode = jnp.select([holds, on > 0, off < 0], [duty, 1.0, 0.0], side.mode)
            known[switch.mode], held[switch] = jnp.where(side.sliding, mode, side.mode), side.sliding & holds
        # In strata, each cell's share is found as if the others' were like it, so `review` must see any drift.
        return self._holding(known, {s: cells for s, cells in held.items() if self._acts_alone(s)})

    def _acts_alone(self, switch: Switch) -> bool:
        return self._sweeps == 1 and switch.acts_by_cell

    def time_to_next(self, regime: Regime) -> Scalar:
        """Newton's estimate of how long it is until a mode changes."""
        times = []
        for switch, side in zip(self.switches, regime, strict=True):
            low, high = limits_of(switch, side.mode)
            time = jnp.where(side.speed > 0, high - side.gap, side.gap - low) / jnp.abs(side.speed)
            # Just short of empty, a ratio such as S / (S + R) still has its digits.
            short = self.moment / 2 if switch.on_state and not switch.pin else 0.0
            times.append(jnp.where((time > self.moment / 2) & ~side.sliding, time - short, jnp.inf))
        return _least(times, math.inf)

    def review(self, given: Values, regime: Regime, h: Scalar, tolerance: float) -> Scalar:
        """From the end of a step: the share of it to try instead, which is 1 if it kept to its modes."""
        known, shares = self.in_force(given, regime), []
        for switch, side in zip(self.switches, regime, strict=True):
            gap, speed, size = evaluate([switch.gap, switch.speed, switch.size], known)
            (low, high), blur = limits_of(switch, side.mode), self._blur(size, speed)
            past = jnp.maximum(low - gap, gap - high)
            room = jnp.maximum(jnp.where(gap > high, high - side.gap, side.gap - low), 0)
            # A gap that turned round may have crossed and come back.
            before = gap - speed * h
            turned = (speed * side.speed < 0) & (jnp.maximum(low - before, before - high) > blur)
            share = jnp.select(
                [past > blur, turned], [jnp.clip(room / (room + past), 0.1, 1 - 1e-15), 0.5], 1.0
            )
            if switch.feeds_back:
                is_released = known[switch.mode] == mode_at(switch, gap)
                drifted = (jnp.abs(gap - side.gap) > blur + tolerance * h * jnp.abs(side.pull)) & ~is_released
                # The hold ends where its share of time reaches 0 or 1, and the step should end just after.
                off, on = self._speeds(switch, known, side.sliding)
                spare, left = (
                    jnp.minimum(side.mode, 1 - side.mode),
                    jnp.minimum(off, -on) / jnp.abs(side.pull),
                )
                slack = math.sqrt(tolerance)
                until_free = jnp.where(
                    left < -slack, jnp.maximum((spare + slack / 2) / (spare - left), 0.1), 1.0
                )
                share = jnp.where(side.sliding, jnp.where(drifted, 0.5, until_free), share)
            shares.append(jnp.where(jnp.isnan(share), 0.5, share))
        return jnp.where(h <= 2 * self.moment, 1.0, _least(shares, 1.0))

    def landed(self, given: Values, regime: Regime) -> dict[Expr, Cells]:
        """From the end of a step: compartments that have reached a threshold, put exactly on it."""
        known, exact = self.in_force(given, regime), dict[Expr, Cells]()
        for switch, side in zip(self.switches, regime, strict=True):
            if switch.pin:
                state, threshold = switch.pin
                gap, speed, size, level = evaluate([switch.gap, switch.speed, switch.size, threshold], known)
                blur = self._blur(size, jnp.where(side.sliding, side.pull, speed))
                there = (jnp.abs(gap) <= blur) & (side.sliding | (jnp.abs(gap) < jnp.abs(side.gap)))
                value, level = (
                    exact[state] if state in exact else given[state],
                    spread(level, threshold.axes, state.axes, jnp),
                )
                fixed = jax.lax.stop_gradient(value)
                exact[state] = jnp.where(there, jax.lax.stop_gradient(level) + (value - fixed), value)
        return exact
