"""Puts each row's time or period on the model's clock."""

from __future__ import annotations

import calendar
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import NamedTuple

from hbvdsl.data import where
from hbvdsl.data.cells import CellFault, is_blank, key, plain, readings, shown, spelt, words_of
from hbvdsl.data.dates import ISO_HINT, SERIAL, DateReader, Period, is_numbered_week, week_at
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.source import TIME_WORDS, Source, date_readers, waits
from hbvdsl.data.strata import Range, close_within
from hbvdsl.data.time_columns import (
    UNITS,
    WEEK_ENDING,
    WEEK_STARTING,
    TimeColumns,
    find_times,
    has_calendar,
    near_year,
    times_across,
)
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.program import Clock

_PERIOD = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?(?:-|to) ?([0-9]{1,9}(?:\.[0-9]{1,9})?)")
_YEAR_AND_TWO_DIGITS = re.compile(r"([0-9]{4})-([0-9]{2})")
_LONGEST_SHORT_PERIOD = 50
_WEEK_WORDS = frozenset({"week", "wk", "epiweek", "isoweek", "yearweek", "semana", "semaine", "woche", "kw"})


class When(NamedTuple):
    """`at` is the moment that a cell stands for, and `written` is its date or its number.

    A period of the `unit` "interval" has its ends stated. A week, a month or a quarter is only named, so it
    is a period for a count, and otherwise the moment `at`.
    """

    at: float
    written: datetime | float
    unit: str | None = None
    start: float = 0.0
    end: float = 0.0


def on_clock(moment: datetime, cell: str, clock: Clock) -> float:
    if clock.start_date:
        elapsed = moment - datetime.combine(clock.start_date, time())
        return clock.start + elapsed / timedelta(days=DAYS_IN[clock.unit or "day"])
    if has_calendar(clock) and moment.year < 9999:
        first, following = (datetime(moment.year + n, 1, 1) for n in (0, 1))
        return moment.year + (moment - first) / (following - first)
    message = f"{shown(cell)} is on the calendar, but the spec's time does not start at a date"
    raise CellFault("E0411", message, 'give the date of its first time, as in `starting "2020-01-01"`')


@dataclass
class Times:
    """A sheet's times. `values` is the column that they head, if they ran across the header."""

    sheet: Sheet
    columns: TimeColumns
    clock: Clock
    dates: DateReader
    values: int | None = None

    @property
    def used(self) -> set[int | None]:
        return {self.columns.start, self.columns.end, *self.columns.parts}

    @cached_property
    def are_whole_years(self) -> bool:
        cells = set(self.sheet.columns[self.columns.start])
        return all(is_blank(cell) or re.fullmatch("[12][0-9]{3}", cell) for cell in cells)

    @cached_property
    def _are_serials(self) -> bool:
        """Whether a spreadsheet has saved the dates as its own numbers for them, such as 43891."""
        name, clock = self.columns.name, self.clock
        numbers = [cell for cell in set(self.sheet.columns[self.columns.start]) if readings(cell)]
        if not (has_calendar(clock) and all(map(SERIAL.fullmatch, numbers))):
            return False
        if name in ("time", "period", "year", f"{clock.unit}s", *UNITS):
            return all(self.in_model_time(float(cell)) > clock.end for cell in numbers)
        return True

    def header_for(self, when: When) -> str:
        """What `where` calls the column."""
        header = self.sheet.headers[self.columns.start]
        if header and not self.columns.parts:
            return spelt(header)
        return "date" if isinstance(when.written, datetime) else "year"

    def in_model_time(self, number: float) -> float:
        clock = self.clock
        if self.columns.name in UNITS and clock.unit and self.columns.name != clock.unit:
            return number * DAYS_IN[self.columns.name] / DAYS_IN[clock.unit]
        if self.columns.name != "year" or (clock.start_date is None and clock.unit in (None, "year")):
            return number
        if not 1000 <= number < 9999:
            return number * DAYS_IN["year"] / DAYS_IN[clock.unit or "day"]
        first, following = (datetime(int(number) + n, 1, 1) for n in (0, 1))
        return on_clock(first + (following - first) * (number % 1), f"{number:g}", clock)

    def read(self, surveys: Sequence[Hashable] | None = None) -> list[When | None]:
        """Where `1950-1954` ends depends on the other rows of its survey."""
        sheet, (_, start, end, _) = self.sheet, self.columns
        months = self._are_months()
        firsts = sheet.parse(start, lambda cell: self._cell(cell, months))
        lasts = (
            [None] * sheet.size if end is None else sheet.parse(end, lambda cell: self._cell(cell, months))
        )
        ranges = close_within([each if isinstance(each, Range) else None for each in firsts], surveys, False)
        known: dict[Hashable, When | None] = {}
        pairs = [(closed or first, last) for closed, first, last in zip(ranges, firsts, lasts, strict=True)]
        for row, (first, last) in enumerate(pairs):
            if (first, last) not in known:
                try:
                    known[first, last] = self._when(first, last, sheet.columns[start][row])
                except CellFault as fault:
                    known[first, last] = None
                    sheet.fault(fault.code, fault.message, row, end if last else start, fault.hint)
        self._warn_of_doubts(firsts)
        self._warn_of_other_years([known[pair] for pair in pairs])
        return [known[pair] for pair in pairs]

    def _when(self, first: Range | Period | None, last: Range | Period | None, cell: str) -> When | None:
        when = self._placed(first, cell) if first else None
        if last is None:
            return when
        end = self._placed(last, cell)
        if when is None or "interval" in (when.unit, end.unit):
            raise CellFault("E0411", "an end must be one time, beside one time for the start")
        if end.at < when.at:
            raise CellFault("E0411", "the period ends before it starts")
        return When(when.at, when.written, "interval", when.at, end.at)

    def _placed(self, found: Range | Period, cell: str) -> When:
        if isinstance(found, Range):
            start, end = self.in_model_time(found.low), self.in_model_time(found.high)
            return When(start, found.low, "interval", start, end) if end > start else When(start, found.low)
        at = on_clock(found.stamp, cell, self.clock)
        if not (found.start and found.end):
            return When(at, found.stamp)
        return When(
            at, found.stamp, found.unit, *(on_clock(x, cell, self.clock) for x in (found.start, found.end))
        )

    def _cell(self, cell: str, are_months: bool) -> Range | Period | None:
        text, name, clock = plain(cell), self.columns.name, self.clock
        if is_blank(cell):
            return None
        if readings(text):
            if self._are_serials and SERIAL.fullmatch(text):
                return self._period(cell)
            number = self.sheet.number(cell)
            is_code = re.fullmatch(r"[12][0-9]{3}[0-5][0-9](?:[0-3][0-9])?", text)
            if is_code and (name == "date" or (has_calendar(clock) and number > clock.end)):
                return self._period(cell)
            if name == "date" and (clock.start_date or not 1000 <= number < 3000):
                raise CellFault("E0411", f"{shown(cell)} is a number, not a date", ISO_HINT)
            if name not in (
                "time",
                "year",
                "date",
                "period",
                f"{clock.unit}s",
                *(UNITS if clock.unit else ()),
            ):
                raise CellFault("E0411", f"{shown(cell)} is a number, not a date or a period", ISO_HINT)
            return Range(number, number, "single")
        period = _PERIOD.fullmatch(text)
        is_named = (
            self.dates.of_weeks
            and is_numbered_week(text)
            or are_months
            and _YEAR_AND_TWO_DIGITS.fullmatch(text)
        )
        if not period or is_named or (self.dates.season_start and self.dates.is_season(text)):
            return self._period(cell)
        low, high = float(period[1]), float(period[2])
        if len(period[1]) == 4 and len(period[2]) == 2:
            high += low // 100 * 100 + (100 if high < low % 100 else 0)
        if high < low:
            raise CellFault("E0411", f"the period {shown(cell)} ends before it starts")
        return Range(low, high, "dashed")

    def _period(self, cell: str) -> Period:
        found = self.dates(cell)
        if found.unit == "date" and self.columns.name in (*WEEK_ENDING, *WEEK_STARTING):
            return week_at(found.stamp, ending=self.columns.name in WEEK_ENDING)
        return found

    def _are_months(self) -> bool:
        """Whether `2000-04` is April 2000, and not the years 2000 to 2004."""
        cells = {
            plain(cell)
            for column in self.columns[1:3]
            if isinstance(column, int)
            for cell in self.sheet.whole[column]
        }
        pairs = {(int(m[1]), int(m[2])) for cell in cells if (m := _YEAR_AND_TWO_DIGITS.fullmatch(cell))}
        if any((year, number + 1) in pairs for year, number in pairs if number <= 12):
            return True
        if self.columns.name not in ("year", "period"):
            return any(1 <= number <= 12 for _, number in pairs)
        return all(1 <= number <= 12 for _, number in pairs) and any(
            not 0 < (number - year) % 100 <= _LONGEST_SHORT_PERIOD for year, number in pairs
        )

    def _warn_of_other_years(self, whens: list[When | None]) -> None:
        """Of years that the spec or the file speaks of, but that the reading takes no account of."""
        sheet, name, clock = self.sheet, self.columns.name, self.clock
        cells, header = sheet.columns[self.columns.start], shown(sheet.headers[self.columns.start])
        if self.dates.financial_month and not self.dates.season_start:
            month = calendar.month_name[self.dates.financial_month]
            message = f"{shown(cells[0])} is read as a month, but in DHIS2 is the year that starts with it"
            sheet.warn(
                "W0425", message, 0, f"for years, say `seasons from {month}`. For a month, put a space in it"
            )
        is_calendars = any(when and when.unit == "quarter" for when in whens) or self.are_whole_years
        if is_calendars and self.dates.season_start not in (None, 1):
            message = f"`seasons from` is for years such as `2010/11`, so {header} is read by the calendar"
            sheet.warn(
                "W0425", message, -1, "if that is meant, leave it out. Otherwise give the periods' dates"
            )
        beside = sheet.find("year", "season") if name in UNITS and clock.start_date else None
        for row, when in enumerate(whens if beside is not None else ()):
            assert beside is not None and clock.start_date
            year = sheet.columns[beside][row]
            if not when or isinstance(when.written, datetime) or not re.match("(19|20)[0-9]{2}", year):
                continue
            days = min(max((when.at - clock.start) * DAYS_IN[clock.unit or "day"], -1e5), 1e5)
            nearby = {str((clock.start_date + timedelta(days + off)).year) for off in (-7, 7)}
            if year not in nearby:
                message = (
                    f"{name} {cells[row]} is counted from time 0, whatever its year or season ({shown(year)})"
                )
                hint = f"give each row's `date`, or if that is meant, say `ignoring {spelt(sheet.headers[beside])}`"
                return sheet.warn("W0425", message, row, hint)

    def _warn_of_doubts(self, found: list[Range | Period | None]) -> None:
        sheet, (name, column, _, _), clock = self.sheet, self.columns, self.clock
        cells, header = sheet.columns[column], sheet.headers[column]
        if self.dates.of_weeks and not self.dates.numbering and any(map(is_numbered_week, cells)):
            message = (
                f"the weeks in {shown(header)} are read as ISO weeks, from Monday, but may be MMWR weeks"
            )
            sheet.warn("W0425", message, -1, "say which with `ISO weeks` or `MMWR weeks`")
        ranges = {cell: each for cell, each in zip(cells, found, strict=True) if isinstance(each, Range)}
        if ranges and all(
            each.high == each.low + 1 and _YEAR_AND_TWO_DIGITS.fullmatch(plain(cell))
            for cell, each in ranges.items()
        ):
            message = (
                f"{shown(next(iter(ranges)))} is read from 1 January, but may be a season or a financial year"
            )
            sheet.warn(
                "W0425", message, 0, "name its first month, as in `seasons from July` or `from January`"
            )
        pairs = [pair for cell in ranges if (pair := _YEAR_AND_TWO_DIGITS.fullmatch(plain(cell)))]
        starts = {each.low for each in ranges.values()}
        follow = any(
            {each.high, each.high + 1} & starts or each.high == each.low + 1 for each in ranges.values()
        )
        if pairs and not follow and all(1 <= int(pair[2]) <= 12 for pair in pairs):
            message = f"{shown(pairs[0][0])} is read as a span of years, but may be a month"
            sheet.warn(
                "W0425", message, 0, f"for months, say `column {spelt(header)} as date`. Write years in full"
            )
        if (
            name in UNITS
            and name != clock.unit
            and ranges
            and clock.start == 0 < min(starts)
            and column not in sheet.renamed
        ):
            message = (
                f"the numbers in {shown(header)} are read as {name}s since time 0, so {name} 1 is the second"
            )
            sheet.warn(
                "W0425",
                message,
                -1,
                f"if so, say `column {spelt(header)} as {name}`. If it is the first, start the run at `1 {name}`"
                + f". If they are the calendar's {name}s, add a column `year`" * (name in ("week", "month")),
            )
        are_years = ranges and all(
            1900 <= each.low <= 2100 and each.low.is_integer() for each in ranges.values()
        )
        if are_years and name in ("time", "period") and clock.start_date and clock.start < 1000:
            message = (
                f"the numbers in {shown(header)} are read as {clock.unit}s, but look like calendar years"
            )
            hint = (
                f"say which with `column {spelt(header)} as year` or `column {spelt(header)} as {clock.unit}`"
            )
            sheet.warn("W0425", message, -1, hint)


def open_times(
    sheet: Sheet,
    source: Source,
    clock: Clock | None,
    used: Collection[int | None],
    *,
    with_ends: bool = False,
    may_be_wide: bool = True,
) -> tuple[Sheet, Times | None]:
    """The rows that `where` chooses, with one time on each. With no clock, times are not read."""
    tests = [test for test in source.tests if waits(sheet, test)]
    columns = find_times(sheet, clock, used, with_ends=with_ends) if clock else None
    values = None
    if clock and not columns and may_be_wide and (across := times_across(sheet, used, clock)):
        sheet, at, values = sheet.melted(across)
        are_years = all(re.match(r"[12][0-9]{3}(?![0-9])", text) for text in across.values())
        columns = TimeColumns("year" if are_years else "period", at)
        sheet.aliases["value"] = values
    reader = date_readers(sheet, source, near_year(clock) if clock else 2000)
    if not (clock and columns):
        return where.chosen(sheet, tests, reader), None
    headers = " ".join(key(sheet.headers[column]) for column in (columns.start, *columns.parts))
    dates = reader(
        columns.start,
        columns.end,
        of_weeks="week" in columns.name
        or bool(source.numbering or _WEEK_WORDS & words_of(sheet.headers[columns.start])),
        numbering="MMWR" if "mmwr" in headers else "ISO" if "iso" in headers else None,
    )
    sheet.aliases |= dict.fromkeys(TIME_WORDS, columns.start)
    sheet = where.chosen(sheet, tests, lambda column: dates if column == columns.start else reader(column))
    return sheet, Times(sheet, columns, clock, dates, values)
