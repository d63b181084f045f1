"""Dates, which stand wherever a time may."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Iterator

from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.program import Clock
from hbvdsl.syntax.tree import Node, Word

DATE = re.compile(r"([0-9]{4})-([0-9]{1,2})-([0-9]{1,2})")
# Calendar months start up to this many days from the boundaries of months of equal length.
_DRIFT_OF_MONTHS = 3.5


def date_of(text: str, span: Span | None) -> datetime.date:
    try:
        parts = DATE.fullmatch(text)
        return datetime.date(*map(int, parts.groups())) if parts else datetime.date.fromisoformat(text)
    except ValueError:
        raise error("E0208", f"`{text}` is not a date", span, "write it as 2020-03-31") from None


def decimal_year(date: datetime.date) -> float:
    first, last = datetime.date(date.year, 1, 1), datetime.date(date.year, 12, 31)
    return date.year + (date - first).days / ((last - first).days + 1)


def time_of(text: str, clock: Clock, cycle: float | None, span: Span | None = None) -> float:
    """With cycles of a month or more, the first of a month is the boundary that it lies beside."""
    date, days = date_of(text, span), DAYS_IN[clock.unit or "year"]
    if clock.start_date:
        time = clock.start + (date - clock.start_date).days / days
    elif clock.unit in (None, "year") and clock.start >= 1000:
        time = decimal_year(date)
    else:
        hint = f'end the `time` line with the date of its first time, as in `starting "{date.year}-01-01"`'
        raise error("E0207", f"`{text}` is a date, but the model's time is not on the calendar", span, hint)
    if cycle and cycle * days > 30:
        boundary = clock.start + cycle * round((time - clock.start) / cycle)
        return boundary if abs(time - boundary) * days < _DRIFT_OF_MONTHS else time
    return time


def subtractions(statements: Iterable[Node], time: Node | None) -> Iterator[tuple[Word, Diagnostic | None]]:
    """What has the form of a date but is arithmetic, as in `init S = 1000-10-5`, with any warning."""
    has_calendar = time is not None and _is_on_calendar(time)
    for statement in statements:
        for word in (each.parts[0] for each in statement.descendants() if each.kind == "date"):
            year = int(word.text[:4])
            if "-0" in word.text or statement is time:
                continue
            if statement.kind == "init" and all(
                each.kind != "comparison" for each in statement.descendants()
            ):
                yield word, None
            elif not has_calendar or year < 1300:
                message = (
                    f"`{word.text}` is a subtraction here, since the model's time is not on the calendar"
                )
                hint = "for a date, end the `time` line with `starting` and a date. To subtract, add spaces"
                yield word, Diagnostic("W0523", message, word.span, hint) if 1600 <= year < 2200 else None


def _is_on_calendar(time: Node) -> bool:
    start, end, starting = time.parts
    if starting or any(each.kind == "date" for each in time.descendants()):
        return True
    in_years = end.kind != "duration" or end.parts[1].text.startswith("year")
    return in_years and (start.kind != "number" or float(start.name) >= 1000)
