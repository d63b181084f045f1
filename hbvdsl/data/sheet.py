"""A table of text cells that knows where each came from, and gathers what is wrong with them."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from hbvdsl.data.cells import (
    CellFault,
    as_money,
    is_blank,
    key,
    leave_out,
    plain,
    readings,
    shown,
    squeezed,
    unguarded,
)
from hbvdsl.data.limits import check_size
from hbvdsl.diagnostics import Diagnostic, HbvError, Span, closest, error

T = TypeVar("T")

_MOST_FAULTS = 10
_PERCENT = re.compile(r"[ ,_]*[(\[]? ?(?:in )?% ?[)\]]?$| ?[(\[]per ?cent(?:age)?[)\]]$")
_ORDINARY = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?")
_ONE_WAY = "leave out thousands separators, or add a decimal place"
NO_VALUE = "the cell has no value"


class Row(NamedTuple):
    line: int
    cells: list[str]


@lru_cache(maxsize=4096)
def header_key(text: str) -> str:
    """A column's name. `Coverage (%)` is `coverage`, and `Age (years)` is `age`."""
    name = _PERCENT.sub("", plain(text[:200]))
    return key(re.sub(r"^(age.*?) ?\((?:years|yrs|y)\)$", r"\1", name))


class Sheet:
    """Rows count from 0 below the header, which is row -1. Messages give the file's own line numbers.

    `headers` are the file's own. `labels` are the same after the spec's `as` and `ignoring`, and `names` are
    their keys. `whole` keeps the rows that `where` left out, since they too show how a column is written.
    """

    def __init__(self, path: Path, header: Row, rows: list[Row], delimiter: str) -> None:
        self.path, self.delimiter = path, delimiter
        self.lines = [row.line for row in rows] + [header.line]
        self.faults: list[Diagnostic] = []
        width = len(header.cells) if delimiter else max(len(row.cells) for row in [header, *rows])
        self.headers = [unguarded(cell) for cell in header.cells] + [""] * (width - len(header.cells))
        self.names = [header_key(cell) for cell in self.headers]
        for index, row in enumerate(rows):
            if len(row.cells) != width:
                if any(row.cells[width:]):
                    message = f"this row has {len(row.cells)} cells, and the header has {width}"
                    self.fault("E0404", message, index, hint=f"quote any cell that holds a `{delimiter}`")
                row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
        self.check()
        self.columns: list[tuple[str, ...]] = list(zip(*(row.cells for row in rows), strict=True))
        self.size = len(rows)
        self.whole = list(self.columns)
        self.labels = list(self.headers)
        self.warnings: list[Diagnostic] = []
        self.renamed: set[int] = set()
        # Columns that the spec has spoken of, and so knows about.
        self.settled: set[int] = set()
        # For each column that `where` tests, its cells in the rows that the test left out.
        self.left_out: dict[int, set[str]] = {}
        # A hint can offer `where` only for a file that a `table` or an `observe` reads.
        self.takes_options = False
        self.aliases: dict[str, int] = {}
        # The line and column of each formula whose 0 may be only a placeholder.
        self.uncalculated: set[tuple[int, int]] = set()
        # For columns made from several, the header that each row's cell stood under.
        self._origins: dict[int, Sequence[str]] = {}

    def rename(self, column: int, label: str) -> None:
        """Any other column of that name makes way. With no label, the column is not read."""
        for other, name in enumerate(self.names):
            if other != column and name and squeezed(name) == squeezed(label) and other not in self.renamed:
                self.rename(other, "")
        self.labels[column], self.names[column] = label, key(label)
        (self.renamed if label else self.settled).add(column)

    def add_column(self, header: str, cells: Sequence[str]) -> int:
        """It has no name, so only its maker reads it."""
        self.headers.append(header)
        self.labels.append("")
        self.names.append("")
        self.columns.append(tuple(cells))
        self.whole.append(self.columns[-1])
        return len(self.columns) - 1

    def subset(self, rows: Sequence[int]) -> Sheet:
        """These rows, in this order. All else is shared with this sheet, which is not to be used again."""
        part = copy.copy(self)
        part.lines = [self.lines[row] for row in (*rows, -1)]
        part.columns = [tuple(map(column.__getitem__, rows)) for column in self.columns]
        part._origins = {column: [own[row] for row in rows] for column, own in self._origins.items()}
        part.size = len(rows)
        return part

    def melted(self, across: Mapping[int, str]) -> tuple[Sheet, int, int]:
        """A row for each cell of these columns. Also gives the new columns, of what `across` says and of values."""
        check_size(self.path, cells=self.size * len(across) * (len(self.columns) - len(across) + 2))
        values = [
            cell for row in zip(*(self.columns[column] for column in across), strict=True) for cell in row
        ]
        narrow = copy.copy(self)
        kept = {at: column for at, column in enumerate(self.columns) if at not in across}
        narrow.columns = list(kept.values())
        long = narrow.subset([row for row in range(self.size) for _ in across])
        repeated, blank = dict(zip(kept, long.columns, strict=True)), ("",) * long.size
        long.columns = [repeated.get(at, blank) for at in range(len(self.columns))]
        headers = [self.headers[column] for column in across] * self.size
        for column in across:
            long.headers[column] = long.labels[column] = long.names[column] = ""
        long.renamed -= set(across)
        places, numbers = long.add_column("", list(across.values()) * self.size), long.add_column("", values)
        long._origins |= {places: headers, numbers: headers}
        long.uncalculated = {(line, numbers if at in across else at) for line, at in self.uncalculated}
        return long, places, numbers

    def header_of(self, column: int) -> str:
        """What a spec can call the column, even one that was made from several."""
        return self.headers[column] or next((name for name, at in self.aliases.items() if at == column), "")

    def warn(self, code: str, message: str, row: int, hint: str = "") -> None:
        self.warnings.append(Diagnostic(code, message, self.span(row), hint))

    def warn_of_formulas(self, columns: Iterable[int | None]) -> None:
        lines, read = set(self.lines), set(columns)
        if found := [
            (line, column) for line, column in self.uncalculated if line in lines and column in read
        ]:
            message = (
                f"row {min(found)[0]} has a formula that seems never to have been calculated, and reads as 0"
            )
            hint = "open the workbook in a spreadsheet, recalculate every formula, and save it"
            self.warnings.append(Diagnostic("W0428", message, Span(str(self.path), min(found)[0]), hint))

    def span(self, row: int) -> Span:
        return Span(str(self.path), self.lines[row])

    def place(self, row: int, column: int | None) -> str:
        if column is None:
            return f"row {self.lines[row]}"
        header = self._origins[column][row] if column in self._origins else self.headers[column]
        return f"row {self.lines[row]}, column {shown(header) if header else column + 1}"

    def fault(self, code: str, message: str, row: int, column: int | None = None, hint: str = "") -> None:
        """Notes a fault and carries on, so that one run reports several."""
        found = Diagnostic(code, f"{self.place(row, column)}: {message}", self.span(row), hint)
        if found not in self.faults:
            self.faults.append(found)
        if len(self.faults) >= _MOST_FAULTS:
            self.check()

    def check(self) -> None:
        if self.faults:
            raise HbvError(*sorted(self.faults, key=lambda fault: fault.span.line if fault.span else 0))

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that any has."""
        for name in names:
            found = [i for i, own in enumerate(self.names) if own == key(name) and self.labels[i]]
            found = (
                found
                or [i for i, own in enumerate(self.names) if own and squeezed(own) == squeezed(name)][:1]
            )
            if len(found) > 1:
                exact = [i for i in found if self.headers[i] == name]
                if len(exact) != 1 or len({self.headers[i] for i in found}) < len(found):
                    message = f"columns {found[0] + 1} and {found[1] + 1} are both called `{name}`"
                    raise error("E0405", message, self.span(-1))
                return exact[0]
            if found:
                return found[0]
        return None

    def lookup(self, name: str) -> int | None:
        """The column that a spec means, by the file's header or by the name that the spec gave it."""
        for form in (str, plain, header_key, squeezed, lambda text: squeezed(text).replace("%", "")):
            found = [i for i, header in enumerate(self.headers) if header and form(header) == form(name)]
            if len(found) > 1:
                message = f"columns {found[0] + 1} and {found[1] + 1} are both called `{name}`"
                raise error("E0405", message, self.span(-1))
            if found:
                return found[0]
        return self.find(name)

    def named(self, name: str, span: Span | None) -> int:
        found = self.lookup(name)
        found = self.aliases.get(key(name)) if found is None else found
        if found is None:
            near = closest(name, filter(None, self.headers[:500]))
            raise self.missing(f"`{name}`", span, f"did you mean {shown(near)}?" if near else "")
        return found

    def missing(self, what: str, span: Span | None = None, advice: str = "") -> HbvError:
        headers = [header for header in self.headers if header]
        listed = ", ".join(map(shown, headers[:15])) + (", …" if len(headers) > 15 else "")
        needed = f", which {span} needs" if span and span.line else ""
        hint = f"{advice} The columns are {listed}" if advice else f"the columns are {listed}"
        return error("E0405", f"there is no column {what}{needed}", self.span(-1), hint)

    def texts(self, column: int | None) -> list[str]:
        return [""] * self.size if column is None else [unguarded(cell) for cell in self.columns[column]]

    def parse(self, column: int, read: Callable[[str], T]) -> list[T | None]:
        """Reads each different cell once. A faulty one is noted at its first row, and gives None."""
        cells = self.columns[column]
        known: dict[str, T | None] = {}
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = read(unguarded(cell))
            except CellFault as fault:
                known[cell] = None
                self.fault(fault.code, fault.message, cells.index(cell), column, fault.hint)
        return [known[cell] for cell in cells]

    def is_numeric(self, column: int) -> bool:
        """Whether most of its filled cells are numbers."""
        filled = [cell for cell in self.columns[column][:500] if not is_blank(cell)]
        filled = filled or [cell for cell in self.columns[column] if not is_blank(cell)][:500]
        return 2 * sum(bool(_ORDINARY.fullmatch(c) or readings(c)) for c in filled) >= max(1, len(filled))

    def holds_percentages(self, column: int) -> bool:
        return self.is_percent(column) or any("%" in cell for cell in self.columns[column])

    def has_lost_values(self, column: int) -> bool:
        """Whether a test of this column left out a row that had anything but 0 in it."""
        return any(not (found := readings(cell)) or found.point for cell in self.left_out.get(column, ()))

    def is_percent(self, column: int) -> bool:
        return bool(_PERCENT.search(plain(self.headers[column][:200])))

    def numbers(
        self, column: int, *, optional: bool = False, percent: bool = False
    ) -> Float[np.ndarray, " row"]:
        """The column's numbers, with NaN for blanks and faults."""
        cells = self.columns[column]
        percent = percent or self.is_percent(column)
        filled = set(cells) - {""} if optional else set(cells)
        if self._only_points and not percent and all(map(_ORDINARY.fullmatch, filled)):
            return np.array([float(cell or "nan") for cell in cells])
        marks = _decimal_marks(self.whole[column])
        currencies: list[str] = []

        def read(cell: str) -> float | None:
            if is_blank(cell):
                if optional:
                    return None
                raise CellFault("E0406", NO_VALUE)
            if not percent and (money := as_money(cell)):
                currencies.append(money[0])
                if money[0] != currencies[0]:
                    message = f"{shown(cell)} is in another currency than the rows above it"
                    raise CellFault("E0406", message, "convert the column to one currency")
                return self._amount(money[1], marks)
            if not readings(cell):
                is_note = self.takes_options and self.header_of(column) and not any(map(str.isdigit, cell))
                hint = f"if it marks a missing value, {leave_out(self.header_of(column), cell)}"
                raise CellFault("E0406", f"{shown(cell)} is not a number", hint if is_note else "")
            return self.number(cell + "%" if percent and "%" not in cell else cell, marks)

        return np.array(self.parse(column, read), dtype=float)

    def _amount(self, digits: str, marks: frozenset[str]) -> float:
        """Money seldom has three decimal places, so custom alone cannot make `€1.250` one and a quarter."""
        value, found = self.number(digits, marks), readings(digits)
        if found and found.point and found.comma and not marks:
            larger = max(found.point, found.comma, key=abs)
            if value != larger:
                raise CellFault("E0407", f"{shown(digits)} could be {value:g} or {larger:g}", _ONE_WAY)
        return value

    def numbers_where_possible(self, column: int) -> Float[np.ndarray, " row"]:
        """The column's numbers, with NaN for anything else."""
        marks, percent = _decimal_marks(self.columns[column]), self.is_percent(column)

        def read(cell: str) -> float | None:
            try:
                return self.number(cell + "%" if percent and "%" not in cell else cell, marks)
            except CellFault:
                return None

        return np.array(self.parse(column, read), dtype=float)

    def number(self, cell: str, marks: frozenset[str] = frozenset()) -> float:
        """A number such as 1,234 is read by the `marks` of its column, then of its file, then by custom."""
        if self._only_points and _ORDINARY.fullmatch(cell):
            return float(cell)
        found = readings(cell)
        if found is None:
            raise CellFault("E0406", f"{shown(cell)} is not a number")
        point, comma = found.point, found.comma
        if point is None or comma is None or point == comma:
            return point if point is not None else comma or 0.0
        marks = marks or self._marks
        if not marks and (self.delimiter == "," or ("," in cell) == (self.delimiter == ";")):
            marks = frozenset("," if self.delimiter == ";" else ".")
            if not self.delimiter and not any(each.code == "W0440" for each in self.warnings):
                message = f"the text {shown(cell)} is read as {point:g}, but could be {comma:g}"
                hint = "store it in the workbook as a number, not as text"
                self.warnings.append(Diagnostic("W0440", message, Span(str(self.path)), hint))
        if len(marks) != 1:
            message = f"{shown(cell)} could be {point:g} or {comma:g}"
            raise CellFault("E0407", message, _ONE_WAY)
        return point if "." in marks else comma

    @cached_property
    def _only_points(self) -> bool:
        return self.delimiter == "," and not any("," in "".join(column) for column in self.whole)

    @cached_property
    def _marks(self) -> frozenset[str]:
        return _decimal_marks(cell for column in self.whole for cell in column[:5000])


def _decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks of those numbers that can be read in one way only."""
    marks = set()
    for cell in set(cells):
        if "." not in cell and "," not in cell:
            continue
        if found := readings(cell) or ((money := as_money(cell)) and readings(money[1])):
            marks |= {"."} if found.comma is None else {","} if found.point is None else set()
    return frozenset(marks)
