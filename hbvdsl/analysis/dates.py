"""Dates, which stand wherever a time may."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Iterator

from hbvdsl.data.dates import months_after
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.program import Clock
from hbvdsl.syntax.tree import Node, Word

DATE = re.compile(r"([0-9]{4})-([0-9]{1,2})-([0-9]{1,2})")
_YEAR, _PART = r"(?:19|20|21)[0-9]{2}", r"[0-3]?[0-9]"
_OTHER_FORMS = re.compile(
    rf"(?:{_YEAR}/{_PART}/{_PART}|{_PART}([-/]){_PART}\1{_YEAR}|{_YEAR}-0[1-9])(?![\w.-])"
)
# Calendar months start up to this many days from the boundaries of months of equal length.
DRIFT_OF_MONTHS = 3.5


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
        return boundary if abs(time - boundary) * days < DRIFT_OF_MONTHS else time
    return time


def date_at(time: float, clock: Clock) -> datetime.date:
    """The inverse of `time_of`, to the nearest day."""
    if clock.start_date:
        return clock.start_date + datetime.timedelta(
            round((time - clock.start) * DAYS_IN[clock.unit or "year"])
        )
    first = datetime.date(int(time), 1, 1)
    return first + datetime.timedelta(round(time % 1 * (first.replace(first.year + 1) - first).days))


def monthly(first: float, months: int, clock: Clock, cycle: float | None) -> Iterator[float]:
    """The times of the same day in every so many calendar months."""
    start = datetime.datetime.combine(date_at(first, clock), datetime.time())
    for count in range(0, 12 * (datetime.MAXYEAR - start.year), months):
        yield time_of(f"{months_after(start, count):%Y-%m-%d}", clock, cycle)


def subtractions(statements: Iterable[Node], time: Node | None) -> Iterator[tuple[Word, Diagnostic | None]]:
    """What has the form of a date but is arithmetic, as in `init S = 1000-10-5`, with any warning."""
    first = _first_year(time) if time else None
    for statement in statements:
        # A starting value is a number of people, unless a date is put to use in it.
        uses = ("comparison", "pin", "call")
        body = statement.parts[1].descendants() if statement.kind == "init" else ()
        is_a_count = bool(body) and all(each.kind not in uses for each in body)
        for word in (each.parts[0] for each in statement.descendants() if each.kind == "date"):
            year = int(word.text[:4])
            if "-0" in word.text or statement is time:
                continue
            if is_a_count or (first and not first - 200 < year < first + 400):
                yield word, None
            elif first is None:
                message = (
                    f"`{word.text}` is a subtraction here, since the model's time is not on the calendar"
                )
                hint = "for a date, end the `time` line with `starting` and a date. To subtract, add spaces"
                yield word, Diagnostic("W0523", message, word.span, hint) if 1600 <= year < 2200 else None


def miswritten(statements: Iterable[Node], time: Node | None) -> Iterator[Diagnostic]:
    """Dates in other forms, such as `23/03/2020`, which are arithmetic."""
    has_calendar = time is not None and _first_year(time) is not None
    for span in (each.span for node in statements for each in node.descendants() if each.kind == "number"):
        found = _OTHER_FORMS.match(span.source_line, span.column - 1)
        if found and (has_calendar or re.search(r"\b0", found[0])):
            hint = "write a date as 2020-03-23, or arithmetic with spaces"
            yield Diagnostic("W0523", f"`{found[0]}` is read as arithmetic, and not as a date", span, hint)


def _first_year(time: Node) -> float | None:
    """None if the `time` line is not on the calendar, and 0 if it may be but does not show its year."""
    start, end, starting = time.parts
    for text in (starting.text if starting else "", start.name if start.kind == "date" else ""):
        if text:
            return int(text[:4]) if DATE.fullmatch(text) else 0
    if end.kind == "duration" and not end.parts[1].text.startswith("year"):
        return None
    number = start.parts[0] if start.kind == "duration" else start
    if number.kind != "number":
        return 0
    return float(number.name) if float(number.name) >= 1000 else None
