"""Reads the cells of an xlsx workbook as text."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from hbvdsl.data.limits import MAX_BYTES, MAX_COLUMNS, check_size
from hbvdsl.diagnostics import HbvError, Span, error

_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_STORED_ZERO = re.compile(rb'<c r="([A-Z]+[0-9]+)"[^<>]*><f[^<>]*>[^<]*</f><v>0</v></c>')
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')


class Worksheet(NamedTuple):
    """`uncalculated` has the line and the column, from 0, of each formula whose 0 may be a placeholder."""

    rows: list[list[str]]
    uncalculated: set[tuple[int, int]]


def read_workbook(content: bytes, path: Path) -> dict[str, Worksheet]:
    """Each visible sheet, by its title."""
    import openpyxl
    from openpyxl.utils import coordinate_to_tuple

    place = Span(str(path))
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
                raise error("E0402", f"unpacked, this is larger than the limit of {MAX_BYTES:,} bytes", place)
            warnings.simplefilter("ignore")  # They are about styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            # A program that cannot calculate, such as XlsxWriter, stores 0 and asks the next reader to.
            is_stale = "xl/workbook.xml" in archive.namelist() and bool(
                re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
            )
            sheets = {}
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                xml = archive.read(sheet._worksheet_path)
                zeros = [coordinate_to_tuple(cell.decode()) for cell in _STORED_ZERO.findall(xml) if is_stale]
                sheets[sheet.title] = Worksheet(_rows(sheet, xml, path), {(r, c - 1) for r, c in zeros})
            return sheets
    except HbvError:
        raise
    except (
        Exception
    ) as cause:  # A damaged workbook fails in zipfile, the XML parser or openpyxl, in many ways.
        raise error(
            "E0403", "this is not a readable xlsx workbook", place, "save it again as xlsx or CSV"
        ) from cause


def _rows(sheet: Any, xml: bytes, path: Path) -> list[list[str]]:
    from openpyxl.utils import range_boundaries

    check_size(path, rows=xml.count(b"<row "))
    if formula := _UNCALCULATED.search(xml):
        message = f"the formula in cell {formula[1].decode()} has never been calculated"
        raise error(
            "E0403",
            message,
            Span(str(path)),
            "open the workbook in a spreadsheet, recalculate it, and save it",
        )
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    rows: list[list[str]] = []
    cells = 0
    for row in sheet.iter_rows():
        cells += len(row)
        check_size(path, cells=cells)
        if len(row) > MAX_COLUMNS:
            check_size(path, columns=len(row))
        rows.append([_text(cell) for cell in row])
    # A cell merged downwards labels every row that it spans.
    for merged in _MERGED.findall(xml):
        column, top, _, bottom = range_boundaries(merged.decode())
        if top <= len(rows) and column <= len(rows[top - 1]):
            for below in rows[top:bottom]:
                if any(below):
                    below += [""] * (column - len(below))
                    below[column - 1] = rows[top - 1][column - 1]
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    text = format(Decimal(repr(value)).scaleb(2), "f") if percent else repr(value)
    if re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", text):
        text += "0"  # So that the point cannot be taken for a thousands separator.
    return text + "%" if percent else text
