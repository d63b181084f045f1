"""The stops of a run: every time at which something jumps, happens or is read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.system import System
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.jumps import jump_times

NOTHING, RESTART, FIRST_ACTION = 0, 1, 2
# The order of stops that fall at one time.
_OPENING, _BEFORE_EVENTS, _EVENT, _AFTER_EVENTS = range(4)
# Times closer than this share of the run's span count as the same.
_TIE = 1e-9


class Stops(NamedTuple):
    """Each stop is reached by solving from `start` to `end`, and then its action is done."""

    start: Float[Array, " stop"]
    end: Float[Array, " stop"]
    piece: Float[Array, " stop"]
    action: Int[Array, " stop"]
    segment: Int[Array, " stop"]


@dataclass(frozen=True)
class Segment:
    """A stretch of time solved from a state of its own. Several cohorts are solved one after another."""

    start: float
    end: float
    events_at_start: bool


def nudged(parameters: Values) -> Values:
    """Parameters changed too little to matter, but enough that no two jumps coincide, so each has a gradient."""
    sizes = 1e-11 * (1 + np.random.default_rng(0).random(len(parameters)))
    return {
        leaf: value + size * (jnp.abs(value) + 1)
        for (leaf, value), size in zip(parameters.items(), sizes, strict=True)
    }


class Timeline:
    """`place` names a reading's stop. Stops are put in order on each run, as parameters can move some of them."""

    def __init__(self, system: System, segments: list[Segment]) -> None:
        self.segments = segments
        self._places: dict[tuple[int, float, int], int] = {}
        self._fixed: list[tuple[int, float, int, int]] = []
        self._moving_events = [
            (time, FIRST_ACTION + i)
            for i, action in enumerate(system.actions)
            for time in action.times
            if time.op != "const"
        ]
        self._moving_jumps: list[Expr] = []
        for s, segment in enumerate(segments):
            jumps, self._moving_jumps = jump_times(
                [*system.slopes.values(), *system.totals.values()], segment.start, segment.end
            )
            self._fixed.append((s, round(segment.start, 9), _OPENING, RESTART))
            for i, action in enumerate(system.actions):
                for time in (round(float(t.value), 9) for t in action.times if t.op == "const"):
                    if segment.start - _TIE <= time <= segment.end + _TIE and (
                        segment.events_at_start or time > segment.start + _TIE
                    ):
                        self._fixed.append((s, time, _EVENT, FIRST_ACTION + i))
            for time in jumps:
                self.place(s, time)
        self._event_times = {(s, time) for s, time, phase, _ in self._fixed if phase == _EVENT}

    @property
    def moves(self) -> bool:
        return bool(self._moving_events or self._moving_jumps)

    def place(self, segment: int, time: float, *, before_events: bool = False) -> int:
        key = (segment, round(time, 9), _AFTER_EVENTS)
        if before_events and (self._moving_events or key[:2] in self._event_times):
            key = (*key[:2], _BEFORE_EVENTS)
        if key not in self._places:
            self._places[key] = len(self._fixed)
            self._fixed.append((*key, NOTHING))
        return self._places[key]

    def arrange(self, parameters: Values) -> tuple[Stops, Callable[[Any], Any]]:
        """The stops in order, and a function from places to their positions in that order."""
        segment, time, phase, action = (np.array(column) for column in zip(*self._fixed, strict=True))
        if not self.moves:
            order = np.lexsort((action, phase, time, segment))
            return _stops(time[order], time[order], action[order], segment[order]), np.argsort(
                order
            ).__getitem__
        tie = _TIE * max(
            abs(bound) for each in self.segments for bound in (each.start, each.end, each.end - each.start)
        )
        sort_time = time - tie * np.select(
            [phase == _OPENING, phase == _BEFORE_EVENTS, phase == _EVENT], [4, 3, 1], 0
        )
        columns: list[list[Any]] = [[time], [sort_time], [action], [segment]]
        exprs = [*(expr for expr, _ in self._moving_events), *self._moving_jumps]
        true, shifted = (
            jnp.concatenate([v.ravel() for v in evaluate(exprs, each)])
            for each in (parameters, nudged(parameters))
        )
        actions = np.zeros(len(true), int)
        actions[: len(self._moving_events)] = [index for _, index in self._moving_events]
        for s, each in enumerate(self.segments):
            begun = true >= each.start if each.events_at_start else true > each.start
            inside = begun & (true <= each.end)
            early = jnp.where(true <= each.start, each.start, each.end)
            times = jnp.where(inside, true, early)
            keys = jnp.where(
                inside, jnp.where(actions > 0, true - tie, jnp.maximum(shifted, each.start)), early
            )
            for column, values in zip(
                columns,
                (times, keys, jnp.where(inside, actions, NOTHING), np.full(len(true), s)),
                strict=True,
            ):
                column.append(values)
        times, keys, all_actions, segments = map(jnp.concatenate, columns)
        moved = jnp.lexsort((all_actions, keys, segments))
        return _stops(times[moved], keys[moved], all_actions[moved], segments[moved]), jnp.argsort(
            moved
        ).__getitem__


def _stops(time: Any, sort_time: Any, action: Any, segment: Any) -> Stops:
    xp = np if isinstance(time, np.ndarray) else jnp

    def previous(values: Any) -> Any:
        return xp.where(action == RESTART, values, xp.roll(values, 1))

    return Stops(
        previous(time).astype(float),
        time.astype(float),
        (previous(sort_time) + sort_time) / 2,
        action,
        segment,
    )
