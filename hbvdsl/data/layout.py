"""Finds what a table's columns mean, and lists its values one by one, whether it is long or wide."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.data import strata
from hbvdsl.data.cells import CellFault, is_blank, key, plain, shown
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.times import time_names, time_reader
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

_YEAR_HEADER = re.compile(
    r"(?:x|y|yr|year)?[ _]?([12][0-9]{3}(?:\.[0-9]+| ?(?:-|to) ?[0-9]{2,4})?)(?: \[yr[0-9]+\])?"
)
_PROPORTIONS = frozenset({"coverage", "proportion", "probability", "fraction", "share"})


@dataclass(frozen=True)
class Entries:
    """Every value, with its row. `places` has a label or a range for each value, by axis name or "time"."""

    values: Float[np.ndarray, " entry"]
    rows: list[int]
    places: dict[str, list[Any]]
    time_name: str


def names_for(axis: Axis, axes: tuple[Axis, ...]) -> list[str]:
    parent = next((a.parent for a in axes if a.base_name == axis.base_name and a.parent), None)
    return strata.column_names(axis, None if parent in axes else parent)


def read_entries(
    sheet: Sheet, axes: tuple[Axis, ...], clock: Clock | None, column: str | None, span: Span
) -> Entries:
    """`clock` is None for a table that does not vary in time."""
    places: dict[str, list[Any]] = {}
    used: set[int | None] = set()
    absent = []
    for axis in axes:
        if columns := strata.find_columns(sheet, axis, names_for(axis, axes)):
            places[axis.name] = _read_axis(sheet, axis, columns)
            used |= set(columns)
        else:
            absent.append(axis)
    if len(absent) == 2 and absent[0].base_name == absent[1].base_name and 0 not in used:
        # A square matrix, whose corner may say anything.
        absent.sort(key=lambda axis: axis.name)
        if len(_across(sheet, used | {0}, _axis_reader(absent[1]))) > 1:
            places[absent[0].name] = _read_axis(sheet, absent[0], strata.AxisColumns(0))
            used.add(0)
            del absent[0]

    wide_name, wide, time_name = "", {}, "year"
    if clock:
        names = [name for name in time_names(clock) if sheet.find(name) not in used | {None}]
        if names and (at := sheet.find(names[0])) is not None:
            time_name = names[0]
            places["time"] = sheet.parse(
                at, _required(time_reader(sheet, sheet.columns[at], time_name, clock))
            )
            used.add(at)
        else:
            wide_name, wide = "time", _times_across(sheet, used, clock)
            if not wide:
                raise sheet.missing("of times (" + ", ".join(f"`{n}`" for n in time_names(clock)) + ")", span)
    for axis in absent:
        if not wide and sheet.find(column or "value") is None:
            wide_name, wide = axis.name, _across(sheet, used, _axis_reader(axis))
        if wide_name != axis.name or not wide:
            name = names_for(axis, axes)[0]
            raise sheet.missing(
                f"`{name}`" + (f", nor `{name}_from` and `{name}_to`" if axis.edges else ""), span
            )

    sources = list(wide) or [_value_column(sheet, used, column, span)]
    values = np.concatenate([_values(sheet, source, column) for source in sources])
    sheet.check()
    places = {name: cells * len(sources) for name, cells in places.items()}
    if wide:
        places[wide_name] = [place for place in wide.values() for _ in range(sheet.size)]
    return Entries(values, list(range(sheet.size)) * len(sources), places, time_name)


def _axis_reader(axis: Axis) -> Callable[[str], Any]:
    return strata.range_reader(axis) if axis.edges else strata.label_reader(axis)


def _read_axis(sheet: Sheet, axis: Axis, columns: strata.AxisColumns) -> list[Any]:
    if axis.edges:
        return strata.read_ranges(sheet, axis, columns)
    return sheet.parse(columns.first, strata.label_reader(axis))


def _required(read: Callable[[str], strata.Range | None]) -> Callable[[str], strata.Range]:
    def checked(cell: str) -> strata.Range:
        if (time := read(cell)) is None:
            raise CellFault("E0406", "the cell has no time")
        return time

    return checked


def _across(sheet: Sheet, used: set[int | None], read: Callable[[str], Any]) -> dict[int, Any]:
    """The columns whose headers are labels or ranges. A column of totals is not one."""
    found = {}
    for index, header in enumerate(sheet.headers):
        if index not in used and not is_blank(header) and key(header) not in strata.EVERYONE:
            try:
                found[index] = read(header)
            except CellFault as fault:
                if fault.code == "E0409":
                    sheet.fault(fault.code, fault.message, -1, index, fault.hint)
    return found


def _times_across(sheet: Sheet, used: set[int | None], clock: Clock) -> dict[int, Any]:
    found = {}
    read = time_reader(sheet, sheet.headers, "year", clock)
    for index, header in enumerate(sheet.headers):
        year = _YEAR_HEADER.fullmatch(plain(header))
        if index not in used and (year or re.search(r"^[0-9]|[0-9]{4}", header)):
            try:
                found[index] = read(year[1] if year else header)
            except CellFault as fault:
                if header[0].isdigit():
                    sheet.fault(fault.code, fault.message, -1, index, fault.hint)
    sheet.check()
    return found


def _value_column(sheet: Sheet, used: set[int | None], column: str | None, span: Span) -> int:
    if (named := sheet.find(column or "value")) is not None:
        return named
    if column:
        raise sheet.missing(f"`{column}`", span)
    left = [index for index, header in enumerate(sheet.headers) if header and index not in used]
    numeric = left if len(left) == 1 else [index for index in left if sheet.is_numeric(index)]
    if not numeric:
        raise sheet.missing("of values", span)
    if len(numeric) > 1:
        options = " or ".join(shown(sheet.headers[index]) for index in numeric[:5])
        hint = f"say which with `column {sheet.names[numeric[-1]]}`"
        raise error("E0405", f"the values of `{sheet.path.name}` could be in column {options}", span, hint)
    return numeric[0]


def _values(sheet: Sheet, source: int, column: str | None) -> Float[np.ndarray, " row"]:
    values = sheet.numbers(source)
    cells = sheet.columns[source]
    named = key(column or sheet.names[source]).split("_")[-1] in _PROPORTIONS
    if not sheet.is_percent(source) and (named or any("%" in cell for cell in cells)):
        for row in np.flatnonzero(values > 1).tolist():
            if "%" not in cells[row]:
                hint = f"write {cells[row]}% or {values[row] / 100:g}"
                sheet.fault("E0415", f"a proportion cannot be {cells[row]}", row, source, hint)
    return values
