"""A table of text cells that knows where each came from, and gathers what is wrong with them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from hbvdsl.data.cells import CellFault, is_blank, key, plain, readings, shown, unguarded
from hbvdsl.diagnostics import Diagnostic, HbvError, Span, error

T = TypeVar("T")

_MOST_FAULTS = 10
_PERCENT = re.compile(r"[ ,_]*[(\[]? ?(?:in )?% ?[)\]]?$| ?[(\[]per ?cent(?:age)?[)\]]$")
_ORDINARY = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?")
_NO_VALUE = "the cell has no value"


class Row(NamedTuple):
    line: int
    cells: list[str]


@lru_cache(maxsize=4096)
def header_key(text: str) -> str:
    """A column's name. `Coverage (%)` is `coverage`, and `Age (years)` is `age`."""
    name = _PERCENT.sub("", plain(text[:200]))
    return key(re.sub(r"^(age.*?) ?\((?:years|yrs|y)\)$", r"\1", name))


class Sheet:
    """Rows count from 0 below the header, which is row -1. Messages give the file's own line numbers."""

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

    def span(self, row: int) -> Span:
        return Span(str(self.path), self.lines[row])

    def fault(self, code: str, message: str, row: int, column: int | None = None, hint: str = "") -> None:
        """Notes a fault and carries on, so that one run reports several."""
        place = f"row {self.lines[row]}"
        if column is not None:
            place += f", column {shown(self.headers[column]) if self.headers[column] else column + 1}"
        found = Diagnostic(code, f"{place}: {message}", self.span(row), hint)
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
            found = [i for i, own in enumerate(self.names) if own == key(name) and self.headers[i]]
            if len(found) > 1:
                exact = [i for i in found if self.headers[i] == name]
                if len(exact) != 1 or len({self.headers[i] for i in found}) < len(found):
                    message = f"columns {found[0] + 1} and {found[1] + 1} are both called `{name}`"
                    raise error("E0405", message, self.span(-1))
                return exact[0]
            if found:
                return found[0]
        return None

    def missing(self, what: str, span: Span | None = None) -> HbvError:
        listed = ", ".join(shown(header) for header in self.headers[:15] if header)
        needed = f", which {span} needs" if span and span.line else ""
        return error(
            "E0405", f"there is no column {what}{needed}", self.span(-1), f"the columns are {listed}"
        )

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

    def is_percent(self, column: int) -> bool:
        return bool(_PERCENT.search(plain(self.headers[column][:200])))

    def numbers(self, column: int, *, optional: bool = False) -> Float[np.ndarray, " row"]:
        """The column's numbers, with NaN for blanks and faults."""
        cells = self.columns[column]
        percent = self.is_percent(column)
        filled = set(cells) - {""} if optional else set(cells)
        if self._only_points and not percent and all(map(_ORDINARY.fullmatch, filled)):
            return np.array([float(cell or "nan") for cell in cells])
        marks = _decimal_marks(cells)

        def read(cell: str) -> float | None:
            if is_blank(cell):
                if optional:
                    return None
                raise CellFault("E0406", _NO_VALUE, "write 0 if that is meant")
            return self.number(cell + "%" if percent and "%" not in cell else cell, marks)

        return np.array(self.parse(column, read), dtype=float)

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
        if len(marks) != 1:
            message = f"{shown(cell)} could be {point:g} or {comma:g}"
            raise CellFault("E0407", message, "leave out thousands separators, or add a decimal place")
        return point if "." in marks else comma

    @cached_property
    def _only_points(self) -> bool:
        return self.delimiter == "," and not any("," in "".join(column) for column in self.columns)

    @cached_property
    def _marks(self) -> frozenset[str]:
        return _decimal_marks(cell for column in self.columns for cell in column[:5000])


def _decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks of those numbers that can be read in one way only."""
    marks = set()
    for cell in set(cells):
        if ("." in cell or "," in cell) and (found := readings(cell)):
            marks |= {"."} if found.comma is None else {","} if found.point is None else set()
    return frozenset(marks)
