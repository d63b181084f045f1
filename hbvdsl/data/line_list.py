"""Counts a line list, which has a row for each case, by period and stratum."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from itertools import product
from pathlib import Path

from hbvdsl.data import strata
from hbvdsl.data.cells import CellFault, key, readings, shown, spelt
from hbvdsl.data.counting import Periods
from hbvdsl.data.dates import DAY
from hbvdsl.data.limits import check_size
from hbvdsl.data.rows import DataRow, Measured, Observed, Request, Timing
from hbvdsl.data.shares import only, read_shares
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.source import Source, open_source
from hbvdsl.data.time_columns import every_time_name
from hbvdsl.data.times import Times, When, open_times
from hbvdsl.data.unread import ties, topic_of
from hbvdsl.data.where import comparisons
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock


def count_cases(path: Path, axes: Mapping[str, Axis], clock: Clock, span: Span, request: Request) -> Observed:
    """Each of the request's columns has the times of one outcome."""
    parts = [_count(path, axes, clock, span, request, each) for each in request.columns or [None]]
    rows = [row for part in parts for row in part.rows]
    return Observed(
        [replace(row, id=str(ordinal)) for ordinal, row in enumerate(rows, 1)],
        sum(part.blanks for part in parts),
        list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        parts[0].time_header if len(parts) == 1 else "date",
        parts[0].has_a_column_for_each,
    )


def _count(
    path: Path, axes: Mapping[str, Axis], clock: Clock, span: Span, request: Request, dated: Measured | None
) -> Observed:
    """Every period from the first case's to the last's gets a row, since a count of none is data too."""
    source, names = request.source, every_time_name(clock)
    if dated:
        role = key(dated.column) if key(dated.column) in names else "time"
        source = replace(source, roles=(*source.roles, (dated.column, role)))
    by = [axes[name] for name in request.cases_by or ()]
    sheet = open_source(path, source, [*names, *(n for axis in by for n in strata.column_names(axis))], span)
    sheet, times = open_times(sheet, source, clock, (), may_be_wide=False)
    if times is None:
        dates = [header for at, header in enumerate(sheet.headers) if topic_of(sheet, at) == "times"]
        raise sheet.missing("of times", span, f"name it, as in `column {spelt((dates or ['NAME'])[0])}`.")
    whens = times.read()
    places = [_places(sheet, axis, axes, request, span) for axis in by]
    _check_ids(sheet)
    counts_at = sheet.find("value", "count", "cases", "n")
    if counts_at is not None and sheet.is_numeric(counts_at) and set(sheet.columns[counts_at]) != {"1"}:
        header = spelt(sheet.headers[counts_at])
        message = (
            f"each row is counted as one case, and the column {shown(sheet.headers[counts_at])} is not read"
        )
        sheet.warn(
            "W0426",
            message,
            -1,
            f"for counts, say `column {header}, summed` and no `line list`, or else `ignoring {header}`",
        )
    sheet.check()
    first = next(filter(None, whens), None)
    if first is None:
        raise error("E0406", f"no case in `{sheet.path.name}` has a time", span)
    periods = Periods(request.each or "day", first, times, source.numbering)
    if isinstance(first.written, datetime) and not first.unit:
        _check_cuts(sheet, source, times, periods)
    counts: Counter[tuple[int | None, ...]] = Counter()
    lines: dict[int, int] = {}
    for row, (when, *place) in enumerate(zip(whens, *places, strict=True)):
        try:
            if when:
                lines.setdefault(number := periods.holding(when), row)
                counts[(number, *place)] += 1
        except CellFault as fault:
            sheet.fault(fault.code, fault.message, row, times.columns.start, fault.hint)
            sheet.check()
    if unplaced := sum(count for place, count in counts.items() if None in place):
        listed = " or ".join(f"`{axis.name}`" for axis in by)
        message = f"{unplaced:,} of {counts.total():,} cases have no {listed}, and are not counted"
        sheet.warn(
            "W0427", message, -1, "allow for them in the share that is reported, and choose rows with `where`"
        )
    numbers = range(min(lines), max(lines) + 1)
    check_size(sheet.path, rows=len(numbers) * math.prod(axis.size for axis in by))
    rows, at = [], sheet.span(lines[numbers[0]])
    for number in numbers:
        start, end = periods.start_of(number), periods.start_of(number + 1)
        timing = Timing(start.at, None, (start.at, end.at), start.written)
        at = sheet.span(lines[number]) if number in lines else at
        for stratum in product(*(range(axis.size) for axis in by)):
            shares = tuple((axis.name, only(axis, index)) for axis, index in zip(by, stratum, strict=True))
            count = float(counts[(number, *stratum)])
            rows.append(
                DataRow("", dated and dated.outcome, None, timing, shares, count, 1.0, None, {}, "", at)
            )
    sheet.warn_of_formulas(times.used)
    return Observed(
        rows,
        whens.count(None) + unplaced,
        sheet.warnings,
        times.header_for(first),
        bool(dated and dated.outcome),
    )


def _places(
    sheet: Sheet, axis: Axis, axes: Mapping[str, Axis], request: Request, span: Span
) -> list[int | None]:
    """Each case's position on the axis, or None if it has none."""
    columns = strata.find_columns(sheet, axis, strata.column_names(axis, axis.parent))
    if columns is None:
        raise sheet.missing(f"`{axis.name}`", span, f"name it with `column NAME as {axis.name}`.")
    found = read_shares(sheet, axis, columns, axes, open_ended=request.open_ended)
    places: dict[tuple[float, ...] | None, int | None] = {None: 0 if axis.size == 1 else None}
    for row, shares in enumerate(found):
        if shares is not None and shares not in places:
            within = [index for index, share in enumerate(shares) if share]
            places[shares] = within[0] if within else None
            if len(within) > 1:
                message = f"this case could be in {len(within)} bins of `{axis.name}`"
                sheet.fault("E0410", message, row, columns.first, "count by `bands` that match the file's")
    return [places[shares] for shares in found]


def _check_cuts(sheet: Sheet, source: Source, times: Times, periods: Periods) -> None:
    """A period that `where` cuts through would be compared with the whole of the model's."""
    for test in comparisons(source.tests):
        is_limit = test.sign[0] in "<>" and isinstance(test.value, str) and not readings(test.value)
        if is_limit and sheet.named(test.column, test.span) == times.columns.start:
            edge = times.dates(str(test.value)).stamp + DAY * (test.sign in (">", "<="))
            start = periods.start_of(periods.holding(When(0, edge))).written
            if start != edge:
                message = (
                    f"`where` cuts through the period that starts on {start:%Y-%m-%d}, so it lacks some cases"
                )
                hint = "compare with a period's first day, using `>=` or `<`"
                sheet.warnings.append(Diagnostic("W0427", message, test.span, hint))


def _check_ids(sheet: Sheet) -> None:
    column = sheet.find("id", "case_id")
    ids = sheet.texts(column)
    for first, second, *_ in ties([text or row for row, text in enumerate(ids)])[:1]:
        message = f"the case {shown(ids[first])} is also in row {sheet.lines[first]}, and is counted twice"
        header = spelt(sheet.headers[column or 0])
        sheet.warn("W0427", message, second, f"choose rows with `where`, or say `ignoring {header}`")
