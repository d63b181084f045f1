"""Readings that would suit a prevalence, but that compare a count with the wrong people or period."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence

from hbvdsl.data import strata
from hbvdsl.data.cells import CellFault, is_blank, readings, shown, spelt, words_of
from hbvdsl.data.rows import DataRow, Request
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.unread import ties
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir.axes import Axis

_SO_FAR = frozenset({"cumulative", "cum", "cumul", "cumulated"})
_NEW = frozenset({"new", "daily", "incident"})
_FEWEST_RISES = 3

# A row, and what to say if its outcome is a count or a number of people.
Doubt = tuple[DataRow, Diagnostic]


def of_strata(
    sheet: Sheet, rows: Sequence[DataRow], axis: Axis, column: int, request: Request
) -> Iterator[Doubt]:
    """`rows` has one for each of the sheet's."""
    cells, header = sheet.columns[column], spelt(sheet.headers[column])

    def doubt(row: int, message: str, hint: str) -> Doubt:
        return rows[row], Diagnostic("W0442", message, sheet.span(row), hint)

    def occasion(row: DataRow) -> Hashable:
        return row.outcome, row.cohort, row.source, row.timing, *(s for s in row.strata if s[0] != axis.name)

    shares = [dict(row.strata).get(axis.name) for row in rows]
    together = ties(list(map(occasion, rows)))
    for group in together if any(map(is_blank, set(cells))) else ():
        most = max(rows[row].value for row in group)
        if blanks := [row for row in group if is_blank(cells[row]) and rows[row].value < most]:
            message = f"a blank `{header}` is read as everyone, but this row has fewer than a part of them"
            yield doubt(
                blanks[0], message, f'if it is not known, `where {header} != ""` leaves such rows out'
            )
            break
    if not axis.edges:
        return
    singles = {
        cell: found.point for cell in set(cells) if (found := readings(cell)) and found.point is not None
    }
    for group in together if singles and not request.source.summed else ():
        tied = [[group[at] for at in tie] for tie in ties([shares[row] for row in group])]
        if mixed := [tie for tie in tied if len({cells[row] for row in tie} & singles.keys()) > 1]:
            first, second = (cells[row] for row in mixed[0][:2])
            message = (
                f"{axis.name}s {first} and {second} are each compared with the whole bin that holds them"
            )
            yield doubt(mixed[0][1], message, "add up their counts with `summed`")
            break
    if together and len(singles) > 1 and all(age % 5 == 0 or age == 1 for age in singles.values()):
        covered = [at for at in range(axis.size) if any(each[at] for each in set(shares) if each)]
        if covered and len(covered) <= covered[-1] - covered[0]:
            message = (
                f"each number in `{header}` is read as one bin of `{axis.name}`, but may start a wider group"
            )
            hint = f"if so, say `column {header} as {axis.base_name}_start`. Otherwise write each as a range"
            yield doubt(together[0][0], message, hint)
    if (axis.parent or axis).name in request.open_ended:
        older = sorted(cell for cell in sheet.left_out.get(column, ()) if _is_past(cell, axis))
        last = [
            row for row, each in enumerate(shares) if each and each[-1] and not _is_open(cells[row], axis)
        ]
        if older and last:
            message = f"the last bin of `{axis.name}` holds everyone older, but `where` leaves out {shown(older[0])}"
            yield doubt(last[0], message, "keep those rows and say `summed`, or leave out this one too")


def _range(cell: str, axis: Axis) -> strata.Range | None:
    try:
        return strata.range_reader(axis)(cell)
    except CellFault:
        return None


def _is_past(cell: str, axis: Axis) -> bool:
    return bool((found := _range(cell, axis)) and found.low >= axis.edges[-1])


def _is_open(cell: str, axis: Axis) -> bool:
    return bool((found := _range(cell, axis)) and found.high == float("inf"))


def of_header(header: str, rows: Sequence[DataRow], request: Request) -> Iterator[Doubt]:
    """A column's name may say that it is a running total, or that it is not."""
    words, first = words_of(header), rows[0]
    if request.cumulative:
        if words & _NEW and not words & (_SO_FAR | {"total"}):
            message = f"{shown(header)} is read as totals so far, but is named like new counts"
            hint = "if so, say `each day` (or week, month or year), and not `cumulative`"
            yield first, Diagnostic("W0439", message, first.span, hint)
    elif first.timing.period and not words & _NEW and words & (_SO_FAR | {"total"}):
        series = sorted(
            (r.timing.period, r.value) for r in rows if r.timing.period and r.strata == first.strata
        )
        rises = [later - value for (_, value), (_, later) in itertools.pairwise(series)]
        if words & _SO_FAR or (sum(rise > 0 for rise in rises) >= _FEWEST_RISES and min(rises) >= 0):
            message = f"{shown(header)} is read as a count for each period, but looks like totals so far"
            yield first, Diagnostic("W0439", message, first.span, "if so, say `cumulative`, and no `each`")
