"""Reads what a cell says on the calendar: a date, a week, a month, a quarter, a season or an interval."""

from __future__ import annotations

import calendar
import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cached_property
from typing import Literal, NamedTuple

from epiweeks import Week

from hbvdsl.data.cells import CellFault, plain, shown

Numbering = Literal["ISO", "MMWR"]

DAY = timedelta(days=1)
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBER = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
ISO_HINT = "write dates as year-month-day, such as 2020-03-25"

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]? ")
_TIME_OF_DAY = re.compile(
    r"[ t]([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:\.[0-9]+)?)? ?([ap]m)?(?:z| utc|[+-][0-9]{2}:?[0-9]{2})?$"
)
_YEAR_LAST = re.compile(r"([0-9]{1,2})[-/.] ?([0-9]{1,2})[-/.] ?([0-9]{4}|[0-9]{2})")
_NUMBERED = r"(?P<unit>w|wk|week|q|quarter|m|s|h) ?(?P<number>[0-9]{1,2})"
_YEAR = r"(?P<year>[12][0-9]{3})"
_CODES = [
    re.compile(rf"{a}{gap}{b}")
    for a, gap, b in ((_YEAR, "[-_ /]?", _NUMBERED), (_NUMBERED, "[-_ /,]+", _YEAR))
]
_BARE_CODE = re.compile(r"([12][0-9]{3})(?:[-/_ ]([0-9]{1,2})|([0-9]{2}))")
_TWO_YEARS = re.compile(r"(?:fy ?)?([12][0-9]{3}) ?([-/]) ?([0-9]{2}|[12][0-9]{3})")
_WEEK_EDGE = re.compile(r"(?:(week ending|w/e)|week (?:commencing|beginning|starting|of)|w/c):? (.*)")
_INTERVAL = re.compile(r"(.*[0-9]{4}.*?)(?: to | - |--)(.*[0-9]{4}.*)|([0-9]{4}-.{5,}?)/([0-9]{4}-.{5,}|p.*)")
_SPREADSHEET_MONTH = re.compile("[a-z]{3}-[0-9]{2}")
_MONTH_TO_MONTH = re.compile(r"([a-z]{3,9})(?: ?- ?| to )([a-z]{3,9}) ([12][0-9]{3})")
# DHIS2 names a financial year by its first month.
_FINANCIAL_YEAR = re.compile(r"[12][0-9]{3}(april|july|oct|nov)")
# A spreadsheet's count of days, from 1982 to 2064. R, SAS and Stata's counts for these years are mostly smaller.
SERIAL = re.compile(r"[345][0-9]{4}(?:\.[0-9]+)?")
_DURATION = re.compile(r"p([0-9]{1,3})([dwmy])")


class Period(NamedTuple):
    """From `start` up to `end`, or only a date. `stamp` is the date that stands for it."""

    stamp: datetime
    unit: Literal["date", "week", "month", "quarter", "interval"] = "date"
    start: datetime | None = None
    end: datetime | None = None


def months_after(moment: datetime, months: int) -> datetime:
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    return moment.replace(year, month + 1, min(moment.day, calendar.monthrange(year, month + 1)[1]))


def week_at(stamp: datetime, *, ending: bool) -> Period:
    start = stamp - 6 * DAY if ending else stamp
    return Period(stamp, "week", start, start + 7 * DAY)


def is_numbered_week(cell: str) -> bool:
    """Whether it is a week's number with no `W`, which would mark it as ISO's."""
    return bool(_BARE_CODE.fullmatch(plain(cell)))


class DateReader:
    """Reads one column. What a cell leaves open, such as the order of day and month, the others may settle.

    With `of_weeks`, `2020-10` and `202010` are weeks. A two-digit year is the one nearest to `near_year`.
    """

    def __init__(
        self,
        cells: Iterable[str],
        *,
        near_year: int | None,
        of_weeks: bool = False,
        numbering: Numbering | None = None,
        season_start: int | None = None,
        first: str | None = None,
    ) -> None:
        self._texts = {plain(cell) for cell in set(cells)}
        self._near_year, self._numbering, self.season_start = near_year, numbering, season_start
        self.of_weeks, self._first = of_weeks, first

    def __call__(self, cell: str) -> Period:
        try:
            return self._period(cell, plain(cell))
        except (ValueError, OverflowError):
            raise CellFault("E0411", f"{shown(cell)} is not on the calendar", ISO_HINT) from None

    def _period(self, cell: str, text: str) -> Period:
        bare = _BARE_CODE.fullmatch(text)
        if bare and self.of_weeks:
            return self._week(cell, int(bare[1]), int(bare[2] or bare[3]))
        if self.is_season(text):
            return self._season(cell, text)
        if bare:
            if self._has_codes_past_12:
                hint = "if these are weeks, add `ISO weeks` or `MMWR weeks`"
                raise CellFault("E0411", f"{shown(cell)} is among codes that cannot all be months", hint)
            return _months(int(bare[1]), int(bare[2] or bare[3]), "month")
        if code := _CODES[0].fullmatch(text) or _CODES[1].fullmatch(text):
            year, number = int(code["year"]), int(code["number"])
            if code["unit"][0] == "w":
                return self._week(cell, year, number)
            if code["unit"] in ("s", "h"):
                return _month_to_month(year, 6 * number - 5, 6 * number)
            return (
                _months(year, number, "month")
                if code["unit"] == "m"
                else _months(year, 3 * number - 2, "quarter")
            )
        if (run := _MONTH_TO_MONTH.fullmatch(text)) and {run[1], run[2]} <= MONTH_NUMBER.keys():
            return _month_to_month(int(run[3]), MONTH_NUMBER[run[1]], MONTH_NUMBER[run[2]])
        if edge := _WEEK_EDGE.fullmatch(text):
            return week_at(self._date(cell, edge[2]).stamp, ending=bool(edge[1]))
        if ends := self._ends(cell, text):
            start, end, is_exact = ends
            end += DAY * (not is_exact and self._includes_last_day(start, end))
            if end <= start:
                raise CellFault("E0411", f"the period {shown(cell)} ends before it starts")
            return Period(start, "interval", start, end)
        return self._date(cell, text)

    @cached_property
    def _has_codes_past_12(self) -> bool:
        codes = (_BARE_CODE.fullmatch(text) for text in self._texts if not self.is_season(text))
        return any(code and 12 < int(code[2] or code[3]) <= 53 for code in codes)

    @cached_property
    def numbering(self) -> Numbering | None:
        """As stated, or else the only one in which each of the column's weeks exists."""
        if self._numbering:
            return self._numbering
        years = [
            int(c[1]) for text in self._texts if (c := _BARE_CODE.fullmatch(text)) and text.endswith("53")
        ]
        systems: tuple[Numbering, ...] = ("ISO", "MMWR")
        possible = [each for each in systems if all(_monday_or_sunday(year, 53, each) for year in years)]
        return possible[0] if len(possible) == 1 else None

    def _week(self, cell: str, year: int, number: int) -> Period:
        if start := _monday_or_sunday(year, number, self.numbering or "ISO"):
            return week_at(start, ending=False)
        other: Numbering = "ISO" if self.numbering == "MMWR" else "MMWR"
        hint = (
            f"if these are {other} weeks, which have it, say `{other} weeks`"
            if _monday_or_sunday(year, number, other)
            else ""
        )
        raise CellFault("E0411", f"{year} has no {self.numbering or 'ISO'} week {number}", hint)

    @cached_property
    def financial_month(self) -> int | None:
        """The month of a column such as `2020July` and `2021July`, which may be the years that start with it."""
        found = [_FINANCIAL_YEAR.fullmatch(text) for text in self._texts if text[:4].isdigit()]
        months = {MONTH_NUMBER[each[1]] if each else None for each in found}
        return months.pop() if len(months) == 1 else None

    def is_season(self, text: str) -> bool:
        """`2010/11` is a season, unless the column has cells such as `2010/12` that can only be months."""
        if _FINANCIAL_YEAR.fullmatch(text):
            return bool(self.season_start and self.financial_month)
        years = _TWO_YEARS.fullmatch(text)
        if not years or not _are_successive(years):
            return False
        if self.season_start or len(years[3]) == 4 or not 1 <= int(years[3]) <= 12 or text[0] == "f":
            return True
        return self._successive_years >= (1 if years[2] == "/" else 2)

    @cached_property
    def _successive_years(self) -> int:
        pairs = [years for text in self._texts if (years := _TWO_YEARS.fullmatch(text))]
        return len(pairs) if all(map(_are_successive, pairs)) else 0

    def _season(self, cell: str, text: str) -> Period:
        stated = MONTH_NUMBER.get(text[4:])
        if not self.season_start:
            message = (
                f"{shown(cell)} looks like a season or a financial year, and does not say when it starts"
            )
            hint = "name its first month in the spec, as in `seasons from July`. Write a month as `November 2010`"
            raise CellFault("E0412", message, hint)
        start = datetime(int(text.removeprefix("fy").strip()[:4]), stated or self.season_start, 1)
        return Period(start, "interval", start, months_after(start, 12))

    def _ends(self, cell: str, text: str) -> tuple[datetime, datetime, bool] | None:
        """An interval's start and end, and whether the end is surely a moment and not a last day."""
        if not (
            interval := _INTERVAL.fullmatch(re.sub("^w(?:eek)? ?[0-9]{1,2} (?=[0-9]{4}-)", "", text[:100]))
        ):
            return None
        first, last = interval[1] or interval[3], interval[2] or interval[4]
        start = self._date(cell, first).stamp
        if length := _DURATION.fullmatch(last):
            count, unit = int(length[1]), length[2]
            if unit in "dw":
                return start, start + count * (7 if unit == "w" else 1) * DAY, True
            return start, months_after(start, count * (12 if unit == "y" else 1)), True
        end = self._date(cell, last)
        return start, end.end or end.stamp, bool(end.end or _TIME_OF_DAY.search(last))

    def _includes_last_day(self, start: datetime, end: datetime) -> bool:
        """Sources differ, so the neighbours decide. With none, whole weeks and months are what is meant."""
        if self._neighbours_touch is not None:
            return not self._neighbours_touch
        return start == end or not ((end - start).days % 7 == 0 or start.day == end.day)

    @cached_property
    def _neighbours_touch(self) -> bool | None:
        intervals = []
        for text in self._texts:
            try:
                intervals += [ends[:2]] if (ends := self._ends(text, text)) else []
            except (CellFault, ValueError, OverflowError):
                continue  # It is reported at its own row.
        starts = {start for start, _ in intervals}
        if any(end in starts and end > start for start, end in intervals):
            return True
        return False if any(end + DAY in starts for _, end in intervals) else None

    @cached_property
    def _orders(self) -> set[str]:
        """Which of day and month comes first, by those dates that can be read in one way only."""
        if self._first:
            return {self._first}
        orders = set()
        for text in self._texts:
            for first, second, _ in re.findall(rf"(?<![-/.0-9]){_YEAR_LAST.pattern}(?![0-9])", text):
                orders |= {"day"} if int(first) > 12 else {"month"} if int(second) > 12 else set()
        return orders

    def _date(self, cell: str, text: str) -> Period:
        if SERIAL.fullmatch(text):
            return Period(datetime(1899, 12, 30) + timedelta(seconds=round(86400 * float(text))))
        hour = minute = second = 0
        text = _WEEKDAY.sub("", text)
        if time := _TIME_OF_DAY.search(text):
            hour, minute, second = (int(part or 0) for part in time.groups()[:3])
            hour = hour % 12 + 12 * (time[4] == "pm") if time[4] else hour
            text = text[: time.start()]
        if re.fullmatch(r"[12][0-9]{7}", text):
            text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
        written, month, day = self._parts(cell, text)
        year = int(written)
        if len(written) == 2:
            if self._near_year is None:
                raise CellFault("E0412", f"{shown(cell)} does not say which century", ISO_HINT)
            year += 100 * round((self._near_year - year) / 100)
        if day is None:
            return _months(year, month, "month")
        return Period(datetime(year, month, day, hour, minute, second))

    def _parts(self, cell: str, text: str) -> tuple[str, int, int | None]:
        """The year as written, the month, and the day if there is one."""
        parts = re.findall(r"[0-9]+|[^\W\d]+", re.sub(r"(?<=[0-9])(?:st|nd|rd|th)\b| of\b", "", text))
        months = [MONTH_NUMBER[part] for part in parts if part in MONTH_NUMBER]
        digits = [part for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
        date: tuple[str, int, int | None] | None = None
        if len(months) + len(digits) != len(parts):
            pass
        elif numeric := _YEAR_LAST.fullmatch(text):
            day, month = int(numeric[1]), int(numeric[2])
            if len(self._orders) != 1 and day != month and max(day, month) <= 12:
                hint = "say which comes first, with `dates day first` or `dates month first`"
                raise CellFault("E0412", f"the day and month of {shown(cell)} could swap", hint)
            if len(self._orders) > 1:
                message = "the column has dates with the day first and with the month first"
                raise CellFault("E0412", message, ISO_HINT)
            date = (numeric[3], day, month) if self._orders == {"month"} else (numeric[3], month, day)
        elif not months and len(digits) in (2, 3) and len(digits[0]) == 4:
            date = digits[0], int(digits[1]), int(digits[2]) if len(digits) == 3 else None
        elif not months and len(digits) == 2 and len(digits[1]) == 4 and not self.of_weeks:
            date = digits[1], int(digits[0]), None
        elif len(months) == 1 and len(digits) == 2:
            year, other = digits if len(digits[0]) == 4 else digits[::-1]
            date = year, months[0], int(other)
        elif len(months) == len(digits) == 1 and (len(digits[0]) == 4 or _SPREADSHEET_MONTH.fullmatch(text)):
            date = digits[0], months[0], None
        if date is None or len(date[0]) not in (2, 4):
            raise CellFault("E0411", f"{shown(cell)} is not a time, a period or a date", ISO_HINT)
        return date


def _months(year: int, month: int, unit: Literal["month", "quarter"]) -> Period:
    start = datetime(year, month, 1)
    return Period(start, unit, start, months_after(start, MONTHS_IN[unit]))


def _month_to_month(year: int, first: int, last: int) -> Period:
    if last < first:
        raise ValueError("the year could be that of either month")
    if first % 3 == 1 and last == first + 2:
        return _months(year, first, "quarter")
    start = datetime(year, first, 1)
    return Period(start, "interval", start, months_after(datetime(year, last, 1), 1))


def _are_successive(years: re.Match[str]) -> bool:
    return (int(years[1]) + 1) % 10 ** len(years[3]) == int(years[3])


def _monday_or_sunday(year: int, number: int, numbering: Numbering) -> datetime | None:
    """The week's first day, or None if the year has no such week."""
    try:
        day = Week(year, number, "iso" if numbering == "ISO" else "cdc").startdate()
    except ValueError:
        return None
    return datetime(day.year, day.month, day.day)
