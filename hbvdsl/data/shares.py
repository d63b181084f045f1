"""Whom a row of data is about, as a share of each stratum."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from hbvdsl.data import strata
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
) -> list[Shares]:
    """Ages past the end of an axis that is `open_ended` belong to its last bin."""
    if not axis.edges:
        labels = sheet.parse(columns.first, strata.label_reader(axis))
        by_label = {label: None if label in (None, EVERY) else only(axis, label) for label in set(labels)}
        return [by_label[label] for label in labels]
    bands = [other for other in axes.values() if other.parent == axis]
    ranges = strata.close_within(strata.read_ranges(sheet, axis, columns, bands), surveys, inclusive=True)
    if re.search("start|lower|from", sheet.headers[columns.first].lower()):
        groups = strata.until_the_next(filter(None, ranges))
        ranges = [groups.get(each, each) if each else None for each in ranges]
    known: dict[Range | None, Shares] = {None: None}
    for row, each in enumerate(ranges):
        if each and each not in known:
            if (axis.parent or axis).name in open_ended and each.low >= axis.edges[-1]:
                share = only(axis, axis.size - 1)
            elif each.kind == "single":
                share = only(axis, axis.bin_at(each.low))
            else:
                share = range_shares(axis, each)
            if not any(share) and (each.kind == "single" or each.low < each.high):
                extent = f"from {axis.edges[0]:g} to {axis.edges[-1]:g}"
                message = f"{each} lies outside `{axis.name}`, which runs {extent}"
                sheet.fault(
                    "E0410", message, row, columns.first, "widen the axis, or choose rows with `where`"
                )
            known[each] = None if min(share) == 1 else share
    return [known[each] for each in ranges]
