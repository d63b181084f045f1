"""What can go wrong when rows are `summed`: a total among its parts, or a part that is missing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from hbvdsl.data.cells import TOTALS, key, leave_out, plain, shown
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import EVERYONE
from hbvdsl.data.unread import telling_apart

_WHOLES = EVERYONE | {"world", "global", "nationwide"}
# Small numbers add up to one another by chance.
_LARGE = 100

# The row and the value of each part of one sum.
Parts = Sequence[tuple[int, float]]


def check_sums(sheet: Sheet, unread: Sequence[int], sums: Sequence[Parts], values: int | None) -> None:
    """`values` is the column that is added up, if a sum needs all of its parts."""
    tied = [[row for row, _ in parts] for parts in sums if len(parts) > 1]
    for column, row in _named_totals(sheet, unread, tied):
        hint = leave_out(sheet.headers[column], sheet.columns[column][row])
        sheet.fault("E0417", "this is a total, which `summed` would add to its parts", row, column, hint)
        sheet.check()
    label = telling_apart(sheet, unread, tied)
    if label is not None and (total := _unnamed_total(sums, sheet.columns[label])) is not None:
        cell = sheet.columns[label][total]
        message = f"{shown(cell)} equals the other rows together, so `summed` may count everyone twice"
        sheet.warn("W0441", message, total, f"if it is a total, {leave_out(sheet.headers[label], cell)}")
    if tied and values is not None and sheet.has_lost_values(values):
        short, most = min(sums, key=len), max(map(len, sums))
        if len(short) < most:
            message = f"`where` leaves out some values, so this sum has only {len(short)} of {most} parts"
            hint = (
                "a missing part counts as 0. Leave out the whole of that time, or read each part on its own"
            )
            sheet.warn("W0441", message, short[0][0], hint)


def _named_totals(
    sheet: Sheet, unread: Sequence[int], tied: Sequence[Sequence[int]]
) -> Iterator[tuple[int, int]]:
    for column in unread:
        cells = sheet.columns[column]
        totals = {cell for cell in set(cells) if key(cell) in _WHOLES or plain(cell) in TOTALS}
        for rows in tied if totals else ():
            if len({cells[row] for row in rows}) > 1:
                yield from ((column, row) for row in rows if cells[row] in totals)


def _unnamed_total(sums: Sequence[Parts], labels: Sequence[str]) -> int | None:
    """A row, such as a country's among its regions', whose label is half of every sum that can tell."""
    largest = []
    for parts in sums:
        filled = [part for part in parts if part[1] > 0]
        if len(filled) > 2:
            row, value = max(filled, key=lambda part: part[1])
            largest.append((row, value, sum(each for _, each in filled) - value))
    if not largest or len({labels[row] for row, _, _ in largest}) > 1:
        return None
    row, value, rest = largest[0]
    if len(largest) == 1:
        return row if value == rest >= _LARGE else None
    return row if all(math.isclose(value, rest, rel_tol=0.02) for _, value, rest in largest) else None
