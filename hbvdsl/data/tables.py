"""Reads a table of values by time and strata onto the model's axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hbvdsl.data.cells import CellFault
from hbvdsl.data.files import locate, read_sheet
from hbvdsl.data.layout import Entries, names_for, read_entries
from hbvdsl.data.limits import check_size
from hbvdsl.data.rebin import RangeFault, Rebinning, rebinning
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import EVERY, Range, close_ranges, header_names
from hbvdsl.data.times import in_model_time, time_names, to_clock
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

__all__ = ["Grid", "locate", "read_table"]

# For each position in time and on the categorical axes, the entry that gives each combination of ranges.
Groups = dict[tuple[int, ...], dict[tuple[Range, ...], int]]


@dataclass(frozen=True)
class Grid:
    """`values` has time first, if it varies in time, and then the axes in the order that was asked for."""

    times: Float[np.ndarray, " time"] | None
    values: Float[np.ndarray, "..."]
    warnings: tuple[Diagnostic, ...] = ()


def read_table(
    path: Path,
    *,
    axes: tuple[Axis, ...],
    over_time: bool,
    column: str | None,
    linear: frozenset[str],
    elsewhere: float | None,
    extended: bool,
    clock: Clock,
    span: Span,
    counts: bool = False,
) -> Grid:
    """A bin takes the mean of the ranges that overlap it, or with `counts` its share of their people.

    A compartment that has no rows is NaN. With `elsewhere`, the caller uses that value before the first time.
    """
    expected = [column or "value", *time_names(clock)]
    expected += header_names(name for axis in axes for name in names_for(axis, axes))
    sheet = read_sheet(path, expected, span)
    entries = read_entries(sheet, axes, clock if over_time else None, column, span)
    starts, times, moments = np.zeros(1), np.zeros(1), [0] * len(entries.rows)
    if over_time:
        starts, times, moments = _times(sheet, entries, clock, "time" in linear)
    check_size(sheet.path, cells=len(times) * math.prod(axis.size for axis in axes))
    filler = _Filler(sheet, entries, axes, starts if over_time else None, linear, elsewhere, extended, counts)
    values = filler.fill(moments, len(times))
    warnings = _left_out(sheet, entries.values.sum(), np.nansum(values), span) if counts else ()
    if not over_time:
        return Grid(None, values[0, ...], warnings)
    if starts[0] > clock.start + 1e-9 and not extended and elsewhere is None:
        message = f"`{sheet.path.name}` starts at {starts[0]:g}, after the model's start at {clock.start:g}"
        hint = "add `extended` to hold the first value backwards, or `elsewhere 0`"
        raise error("E0416", message, span, hint)
    if times[0] > max(starts[0], clock.start):  # The first period also covers the half before its midpoint.
        times, values = np.concatenate([starts[:1], times]), np.concatenate([values[:1], values])
    return Grid(times, values, warnings)


def _left_out(sheet: Sheet, listed: float, kept: float, span: Span) -> tuple[Diagnostic, ...]:
    if listed - kept <= 1e-9 * abs(listed):
        return ()
    message = f"{listed - kept:,.6g} of the {listed:,.9g} people in `{sheet.path.name}` lie outside the axes"
    return (Diagnostic("W0422", message, span, "they are left out"),)


def _times(
    sheet: Sheet, entries: Entries, clock: Clock, linear: bool
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"], list[int]]:
    """Where each time or period starts and where it stands, and each entry's position among them."""
    written = entries.places["time"]
    rows = dict(zip(written[::-1], entries.rows[::-1], strict=True))
    closed = close_ranges(rows, inclusive=False)
    convert = to_clock(entries.time_name, clock)
    ends = {}
    for time, row in rows.items():
        try:
            ends[time] = in_model_time(closed[time], convert)
        except CellFault as fault:
            sheet.fault(fault.code, fault.message, row, hint=fault.hint)
    sheet.check()
    example = {span: time for time, span in ends.items()}
    ordered = sorted(example)
    for before, after in pairwise(ordered):
        earlier, later = example[before], example[after]
        if after[0] < before[1] or after[0] == before[0]:
            sheet.fault("E0414", f"the period {later} overlaps {earlier}", rows[later])
        elif before[0] < before[1] < after[0]:
            sheet.fault("E0413", f"no row covers the time between {earlier} and {later}", rows[later])
    sheet.check()
    position = {span: index for index, span in enumerate(ordered)}
    starts, stops = np.array(ordered).T
    return starts, (starts + stops) / 2 if linear else starts, [position[ends[time]] for time in written]


@dataclass
class _Filler:
    """Puts each entry in its place, and finds places with no entry or with two."""

    sheet: Sheet
    entries: Entries
    axes: tuple[Axis, ...]
    times: Float[np.ndarray, " time"] | None
    linear: frozenset[str]
    elsewhere: float | None
    extended: bool
    counts: bool

    def __post_init__(self) -> None:
        self.labelled = [axis for axis in self.axes if not axis.edges]
        self.binned = [axis for axis in self.axes if axis.edges]
        self.rebinnings: dict[tuple[str, tuple[Range, ...]], Rebinning] = {}

    def fill(self, moments: list[int], count: int) -> Float[np.ndarray, "..."]:
        groups = self._grouped(moments)
        self._check_complete(groups, count)
        self.sheet.check()
        stored = self.labelled + self.binned
        values = np.full((count, *(axis.size for axis in stored)), np.nan)
        reported = set()
        for place, group in groups.items():
            ranges = [tuple(sorted({each[i] for each in group})) for i in range(len(self.binned))]
            if tuple(ranges) not in reported and (block := self._block(place, group, ranges)) is not None:
                values[place] = block
            else:
                reported.add(tuple(ranges))
        self.sheet.check()
        return np.ascontiguousarray(values.transpose(0, *(1 + stored.index(axis) for axis in self.axes)))

    def _grouped(self, moments: list[int]) -> Groups:
        groups: Groups = {}
        places, rows = self.entries.places, self.entries.rows
        keys = zip(moments, *(places[axis.name] for axis in self.labelled), strict=True)
        ranges = zip(*(places[axis.name] for axis in self.binned), strict=True)
        for entry, written in enumerate(keys):
            within = next(ranges, ())
            for place in self._expanded(written, rows[entry]) if EVERY in written else (written,):
                first = groups.setdefault(place, {}).setdefault(within, entry)
                if first != entry:
                    message = f"{self._describe(place, within)} is given twice"
                    if rows[first] != rows[entry]:
                        message += f", here and in row {self.sheet.lines[rows[first]]}"
                    hint = "remove one, or name the column that tells them apart after `by`"
                    self.sheet.fault("E0417", message, rows[entry], hint=hint)
                    break
        return groups

    def _expanded(self, written: tuple[int, ...], row: int) -> Iterator[tuple[int, ...]]:
        choices: list[range | list[int]] = [[written[0]]]
        for axis, label in zip(self.labelled, written[1:], strict=True):
            if label == EVERY and self.counts and axis.size > 1:
                message = f"a head count for every `{axis.base_name}` could be each one's or their total"
                self.sheet.fault("E0408", message, row, hint=f"give one row for each {axis.base_name}")
            choices.append(range(axis.size) if label == EVERY else [label])
        return product(*choices)

    def _check_complete(self, groups: Groups, count: int) -> None:
        choices = [
            sorted({place[i] for place in groups}) if axis.name == "compartment" else range(axis.size)
            for i, axis in enumerate(self.labelled, 1)
        ]
        for place in product(range(count), *choices):
            if place not in groups:
                message = f"no row gives {self._describe(place)}"
                self.sheet.faults.append(Diagnostic("E0413", message, Span(str(self.sheet.path))))
                if len(self.sheet.faults) >= 5:
                    return

    def _block(
        self, place: tuple[int, ...], group: dict[tuple[Range, ...], int], ranges: list[tuple[Range, ...]]
    ) -> Float[np.ndarray, "*bins"] | None:
        steps = []
        for i, (axis, written) in enumerate(zip(self.binned, ranges, strict=True)):
            try:
                steps.append(self._rebinning(axis, written))
            except RangeFault as fault:
                entry = next(entry for each, entry in group.items() if each[i] == written[fault.index])
                where = f", for {self._describe(place)}" if self.labelled or self.times is not None else ""
                self.sheet.fault(fault.code, fault.message + where, self.entries.rows[entry], hint=fault.hint)
                return None
        if len(group) < math.prod(map(len, ranges)):
            absent = next(each for each in product(*ranges) if each not in group)
            row = self.entries.rows[min(group.values())]
            self.sheet.fault("E0413", f"no row gives {self._describe(place, absent)}", row)
            return None
        block = self.entries.values[[group[each] for each in product(*ranges)]].reshape([*map(len, ranges)])
        for step in steps:  # Each turn takes the first dimension and leaves it last.
            block = np.moveaxis(block, 0, -1) @ step.weights.T + step.outside * (self.elsewhere or 0.0)
        return block

    def _rebinning(self, axis: Axis, written: tuple[Range, ...]) -> Rebinning:
        if (axis.name, written) not in self.rebinnings:
            check_size(self.sheet.path, cells=len(written) * axis.size)
            self.rebinnings[axis.name, written] = rebinning(
                axis,
                written,
                linear=axis.base_name in self.linear,
                counts=self.counts,
                elsewhere=self.elsewhere is not None,
                extended=self.extended,
            )
        return self.rebinnings[axis.name, written]

    def _describe(self, place: tuple[int, ...], within: tuple[Range, ...] = ()) -> str:
        parts = [] if self.times is None else [f"time {self.times[place[0]]:g}"]
        parts += [f"{a.name} {a.labels[i]}" for a, i in zip(self.labelled, place[1:], strict=True)]
        parts += [f"{axis.name} {each}" for axis, each in zip(self.binned, within, strict=False)]
        return ", ".join(parts) or "the value"
