"""Reads the data that a model is fitted to: one observation a row."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hbvdsl.data import strata
from hbvdsl.data.cells import TOTALS, CellFault, is_blank, key, shown
from hbvdsl.data.files import read_sheet
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import EVERY, AxisColumns, Range
from hbvdsl.data.times import in_model_time, time_names, time_reader, to_clock
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock
from hbvdsl.ir.windows import Strata

_TEXT = ("id", "outcome", "cohort", "source")
_NUMERIC = ("value", "weight", "ci_low", "ci_high", "n", "events", "person_years", "sd", "se")
_ALIASES = {"ci_lower": "ci_low", "ci_upper": "ci_high", "lower_ci": "ci_low", "upper_ci": "ci_high"}
_NEVER_NEGATIVE = ("weight", "n", "events", "person_years", "sd", "se")

Shares = tuple[float, ...] | None


@dataclass(frozen=True)
class DataRow:
    """`cells` has the row's other filled numeric columns. `strata` leaves out axes that are read whole."""

    id: str
    outcome: str | None
    cohort: str | None
    time: float | None
    time_end: float | None
    strata: Strata
    value: float
    weight: float
    interval: tuple[float, float] | None
    cells: dict[str, float]
    source: str
    span: Span


def read_observations(path: Path, *, axes: Mapping[str, Axis], clock: Clock, span: Span) -> list[DataRow]:
    axis_names = strata.header_names(name for axis in axes.values() for name in strata.column_names(axis))
    sheet = read_sheet(path, [*_TEXT, *_NUMERIC, *time_names(clock), *axis_names], span)
    sheet.names = [_ALIASES.get(name, name) for name in sheet.names]
    if sheet.find("value") is None:
        (missing,) = sheet.missing("`value`", span).diagnostics
        raise error(
            missing.code, missing.message, missing.span, f"call the observed values `value`; {missing.hint}"
        )
    ids, outcomes, cohorts, sources = (sheet.texts(sheet.find(name)) for name in _TEXT)
    columns = {
        name: found
        for name, axis in axes.items()
        if (found := strata.find_columns(sheet, axis, strata.column_names(axis)))
    }
    used = {sheet.find(name) for name in _TEXT} | {index for pair in columns.values() for index in pair}
    periods = _periods(sheet, clock, used, list(zip(outcomes, cohorts, sources, strict=True)))
    surveys = list(zip(outcomes, cohorts, sources, periods, strict=True))
    shares = {name: _shares(sheet, axes[name], found, axes, surveys) for name, found in columns.items()}
    numbers = _numbers(sheet, used)
    _check_percentages(sheet, outcomes, numbers["value"])
    _check_spelling(sheet, used, [*_TEXT, *_NUMERIC, *_stratum_and_time_names(axes, clock)])

    rows, outcome_column = [], sheet.find("outcome")
    for row in range(sheet.size):
        cells = {name: column[row] for name, column in numbers.items() if not math.isnan(column[row])}
        if outcome_column is not None and not outcomes[row]:
            sheet.fault("E0406", "the cell has no outcome", row, outcome_column)
        if ids[row].lower() in TOTALS:
            sheet.fault("E0417", "this is a row of totals, not an observation", row, hint="remove it")
        rows.append(
            DataRow(
                id=ids[row] or str(row + 1),
                outcome=outcomes[row] or None,
                cohort=None if is_blank(cohorts[row]) else cohorts[row],
                time=periods[row][0],
                time_end=periods[row][1],
                strata=tuple((name, own) for name, column in shares.items() if (own := column[row])),
                interval=_interval(sheet, row, cells),
                value=cells.pop("value", math.nan),
                weight=cells.pop("weight", 1.0),
                cells=cells,
                source=sources[row],
                span=sheet.span(row),
            )
        )
    sheet.check()
    _check_repeats(sheet, rows)
    return rows


def _stratum_and_time_names(axes: Mapping[str, Axis], clock: Clock) -> list[str]:
    times = [name + ending for name in time_names(clock) for ending in ("", "_end")]
    return [*times, *strata.header_names(key(name) for name in axes)]


def _check_spelling(sheet: Sheet, used: set[int | None], known: list[str]) -> None:
    """Extra columns are welcome, but a misspelt `cohort` or `weight` would quietly change the fit."""
    absent = [name for name in known if name not in sheet.names]
    for index, name in enumerate(sheet.names):
        if index in used or name in known:
            continue
        if near := difflib.get_close_matches(name, absent, n=1, cutoff=0.8):
            hint = f"did you mean `{near[0]}`? If not, give it a less similar name"
            sheet.fault("E0405", "no such column is read", -1, index, hint)


def _periods(
    sheet: Sheet, clock: Clock, used: set[int | None], surveys: Sequence[object]
) -> list[tuple[float | None, float | None]]:
    """Each row's time and end. Adds the columns that it reads to `used`."""
    name, start, end = "", None, None
    for name in time_names(clock):
        start = sheet.find(name, f"{name}_start", f"{name}_from", f"start_{name}")
        end = sheet.find(f"{name}_end", f"{name}_to", f"end_{name}", "end")
        if start not in used | {None}:
            break
        start = end = None
    for other in time_names(clock) if end is None else ():
        if sheet.find(f"{other}_end") is not None and sheet.find(other) is None:
            raise sheet.missing(f"`{other}`, to go with `{other}_end`")
    if start is None:
        return [(None, None)] * sheet.size
    used |= {start, end}
    read = time_reader(sheet, sheet.texts(start) + sheet.texts(end), name, clock)
    starts = sheet.parse(start, read)
    ends = [None] * sheet.size if end is None else sheet.parse(end, read)
    convert = to_clock(name, clock)
    periods: list[tuple[float | None, float | None]] = []
    for row, (first, last) in enumerate(zip(_closed(starts, surveys, inclusive=False), ends, strict=True)):
        time = time_end = None
        try:
            if first:
                time, stop = in_model_time(first, convert)
                time_end = stop if stop > time else None
            if last:
                if time is None or time_end is not None or last.kind == "dashed":
                    raise CellFault("E0411", "an end must be one time, beside one time for the start")
                time_end = in_model_time(last, convert)[0]
                if time_end < time:
                    raise CellFault("E0411", "the period ends before it starts")
        except CellFault as fault:
            sheet.fault(fault.code, fault.message, row, end if last else start, fault.hint)
        periods.append((time, time_end))
    return periods


def _closed(
    ranges: Sequence[Range | None], surveys: Sequence[object], *, inclusive: bool
) -> list[Range | None]:
    """Where a dashed range ends depends only on the other rows of the same survey."""
    together: dict[object, set[Range]] = {}
    for each, survey in zip(ranges, surveys, strict=True):
        if each:
            together.setdefault(survey, set()).add(each)
    closed = {survey: strata.close_ranges(group, inclusive=inclusive) for survey, group in together.items()}
    return [closed[survey][each] if each else None for each, survey in zip(ranges, surveys, strict=True)]


def _shares(
    sheet: Sheet, axis: Axis, columns: AxisColumns, axes: Mapping[str, Axis], surveys: Sequence[object]
) -> list[Shares]:
    def only(index: int | None) -> tuple[float, ...]:
        return tuple(float(i == index) for i in range(axis.size))

    if not axis.edges:
        labels = sheet.parse(columns.first, strata.label_reader(axis))
        by_label = {label: None if label in (None, EVERY) else only(label) for label in set(labels)}
        return [by_label[label] for label in labels]
    bands = [other for other in axes.values() if other.parent == axis]
    ranges = _closed(strata.read_ranges(sheet, axis, columns, bands), surveys, inclusive=True)
    known: dict[Range | None, Shares] = {None: None}
    for row, each in enumerate(ranges):
        if each and each not in known:
            if each.kind == "single":
                share = only(axis.bin_at(each.low))
            else:
                with np.errstate(invalid="ignore"):  # An endless range holds all of an endless bin.
                    share = tuple(np.nan_to_num(axis.share_between(each.low, each.high), nan=1.0).tolist())
            if not any(share) and (each.kind == "single" or each.low < each.high):
                extent = f"from {axis.edges[0]:g} to {axis.edges[-1]:g}"
                message = f"{each} lies outside `{axis.name}`, which runs {extent}"
                sheet.fault("E0410", message, row, columns.first)
            known[each] = None if min(share) == 1 else share
    return [known[each] for each in ranges]


def _numbers(sheet: Sheet, used: set[int | None]) -> dict[str, list[float]]:
    numbers = {}
    for index, name in enumerate(sheet.names):
        if not name or index in used:
            continue
        if name in _NUMERIC:
            sheet.find(name)  # Refuses a second column of the same name.
            column = sheet.numbers(index, optional=name != "value")
            for row in np.flatnonzero(column < 0).tolist() if name in _NEVER_NEGATIVE else ():
                sheet.fault("E0418", f"{column[row]:g} is negative", row, index)
            numbers[name] = column.tolist()
        elif sheet.is_numeric(index) and sheet.names.count(name) == 1:
            # Notes may mix words and numbers. A likelihood that reads such a cell finds it missing.
            numbers[name] = sheet.numbers_where_possible(index).tolist()
    return numbers


def _interval(sheet: Sheet, row: int, cells: dict[str, float]) -> tuple[float, float] | None:
    if "ci_low" not in cells or "ci_high" not in cells:
        return None
    low, high = cells["ci_low"], cells["ci_high"]
    if low > high:
        sheet.fault(
            "E0418", f"the interval runs backwards, from {low:g} to {high:g}", row, sheet.find("ci_low")
        )
    return low, high


def _check_percentages(sheet: Sheet, outcomes: list[str], values: list[float]) -> None:
    """Among an outcome's percentages, a bare 12 has lost its sign."""
    column = sheet.find("value")
    cells = sheet.texts(column)
    in_percent = {outcome for outcome, cell in zip(outcomes, cells, strict=True) if "%" in cell}
    for row, (outcome, cell) in enumerate(zip(outcomes, cells, strict=True)):
        if outcome in in_percent and "%" not in cell and values[row] > 1:
            hint = f"write {cell}% or {values[row] / 100:g}"
            sheet.fault("E0415", f"a proportion cannot be {cell}", row, column, hint)


def _check_repeats(sheet: Sheet, rows: list[DataRow]) -> None:
    """Two surveys may agree in everything, but then their `id`s or some other cell tell them apart."""
    first: dict[object, int] = {}
    for index, (row, cells) in enumerate(zip(rows, zip(*sheet.columns, strict=True), strict=True)):
        if (earlier := first.setdefault(cells, index)) != index:
            hint = "remove one or, if they are separate observations, give each its own `id`"
            sheet.fault("E0417", f"this repeats row {sheet.lines[earlier]}", index, hint=hint)
        elif (earlier := first.setdefault(row.id, index)) != index:
            message = f"the id {shown(row.id)} is also in row {sheet.lines[earlier]}"
            sheet.fault("E0417", message, index, sheet.find("id"))
    sheet.check()
