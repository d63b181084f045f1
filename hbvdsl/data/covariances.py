"""Reads a square matrix with a row and a column for each of some parameters, such as their covariances."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hbvdsl.data.cells import readings
from hbvdsl.data.files import read_sheet
from hbvdsl.diagnostics import Span, error


def read_square(path: Path, names: Sequence[str], span: Span) -> Float[np.ndarray, "name name"]:
    """A blank cell is NaN. The matrix is read by its headers if they have all the names, and otherwise in order."""
    sheet = read_sheet(path, names, span)
    has_labels = (
        not sheet.is_numeric(0)
        or len(sheet.headers) == sheet.size + 1
        and not readings(sheet.headers[-1] or "0")
    )
    filled = [i for i, cells in enumerate(sheet.columns) if sheet.headers[i] or any(cells)]
    columns = filled[1:] if has_labels else filled
    headers = [sheet.headers[i] for i in columns]
    rows = np.array([sheet.numbers(i, optional=True) for i in columns]).reshape(len(columns), sheet.size).T
    sheet.check()
    if all(not header or readings(header) for header in headers) and sheet.size < len(columns):
        rows = np.vstack([[sheet.number(header) if header else np.nan for header in headers], rows])
    labels = sheet.texts(0) if has_labels and len(rows) == sheet.size else headers
    if len(rows) != len(columns):
        raise error(
            "E0235", f"`{path.name}` has {len(rows)} rows and {len(columns)} columns of numbers", span
        )
    if set(labels) == set(headers) and len(set(headers)) == len(headers):
        rows = rows[[labels.index(header) for header in headers]]
    if all(headers.count(name) == 1 for name in names):
        order = [headers.index(name) for name in names]
        return rows[np.ix_(order, order)]
    hint = "head each column with its parameter's name"
    if len(rows) != len(names):
        raise error("E0235", f"`{path.name}` is for {len(rows)} parameters, not {len(names)}", span, hint)
    for name, header in zip(names, headers, strict=True):
        if header != name and header in names:
            raise error("E0235", f"`{path.name}` has `{header}` where the spec has `{name}`", span, hint)
    return rows
