"""Reads times, periods and calendar dates, and puts them on the model's clock."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable

from hbvdsl.data.cells import CellFault, is_blank, plain, readings, shown
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import Range
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.program import Clock

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]? ")
_TIME_OF_DAY = re.compile(r"[ t]([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:\.[0-9]+)?)? ?([ap]m)?(?:z| utc)?$")
_YEAR_LAST = re.compile(r"([0-9]{1,2})[-/.] ?([0-9]{1,2})[-/.] ?([0-9]{4}|[0-9]{2})")
_PERIOD = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?(?:-|to) ?([0-9]{1,9}(?:\.[0-9]{1,9})?)")
_ISO_HINT = "write dates as year-month-day, such as 2020-03-25"


def time_names(clock: Clock) -> list[str]:
    """What the time column may be called, in order of preference."""
    unit = [clock.unit, f"{clock.unit}s"] if clock.unit else []
    return list(
        dict.fromkeys(["time", *(["date"] if clock.start_date else []), *unit, "year", "date", "period"])
    )


def time_reader(sheet: Sheet, cells: Iterable[str], name: str, clock: Clock) -> Callable[[str], Range | None]:
    """Reads the `cells` of a column called `name`. A period comes back dashed, and numbers are as written.

    `to_clock` then puts the result in model time.
    """
    orders = _day_orders(cells)

    def read(cell: str) -> Range | None:
        text = plain(cell)
        if is_blank(cell):
            return None
        if name == "date" and re.fullmatch(r"[12][0-9]{7}", text):
            text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
        if readings(text):
            if name == "date" and (clock.start_date or not 1000 <= sheet.number(cell) < 3000):
                raise CellFault("E0411", f"{shown(cell)} is a number, not a date", _ISO_HINT)
            return Range(sheet.number(cell), sheet.number(cell), "single")
        month = re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", text) and name not in ("year", "period")
        if (period := _PERIOD.fullmatch(text)) and not month:
            low, high = float(period[1]), float(period[2])
            if len(period[1]) == 4 and len(period[2]) == 2:
                high += low // 100 * 100 + (100 if high < low % 100 else 0)
            if high < low:
                raise CellFault("E0411", f"the period {shown(cell)} ends before it starts")
            return Range(low, high, "dashed")
        moment = _on_clock(_parse_date(cell, text, orders, clock), cell, clock)
        return Range(moment, moment, "exact")

    return read


def to_clock(name: str, clock: Clock) -> Callable[[float], float]:
    """Converts a number from a column called `name` to model time."""
    if name != "year" or (clock.start_date is None and clock.unit in (None, "year")):
        return lambda number: number

    def convert(year: float) -> float:
        if not 1000 <= year < 9999:
            return year * DAYS_IN["year"] / DAYS_IN[clock.unit or "day"]
        first, following = (datetime.datetime(int(year) + n, 1, 1) for n in (0, 1))
        return _on_clock(first + (following - first) * (year % 1), f"{year:g}", clock)

    return convert


def _on_clock(moment: datetime.datetime, cell: str, clock: Clock) -> float:
    if clock.start_date:
        elapsed = moment - datetime.datetime.combine(clock.start_date, datetime.time())
        return clock.start + elapsed / datetime.timedelta(days=DAYS_IN[clock.unit or "day"])
    if clock.unit in (None, "year") and clock.start >= 1000 and moment.year < 9999:
        first, following = (datetime.datetime(moment.year + n, 1, 1) for n in (0, 1))
        return moment.year + (moment - first) / (following - first)
    message = f"{shown(cell)} is on the calendar, but the spec's time does not start at a date"
    raise CellFault(
        "E0411", message, "start the spec's `time` at a date, or give a `time` column in its unit"
    )


def _day_orders(cells: Iterable[str]) -> set[str]:
    """Which of day and month comes first, by those dates that can be read in one way only."""
    orders = set()
    for cell in set(cells):
        if date := _YEAR_LAST.fullmatch(_TIME_OF_DAY.sub("", _WEEKDAY.sub("", plain(cell)))):
            orders |= {"day"} if int(date[1]) > 12 else {"month"} if int(date[2]) > 12 else set()
    return orders


def _parse_date(cell: str, text: str, orders: set[str], clock: Clock) -> datetime.datetime:
    hour = minute = second = 0
    text = _WEEKDAY.sub("", text)
    if time := _TIME_OF_DAY.search(text):
        hour, minute, second = (int(part or 0) for part in time.groups()[:3])
        hour = hour % 12 + 12 * (time[4] == "pm") if time[4] else hour
        text = text[: time.start()]
    parts = re.findall(r"[0-9]+|[^\W\d]+", re.sub(r"(?<=[0-9])(?:st|nd|rd|th)\b| of\b", "", text))
    months = [_MONTH_NUMBER[part] for part in parts if part in _MONTH_NUMBER]
    digits = [part for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    date: tuple[str, int, int] | None = None
    if len(months) + len(digits) != len(parts):
        pass
    elif numeric := _YEAR_LAST.fullmatch(text):
        day, month = int(numeric[1]), int(numeric[2])
        if len(orders) != 1 and day != month and max(day, month) <= 12:
            raise CellFault("E0412", f"the day and month of {shown(cell)} could swap", _ISO_HINT)
        if len(orders) > 1:
            raise CellFault(
                "E0412", "the column has dates with the day first and with the month first", _ISO_HINT
            )
        date = (numeric[3], day, month) if orders == {"month"} else (numeric[3], month, day)
    elif not months and len(digits) in (2, 3) and len(digits[0]) == 4:
        date = digits[0], int(digits[1]), int(digits[2]) if len(digits) == 3 else 1
    elif len(months) == 1 and len(digits) == 2:
        year, other = digits if len(digits[0]) == 4 else digits[::-1]
        date = year, months[0], int(other)
    elif len(months) == 1 and len(digits) == 1 and len(digits[0]) == 4:
        date = digits[0], months[0], 1
    if date is None or len(date[0]) not in (2, 4):
        raise CellFault("E0411", f"{shown(cell)} is not a time, a period or a date", _ISO_HINT)
    full_year = int(date[0])
    if len(date[0]) == 2:
        if clock.start_date is None:
            raise CellFault("E0412", f"{shown(cell)} does not say which century", _ISO_HINT)
        full_year += 100 * round((clock.start_date.year + 25 - full_year) / 100)
    try:
        return datetime.datetime(full_year, date[1], date[2], hour, minute, second)
    except ValueError:
        raise CellFault("E0411", f"{shown(cell)} is not on the calendar", _ISO_HINT) from None


def in_model_time(written: Range, convert: Callable[[float], float]) -> tuple[float, float]:
    """The start and end of a time or a closed period. A date is in model time already."""
    if written.kind == "exact" and written.low == written.high:
        return written.low, written.high
    return convert(written.low), convert(written.high)
