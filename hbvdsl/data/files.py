"""Opens a CSV, TSV or xlsx file, and finds its header."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from hbvdsl.data.cells import key, readings, shown
from hbvdsl.data.limits import MAX_BYTES, check_size
from hbvdsl.data.sheet import Row, Sheet, header_key
from hbvdsl.data.text import decode, read_bytes
from hbvdsl.data.workbook import read_workbook
from hbvdsl.diagnostics import Span, closest, error

SUFFIXES = (".csv", ".tsv", ".xlsx")
_HEADER_WITHIN = 50
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def locate(path: Path, span: Span | None) -> Path:
    """`path`, or else the one table beside it that differs only in its ending or its case."""
    try:
        if path.exists():
            return path
        beside = sorted(path.parent.iterdir())
    except (OSError, ValueError):
        beside = []
    twins = [p for p in beside if p.stem.lower() == path.stem.lower() and p.suffix.lower() in SUFFIXES]
    if len(twins) == 1:
        return twins[0]
    if twins:
        names = " and ".join(f"`{twin.name}`" for twin in twins)
        raise error("E0401", f"there is no file `{path}`, and both {names} could stand for it", span)
    near = closest(path.name, [p.name for p in beside if p.suffix.lower() in SUFFIXES])
    raise error("E0401", f"there is no file `{path}`", span, f"did you mean `{near}`?" if near else "")


def read_sheet(path: Path, expected: Collection[str], span: Span | None = None) -> Sheet:
    """The table in a file. Its header is the row that has the most `expected` column names."""
    path = locate(path, span)
    content = read_bytes(path, limit=MAX_BYTES, span=span)
    names = {key(name) for name in expected}
    if content.startswith(_OLD_EXCEL):
        message = "this is an old (xls) or password-protected workbook"
        raise error("E0403", message, Span(str(path)), "save it again as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        delimiter, rows = "", _best_worksheet(content, path, names)
    else:
        delimiter, rows = _delimited(decode(content, path), path, names)
    if not rows:
        raise error("E0404", "the file is empty", Span(str(path)))
    at = _find_header(rows, names)[1]
    header = rows[at]
    for title in rows[:at]:
        if _filled(title) >= _filled(header) and any(map(readings, title.cells)) and _filled(title) > 2:
            message = f"this row looks like data, but lies above the header in row {header.line}"
            raise error("E0404", message, Span(str(path), title.line))
    if at + 1 == len(rows):
        raise error("E0404", "there are no rows below the header", Span(str(path), header.line))
    width = max(len(row.cells) for row in rows)
    check_size(path, columns=width, cells=width * len(rows))
    return Sheet(path, header, rows[at + 1 :], delimiter)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _find_header(rows: list[Row], names: set[str]) -> tuple[int, int]:
    """How many of `names` the header has, and its position."""
    top = rows[:_HEADER_WITHIN]
    words = [[cell for cell in row.cells[:200] if not cell[:1].isdigit()] for row in top]
    hits = [len(names.intersection(map(header_key, cells))) for cells in words]
    widths = [max(i for i, cell in enumerate(row.cells) if cell) for row in top]
    usual = sorted(widths)[len(widths) // 2]
    best = max(range(len(top)), key=lambda i: (hits[i], widths[i] >= usual, -i))
    return hits[best], best


def _delimited(text: str, path: Path, names: set[str]) -> tuple[str, list[Row]]:
    check_size(path, rows=text.count("\n") - 1)
    if stated := re.match(r'"?sep=([,;\t|])"?\n', text, re.IGNORECASE):
        delimiter, text = stated[1], text[stated.end() - 1 :]
    else:
        head = text[:200_000]
        marks = [mark for mark in ",;\t|" if mark in head] or [","]
        delimiter = max(marks, key=lambda mark: _fit(head, mark, path, names)) if marks[1:] else marks[0]
    widest = max(line.count(delimiter) for line in text[:200_000].split("\n"))
    check_size(path, columns=widest + 1, cells=text.count(delimiter))
    return delimiter, list(_split(text, delimiter, path, strict=True))


def _fit(head: str, delimiter: str, path: Path, names: set[str]) -> tuple[int, int]:
    rows = list(islice(_split(head, delimiter, path, strict=False), _HEADER_WITHIN))
    if not rows:
        return 0, 0
    hits, at = _find_header(rows, names)
    width = len(rows[at].cells)
    return hits, sum(len(row.cells) == width for row in rows) if width > 1 else 0


def _split(text: str, delimiter: str, path: Path, *, strict: bool) -> Iterator[Row]:
    if '"' in text:
        text = re.sub(rf'(?<=[^"{delimiter}\n ]") +(?=[{delimiter}\n])', "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            cells = list(map(str.strip, cells))
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as cause:
        if strict:
            message = f"this row cannot be split into cells ({cause})"
            hint = 'look for a quotation mark that is not closed; inside a quoted cell, write it twice ("")'
            raise error("E0404", message, Span(str(path), line), hint) from None


def _best_worksheet(content: bytes, path: Path, names: set[str]) -> list[Row]:
    sheets = {}
    for title, grid in read_workbook(content, path).items():
        stripped = ([cell.strip() for cell in cells] for cells in grid)
        if rows := [Row(line, cells) for line, cells in enumerate(stripped, 1) if any(cells)]:
            sheets[title] = rows
    scores = {t: (_find_header(rows, names)[0], key(t) == key(path.stem)) for t, rows in sheets.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1:
        message = f"the sheets {' and '.join(map(shown, best[:2]))} could both be the table"
        raise error(
            "E0404", message, Span(str(path)), f"name the right one `{path.stem}`, or hide the others"
        )
    return sheets[best[0]] if best else []
