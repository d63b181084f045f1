"""Reads a column of ranges, such as ages, by what its header and its neighbours say of it."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hbvdsl.data.cells import is_blank, key, plain, shown, words_of
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.strata import UNIT, AxisColumns, Range, close_ranges, range_reader
from hbvdsl.ir.axes import DAYS_IN, Axis

_OF_CODES = frozenset(
    {"group", "grp", "agegroup", "cat", "agecat", "category", "class", "band", "id", "code"}
)
_NOT_STARTS = frozenset({"max", "upper", "end", "to", "hi", "high", "mid", "midpoint"})
_SHORT_UNITS = {"y": "year", "yr": "year", "m": "month", "mo": "month", "w": "week", "wk": "week", "d": "day"}


def read_ranges(sheet: Sheet, axis: Axis, columns: AxisColumns, bands: Iterable[Axis] = ()) -> list[Range]:
    """Each row's range, in the axis's unit. A faulty row is noted on the sheet, and gives the whole axis."""
    ranges = _as_written(sheet, axis, columns, bands)
    _warn_of_numbers(sheet, axis, columns.first, ranges)
    units = _units(sheet, axis, columns.first)
    if not (others := set(units) - {None, axis.unit}):
        return ranges
    if axis.unit is None:
        header, unit = shown(sheet.headers[columns.first]), min(filter(None, others))
        message = f"{header} has {unit}s, and is read as it stands, since `{axis.name}` has no unit"
        sheet.warn("W0442", message, -1, "give the axis its unit, as in `step 5 in years`")
        return ranges
    pairs = list(zip(ranges, units, strict=True))
    scaled = {}
    for other in filter(None, others):
        scale = DAYS_IN[other] / DAYS_IN[axis.unit]
        own = {each for each, unit in pairs if unit == other} - {Range(axis.edges[0], math.inf)}
        closed = close_ranges(own)
        if any(each.kind == "dashed" for each in own):
            closed |= {each: Range(each.low, each.low + 1) for each in own if each.kind == "single"}
        for each, (low, high, kind) in closed.items():
            scaled[each, other] = Range(round(low * scale, 9), round(high * scale, 9), kind)
    return [scaled.get((each, unit), each) if unit else each for each, unit in pairs]


def _units(sheet: Sheet, axis: Axis, column: int) -> list[str | None]:
    """From a column such as `age_unit`, or else a header such as `Age (months)`. A cell's own unit wins."""
    words = words_of(sheet.headers[column]) - words_of(axis.base_name)
    units = [
        next((unit for unit in ("month", "week", "day") if words & {unit, f"{unit}s"}), None)
    ] * sheet.size
    stem = (axis.parent or axis).base_name

    def read(cell: str) -> str | None:
        word = key(cell).removesuffix("s")
        unit = _SHORT_UNITS.get(word, word)
        if unit not in DAYS_IN and not is_blank(cell):
            message = f"the unit {shown(cell)} is not known, so its rows are read in {axis.unit}s"
            sheet.warn("W0442", message, -1, "write years, months, weeks or days")
        return unit if unit in DAYS_IN else None

    if axis.unit and (beside := sheet.find(f"{stem}_unit", f"{stem}_units")) is not None:
        units = sheet.parse(beside, read)
    has_own = {cell for cell in set(sheet.columns[column]) if UNIT.search(plain(cell))}
    return [
        None if cell in has_own else unit for cell, unit in zip(sheet.columns[column], units, strict=True)
    ]


def _warn_of_numbers(sheet: Sheet, axis: Axis, column: int, ranges: list[Range]) -> None:
    """Single numbers are read as ages, or as the starts of groups, though the header may say otherwise."""
    header = sheet.headers[column]
    words = words_of(header) - words_of(axis.base_name)
    numbers = sorted({each.low for each in ranges if each.kind == "single"})
    if len(numbers) < 3 or len(numbers) < len(set(sheet.columns[column])):
        return
    are_few = len(numbers) < (axis.edges[-2] - axis.edges[0]) / 2
    count_up = numbers[0] in (0, 1) and numbers[-1] - numbers[0] == len(numbers) - 1
    read = f"the numbers in {shown(header)} are read as {axis.base_name}s, but look like"
    hint = "read a column of the groups' ranges, such as `15-19`"
    if are_few and count_up and words & _OF_CODES:
        sheet.warn("W0442", f"{read} codes for groups", -1, hint)
    elif words & _NOT_STARTS and min(np.diff(numbers)) > 1:
        sheet.warn("W0442", f"{read} the ends or middles of groups", -1, hint)


def _as_written(sheet: Sheet, axis: Axis, columns: AxisColumns, bands: Iterable[Axis]) -> list[Range]:
    whole = Range(axis.edges[0], math.inf)
    if columns.last is None:
        return [found or whole for found in sheet.parse(columns.first, range_reader(axis, bands))]

    def end(cell: str) -> float:
        endless = is_blank(cell) or key(cell) in ("inf", "+", "infinity", "∞")
        return math.inf if endless else sheet.number(cell)

    def between(low: float, high: float) -> Range:
        return Range(low, high, "dashed" if columns.dashed and math.isfinite(high) else "exact")

    lows = np.nan_to_num(sheet.numbers(columns.first, optional=True), nan=whole.low).tolist()
    highs = [math.inf if high is None else high for high in sheet.parse(columns.last, end)]
    pairs = list(zip(lows, highs, strict=True))
    known = {pair: between(*pair) for pair in set(pairs)}
    ranges = [known[pair] for pair in pairs]
    for row, found in enumerate(ranges):
        if found.high < found.low or (found.high == found.low and not columns.dashed):
            hint = "the end is the first value past the range, so one year from 5 is 5 to 6"
            sheet.fault("E0410", f"the range from {found} is empty", row, columns.last, hint)
    return ranges
