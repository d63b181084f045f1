"""What a spec says about a file: which rows and columns to read, and what they are."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from hbvdsl.data import where
from hbvdsl.data.cells import key
from hbvdsl.data.dates import DateReader, Numbering
from hbvdsl.data.files import read_sheet
from hbvdsl.data.sheet import Sheet
from hbvdsl.diagnostics import Span, error

# Every file that has times can be chosen from by these, whatever its own columns are.
TIME_WORDS = ("date", "year")


@dataclass(frozen=True)
class Source:
    """`roles` pairs a column with the name that it is read under. `season_start` is a month's number."""

    roles: tuple[tuple[str, str], ...] = ()
    tests: tuple[where.Test, ...] = ()
    ignored: tuple[str, ...] = ()
    percent: bool = False
    numbering: Numbering | None = None
    season_start: int | None = None
    # Which of "day" and "month" comes first in a date such as 05/03/2020.
    first: str | None = None
    summed: bool = False
    worksheet: str | None = None
    encoding: str | None = None


AS_IT_IS = Source()


def open_source(path: Path, source: Source, expected: Collection[str], span: Span) -> Sheet:
    """The file with its columns renamed, and its rows chosen by every test that does not wait for its times."""
    tests = where.comparisons(source.tests)
    stated = [*(column for column, _ in source.roles), *source.ignored, *(test.column for test in tests)]
    sieve = {
        test.column: test.holds_for_text
        for test in source.tests
        if isinstance(test, where.Comparison) and test.is_of_text
    }
    sheet = read_sheet(path, [*expected, *stated], span, sieve, source.worksheet, source.encoding)
    sheet.takes_options = True
    roles = [(sheet.named(column, span), role) for column, role in source.roles]
    for column in [sheet.named(name, span) for name in source.ignored]:
        sheet.rename(column, "")
    if len({key(role) for _, role in roles}) < len(roles):
        raise error("E0405", "two columns are read under one name", span, "give each an `observe` of its own")
    for column, role in roles:
        sheet.rename(column, role)
    return where.chosen(
        sheet, [test for test in source.tests if not waits(sheet, test)], date_readers(sheet, source)
    )


def date_readers(sheet: Sheet, source: Source, near_year: int | None = None) -> Callable[..., DateReader]:
    """Makes a reader for some of the sheet's columns, with all that the spec says about dates."""

    def reader(
        *columns: int | None, of_weeks: bool = False, numbering: Numbering | None = None
    ) -> DateReader:
        return DateReader(
            [cell for column in columns if column is not None for cell in sheet.whole[column]],
            near_year=near_year,
            of_weeks=of_weeks,
            numbering=source.numbering or numbering,
            season_start=source.season_start,
            first=source.first,
        )

    return reader


def waits(sheet: Sheet, test: where.Test) -> bool:
    """Anything but a test of the file's own text waits until the times are in one column, and understood."""
    return any(
        not each.is_of_text or (key(each.column) in TIME_WORDS and sheet.lookup(each.column) is None)
        for each in where.comparisons([test])
    )
