"""Tables as the sheets of one Excel workbook."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from hbvdsl.data.writing import atomic_write

# Writing takes about a second for each 100,000 cells.
_MOST_CELLS, _MOST_COLUMNS = 200_000, 16_384
_NARROWEST, _WIDEST = 12, 70


def write_workbook(path: Path, tables: Mapping[str, pd.DataFrame], meanings: Mapping[str, str]) -> None:
    """The first sheet lists the rest, and names the CSV file of any table that is too large."""
    fitting = {n: t for n, t in tables.items() if t.size <= _MOST_CELLS and t.shape[1] <= _MOST_COLUMNS}
    contents = pd.DataFrame(
        [
            [n, meanings[n] + f" Too large for this workbook: see {n}.csv." * (n not in fitting)]
            for n in tables
        ],
        columns=["sheet", "content"],
    )
    book = openpyxl.Workbook(write_only=True)
    for name, table in {"contents": contents, **fitting}.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for i, (heading, column) in enumerate(table.head(200).items(), 1):
            longest = max(len(text) for text in [heading, *column] if isinstance(text, str))
            sheet.column_dimensions[get_column_letter(i)].width = min(max(longest + 2, _NARROWEST), _WIDEST)
        header = [_cell(sheet, heading) for heading in table.columns]
        for cell in header:
            cell.font = Font(bold=True)
        sheet.append(header)
        for row in table.itertuples(index=False):
            sheet.append([_cell(sheet, value) for value in row])
    content = io.BytesIO()
    book.save(content)
    atomic_write(path, content.getvalue())


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        value = None if math.isnan(value) else str(value)
    if not isinstance(value, str):
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", value).encode(errors="replace").decode())
    # Otherwise text that starts with `=` would be a formula.
    cell.data_type = "s"
    return cell
