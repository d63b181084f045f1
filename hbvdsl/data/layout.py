"""Finds what a table's columns mean, and lists its values one by one, whether it is long or wide."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.data import strata, unread
from hbvdsl.data.cells import as_money, is_blank, key, plain, shown, spelt
from hbvdsl.data.ranges import read_ranges
from hbvdsl.data.sheet import NO_VALUE, Sheet
from hbvdsl.data.source import Source
from hbvdsl.data.time_columns import NAME_THE_TIMES, time_names
from hbvdsl.data.times import open_times
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

_PROPORTIONS = frozenset({"coverage", "proportion", "probability", "fraction", "share"})
_OF_PERCENTAGES = re.compile(r"%|per ?cent|pct|coverage")


@dataclass(frozen=True)
class Entries:
    """Every value, with its row. `places` has a label or a range for each value, by axis name or "time".

    The values are from `columns`, and were divided by 100 if `in_percent`. `unread` has the columns that are
    left over. One of them may say that the values are percentages.
    """

    sheet: Sheet
    values: Float[np.ndarray, " entry"]
    rows: list[int]
    places: dict[str, list[Any]]
    unread: list[int]
    speaks_of_percentages: bool
    columns: list[int]
    in_percent: bool


def names_for(axis: Axis, axes: tuple[Axis, ...]) -> list[str]:
    parent = next((a.parent for a in axes if a.base_name == axis.base_name and a.parent), None)
    return strata.column_names(axis, None if parent in axes else parent)


def read_entries(
    sheet: Sheet, axes: tuple[Axis, ...], clock: Clock | None, column: str | None, source: Source, span: Span
) -> Entries:
    """`clock` is None for a table that does not vary in time."""
    columns = {
        axis: found for axis in axes if (found := strata.find_columns(sheet, axis, names_for(axis, axes)))
    }
    used: set[int | None] = set().union(*(found.used for found in columns.values()))
    absent = [axis for axis in axes if axis not in columns]
    if len(absent) == 2 and absent[0].base_name == absent[1].base_name and 0 not in used:
        # A square matrix, whose corner may say anything.
        absent.sort(key=lambda axis: axis.name)
        if len(_across(sheet, used | {0}, absent[1])) > 1:
            columns[absent.pop(0)] = strata.AxisColumns(0)
            used.add(0)
    named = sheet.lookup(column) if column else sheet.find("value")
    sheet, times = open_times(sheet, source, clock, used | {named})
    places: dict[str, list[Any]] = {axis.name: _read_axis(sheet, axis, at) for axis, at in columns.items()}
    if clock:
        if times is None:
            names = ", ".join(f"`{name}`" for name in time_names(clock))
            raise sheet.missing(f"of times ({names})", span, f"{NAME_THE_TIMES}.")
        places["time"] = times.read()
        used |= times.used
        for row, cell in enumerate(sheet.columns[times.columns.start]):
            if is_blank(cell):
                sheet.fault("E0406", "the cell has no time", row, times.columns.start)
    melted = times.values if times else None
    wide_name = ""
    wide: dict[int, Any] = {}
    for axis in absent:
        if not wide and melted is None and named is None:
            wide_name, wide = axis.name, _across(sheet, used, axis)
        if wide_name != axis.name or not wide:
            name = names_for(axis, axes)[0]
            ends = f", nor `{name}_from` and `{name}_to`" if axis.edges else ""
            raise sheet.missing(f"`{name}`{ends}", span, f"name it with `column NAME as {name}`.")

    if melted is not None:
        sources = [melted]
    else:
        sources = list(wide) or [named if named is not None else _value_column(sheet, used, column, span)]
    values = np.concatenate([_values(sheet, each, column, source.percent) for each in sources])
    sheet.check()
    places = {name: cells * len(sources) for name, cells in places.items()}
    if wide:
        places[wide_name] = [place for place in wide.values() for _ in range(sheet.size)]
    rows = list(range(sheet.size)) * len(sources)
    kept = _filled(sheet, values, places, sources, axes, clock, melted is not None)
    sheet.check()
    used |= set(sources)
    sheet.warn_of_formulas(used)
    left = unread.unread_columns(sheet, used)
    unread.warn_of_topics(sheet, left, read=axes, absent=(), times=times, summed=source.summed, is_table=True)
    notes = [sheet.headers[at] for at in sources] + [sheet.columns[at][0] for at in left]
    return Entries(
        sheet,
        values[kept],
        [rows[entry] for entry in kept],
        {name: [cells[entry] for entry in kept] for name, cells in places.items()},
        left,
        any(_OF_PERCENTAGES.search(plain(note[:300])) for note in notes),
        sources,
        source.percent or any(map(sheet.holds_percentages, sources)),
    )


def _read_axis(sheet: Sheet, axis: Axis, columns: strata.AxisColumns) -> list[Any]:
    if axis.edges:
        return read_ranges(sheet, axis, columns)
    return sheet.parse(columns.first, strata.label_reader(axis))


def _across(sheet: Sheet, used: set[int | None], axis: Axis) -> dict[int, Any]:
    found, spoilt = strata.labels_among(
        {at: text for at, text in enumerate(sheet.labels) if at not in used}, axis
    )
    for index, fault in spoilt.items():
        sheet.fault(fault.code, fault.message, -1, index, fault.hint)
    return found


def _value_column(sheet: Sheet, used: set[int | None], column: str | None, span: Span) -> int:
    if column:
        return sheet.named(column, span)
    left = unread.unread_columns(sheet, used)
    left = [index for index in left if index not in sheet.settled] or left
    numeric = left if len(left) == 1 else [index for index in left if sheet.is_numeric(index)]
    money = [index for index in left if index not in numeric and as_money(sheet.columns[index][0])]
    if money and len(numeric) == 1:
        read, other = (spelt(sheet.headers[each[0]]) for each in (numeric, money))
        message = f"the values are read from `{read}`, and not from the money in `{other}`"
        sheet.warn("W0426", message, -1, f"say which with `column {other}` or `column {read}`")
    numeric = numeric or money
    if not numeric:
        raise sheet.missing("of values", span)
    if len(numeric) > 1:
        options = " or ".join(shown(sheet.headers[index]) for index in numeric[:5]) + " or …" * (
            len(numeric) > 5
        )
        hint = "say which with `column NAME`"
        raise error("E0405", f"the values of `{sheet.path.name}` could be in column {options}", span, hint)
    return numeric[0]


def _values(sheet: Sheet, source: int, column: str | None, percent: bool) -> Float[np.ndarray, " row"]:
    values = sheet.numbers(source, optional=True, percent=percent)
    cells = sheet.columns[source]
    named = key(column or sheet.names[source]).split("_")[-1] in _PROPORTIONS
    has_signs = any("%" in cell for cell in cells)
    if not (percent or sheet.is_percent(source)) and (named or has_signs):
        large = [row for row in np.flatnonzero(values > 1).tolist() if "%" not in cells[row]]
        # Among proportions, one large value is a slip, and `in percent` would spoil the rest.
        are_all = not has_signs and len(large) > np.count_nonzero((values > 0) & (values < 1))
        for row in large[:1] if are_all else large:
            hint = f"write {cells[row]}% or {values[row] / 100:g}"
            hint = "if the whole column is of percentages, add `in percent`" if are_all else hint
            sheet.fault("E0415", f"a proportion cannot be {cells[row]}", row, source, hint)
    return values


def _filled(
    sheet: Sheet,
    values: Float[np.ndarray, " entry"],
    places: dict[str, list[Any]],
    sources: list[int],
    axes: tuple[Axis, ...],
    clock: Clock | None,
    is_wide: bool,
) -> list[int]:
    """The entries that have values. A blank is allowed past the end of an axis, or if its whole time is blank."""
    kept, blanks = np.flatnonzero(~np.isnan(values)).tolist(), np.flatnonzero(np.isnan(values)).tolist()
    known = {places["time"][entry].at for entry in kept} if clock and blanks else set()
    first, last = min(known, default=math.inf), max(known, default=math.inf)
    skipped = []
    for entry in blanks:
        row, column = entry % sheet.size, sources[entry // sheet.size]
        if kept and any(axis.edges and places[axis.name][entry].low >= axis.edges[-1] for axis in axes):
            continue
        if not (clock and known) or (time := places["time"][entry].at) in known:
            sheet.fault("E0406", NO_VALUE, row, column)
        elif max(first, clock.start) <= time < min(clock.end, last if is_wide else math.inf):
            skipped.append((time, row, column))
    if skipped:
        _, row, column = min(skipped)
        message = (
            f"{sheet.place(row, column)}: there is no value for this time, so the times around it stand in"
        )
        header = spelt(sheet.header_of(column))
        sheet.warn("W0427", message, row, f'if that is meant, say so with `where {header} != ""`')
    return kept
