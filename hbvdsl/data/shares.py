"""Whom a row of data is about, as a share of each stratum."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from hbvdsl.data import strata
from hbvdsl.data.cells import spelt
from hbvdsl.data.ranges import read_ranges
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import EVERY, AxisColumns, Range
from hbvdsl.ir.axes import Axis

# None stands for everyone.
Shares = tuple[float, ...] | None


def only(axis: Axis, index: int | None) -> tuple[float, ...]:
    return tuple(float(i == index) for i in range(axis.size))


def range_shares(axis: Axis, within: Range) -> tuple[float, ...]:
    with np.errstate(invalid="ignore"):  # An endless range holds all of an endless bin.
        return tuple(np.nan_to_num(axis.share_between(within.low, within.high), nan=1.0).tolist())


def read_shares(
    sheet: Sheet,
    axis: Axis,
    columns: AxisColumns,
    axes: Mapping[str, Axis],
    surveys: Sequence[Hashable] | None = None,
    open_ended: Collection[str] = (),
    *,
    are_added: bool = True,
    are_cases: bool = True,
) -> list[Shares]:
    """Ages past the end of an axis that is `open_ended` belong to its last bin, if rows `are_added` there."""
    if not axis.edges:
        labels = sheet.parse(columns.first, strata.label_reader(axis))
        by_label = {label: None if label in (None, EVERY) else only(axis, label) for label in set(labels)}
        return [by_label[label] for label in labels]
    bands = [other for other in axes.values() if other.parent == axis]
    ranges = strata.close_within(read_ranges(sheet, axis, columns, bands), surveys, inclusive=True)
    if re.search("start|lower|from", f"{sheet.headers[columns.first]} {sheet.names[columns.first]}".lower()):
        groups = strata.until_the_next(filter(None, ranges))
        ranges = [groups.get(each, each) if each else None for each in ranges]
    _warn_of_last_values(sheet, axis, columns, ranges)
    is_open = (axis.parent or axis).name in open_ended
    # A group that spans the last bin and others could not be added to the older ones.
    can_add = is_open and (are_cases or any(each and each.low == axis.edges[-2] for each in ranges))
    known: dict[Range | None, Shares] = {None: None}
    for row, each in enumerate(ranges):
        if each and each not in known:
            if can_add and are_added and each.low >= axis.edges[-1]:
                share = only(axis, axis.size - 1)
            elif each.kind == "single":
                share = only(axis, axis.bin_at(each.low))
            else:
                share = range_shares(axis, each)
            if not any(share) and (each.kind == "single" or each.low < each.high):
                extent = f"from {axis.edges[0]:g} to {axis.edges[-1]:g}"
                message = f"{each} lies outside `{axis.name}`, which runs {extent}"
                hint = "widen the axis, or choose rows with `where`"
                if is_open and each.low >= axis.edges[-1]:
                    hint = "widen the axis, whose last bin holds everyone older"
                    hint += ", or add their counts to that bin's with `summed`" * can_add
                sheet.fault("E0410", message, row, columns.first, hint)
            known[each] = None if min(share) == 1 else share
    return [known[each] for each in ranges]


def _warn_of_last_values(sheet: Sheet, axis: Axis, columns: AxisColumns, ranges: list[Range | None]) -> None:
    """Rows from 0 to 4 and from 5 to 9 were surely not meant to leave out everyone aged 4."""
    if columns.last is None or columns.dashed:
        return
    ends = {each.high for each in ranges if each and math.isfinite(each.high)}
    starts = {each.low for each in ranges if each}
    if not ends & starts and (skipped := sorted(end for end in ends if end + 1 in starts)):
        header = spelt(sheet.headers[columns.last])
        message = (
            f"`{header}` is read as the first value past each range, so no row has {axis.name} {skipped[0]:g}"
        )
        sheet.warn(
            "W0442", message, -1, f"if it is the last in it, add `column {header} as {axis.base_name}_max`"
        )
