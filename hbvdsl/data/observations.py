"""Reads the data that a model is fitted to: an observation for each row and column of values."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hbvdsl.data import count_doubts, counting, strata, unread
from hbvdsl.data.cells import TOTALS, CellFault, is_blank, key, shown, spelt
from hbvdsl.data.line_list import count_cases
from hbvdsl.data.rows import DataRow, Observed, Request, Timing
from hbvdsl.data.shares import read_shares
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.source import open_source
from hbvdsl.data.sums import check_sums
from hbvdsl.data.time_columns import NAME_THE_TIMES, every_time_name, time_names
from hbvdsl.data.times import Times, When, open_times
from hbvdsl.data.value_columns import Values, named_columns, with_strata
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

_TEXT = ("id", "outcome", "cohort", "source")
_NUMERIC = ("weight", "ci_low", "ci_high", "n", "events", "person_years", "sd", "se")
COLUMNS = ("value", *_TEXT, *_NUMERIC)
_ALIASES = {"ci_lower": "ci_low", "ci_upper": "ci_high", "lower_ci": "ci_low", "upper_ci": "ci_high"}
_NEVER_NEGATIVE = ("weight", "n", "events", "person_years", "sd", "se")
_LIKE_THE_VALUE = ("ci_low", "ci_high", "sd", "se")
_ADDITIVE = ("n", "events", "person_years")
_PLAIN = Request()


def read_observations(
    path: Path, *, axes: Mapping[str, Axis], clock: Clock, span: Span, request: Request = _PLAIN
) -> Observed:
    if request.cases_by is not None:
        return count_cases(path, axes, clock, span, request)
    axis_names = strata.header_names(name for axis in axes.values() for name in strata.column_names(axis))
    stated = [*(each.column for each in request.columns), *request.outcomes]
    sheet = open_source(path, request.source, [*COLUMNS, *every_time_name(clock), *axis_names, *stated], span)
    sheet.names[:] = [_ALIASES.get(name, name) for name in sheet.names]
    measured = named_columns(sheet, request, clock, span)
    if any(each.outcome for each in measured) and (outcome := sheet.find("outcome")) is not None:
        sheet.names[outcome] = ""  # It is then a column like any other.
    columns = {
        name: found
        for name, axis in axes.items()
        if (found := strata.find_columns(sheet, axis, strata.column_names(axis)))
    }
    used = {sheet.find(name) for name in _TEXT}.union(*(each.used for each in columns.values()))
    used |= {column for each in measured for column in (each.column, each.out_of)}
    sheet, times = open_times(sheet, request.source, clock, used, with_ends=True, may_be_wide=not measured)
    if times and times.values is not None:
        measured = [Values(times.values)]
    used |= times.used if times else set()
    measured = with_strata(
        sheet, measured, [axis for name, axis in axes.items() if name not in columns], used, span
    )
    used |= {each.column for each in measured}
    read = [axes[name] for name in (*columns, *(name for each in measured for name, _ in each.strata))]

    ids, outcomes, cohorts, sources = (sheet.texts(sheet.find(name)) for name in _TEXT)
    surveys = list(zip(outcomes, cohorts, sources, strict=True))
    whens = _whens(sheet, times, clock, surveys, request, span)
    timings = _timings(whens, times, request) if times else [Timing()] * sheet.size
    occasions = list(zip(surveys, timings, strict=True))
    summed = request.source.summed
    shares = {
        name: read_shares(
            sheet, axes[name], at, axes, occasions, request.open_ended, are_added=summed, are_cases=False
        )
        for name, at in columns.items()
    }
    whom = [
        tuple((name, own) for name, each in shares.items() if (own := each[row])) for row in range(sheet.size)
    ]
    numbers = _numbers(sheet, used, request.source.percent)
    _check_spelling(sheet, used, axes, clock, request)
    _check_labels(sheet, ids, outcomes)

    undivided = {
        each
        for each in measured
        if re.search("%|percent|pct", sheet.headers[each.column].lower())
        and not (request.source.percent or sheet.holds_percentages(each.column))
    }

    def row_at(row: int, measure: Values, value: float, columns: dict[str, list[float]]) -> DataRow:
        cells = {name: column[row] for name, column in columns.items() if not math.isnan(column[row])}
        is_repeated = sum(each.outcome == measure.outcome for each in measured) > 1
        suffix = sheet.names[measure.column] if is_repeated else measure.outcome
        return DataRow(
            id=(ids[row] or str(row + 1)) + (f".{suffix}" if len(measured) > 1 else ""),
            outcome=measure.outcome or outcomes[row] or None,
            cohort=None if is_blank(cohorts[row]) else cohorts[row],
            timing=timings[row],
            strata=(*whom[row], *measure.strata),
            interval=_interval(sheet, row, cells),
            value=value,
            weight=cells.pop("weight", 1.0),
            cells=cells,
            source=sources[row],
            span=sheet.span(row),
            is_percentage=measure in undivided,
        )

    series = {}
    for each in measured:
        values = _values(sheet, each, outcomes, request.source.percent)
        sizes = {} if each.out_of is None else {"n": _sizes(sheet, each.out_of)}
        series[each] = [row_at(row, each, value, numbers | sizes) for row, value in enumerate(values)]
    sheet.check()
    _check_repeats(sheet, ids)
    used |= {sheet.find(name) for name in (*_NUMERIC, *request.needed.intersection(numbers))}
    sheet.warn_of_formulas(used)
    places = list(zip(outcomes, cohorts, timings, whom, strict=True))
    _check_unread(sheet, used, places, times, read, axes, summed)

    kept, blanks = [], 0
    doubts: list[count_doubts.Doubt] = []
    for each, rows in series.items():
        for name, at in columns.items():
            if at.last is None:
                doubts += count_doubts.of_strata(sheet, rows, axes[name], at.first, request)
        if summed:
            rows = _summed(sheet, rows, places, unread.unread_columns(sheet, used), each)
        rows = rows if each.out_of is None else list(map(_as_share, rows))
        if not (filled := [row for row in rows if not math.isnan(row.value)]):
            message = f"the column {shown(sheet.header_of(each.column))} has no value in any row that is read"
            raise error("E0406", message, sheet.span(-1))
        kept += filled
        doubts += count_doubts.of_header(sheet.headers[each.column], filled, request)
        blanks += len(rows) - len(filled)
    first = next(filter(None, whens), None)
    header = times.header_for(first) if times and first else ""
    return Observed(kept, blanks, sheet.warnings, header, bool(measured[0].outcome), tuple(doubts))


def _whens(
    sheet: Sheet, times: Times | None, clock: Clock, surveys: Sequence[Hashable], request: Request, span: Span
) -> list[When | None]:
    for name in time_names(clock) if times is None or times.columns.end is None else ():
        if (
            sheet.find(f"{name}_end") is not None
            and sheet.find(name) is None
            and (times is None or "week" not in times.columns.name)
        ):
            raise sheet.missing(f"`{name}`, to go with `{name}_end`")
    if times is None and (request.each or request.cumulative):
        raise sheet.missing("of times", span, f"{NAME_THE_TIMES}.")
    return times.read(surveys) if times else [None] * sheet.size


def _timings(whens: list[When | None], times: Times, request: Request) -> list[Timing]:
    """Where only some rows state their periods, `each` and `cumulative` are for the others."""
    is_mixed = len({when.unit == "interval" for when in whens if when}) > 1

    def timing(when: When) -> Timing:
        end = when.end if when.unit == "interval" else None
        period = (when.start, when.end) if when.unit else None
        if request.cumulative and not (is_mixed and end is not None):
            time = counting.so_far(when, times)
            return Timing(time, None, None, when.written, closed=time == when.at)
        if request.each and not (is_mixed and end is not None):
            period = counting.each(request.each, when, times)
        return Timing(when.at, end, period, when.written, closed=end is None)

    known: dict[When | None, Timing] = {None: Timing()}
    for row, when in enumerate(whens):
        if when and when not in known:
            try:
                known[when] = timing(when)
            except CellFault as fault:
                times.sheet.fault(fault.code, fault.message, row, times.columns.start, fault.hint)
                times.sheet.check()
    if request.each:
        counting.warn_of_dates(request.each, whens, times, request.source.numbering)
    return [known[when] for when in whens]


def _check_spelling(
    sheet: Sheet, used: set[int | None], axes: Mapping[str, Axis], clock: Clock, request: Request
) -> None:
    """Extra columns are welcome, but a misspelt `cohort` or `weight` would quietly change the fit."""
    known = [*_TEXT, *_NUMERIC, *(name + ending for name in time_names(clock) for ending in ("", "_end"))]
    known += strata.header_names(key(name) for name in axes)
    absent = [name for name in known if name not in sheet.names and len(name) > 2]
    for index in unread.unread_columns(sheet, used | sheet.settled):
        name = sheet.names[index]
        if name in known or name in request.needed:
            continue
        if near := difflib.get_close_matches(name, absent, n=1, cutoff=0.8):
            header = spelt(sheet.headers[index])
            hint = (
                f"did you mean `{near[0]}`? Say `column {header} as {near[0]}`, or else `ignoring {header}`"
            )
            sheet.fault("E0405", "no such column is read", -1, index, hint)


def _check_labels(sheet: Sheet, ids: list[str], outcomes: list[str]) -> None:
    column = sheet.find("outcome")
    for row in range(sheet.size):
        if column is not None and not outcomes[row]:
            sheet.fault("E0406", "the cell has no outcome", row, column)
        if ids[row].lower() in TOTALS:
            sheet.fault("E0417", "this is a row of totals, not an observation", row, hint="remove it")


def _numbers(sheet: Sheet, used: set[int | None], percent: bool) -> dict[str, list[float]]:
    numbers = {}
    for index, name in enumerate(sheet.names):
        if not name or (index in used and name not in _NUMERIC):
            continue
        if name in _NUMERIC:
            sheet.find(name)  # Refuses a second column of the same name.
            column = sheet.numbers(index, optional=True, percent=percent and name in _LIKE_THE_VALUE)
            if index in used and name == "weight":
                continue  # It holds the observed values.
            for row in np.flatnonzero(column < 0).tolist() if name in _NEVER_NEGATIVE else ():
                sheet.fault("E0418", f"{column[row]:g} is negative", row, index)
            numbers[name] = column.tolist()
        elif sheet.is_numeric(index) and sheet.names.count(name) == 1:
            # Notes may mix words and numbers. A likelihood that reads such a cell finds it missing.
            numbers[name] = sheet.numbers_where_possible(index).tolist()
    return numbers


def _values(sheet: Sheet, measured: Values, outcomes: list[str], percent: bool) -> list[float]:
    """NaN where there is none. Among an outcome's percentages, a bare 12 has lost its sign."""
    values = sheet.numbers(measured.column, optional=True, percent=percent).tolist()
    cells = sheet.columns[measured.column]
    in_percent = {outcome for outcome, cell in zip(outcomes, cells, strict=True) if "%" in cell}
    for row, (outcome, cell) in enumerate(zip(outcomes, cells, strict=True)):
        if outcome in in_percent and "%" not in cell and values[row] > 1 and not percent:
            hint = f"write {cell}% or {values[row] / 100:g}"
            sheet.fault("E0415", f"a proportion cannot be {cell}", row, measured.column, hint)
    if measured.out_of is not None and (percent or in_percent or sheet.is_percent(measured.column)):
        hint = f"for a percentage, name its sample size with `column {spelt(sheet.headers[measured.out_of])} as n`"
        sheet.fault("E0415", "`out of` divides a count, and these are percentages", -1, measured.column, hint)
    return values


def _sizes(sheet: Sheet, column: int) -> list[float]:
    sizes = sheet.numbers(column, optional=True)
    for row in np.flatnonzero(sizes < 0).tolist():
        sheet.fault("E0418", f"{sizes[row]:g} is negative", row, column)
    return sizes.tolist()


def _as_share(row: DataRow) -> DataRow:
    """None out of none says nothing, and so is blank."""
    size = row.cells.get("n", math.nan)
    if size == 0 and row.value > 0:
        raise error("E0418", f"{row.value:g} cannot be out of 0", row.span)
    return replace(row, value=row.value / size if size else math.nan, cells=row.cells | {"events": row.value})


def _summed(
    sheet: Sheet, rows: list[DataRow], places: Sequence[Hashable], left: list[int], measured: Values
) -> list[DataRow]:
    """A total is blank if any of its parts is. Cells that cannot be added are kept only if they agree."""
    groups: dict[Hashable, list[int]] = {}
    for at, place in enumerate(places):
        groups.setdefault(place, []).append(at)
    is_count = measured.out_of is None
    sums = [[(at, rows[at].value) for at in group] for group in groups.values()]
    check_sums(sheet, left, sums, measured.column if is_count else None)
    totals = []
    for first, *rest in ([rows[at] for at in group] for group in groups.values()):
        cells = {}
        for name, number in first.cells.items():
            others = [row.cells.get(name, math.nan) for row in rest]
            if name in _ADDITIVE and not math.isnan(sum(others)):
                cells[name] = number + sum(others)
            elif not rest or (name not in _LIKE_THE_VALUE and all(other == number for other in others)):
                cells[name] = number
        value = first.value + sum(row.value for row in rest)
        interval = None if rest else first.interval
        totals.append(
            replace(first, value=value, cells=cells, interval=interval, is_sum=is_count and bool(rest))
        )
    return totals


def _interval(sheet: Sheet, row: int, cells: dict[str, float]) -> tuple[float, float] | None:
    if "ci_low" not in cells or "ci_high" not in cells:
        return None
    low, high = cells["ci_low"], cells["ci_high"]
    if low > high:
        sheet.fault(
            "E0418", f"the interval runs backwards, from {low:g} to {high:g}", row, sheet.find("ci_low")
        )
    return low, high


def _check_repeats(sheet: Sheet, ids: list[str]) -> None:
    """Two surveys may agree in everything, but then their `id`s or some other cell tell them apart."""
    for first, second, *_ in unread.ties(list(zip(*sheet.columns, strict=True))):
        hint = "remove one or, if they are separate observations, give each its own `id`"
        sheet.fault("E0417", f"this repeats row {sheet.lines[first]}", second, hint=hint)
    sheet.check()
    for first, second, *_ in unread.ties([text or str(row + 1) for row, text in enumerate(ids)]):
        message = f"the id {shown(ids[second] or ids[first])} is also in row {sheet.lines[first]}"
        sheet.fault(
            "E0417", message, second, sheet.find("id"), "if it does not name observations, say `ignoring id`"
        )
        sheet.check()


def _check_unread(
    sheet: Sheet,
    used: set[int | None],
    places: Sequence[Hashable],
    times: Times | None,
    read: list[Axis],
    axes: Mapping[str, Axis],
    summed: bool,
) -> None:
    columns, tied = unread.unread_columns(sheet, used), unread.ties(places)
    absent = [axis for axis in axes.values() if axis not in read]
    warned = unread.warn_of_topics(
        sheet, columns, read=read, absent=absent, times=times, summed=summed, is_table=False
    )
    if summed:
        return
    # A file that labels its observations may have a few of the same thing, from separate surveys.
    is_labelled = sheet.find("id") is not None or len(set(sheet.texts(sheet.find("source")))) > 1
    if is_labelled and (len(tied) < 2 or 4 * sum(map(len, tied)) < 3 * sheet.size):
        return
    column = unread.telling_apart(sheet, columns, tied)
    if column is not None and column not in warned:
        cells = sheet.columns[column]
        first, second = next((rows[0], row) for rows in tied for row in rows if cells[row] != cells[rows[0]])
        message = (
            f"the column {shown(sheet.headers[column])} is not read, so rows {sheet.lines[first]} and "
            f"{sheet.lines[second]} are taken as two observations of the same thing"
        )
        hint = unread.ways_to_choose(sheet, column, first)
        hint += f". If they are, say `ignoring {spelt(sheet.headers[column])}`"
        sheet.warn("W0426", message, second, hint)
