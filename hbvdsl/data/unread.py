"""Finds columns that are not read, but that say whom or when a row is about."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import Literal

from hbvdsl.data.cells import (
    CellFault,
    is_blank,
    key,
    plain,
    quoted,
    readings,
    shown,
    spelt,
    words_of,
)
from hbvdsl.data.dates import MONTH_NUMBER, DateReader
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import EVERYONE, SEXES, parse_range
from hbvdsl.data.time_columns import UNITS
from hbvdsl.data.times import Times
from hbvdsl.ir.axes import Axis

Topic = Literal["ages", "sexes", "times"]

_SAMPLE = 100
_TIME_WORDS = frozenset({"year", "yr", "date", "time", "week", "month", "quarter", "day", "period", "season"})
_SUMMARIES = frozenset(
    {"mean", "median", "average", "avg", "ratio", "share", "rate", "older", "span", "adjusted"}
)
_SEX_WORDS = frozenset().union(*SEXES)


def unread_columns(sheet: Sheet, used: Collection[int | None]) -> list[int]:
    """Those that the spec does not say it is `ignoring`."""
    return [column for column, label in enumerate(sheet.labels) if label and column not in used]


def _filled(sheet: Sheet, column: int) -> list[str]:
    cells = (cell for cell in dict.fromkeys(sheet.columns[column]) if not is_blank(cell))
    return [cell for cell, _ in zip(cells, range(_SAMPLE), strict=False) if key(cell) not in EVERYONE]


def _is_range(cell: str) -> bool:
    try:
        found = parse_range(cell)
    except CellFault:
        return False
    return found.kind != "single" and 0 <= found.low <= 120


def _is_date(cell: str, read: DateReader) -> bool:
    try:
        return plain(cell) in MONTH_NUMBER or (not readings(cell) and bool(read(cell)))
    except CellFault as fault:
        return fault.code == "E0412"


def topic_of(sheet: Sheet, column: int) -> Topic | None:
    """What the column seems to be about, by its header or by most of its cells."""
    words, cells = words_of(sheet.headers[column]), _filled(sheet, column)
    if not cells or words & _SUMMARIES:
        return None
    if words & {"sex", "gender", "sexe", "sexo"} or all(key(cell) in _SEX_WORDS for cell in cells):
        return "sexes"
    has_number = any(map(str.isdigit, sheet.headers[column]))  # `Age 0-4` heads values.
    if not has_number and any(
        re.fullmatch("(age|âge|edad)(s|g.*|band|cat.*|class)?", word) for word in words
    ):
        return "ages"
    if 2 * sum(map(_is_range, cells)) > len(cells):
        return "ages"
    read = DateReader(cells, near_year=2000)
    are_years = all(re.fullmatch("(1[89]|2[01])[0-9]{2}", cell) for cell in cells)
    is_named = bool(words & _TIME_WORDS) and (len(words) == 1 or are_years or bool(words & {"end", "start"}))
    return "times" if is_named or 2 * sum(_is_date(cell, read) for cell in cells) > len(cells) else None


def _topic_of_axis(axis: Axis) -> Topic | None:
    if axis.edges:
        return "ages" if (axis.parent or axis).unit or "age" in words_of(axis.base_name) else None
    if key(axis.base_name) in ("sex", "gender") or all(key(label) in _SEX_WORDS for label in axis.labels):
        return "sexes"
    return "ages" if "age" in words_of(axis.base_name) else None


def warn_of_topics(
    sheet: Sheet,
    unread: Sequence[int],
    *,
    read: Collection[Axis],
    absent: Collection[Axis],
    times: Times | None,
    summed: bool,
    is_table: bool,
) -> set[int]:
    """Gives the columns warned of. A second column of what is `read` already, such as a code, is harmless."""
    warned: dict[Topic, int] = {}
    for column in unread:
        topic, varies = topic_of(sheet, column), len(set(sheet.columns[column])) > 1
        if topic is None or topic in warned or topic in map(_topic_of_axis, read):
            continue
        axis = next((axis for axis in absent if _topic_of_axis(axis) == topic), None)
        if topic == "times":
            matters = varies and _adds_to_times(sheet, column, times, is_table)
        elif summed and varies:
            matters = False
        else:
            matters = varies or not (column in sheet.settled and axis is None)
        if matters:
            warned[topic] = column
            header = spelt(sheet.headers[column])
            role = _as_a_time(sheet, column, times, is_table) if topic == "times" else axis and axis.base_name
            hint = f"read it with `column {header} as {role}`" if role else "choose rows with `where`"
            message = f"the column {shown(sheet.headers[column])} looks like {topic}, but is not read"
            sheet.warn("W0426", message, -1, f"{hint}, or say `ignoring {header}`")
    return set(warned.values())


def _as_a_time(sheet: Sheet, column: int, times: Times | None, is_table: bool) -> str | None:
    """The name under which the column would be read rightly, if that is clear."""
    words = words_of(sheet.headers[column])
    if times is None and is_table:
        return None
    if times and _is_an_end(sheet, column):
        return "week_ending" if "week" in words else f"{times.columns.name}_end"
    if not sheet.is_numeric(column):
        return "date"
    return None if times else min(words & {"year", *UNITS}, default=None)


def _is_an_end(sheet: Sheet, column: int) -> bool:
    return bool(words_of(sheet.headers[column]) & {"end", "ending", "until", "stop", "to", "finish"})


def _adds_to_times(sheet: Sheet, column: int, times: Times | None, is_table: bool) -> bool:
    if times is None:
        return True
    own = sheet.columns[times.columns.start]
    if _is_an_end(sheet, column):
        is_as_fine = len(set(sheet.columns[column])) >= len(set(own))  # A day's week is not its end.
        return times.columns.end is None and "week" not in times.columns.name and not is_table and is_as_fine
    if times.columns.name == "year" and times.are_whole_years:
        # The year of a paper's publication is no finer than that of its survey.
        return not all(re.fullmatch("[12][0-9]{3}", cell) for cell in _filled(sheet, column))
    if sheet.names[column] == "year" and all(cell.isdigit() and len(cell) < 4 for cell in own):
        ordered = [
            int(number) for _, number in sorted(zip(sheet.columns[column], map(int, own), strict=True))
        ]
        return ordered != sorted(ordered)  # The count of weeks or days starts again each year.
    return False


def ties(keys: Sequence[Hashable]) -> list[list[int]]:
    """The sets of rows that have the same key."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for row, each in enumerate(keys):
        groups[each].append(row)
    return [rows for rows in groups.values() if len(rows) > 1]


def telling_apart(sheet: Sheet, unread: Sequence[int], tied: Sequence[Sequence[int]]) -> int | None:
    """The column that best separates tied rows. One of numbers must repeat itself, as a code does."""

    def separated(column: int) -> int:
        return sum(len({sheet.columns[column][row] for row in rows}) - 1 for rows in tied)

    def could_be(column: int) -> bool:
        is_code = 2 * len(set(sheet.columns[column])) <= sheet.size or topic_of(sheet, column) is not None
        is_code = is_code or bool(words_of(sheet.headers[column]) & {"id", "code", "fips"})
        return separated(column) > 0 and (is_code or not sheet.is_numeric(column))

    return max(
        filter(could_be, unread), key=lambda at: (not sheet.is_numeric(at), separated(at)), default=None
    )


def ways_to_choose(sheet: Sheet, column: int, row: int) -> str:
    header = spelt(sheet.headers[column])
    cells = sheet.texts(column)
    return f"choose rows, as in `where {header} == {quoted(cells[row])}`, or add up counts with `summed`"
