"""Finds where a file keeps its times, and gathers them in one column."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from hbvdsl.data.cells import CellFault, is_blank, plain, readings, squeezed
from hbvdsl.data.dates import MONTH_NUMBER, SERIAL, DateReader
from hbvdsl.data.sheet import Sheet
from hbvdsl.ir.program import Clock

WEEK_ENDING = ("week_ending", "week_ending_date", "week_ended", "week_end", "week_end_date")
WEEK_STARTING = (
    "week_commencing",
    "week_beginning",
    "week_starting",
    "week_start",
    "week_start_date",
    "week_of",
)
NAME_THE_TIMES = (
    "name the column by what it holds, as in `column NAME as date`, `as year`, `as week` or `as day`"
)
# A number in one of these is that many units from time 0.
UNITS = ("hour", "day", "week", "month")
_WEEK_EDGE = re.compile(r"(?:date|for)?week(?:(end)|start|begin|commenc)")
_YEAR_WEEKS = ("year_week", "iso_year_week", "yearweek_iso")
_YEARS = ("year", "iso_year", "mmwr_year", "epi_year")
_WEEKS = ("week", "iso_week", "mmwr_week", "epi_week", "week_number", "week_no", "wk")
# These count only if their cells are on the calendar: `week` 5 alone could be the fifth of any year, or of a run.
_OTHERS = (
    "period_id",
    "time_period",
    "period_name",
    "year_month",
    "season",
    "quarter",
    "month",
    *_WEEKS,
    "day",
)
_YEAR_HEADER = re.compile(
    r"(?:x|y|yr|year)?[ _]?([12][0-9]{3}(?:\.[0-9]+| ?(?:-|to) ?[0-9]{2,4})?)(?: \[yr[0-9]+\])?"
)


class TimeColumns(NamedTuple):
    """`name` is what the column is read as, and `parts` are those that it was made from."""

    name: str
    start: int
    end: int | None = None
    parts: tuple[int, ...] = ()


def has_calendar(clock: Clock) -> bool:
    return clock.start_date is not None or (clock.unit in (None, "year") and clock.start >= 1000)


def near_year(clock: Clock) -> int | None:
    """The middle of the century in which a two-digit year is looked for."""
    if clock.start_date:
        return clock.start_date.year + 25
    return (
        int(clock.start + clock.end) // 2 if has_calendar(clock) and clock.end - clock.start <= 50 else None
    )


def time_names(clock: Clock) -> list[str]:
    """What the time column is usually called, in order of preference."""
    unit = [clock.unit, f"{clock.unit}s"] if clock.unit else []
    return list(
        dict.fromkeys(["time", *(["date"] if clock.start_date else []), *unit, "year", "date", "period"])
    )


def every_time_name(clock: Clock) -> list[str]:
    return [*time_names(clock), *WEEK_ENDING, *WEEK_STARTING, *_YEAR_WEEKS, *_YEARS, *_OTHERS, "hour"]


def find_times(
    sheet: Sheet, clock: Clock, used: Collection[int | None], *, with_ends: bool
) -> TimeColumns | None:
    """Adds a column to the sheet if the time is spread over several."""

    def free(*names: str) -> int | None:
        return next((at for name in names if (at := sheet.find(name)) is not None and at not in used), None)

    def usual(name: str) -> TimeColumns | None:
        start = free(name, *([f"{name}_start", f"{name}_from", f"start_{name}"] if with_ends else []))
        end = free(f"{name}_end", f"{name}_to", f"end_{name}", "end") if with_ends else None
        return None if start is None else TimeColumns(name, start, end)

    def on_calendar(*names: str) -> TimeColumns | None:
        found = (TimeColumns(name, at) for name in names if (at := free(name)) is not None)
        return next((each for each in found if is_on_calendar(sheet.columns[each.start])), None)

    plain_ones = [found for name in time_names(clock) if (found := usual(name))]
    counted = [
        found for name in UNITS if clock.unit and (found := usual(name)) and sheet.is_numeric(found.start)
    ]
    weekly = spread = None
    if has_calendar(clock):
        weekly = _week_edge(sheet, used) or on_calendar(*WEEK_STARTING, *_YEAR_WEEKS)
        spread = _gathered(sheet, free(*_YEARS), free("month"), free("day"), free(*_WEEKS), free("quarter"))
    dated = [name for at, name in enumerate(sheet.names) if at not in used and "date" in squeezed(name)]
    is_lone = len(dated) == 1 and re.search(r"^date|[_a-z]date$", dated[0]) and "update" not in dated[0]
    first = plain_ones[0] if plain_ones else None
    is_sure = first and (first.name in ("time", "date") or first.end is not None)
    if weekly and any(found.start == weekly.start and found.end is not None for found in plain_ones):
        weekly = None  # Its end is stated.
    in_order = [
        first if is_sure and not (weekly and first and weekly.start == first.start) else None,
        weekly,
        spread,
    ]
    in_order += [*plain_ones, on_calendar(*_OTHERS, *(dated if is_lone else [])), *counted]
    options = [each for each in in_order if each]
    stated = [each for each in options if sheet.renamed.intersection((each.start, *each.parts))]
    return next(iter(stated + options), None)


def _week_edge(sheet: Sheet, used: Collection[int | None]) -> TimeColumns | None:
    """A column such as `Week ending (Friday)`, whatever the spec calls it. A week's start is preferred."""
    found = [
        TimeColumns("week_ending" if edge[1] else "week_commencing", at)
        for at, label in enumerate(sheet.labels)
        if label
        and at not in used
        and label not in ("date_end", "time_end")
        and (edge := _WEEK_EDGE.match(squeezed(label)) or _WEEK_EDGE.match(squeezed(sheet.headers[at])))
        and is_on_calendar(sheet.columns[at])
    ]
    return min(found, key=lambda each: (each.start not in sheet.renamed, each.name), default=None)


def is_on_calendar(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells[:200] if not is_blank(cell)]
    dated = [
        c
        for c in filled
        if re.fullmatch(r"[12][0-9]{5,7}", c)
        or SERIAL.fullmatch(c)
        or (re.search("[0-9]{2}", c) and not readings(c))
    ]
    return 2 * len(dated) > len(filled)


def _gathered(
    sheet: Sheet, year: int | None, month: int | None, day: int | None, week: int | None, quarter: int | None
) -> TimeColumns | None:
    """One column from a year's and a month's (with or without a day's), a week's or a quarter's."""

    def numbers(column: int | None, pattern: str, most: int) -> list[str] | None:
        if column is None:
            return None
        found = {}
        for cell in set(sheet.columns[column]):
            match = re.fullmatch(rf"{pattern} ?([0-9]{{1,4}})(?:\.0)?", plain(cell))
            number = int(match[1]) if match else MONTH_NUMBER.get(plain(cell), 0) * (most == 12)
            if not match and (value := readings(cell)) and value.point and "e" in cell.lower():
                number = int(value.point) if value.point.is_integer() else 0
            found[cell] = f"{number:02}" if 1 <= number <= most else "" if is_blank(cell) else "?"
        cells = [found[cell] for cell in sheet.columns[column]]
        # A running count of weeks or days goes past the calendar's. A stray note is reported at its row.
        is_running = any(readings(cell) and text == "?" for cell, text in found.items())
        return None if is_running or 2 * cells.count("?") >= len(cells) or not any(cells) else cells

    years = numbers(year, "", 2999)
    if year is None or years is None or any(len(each) < 4 for each in years if each.isdigit()):
        return None
    months, days = numbers(month, "m?", 12), numbers(day, "", 31)
    weeks, quarters = numbers(week, "(?:w|week)?", 53), numbers(quarter, "q?", 4)
    if months and weeks and not all(map(_is_week_in_month, weeks, months)):
        weeks = None  # They are counted within each month.
    forms = (
        ("date", "{}-{}-{}", (month, day), (months, days)),
        ("year_week", "{}-{}", (week,), (weeks,)),
        ("month", "{}M{}", (month,), (months,)),
        ("quarter", "{}Q{}", (quarter,), (quarters,)),
    )
    if not (usable := [each for each in forms if all(each[3])]):
        return None
    name, form, parts, rest = usable[0]
    cells = zip(years, *filter(None, rest), strict=True)
    columns = (year, *(part for part in parts if part is not None))
    header = " and ".join(sheet.headers[column] for column in columns)
    texts = [form.format(*(part or "?" for part in row)) if any(row) else "" for row in cells]
    return TimeColumns(name, sheet.add_column(header, texts), None, columns)


def _is_week_in_month(week: str, month: str) -> bool:
    """Roughly, since a week may straddle two months or two years."""
    if not (week.isdigit() and month.isdigit()):
        return True
    return abs(((int(week) - 0.5) * 12 / 52 - (int(month) - 0.5) + 6) % 12 - 6) < 1


def times_across(sheet: Sheet, used: Collection[int | None], clock: Clock) -> dict[int, str]:
    """The columns whose headers are years, dates or periods, with each as a cell would have it."""
    texts = {}
    for index, header in enumerate(sheet.labels):
        text = plain(header)
        if index in used or not re.search(r"^x?[0-9]|[0-9]{4}", text):
            continue
        year = _YEAR_HEADER.fullmatch(text)
        texts[index] = year[1] if year else text.removeprefix("x") if re.match("x[0-9]+[.]", text) else header
    read = DateReader(texts.values(), near_year=near_year(clock) or 2000)

    def is_time(text: str) -> bool:
        try:
            return text[0].isdigit() or bool(read(text))
        except CellFault as fault:
            return fault.code == "E0412"

    return {index: text for index, text in texts.items() if is_time(text)}
