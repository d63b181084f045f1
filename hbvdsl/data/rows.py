"""What an `observe` asks of a file, and the rows of data that it gets."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from hbvdsl.data.source import AS_IT_IS, Source
from hbvdsl.diagnostics import Diagnostic, Span
from hbvdsl.ir.windows import Strata


class Measured(NamedTuple):
    """A column of observed values, or in a line list of times. They may be `out_of` another column's."""

    column: str
    outcome: str | None = None
    out_of: str | None = None


@dataclass(frozen=True)
class Request:
    """A column may be named after one of the `outcomes`. `needed` has the names that the likelihoods read.

    For a line list, `cases_by` has the axes that its cases are counted by.
    """

    source: Source = AS_IT_IS
    columns: tuple[Measured, ...] = ()
    outcomes: tuple[str, ...] = ()
    needed: frozenset[str] = frozenset()
    each: str | None = None
    cumulative: bool = False
    cases_by: tuple[str, ...] | None = None
    open_ended: frozenset[str] = frozenset()


class Timing(NamedTuple):
    """`time` and `end` are the row's own. A count is over `period` instead, if there is one.

    `written` is the date or number by which `where` knows the row. An event at `time` is included if `closed`.
    """

    time: float | None = None
    end: float | None = None
    period: tuple[float, float] | None = None
    written: datetime | float | None = None
    closed: bool = True


@dataclass(frozen=True)
class DataRow:
    """`cells` has the row's other filled numeric columns. `strata` leaves out axes that are read whole.

    The value `is_sum` of several rows' or not, and `is_percentage` if its header says so, yet it is undivided.
    """

    id: str
    outcome: str | None
    cohort: str | None
    timing: Timing
    strata: Strata
    value: float
    weight: float
    interval: tuple[float, float] | None
    cells: dict[str, float]
    source: str
    span: Span
    is_sum: bool = False
    is_percentage: bool = False


class Observed(NamedTuple):
    """`blanks` counts the observations that were skipped. `time_header` is what `where` calls the times.

    `has_a_column_for_each` if the outcomes are those of the columns, and not of the rows.
    Each of `if_counts` is a warning that holds unless its row's outcome is a ratio.
    """

    rows: list[DataRow]
    blanks: int
    warnings: list[Diagnostic]
    time_header: str
    has_a_column_for_each: bool
    if_counts: tuple[tuple[DataRow, Diagnostic], ...] = ()
