"""The stops of a run: every time at which something is known to jump, happen or be read."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.system import System
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.jumps import jump_times
from hbvdsl.ir.program import state_count

NOTHING, RESTART, FIRST_ACTION = 0, 1, 2
# The order of stops that fall at one instant. Events keep the order of their actions.
_OPENING, _BEFORE_EVENTS, _EVENT, _AFTER_EVENTS = range(4)
# The state is saved at each stop, and this many numbers more cost little.
_SPARE_CELLS = 200


class Stops(NamedTuple):
    """Each stop is reached by solving from `start` to `end`, and then its action is done.

    `rows` say where the state and the totals are then saved, and where a tape keeps the state before an event.
    Those that nothing reads all go to row 0.
    """

    start: Float[Array, " stop"]
    end: Float[Array, " stop"]
    piece: Float[Array, " stop"]
    action: Int[Array, " stop"]
    segment: Int[Array, " stop"]
    rows: Int[Array, "stop 3"]


class RowCounts(NamedTuple):
    states: int
    totals: int
    events: int


@dataclass(frozen=True)
class Segment:
    """A stretch of time solved from a state of its own. Several cohorts are solved one after another."""

    start: float
    end: float
    events_at_start: bool

    def holds(self, time: Any, tie: float) -> Any:
        """Whether an event at `time` happens in this segment."""
        has_begun = time >= self.start - tie if self.events_at_start else time > self.start + tie
        return has_begun & (time <= self.end + tie)


class Timeline:
    """`place` names a reading's stop. Stops are put in order on each run, as parameters can move events."""

    def __init__(self, system: System, segments: list[Segment]) -> None:
        self.segments, self._tie = segments, system.tie
        self._places: dict[tuple[int, float, int], int] = {}
        self._fixed: list[tuple[int, float, int, int]] = []
        self._rows: tuple[dict[int, int], dict[int, int]] = ({}, {})
        self.jumps: list[float] = []
        events = [
            (time, FIRST_ACTION + i) for i, action in enumerate(system.actions) for time in action.times
        ]
        self._moving = [(time, action) for time, action in events if time.op != "const"]
        fixed = sorted((float(time.value), action) for time, action in events if time.op == "const")
        self._event_times = [time for time, _ in fixed]
        for s, segment in enumerate(segments):
            self._fixed.append((s, segment.start, _OPENING, RESTART))
            self._fixed += [
                (s, time, _EVENT, action) for time, action in fixed if segment.holds(time, self._tie)
            ]
            jumps = jump_times(
                [*system.slopes.values(), *system.totals.values(), *(each.guard for each in system.triggers)],
                segment.start,
                segment.end,
            )
            self.jumps += jumps
            for time in jumps:
                # An event that a parameter has put on a jump is differentiated as if it came just after.
                self.place(s, time, before_events=self.moves)
            if len(jumps) * state_count(system.slopes) <= _SPARE_CELLS:
                # With stops of their own, jumps can be moved on and off readings with no new program.
                self._places.clear()

    @property
    def moves(self) -> bool:
        return bool(self._moving)

    def place(self, segment: int, time: float, *, before_events: bool = False) -> int:
        low, high = (bisect.bisect(self._event_times, time + side * self._tie) for side in (-2, 2))
        key = (
            segment,
            time,
            _BEFORE_EVENTS if before_events and (self.moves or high > low) else _AFTER_EVENTS,
        )
        if key not in self._places:
            self._places[key] = len(self._fixed)
            self._fixed.append((*key, NOTHING))
        return self._places[key]

    def place_after(self, action: int) -> int:
        """The place just after the first time that one of the system's actions is done."""
        return next(place for place, stop in enumerate(self._fixed) if stop[3] == FIRST_ACTION + action)

    def row(self, place: int, *, of_totals: bool = False) -> int:
        """Where the state at a place, or the totals there, will be saved."""
        return self._rows[of_totals].setdefault(place, len(self._rows[of_totals]) + 1)

    @property
    def row_counts(self) -> RowCounts:
        events = sum(stop[3] >= FIRST_ACTION for stop in self._fixed) + len(self._moving) * len(self.segments)
        return RowCounts(len(self._rows[0]) + 1, len(self._rows[1]) + 1, events + 1)

    def arrange(self, parameters: Values) -> Stops:
        return self.for_tracing().arrange(parameters)

    def for_tracing(self) -> _Schedule:
        columns = [np.array(column) for column in zip(*self._fixed, strict=True)]
        columns.append(np.array([[each.get(p, 0) for each in self._rows] for p in range(len(self._fixed))]))
        return _Schedule(
            columns, self._moving, self.segments if self.moves else [], self._tie, self.row_counts
        )


class _Schedule:
    """A timeline once every reading has its place. A stored program takes its times as arguments."""

    run_time = ("_columns",)

    def __init__(
        self,
        columns: list[Any],
        moving: list[tuple[Expr, int]],
        segments: list[Segment],
        tie: float,
        row_counts: RowCounts,
    ) -> None:
        self._moving, self.segments, self._tie, self.moves = moving, segments, tie, bool(moving)
        self.row_counts = row_counts
        self._columns = columns if self.moves else self._in_order(*columns)

    def arrange(self, parameters: Values) -> Stops:
        columns = self._columns
        if self.moves:
            times = jnp.stack(evaluate([time for time, _ in self._moving], parameters))
            actions = np.array([action for _, action in self._moving])
            for s, each in enumerate(self.segments):
                happens = each.holds(times, self._tie)
                more: tuple[Any, ...] = (
                    np.full(len(actions), s),
                    jnp.where(happens, times, each.end),
                    np.full(len(actions), _EVENT),
                    jnp.where(happens, actions, NOTHING),
                    np.zeros((len(actions), 2), int),
                )
                columns = [jnp.concatenate(pair) for pair in zip(columns, more, strict=True)]
            columns = self._in_order(*columns)
        return Stops(*columns)

    def _in_order(self, segment: Any, time: Any, phase: Any, action: Any, rows: Any) -> list[Any]:
        """The fields of `Stops`."""
        xp: Any = jnp if self.moves else np
        fixed = jax.lax.stop_gradient(time) if self.moves else time.astype(float)
        by_time = xp.lexsort((fixed, segment))
        ordered = fixed[by_time]
        is_new = (xp.diff(ordered, prepend=-np.inf) > self._tie) | (xp.diff(segment[by_time], prepend=-1) > 0)
        # The stops of one instant all take the time of its first.
        instant = xp.maximum.accumulate(xp.where(is_new, xp.arange(len(time)), 0))[xp.argsort(by_time)]
        order = xp.lexsort((action, phase, instant))
        end = (ordered[instant] + (time - fixed))[order]
        start = xp.where(action[order] == RESTART, end, xp.roll(end, 1))
        is_event = action[order] >= FIRST_ACTION
        rows = xp.column_stack([rows[order], xp.cumsum(is_event) * is_event])
        piece = start + xp.maximum(end - start, self._tie) / 2
        return [start, end, piece, action[order], segment[order], rows]
