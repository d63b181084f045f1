"""The period that a count is for: `each day`, `cumulative`, or as the file has it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import date, datetime, time
from itertools import pairwise

from hbvdsl.data.cells import CellFault, key, shown, spelt, words_of
from hbvdsl.data.dates import DAY, MONTHS_IN, Numbering, months_after
from hbvdsl.data.times import Times, When, on_clock
from hbvdsl.ir.axes import DAYS_IN

DAYS_IN_EACH = DAYS_IN | {"quarter": DAYS_IN["year"] / 4}
_LEAVE_OUT = "leave out `each`, since the file gives its periods"
_ENDING = frozenset({"end", "ending", "ended", "enddate", "until", "to"})
_SATURDAY, _SUNDAY = 5, 6

Interval = tuple[float, float]


def so_far(when: When, times: Times) -> float:
    """When a running total is read. It includes the whole of its day, year or period."""
    if when.unit:
        return when.end
    if isinstance(when.written, datetime) and when.written.time() == time() and times.clock.unit != "hour":
        return on_clock(when.written + DAY, "", times.clock)
    if times.columns.name == "year" and times.are_whole_years:
        return each("year", when, times)[1]
    return when.at


def each(unit: str, when: When, times: Times) -> Interval:
    """The period of one `unit` that a row stands for."""
    if when.unit == unit:
        return when.start, when.end
    if when.unit not in (None, "interval"):
        message = f"this row is for a {when.unit}, but is counted `each {unit}`"
        raise CellFault("E0424", message, f"say `each {when.unit}`")
    if isinstance(when.written, datetime):
        stamp = when.written - 6 * DAY * (unit == "week" and not when.unit and _are_ends(times))
        start, end = (on_clock(day, "", times.clock) for day in _from_date(unit, stamp, bool(when.unit)))
    elif times.columns.name == "year" and unit != "year" and times.are_whole_years:
        hint = "name the column of dates, as in `column NAME as date`, or say `each year`"
        raise CellFault("E0424", f"this row gives only a year, but the spec says `each {unit}`", hint)
    elif unit == "year" and times.columns.name == "year":
        start, end = when.at, times.in_model_time(when.written + 1)
    else:
        start, end = when.at, when.at + _length(unit, times)
    # A stated end may be the period's last day.
    slack = 1.01 * _length("day", times)
    if when.unit and not -slack <= when.end - end <= slack / 2:
        raise CellFault("E0424", f"this row's own period is not one {unit}", _LEAVE_OUT)
    return start, end


def _are_ends(times: Times) -> bool:
    header = times.sheet.headers[times.columns.start]
    return bool(words_of(header) & _ENDING) or key(header) in ("w/e", "we")


def warn_of_dates(unit: str, whens: Sequence[When | None], times: Times, numbering: Numbering | None) -> None:
    """Of dates that may not stand for the periods that `each` makes of them."""
    sheet, clock = times.sheet, times.clock
    rows = {
        when.written.date(): row
        for row, when in enumerate(whens)
        if when and not when.unit and isinstance(when.written, datetime)
    }
    days = sorted(rows)
    if unit == "week" and not _are_ends(times) and len(weekdays := {day.weekday() for day in days}) == 1:
        is_last = weekdays == {_SATURDAY} or (numbering == "ISO" and weekdays == {_SUNDAY})
        if is_last and not times.columns.parts and (numbering or days[0] != clock.start_date):
            header = sheet.headers[times.columns.start]
            message = (
                f"each date is read as the start of a week, but is a {days[0]:%A}, on which weeks often end"
            )
            say = f"column {spelt(header)} as week"
            hint = f"say which with `{say}_ending` or `{say}_commencing`"
            sheet.warn("W0425", message, rows[days[0]], hint if header else "write `Week ending` before each")
    for day, later in pairwise(days if unit == "month" else ()):
        if (day.year, day.month) == (later.year, later.month):
            message = f"{shown(str(day))} and {shown(str(later))} are each read as the whole of their month"
            hint = "`each` gives the period of one row, so say `each day` or `each week`"
            return sheet.warn("W0439", message, rows[later], hint)


def _from_date(unit: str, stamp: datetime, is_start: bool) -> tuple[datetime, datetime]:
    if unit not in MONTHS_IN:
        first = stamp if unit == "hour" else datetime.combine(stamp, time())
        return first, first + DAYS_IN[unit] * DAY
    start = datetime(stamp.year, stamp.month - (stamp.month - 1) % MONTHS_IN[unit], 1)
    end = months_after(start, MONTHS_IN[unit])
    if is_start:
        return stamp, months_after(stamp, MONTHS_IN[unit])
    if unit != "month" and stamp.date() not in (start.date(), (end - DAY).date()):
        message = f"the {unit} of {stamp:%Y-%m-%d} could start on that day, end on it, or be the calendar's"
        raise CellFault("E0424", message, "give each period's start and end, in `date` and `date_end`")
    return start, end


def _length(unit: str, times: Times) -> float:
    model_unit = times.clock.unit or ("year" if times.columns.name == "year" else None)
    if model_unit is None:
        hint = "end the spec's `time` line with one, as in `time 0 to 120 days`"
        raise CellFault("E0424", "the model has no unit of time to measure the period in", hint)
    return DAYS_IN_EACH[unit] / DAYS_IN[model_unit]


class Periods:
    """Numbers the periods in which a line list's cases are counted. `first` is any one case.

    Weeks are the file's own, or numbered ones, or else counted from the start of the run.
    """

    def __init__(self, unit: str, first: When, times: Times, numbering: Numbering | None) -> None:
        self._unit, self._times = unit, times
        clock = times.clock
        self._origin: datetime | None = None
        if not isinstance(first.written, datetime):
            return
        if first.unit:
            self._origin = first.written - 6 * DAY * (first.start < first.at)
            return
        self._origin = datetime.combine(clock.start_date or date(int(clock.start), 1, 1), time())
        if unit == "week" and numbering:
            self._origin -= DAY * (self._origin.weekday() + (numbering == "MMWR"))

    def holding(self, when: When) -> int:
        unit, clock = self._unit, self._times.clock
        if when.unit or (self._are_years and unit != "year"):
            each(unit, when, self._times)  # Refuses a period of another length.
        if isinstance(when.written, datetime) != bool(self._origin):
            raise CellFault("E0411", "the column has both dates and numbers")
        if not isinstance(when.written, datetime):
            is_year = self._are_years and unit == "year"
            count = when.written if is_year else (when.at - clock.start) / _length(unit, self._times)
            return math.floor(count + 1e-9)
        if unit in MONTHS_IN:
            return (12 * when.written.year + when.written.month - 1) // MONTHS_IN[unit]
        assert self._origin
        return (when.written - self._origin) // (DAYS_IN[unit] * DAY)

    def start_of(self, number: int) -> When:
        unit, times = self._unit, self._times
        if self._origin is None:
            if self._are_years and unit == "year":
                return When(times.in_model_time(number), float(number))
            at = times.clock.start + number * _length(unit, times)
            return When(at, at)
        if unit in MONTHS_IN:
            year, month = divmod(number * MONTHS_IN[unit], 12)
            start = datetime(year, month + 1, 1)
        else:
            start = self._origin + number * DAYS_IN[unit] * DAY
        return When(on_clock(start, "", times.clock), start)

    @property
    def _are_years(self) -> bool:
        return self._times.columns.name == "year"
