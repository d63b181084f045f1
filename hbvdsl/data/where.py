"""`where`: the tests that choose a file's rows."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

from hbvdsl.data.cells import CellFault, is_blank, leave_out, plain, quoted, readings, shown, spelt, unguarded
from hbvdsl.data.dates import DateReader
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import parse_range
from hbvdsl.diagnostics import Diagnostic, Span, error, suggest

_SIGNS: dict[str, Callable[[Any, Any], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_CALENDAR = re.compile(r"[12][0-9]{3}-(?:[0-9]{1,2}-[0-9]{1,2})")


@dataclass(frozen=True)
class Comparison:
    column: str
    sign: str
    value: str | float
    span: Span

    @property
    def is_of_text(self) -> bool:
        return (
            self.sign in ("==", "!=") and isinstance(self.value, str) and not _CALENDAR.fullmatch(self.value)
        )

    def holds_for_text(self, cell: str) -> bool:
        same = plain(unguarded(cell)) == plain(str(self.value)) if self.value else is_blank(cell)
        return same == (self.sign == "==")


@dataclass(frozen=True)
class Joined:
    word: Literal["and", "or", "not"]
    parts: tuple[Test, ...]


Test = Comparison | Joined


def comparisons(tests: Iterable[Test]) -> list[Comparison]:
    return [
        each
        for test in tests
        for each in ([test] if isinstance(test, Comparison) else comparisons(test.parts))
    ]


def chosen(sheet: Sheet, tests: Iterable[Test], dates: Callable[[int], DateReader]) -> Sheet:
    """The rows that pass every test. `dates` gives a column's reader."""

    # Names come first, so that a note or a total in another row is never taken for a number.
    def turn(test: Test) -> tuple[bool, bool]:
        parts = comparisons([test])
        return not all(each.is_of_text for each in parts), any(each.sign != "==" for each in parts)

    for test in sorted(tests, key=turn):
        passes = passing(sheet, test, dates)
        rows = [row for row, holds in enumerate(passes) if holds]
        sheet.check()
        absent = [(each, hint) for each in comparisons([test]) if (hint := _if_absent(sheet, each))]
        if not rows:
            first, hint = absent[0] if absent else (comparisons([test])[0], "")
            message = f"no row of `{sheet.path.name}` is left after the test of `{first.column}`"
            garbled = [each for each in sheet.warnings if each.code == "W0429"]
            hint = f"{garbled[0].message}: {garbled[0].hint}" if garbled and absent else hint
            raise error("E0421", message, first.span, hint)
        for each, hint in absent:
            message = f"no row of `{sheet.path.name}` has {shown(str(each.value))} in `{each.column}`"
            sheet.warnings.append(Diagnostic("W0423", message, each.span, hint))
        for each in comparisons([test]):
            _warn_of_twins(sheet, each, comparisons([test]))
            column = sheet.named(each.column, each.span)
            failed = (cell for cell, holds in zip(sheet.columns[column], passes, strict=True) if not holds)
            sheet.left_out.setdefault(column, set()).update(failed)
        sheet = sheet.subset(rows)
    return sheet


def _warn_of_twins(sheet: Sheet, test: Comparison, others: list[Comparison]) -> None:
    """`Hep B3` beside `HepB3` is probably the same thing, typed another way."""

    def bare(text: object) -> str:
        return re.sub(r"[ ._]", "", plain(str(text)))

    if test.is_of_text and re.search(r"[^\W\d]", str(test.value)):
        listed = {plain(str(each.value)) for each in others}
        cells = dict.fromkeys(sheet.columns[sheet.named(test.column, test.span)])
        if twin := next((c for c in cells if bare(c) == bare(test.value) and plain(c) not in listed), None):
            message = (
                f"`{test.column}` also has {shown(twin)}, which is not taken for {shown(str(test.value))}"
            )
            both = f"{spelt(test.column)} in ({quoted(str(test.value))}, {quoted(twin)})"
            hint = f"if they are the same, test `{'not ' * (test.sign == '!=')}{both}` instead"
            sheet.warnings.append(Diagnostic("W0423", message, test.span, hint))


def _if_absent(sheet: Sheet, test: Comparison) -> str:
    """A hint if the text is nowhere in its column, as when it is misspelt."""
    if not (test.is_of_text and test.value):
        return ""
    column = sheet.named(test.column, test.span)
    if plain(str(test.value)) in {plain(unguarded(cell)) for cell in set(sheet.whole[column])}:
        return ""
    labels = [shown(cell).strip("`") for cell in dict.fromkeys(sheet.columns[column]) if cell]
    return suggest(str(test.value), labels[:2000]) or "the column is empty"


def passing(sheet: Sheet, test: Test, dates: Callable[[int], DateReader]) -> list[bool]:
    if isinstance(test, Joined):
        rows = zip(*(passing(sheet, part, dates) for part in test.parts), strict=True)
        return [all(row) if test.word == "and" else any(row) == (test.word == "or") for row in rows]
    column = sheet.named(test.column, test.span)
    sheet.settled.add(column)
    if test.is_of_text:
        return list(map(bool, sheet.parse(column, test.holds_for_text)))
    limit, measure = _scale(sheet, test, dates(column))

    def holds(cell: str) -> bool:
        try:
            return test.sign == "!=" if is_blank(cell) else _SIGNS[test.sign](measure(cell), limit)
        except CellFault as fault:
            if test.sign in ("==", "!=") and isinstance(limit, float):
                return test.sign == "!="
            hint = fault.hint if fault.code == "E0412" else leave_out(test.column, cell)
            raise CellFault(fault.code, f"{fault.message}, so `where` cannot compare it", hint) from None

    return list(map(bool, sheet.parse(column, holds)))


def _scale(sheet: Sheet, test: Comparison, read_date: DateReader) -> tuple[Any, Callable[[str], Any]]:
    """The test's value, and what puts a cell on the same scale. A range or a period counts by its start."""

    def day(cell: str) -> Any:
        return date(int(cell), 1, 1) if re.fullmatch("[12][0-9]{3}", cell) else read_date(cell).stamp.date()

    def number(cell: str) -> float:
        is_year = test.column.lower() == "year"
        if readings(cell) and not (is_year and re.fullmatch("[12][0-9]{5,7}|[345][0-9]{4}", cell)):
            return sheet.number(cell)
        if is_year:
            return float(cell[:4]) if re.match("[12][0-9]{3}", cell) else read_date(cell).stamp.year
        try:
            return parse_range(cell).low
        except CellFault:
            raise CellFault("E0406", f"{shown(cell)} is not a number") from None

    if isinstance(test.value, float):
        return test.value, number
    if found := readings(test.value):
        return found.point or 0.0, number
    try:
        return day(test.value), day
    except CellFault:
        message = f"`{test.sign}` needs a number or a date, and {shown(test.value)} is neither"
        raise error("E0421", message, test.span, "write a date as 2020-03-25") from None
