"""Opens a CSV, TSV or xlsx file, and finds its header."""

from __future__ import annotations

import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import islice
from pathlib import Path

from hbvdsl.data.cells import key, quoted, readings, shown, squeezed
from hbvdsl.data.limits import MAX_BYTES, check_size
from hbvdsl.data.sheet import Row, Sheet, header_key
from hbvdsl.data.text import decode, doubt_code_page, read_bytes
from hbvdsl.data.workbook import read_workbook
from hbvdsl.diagnostics import Diagnostic, Span, closest, error, suggest

SUFFIXES = (".csv", ".tsv", ".xlsx")
_HEADER_WITHIN = 50
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LARGE = 2_000_000
# Columns that are lined up are two spaces apart or more, which lets a label hold one.
_SPACES = ("  ", " ")

# For some columns, by name, what a row's cell must pass.
Sieve = Mapping[str, Callable[[str], bool]]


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


def read_sheet(
    path: Path,
    expected: Collection[str],
    span: Span | None = None,
    sieve: Sieve | None = None,
    worksheet: str | None = None,
    encoding: str | None = None,
) -> Sheet:
    """The table in a file. Its header is the row that has the most `expected` column names.

    A large file keeps little more than the rows that pass the `sieve`, so it may be beyond the limits.
    """
    path = locate(path, span)
    content = _unpacked(read_bytes(path, limit=MAX_BYTES, span=span), path)
    names = {squeezed(name) for name in expected}
    if content.startswith(_OLD_EXCEL):
        message = "this is an old (xls) or password-protected workbook"
        raise error("E0403", message, Span(str(path)), "save it again as xlsx or CSV")
    warnings: list[Diagnostic] = []
    uncalculated: set[tuple[int, int]] = set()
    if content.startswith(b"PK\x03\x04"):
        delimiter, (rows, uncalculated) = "", _best_worksheet(content, path, names, worksheet)
    else:
        text = decode(content, path, encoding)
        warnings = [] if encoding else list(doubt_code_page(content, text, path))
        delimiter, rows = _delimited(text, path, names, sieve if len(text) > _LARGE else None)
    if not rows:
        raise error("E0404", "the file is empty", Span(str(path)))
    if _lacks_corner(rows[0], rows[1:]):
        rows[0].cells.insert(0, "")
    at = _find_header(rows, names)[1]
    header, body = rows[at], rows[at + 1 :]
    for title in rows[:at]:
        is_wide = (
            _filled(title) == _filled(header) if delimiter in _SPACES else _filled(title) >= _filled(header)
        )
        if is_wide and any(map(readings, title.cells)) and _filled(title) > 2:
            message = f"this row looks like data, but lies above the header in row {header.line}"
            raise error("E0404", message, Span(str(path), title.line))
    if not body:
        raise error("E0404", "there are no rows below the header", Span(str(path), header.line))
    for row in body if delimiter in _SPACES else ():
        if len(row.cells) != len(header.cells):
            message = (
                f"this row has {len(row.cells)} cells between spaces, and the header has {len(header.cells)}"
            )
            raise error("E0404", message, Span(str(path), row.line), "write NA where there is no value")
    width = max(len(row.cells) for row in rows)
    check_size(path, rows=len(body), columns=width, cells=width * len(rows))
    sheet = Sheet(path, header, body, delimiter)
    sheet.warnings, sheet.uncalculated = warnings, uncalculated
    return sheet


def _lacks_corner(header: Row, body: list[Row]) -> bool:
    """R writes no header above its rows' names or numbers."""
    if not len(header.cells) == len(body) > 1:
        return False
    firsts = [row.cells[0] for row in body]
    are_numbers = [cell.strip("[,]") for cell in firsts] == [str(number + 1) for number in range(len(body))]
    return (firsts == header.cells or are_numbers) and all(len(row.cells) == len(body) + 1 for row in body)


def _unpacked(content: bytes, path: Path) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise error(
            "E0403", "this compressed file is damaged", Span(str(path)), "download it again"
        ) from None
    if len(content) > MAX_BYTES:
        raise error(
            "E0402", f"unpacked, this is larger than the limit of {MAX_BYTES:,} bytes", Span(str(path))
        )
    return content


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _find_header(rows: list[Row], names: set[str]) -> tuple[int, int]:
    """How many of `names` the header has, and its position."""
    top = rows[:_HEADER_WITHIN]
    words = [[cell for cell in row.cells[:200] if not cell[:1].isdigit()] for row in top]
    hits = [len(names.intersection(squeezed(header_key(cell)) for cell in cells)) for cells in words]
    widths = [max(i for i, cell in enumerate(row.cells) if cell) for row in top]
    usual = sorted(widths)[len(widths) // 2]
    best = max(range(len(top)), key=lambda i: (hits[i], widths[i] >= usual, -i))
    return hits[best], best


def _delimited(text: str, path: Path, names: set[str], sieve: Sieve | None) -> tuple[str, list[Row]]:
    if not sieve:
        check_size(path, rows=text.count("\n") - 1)
    if stated := re.match(r'"?sep=([,;\t|])"?\n', text, re.IGNORECASE):
        delimiter, text = stated[1], text[stated.end() - 1 :]
    else:
        delimiter = _delimiter(text[:200_000], path, names)
    if delimiter not in _SPACES:
        widest = max(line.count(delimiter) for line in text[:200_000].split("\n"))
        check_size(path, columns=widest + 1, cells=0 if sieve else text.count(delimiter))
    rows = _split(text, delimiter, path, strict=True)
    return delimiter, _sifted(rows, sieve, names, path) if sieve else list(rows)


def _delimiter(head: str, path: Path, names: set[str]) -> str:
    fits = {mark: _fit(head, mark, path, names) for mark in ",;\t|" if mark in head or mark == ","}
    best = max(fits, key=lambda mark: (mark in head, fits[mark], mark == ";" and not fits[mark][0]))
    # Spaces are in most files, so they separate the cells only where nothing else does.
    if " " in head and fits[best][1] < min(head.count("\n"), _HEADER_WITHIN) / 2:
        fits |= {spaces: _fit(head, spaces, path, names) for spaces in _SPACES}
        spaced = max(_SPACES, key=fits.__getitem__)
        if fits[spaced][0] >= fits[best][0] and fits[spaced][1] > max(1, fits[best][1]):
            return spaced
    return best


def _sifted(rows: Iterator[Row], sieve: Sieve, names: set[str], path: Path) -> list[Row]:
    """Each label's first row is kept too, so that a misspelt one can be matched."""
    kept = list(islice(rows, _HEADER_WITHIN))
    header = [squeezed(cell) for cell in kept[_find_header(kept, names)[1]].cells] if kept else []
    tests = {
        header.index(squeezed(name)): holds
        for name, holds in sieve.items()
        if header.count(squeezed(name)) == 1
    }
    known: dict[tuple[str, ...], bool] = {}
    for row in rows:
        labels = tuple(row.cells[column] if column < len(row.cells) else "" for column in tests)
        passes = known.get(labels)
        if passes is None:
            known[labels] = all(holds(label) for holds, label in zip(tests.values(), labels, strict=True))
        if passes is not False:
            kept.append(row)
            check_size(path, rows=len(kept), cells=len(kept) * len(header))
    return kept


def _fit(head: str, delimiter: str, path: Path, names: set[str]) -> tuple[int, int]:
    rows = list(islice(_split(head, delimiter, path, strict=False), _HEADER_WITHIN))
    if not rows:
        return 0, 0
    hits, at = _find_header(rows, names)
    width = len(rows[at].cells)
    return hits, sum(len(row.cells) == width for row in rows) if width > 1 else 0


def _split(text: str, delimiter: str, path: Path, *, strict: bool) -> Iterator[Row]:
    if delimiter in _SPACES:
        cell = re.compile(r'"([^"]*)"|(\S+(?: \S+)*)' if delimiter == "  " else r'"([^"]*)"|(\S+)')
        for line, written in enumerate(text.split("\n"), 1):
            if any(cells := [quoted or bare for quoted, bare in cell.findall(written)]):
                yield Row(line, cells)
        return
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


def _best_worksheet(
    content: bytes, path: Path, names: set[str], stated: str | None
) -> tuple[list[Row], set[tuple[int, int]]]:
    sheets, book = {}, read_workbook(content, path)
    for title, worksheet in book.items():
        stripped = ([cell.strip() for cell in cells] for cells in worksheet.rows)
        if rows := [Row(line, cells) for line, cells in enumerate(stripped, 1) if any(cells)]:
            sheets[title] = rows
    if stated is not None:
        titles = [title for title in sheets if title == stated] or [
            t for t in sheets if key(t) == key(stated)
        ]
        if len(titles) != 1:
            raise error(
                "E0404", f"there is no sheet {shown(stated)}", Span(str(path)), suggest(stated, sheets)
            )
        return sheets[titles[0]], book[titles[0]].uncalculated
    scores = {t: (_find_header(rows, names)[0], key(t) == key(path.stem)) for t, rows in sheets.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1:
        message = f"the sheets {' and '.join(map(shown, best[:2]))} could both be the table"
        hint = f"choose one, as in `sheet {quoted(best[0])}`, or name it `{path.stem}`"
        raise error("E0404", message, Span(str(path)), hint)
    return (sheets[best[0]], book[best[0]].uncalculated) if best else ([], set())
