"""Reads a table of values by time and strata onto the model's axes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hbvdsl.data import matrices, strata
from hbvdsl.data.cells import squeezed
from hbvdsl.data.contacts import Contacts
from hbvdsl.data.files import locate
from hbvdsl.data.filling import Filler
from hbvdsl.data.layout import Entries, names_for, read_entries
from hbvdsl.data.limits import check_size
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.source import AS_IT_IS, Source, open_source
from hbvdsl.data.strata import header_names
from hbvdsl.data.time_columns import every_time_name
from hbvdsl.data.times import When
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

__all__ = ["Grid", "locate", "read_table"]

_OTHER_UNITS = "check that its times are in the model's unit. For calendar years, say `column NAME as year`"


@dataclass(frozen=True)
class Grid:
    """`values` has time first, if it varies in time, and then the axes in the order that was asked for."""

    times: Float[np.ndarray, " time"] | None
    values: Float[np.ndarray, "..."]
    warnings: tuple[Diagnostic, ...] = ()
    speaks_of_percentages: bool = False
    in_percent: bool = False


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
    source: Source = AS_IT_IS,
    contacts: Contacts | None = None,
    pairwise_values: bool = False,
    step: float | None = None,
    is_rate: bool = False,
) -> Grid:
    """A bin takes the mean of the ranges that overlap it, or with `counts` its share of their people.

    A compartment that has no rows is NaN. With `elsewhere`, the caller uses that value before the first time.
    A matrix holds each person's `contacts`, or else values for pairs of people, which `pairwise_values` confirms.
    """
    expected = [column or "value", *every_time_name(clock)]
    expected += header_names(name for axis in axes for name in names_for(axis, axes))
    sheet = open_source(path, source, expected, span)
    is_square = len(axes) == 2 and axes[0].base_name == axes[1].base_name and not over_time
    if is_square and not strata.find_columns(sheet, axes[1], names_for(axes[1], axes)):
        sheet = matrices.labelled(sheet, axes[0], step, span)
    elif step:
        raise error("E0405", "`step` is for a square matrix with no labels", span, "leave it out")
    entries = read_entries(sheet, axes, clock if over_time else None, column, source, span)
    sheet = entries.sheet
    starts, times, moments = np.zeros(1), np.zeros(1), [0] * len(entries.rows)
    if over_time:
        starts, times, moments = _times(sheet, entries, clock, "time" in linear, span)
    check_size(sheet.path, cells=len(times) * math.prod(axis.size for axis in axes))
    filler = Filler(
        entries,
        axes,
        starts if over_time else None,
        linear,
        elsewhere,
        extended,
        counts,
        source.summed,
        contacts,
    )
    values = filler.fill(moments, len(times))
    _warn_of_ages(entries, axes, linear, is_rate)
    found = [
        *sheet.warnings,
        *(_left_out(sheet, entries.values.sum(), np.nansum(values), span) if counts else ()),
    ]
    if filler.lost > 1e-6:
        message = f"up to {filler.lost:.0%} of someone's contacts in `{sheet.path.name}` are outside the axis"
        hint = "they are left out. If the last bin holds all older people, make the axis `open ended`"
        found.append(Diagnostic("W0422", message, span, hint))
    if filler.is_matrix_moved() and not (counts or pairwise_values):
        message = (
            f"the matrix in `{sheet.path.name}` is on other ages than its axis, so totals of contacts change"
        )
        hint = "add `contacts` if a row has one person's contacts, or `pairwise` if each value is for a pair of people"
        found.append(Diagnostic("W0435", message, span, hint))
    warnings = tuple(found)
    if not over_time:
        return Grid(None, values[0, ...], warnings, entries.speaks_of_percentages, entries.in_percent)
    if starts[0] > clock.start + 1e-9 and not extended and elsewhere is None:
        message = f"`{sheet.path.name}` starts at {starts[0]:g}, after the model's start at {clock.start:g}"
        hint = "add `extended` to hold the first value backwards, or `elsewhere 0` if it is 0 until then"
        for axis in (axis for axis in axes if axis.edges):
            if (last := max(entries.places[axis.name])).kind == "single" and last.low < axis.edges[-2]:
                hint += f". With `elsewhere`, write the last {axis.name} as `{last}+` if it is an open group"
        if starts[0] >= clock.end:
            message, hint = f"{message} and its end at {clock.end:g}", _OTHER_UNITS
        raise error("E0416", message, span, hint)
    if times[0] > max(starts[0], clock.start):  # The first period also covers the half before its midpoint.
        times, values = np.concatenate([starts[:1], times]), np.concatenate([values[:1], values])
    return Grid(times, values, warnings, entries.speaks_of_percentages, entries.in_percent)


def _warn_of_ages(entries: Entries, axes: tuple[Axis, ...], linear: frozenset[str], is_rate: bool) -> None:
    sheet = entries.sheet
    for axis in (axis for axis in axes if axis.edges):
        ranges = set(entries.places[axis.name])
        are_starts = any(each.kind == "single" for each in ranges) and axis.base_name not in linear
        if (
            are_starts
            and all(each.kind != "dashed" for each in ranges)
            and any(map(sheet.has_lost_values, entries.columns))
        ):
            message = f"`where` leaves out some values, so the {axis.base_name} before each stands in for it"
            sheet.warn("W0427", message, -1, f"give the missing values, or say `linear in {axis.base_name}`")
        is_abridged = max(np.diff(sorted({each.low for each in ranges})), default=0) > 1
        if is_rate and is_abridged and squeezed(sheet.headers[entries.columns[0]]) in ("qx", "nqx"):
            message = (
                "a life table's `qx` is the chance of dying over a whole age group, and is read as a rate"
            )
            sheet.warn("W0442", message, -1, "read its death rates, which are usually called `mx`")


def _left_out(sheet: Sheet, listed: float, kept: float, span: Span) -> tuple[Diagnostic, ...]:
    if listed - kept <= 1e-9 * abs(listed):
        return ()
    message = f"{listed - kept:,.6g} of the {listed:,.9g} people in `{sheet.path.name}` lie outside the axes"
    return (Diagnostic("W0422", message, span, "they are left out"),)


def _times(
    sheet: Sheet, entries: Entries, clock: Clock, linear: bool, span: Span
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"], list[int]]:
    """Where each time or period starts and where it stands, and each entry's position among them."""

    def ends(when: When) -> tuple[float, float]:
        """A week, a month or a quarter stands at its start."""
        start = when.start if when.unit else when.at
        return start, when.end if when.unit == "interval" else start

    def described(period: tuple[float, float]) -> str:
        return " to ".join(f"{time:g}" for time in dict.fromkeys(period))

    periods = {when: ends(when) for when in set(entries.places["time"])}
    written = [periods[when] for when in entries.places["time"]]
    rows = dict(zip(written[::-1], entries.rows[::-1], strict=True))
    ordered = sorted(rows)
    for before, after in pairwise(ordered):
        earlier, later = described(before), described(after)
        if after[0] < before[1] or after[0] == before[0]:
            sheet.fault("E0414", f"the period {later} overlaps {earlier}", rows[after])
        elif before[0] < before[1] < after[0]:
            sheet.fault("E0413", f"no row covers the time between {earlier} and {later}", rows[after])
    sheet.check()
    position = {period: index for index, period in enumerate(ordered)}
    starts, stops = np.array(ordered).T
    is_before = all(when.end <= clock.start if when.unit else when.at < clock.start for when in periods)
    if is_before or starts[0] >= clock.end:
        message = (
            f"`{sheet.path.name}` is for {described((starts[0], stops[-1]))}, "
            f"wholly outside the run, from {clock.start:g} to {clock.end:g}"
        )
        sheet.warnings.append(Diagnostic("W0436", message, span, _OTHER_UNITS))
    return starts, (starts + stops) / 2 if linear else starts, [position[period] for period in written]
