"""Gives labels to a square matrix that was saved with none, or with only the numbers of its rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hbvdsl.data import strata
from hbvdsl.data.cells import key, plain, readings
from hbvdsl.data.sheet import Row, Sheet
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir.axes import Axis

_NUMBERED = re.compile(r"(?:v|x|col|column|var|\[,|\[|\.\.\.)?[ _]?([0-9]{1,5})(?:,?\])?")


def _first_number(cells: Sequence[str]) -> int | None:
    """0 or 1, if the cells count up from it: `1`, `V1` or `[,1]`."""
    numbers = [int(found[1]) if (found := _NUMBERED.fullmatch(plain(cell))) else None for cell in cells]
    return next((first for first in (0, 1) if numbers == list(range(first, first + len(cells)))), None)


def labelled(sheet: Sheet, axis: Axis, step: float | None, span: Span) -> Sheet:
    """With a label above each column and beside each row. Groups are `step` wide, or else the axis's own."""
    # A separator at the end of each line leaves an empty column.
    width = max(at + 1 for at, header in enumerate(sheet.headers) if header or any(sheet.columns[at]))
    header, rows = sheet.headers[:width], [list(cells) for cells in zip(*sheet.columns[:width], strict=True)]
    lines, firsts = sheet.lines[:-1], list(sheet.columns[0])
    has_header = not _is_data(header, firsts, axis)
    if not has_header:
        rows, lines = [header, *rows], [sheet.lines[-1], *lines]
    size, margin = len(rows), len(header) - len(rows)
    beside = [row[0] for row in rows] if margin == 1 else None
    above = header[margin:] if has_header else None
    stated = [
        cells for cells in (above, beside) if cells and not _are_positions(cells, header[0], axis, step)
    ]
    if size < 2 or margin not in (0, 1) or len(stated) == 2 or (stated and not _are_labels(stated[0], axis)):
        if step:
            raise error(
                "E0405",
                f"`step` is for a square matrix with no labels, which `{sheet.path.name}` is not",
                span,
            )
        return sheet
    if stated and step:
        raise error("E0405", f"`{sheet.path.name}` has labels of its own", span, "leave out `step`")
    if stated:
        labels = [strata.header_as_cell(cell, axis) for cell in stated[0]]
    elif step:
        labels = [f"{axis.edges[0] + step * i:.10g}" for i in range(size)]
        if axis.edges[0] > 0 and float(labels[-1]) >= axis.edges[-1]:
            message = (
                f"the {size} groups of `{sheet.path.name}` could start at 0, or with the axis at {labels[0]}"
            )
            raise error("E0405", message, span, "label its rows, and leave out `step`")
    elif size == axis.size:
        ends = zip(axis.edges, axis.edges[1:], strict=False)
        labels = [f"[{low:.10g}, {high:.10g})" for low, high in ends] or list(axis.labels)
    else:
        lack = "no labels" if beside is None else "row numbers in place of labels"
        message = f"`{sheet.path.name}` has {size} rows, with {lack}, and `{axis.name}` has {axis.size}"
        hint = "give the width of the file's groups, as in `step 5`, or label its rows" if axis.edges else ""
        raise error("E0405", message, span, hint)
    body = [Row(line, [label, *row[margin:]]) for line, label, row in zip(lines, labels, rows, strict=True)]
    square = Sheet(sheet.path, Row(sheet.lines[-1], ["", *labels]), body, sheet.delimiter)
    square.warnings = sheet.warnings
    square.uncalculated = {(line, column + 1 - margin) for line, column in sheet.uncalculated}
    return square


def _is_data(header: list[str], firsts: list[str], axis: Axis) -> bool:
    """Whether the first row is one of the matrix's own. A corner may hold a number, if ages follow it."""
    if not all(map(readings, header)):
        return False
    if len(header) == len(firsts) + 2:
        return _first_number([header[0], *firsts]) is not None
    ages = [int(cell) for cell in firsts if cell.isascii() and cell.isdigit()]
    are_ages = (
        header[1:] == firsts and len(ages) > 1 and ages == sorted(set(ages)) and (ages[0],) == axis.edges[:1]
    )
    return len(header) == len(firsts) + 1 and not are_ages


def _are_positions(cells: Sequence[str], corner: str, axis: Axis, step: float | None) -> bool:
    """Ages in single years count up too, but then they cover much of the axis, or their column says so."""
    if step and list(cells) == [f"{axis.edges[0] + step * (i + 1):g}" for i in range(len(cells))]:
        return True  # They are where the groups end.
    first = _first_number(cells)
    if first is None or set(cells) <= set(axis.labels) and not axis.edges:
        return False
    if step or not axis.edges or not all(map(str.isdigit, cells)):
        return True
    if list(map(float, cells)) == list(axis.edges[:-1]):
        return False
    is_short = first > axis.edges[0] or 2 * len(cells) < axis.edges[-2] - axis.edges[0]
    return len(cells) == axis.size or (is_short and key(corner) not in strata.column_names(axis, axis.parent))


def _are_labels(cells: Sequence[str], axis: Axis) -> bool:
    return len(strata.labels_among(dict(enumerate(cells)), axis)[0]) == len(cells)
