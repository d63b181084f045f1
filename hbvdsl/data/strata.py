"""Reads the columns that say whom a row is about: labels such as sex, and ranges such as age."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from hbvdsl.data.cells import CellFault, is_blank, key, plain, readings, shown
from hbvdsl.data.sheet import Sheet
from hbvdsl.diagnostics import suggest
from hbvdsl.ir.axes import DAYS_IN, Axis

EVERY = -1
EVERYONE = frozenset(
    {"both", "both_sexes", "mixed", "all", "all_ages", "any", "total", "persons", "everyone"}
)
SEXES = (
    {"female", "females", "f", "woman", "women", "girls", "fmle", "sex_fmle"},
    {"male", "males", "m", "man", "men", "boys", "mle", "sex_mle"},
)
# Eurostat's, SDMX's and WHO's codes.
_BOTH_SEXES = ("t", "btsx", "sex_btsx")
_CODED = re.compile(r"y_?(lt|le|ge)?([0-9]{1,3})(?:[-t]([0-9]{1,3}))?")
_SIGNS = {"lt": "<", "le": "<=", "ge": ">="}
_RANGE_WORDS = (
    "group",
    "band",
    "range",
    "grp",
    "group_name",
    "cat",
    "category",
    "class",
    "years",
    "interval",
    "x",
)
# The two sides of a contact matrix. `cotactee` is how Prem and colleagues' file spells it.
_CONTACTING = ("{}_contactor", "participant_{}", "{}_participant", "part_{}")
_CONTACTED = ("{}_contactee", "{}_cotactee", "contact_{}", "{}_contact", "contact_{}_group", "cnt_{}")
_ENDS = (("lower", "upper"), ("low", "high"), ("lo", "hi"), ("min", "max"), ("start", "end"))
_N = r"(-?[0-9]{1,9}(?:[.,][0-9]{1,17})?)"
UNIT = re.compile(r"(?<=[0-9+]) ?(year|yr|y|month|mo|week|wk|day)s?\b(?: old)?")
_UNITS = {"yr": "year", "y": "year", "mo": "month", "wk": "week"}
_RETYPE = "format the column as text and type the range again"
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"[0-9]{{1,4}}[-/ .]*(?:{_MONTHS}).*|(?:{_MONTHS})[a-z]*[-/ .]*[0-9].*|"
    r"[0-9]+([-/.])[0-9]+\1[0-9]+( 00:.*)?"
)


class Range(NamedTuple):
    """`exact` is [low, high). `dashed` is written `15-19` or `15-20`: its neighbours say where it ends."""

    low: float
    high: float
    kind: Literal["exact", "dashed", "single"] = "exact"

    def __str__(self) -> str:
        if self.kind == "single":
            return f"{self.low:g}"
        return f"{self.low:g}+" if math.isinf(self.high) else f"{self.low:g} to {self.high:g}"


class AxisColumns(NamedTuple):
    """One column of labels or ranges, or else the two ends of a range. A `dashed` end may be included."""

    first: int
    last: int | None = None
    dashed: bool = False

    @property
    def used(self) -> set[int | None]:
        return {self.first, self.last}


def column_names(axis: Axis, parent: Axis | None = None) -> list[str]:
    """What the axis's column may be called. Bands may also be given in terms of their `parent`."""
    names = [axis.base_name] + ([parent.base_name] if parent else [])
    stems = list(names)
    names += [f"{name}_{word}" for name in stems for word in _RANGE_WORDS if axis.edges]
    names += ["gender"] if key(axis.base_name) == "sex" else []
    names += [f"{name}_{word}" for name in stems for word in ("name", "label")]
    if "'" in axis.name:
        return [f"other_{name}" for name in names] + [
            form.format(name) for name in stems for form in _CONTACTED
        ]
    return names + [form.format(name) for name in stems for form in _CONTACTING if axis.edges]


def header_names(names: Iterable[str]) -> list[str]:
    return [name + ending for name in names for ending in ("", "_from", "_to")]


def find_columns(sheet: Sheet, axis: Axis, names: list[str]) -> AxisColumns | None:
    for name in names:
        if (only := sheet.find(name)) in sheet.renamed and only is not None:
            return AxisColumns(only)
    for name in names:
        if axis.edges:
            first = sheet.find(f"{name}_from", f"{name}_start", f"{name}_min")
            last = sheet.find(f"{name}_to")
            if first is not None and last is not None:
                return AxisColumns(first, last)
            if sheet.find(name) is None and (ends := _loose_ends(sheet, name)):
                return ends
            if first is not None and first in sheet.renamed and sheet.names[first].endswith("_start"):
                return AxisColumns(first)
            if sheet.find(name) is None and (first is not None or last is not None):
                other = f"`{name}_to` (the first value past the range)" if last is None else f"`{name}_from`"
                raise sheet.missing(
                    other,
                    advice=f"name the one column of ranges or first values with `column NAME as {axis.base_name}`.",
                )
        if (only := sheet.find(name)) is not None:
            return AxisColumns(only)
    return None


def _loose_ends(sheet: Sheet, name: str) -> AxisColumns | None:
    """Ends such as `age_lower` and `age_upper`, which sources use for both 15 to 19 and 15 to 20."""
    first, last = (
        sheet.find(*(form for word in words for form in (f"{name}_{word}", f"{word}_{name}")))
        for words in ((*(low for low, _ in _ENDS), "from"), [high for _, high in _ENDS])
    )
    return None if first is None or last is None else AxisColumns(first, last, dashed=True)


def header_as_cell(header: str, axis: Axis) -> str:
    """`age0`, `age_5_9`, `Age 80 plus` and R's `X10.14`, as a cell would have them."""
    stems = "|".join(re.escape(plain(each.base_name)) for each in (axis, axis.parent) if each)
    found = re.fullmatch(rf"(x|(?:{stems}|age)[sd]?)[_ .]?([0-9<].*|under.*)", plain(header))
    if not axis.edges or not found or header in axis.labels:
        return header
    text = re.sub(r"(?<=[0-9])[_.](?=[0-9])" if found[1] == "x" else r"(?<=[0-9])_(?=[0-9])", "-", found[2])
    return re.sub(r"(?<=[0-9]) ?(?:p|over|\.)$", "+", text.replace("_", " "))


def labels_among(headers: Mapping[int, str], axis: Axis) -> tuple[dict[int, Any], dict[int, CellFault]]:
    """The headers that are labels or ranges, which a total is not, and those that have become dates."""
    read = range_reader(axis) if axis.edges else label_reader(axis)
    found, spoilt = {}, {}
    for index, header in headers.items():
        if not is_blank(header) and key(header) not in EVERYONE:
            try:
                if (place := read(header_as_cell(header, axis))) != EVERY:
                    found[index] = place
            except CellFault as fault:
                if fault.code == "E0409":
                    spoilt[index] = fault
    return found, spoilt


def label_reader(axis: Axis) -> Callable[[str], int]:
    """Gives a label's position on the axis, or EVERY."""
    exact = {label: index for index, label in enumerate(axis.labels)}
    loose: dict[str, list[int]] = {}
    for label, index in exact.items():
        loose.setdefault(key(label), []).append(index)
    if key(axis.base_name) != "compartment":
        for words in SEXES:
            if len(own := words & loose.keys()) == 1:
                loose |= dict.fromkeys(words, loose[own.pop()])

    def read(cell: str) -> int:
        if cell in exact:
            return exact[cell]
        found = loose.get(key(cell), [])
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(f"`{axis.labels[index]}`" for index in found)
            raise CellFault("E0408", f"{shown(cell)} could be {options}", "use the spec's capitals")
        if is_blank(cell) or key(cell) in EVERYONE or (key(cell) in _BOTH_SEXES and "fmle" in loose):
            return EVERY
        message = f"{shown(cell)} is not a label of `{axis.base_name}`"
        raise CellFault("E0408", message, f"{suggest(cell, axis.labels)} (`where` can leave other rows out)")

    return read


def range_reader(axis: Axis, bands: Iterable[Axis] = ()) -> Callable[[str], Range]:
    named = {
        key(label): Range(owner.edges[index], owner.edges[index + 1])
        for owner in (*bands, axis)
        for index, label in enumerate(owner.labels)
        if label[:1].isalpha()
    }

    def read(cell: str) -> Range:
        if key(cell) in named:
            return named[key(cell)]
        if is_blank(cell) or key(cell) in EVERYONE:
            return Range(axis.edges[0], math.inf)
        if re.fullmatch(r"[34][0-9]{4}", cell) and axis.edges[-1] < 1000:
            message = f"{shown(cell)} looks like a spreadsheet's number for a date, made from a range"
            raise CellFault("E0409", message, _RETYPE)
        return parse_range(header_as_cell(cell, axis), axis.edges[0], axis.unit, list(named))

    return read


def parse_range(cell: str, floor: float = 0, unit: str | None = None, labels: Iterable[str] = ()) -> Range:
    text = re.sub(r"^age[ds]? ", "", plain(cell))
    if coded := _CODED.fullmatch(text):
        text = _SIGNS.get(coded[1], "") + "-".join(filter(None, coded.groups()[1:])) + " years"
    if _DATE.fullmatch(text):
        message = f"{shown(cell)} is a date: a spreadsheet has probably converted a range such as 1-4 or 5-9"
        raise CellFault("E0409", message, _RETYPE)
    units = {_UNITS.get(word, word) for word in UNIT.findall(text)}
    text = UNIT.sub("", text).strip()
    scale = DAYS_IN[min(units)] / DAYS_IN.get(unit or "year", math.nan) if units else 1.0
    found = _bare_range(text, min(floor, 0)) if len(units) < 2 and scale > 0 else None
    if found is None:
        hint = f"{suggest(cell, labels) or 'write 15-19, <1, 85+ or one number'} (`where` can leave other rows out)"
        raise CellFault("E0410", f"{shown(cell)} is not a number or a range", hint)
    if found.high < found.low or (found.kind == "exact" and found.high == found.low):
        raise CellFault("E0410", f"the range {shown(cell)} ends before it starts")
    if scale == 1:
        return found
    if found.kind == "dashed":  # 6-11 months and 6-12 months both end at one year.
        ends_round = round(found.high * scale, 9) % 0.25 == 0
        found = close_ranges([found], inclusive=not ends_round)[found]
    return Range(round(found.low * scale, 9), round(found.high * scale, 9), found.kind)


def _bare_range(text: str, floor: float) -> Range | None:
    def number(digits: str) -> float:
        return float(digits.replace(",", "."))

    if match := re.fullmatch(rf"{_N} ?(?:-|to) ?{_N}", text):
        return Range(number(match[1]), number(match[2]), "dashed")
    if match := re.fullmatch(rf"\[{_N} ?(?:, |;|,(?![^,]*,)) ?({_N}|inf)\)", text):
        return Range(number(match[1]), number(match[2]))
    if match := re.fullmatch(rf"{_N} ?(?:-|to) ?< ?{_N}", text):
        return Range(number(match[1]), number(match[2]))
    if match := re.fullmatch(rf"(?:<|under|less than) ?{_N}", text):
        return Range(floor, number(match[1]))
    if match := re.fullmatch(rf"(?:<=|≤) ?{_N}", text):
        return Range(floor, number(match[1]), "dashed")
    if match := re.fullmatch(rf"{_N} ?(?:\+|plus|(?:and|or) (?:over|older|above))|(?:>=|≥) ?{_N}", text):
        return Range(number(match[1] or match[2]), math.inf)
    if (single := readings(text)) and not single.percent:
        value = single.comma if "," in text else single.point
        return None if value is None or abs(value) > 1e12 else Range(value, value, "single")
    return None


def close_ranges(
    ranges: Iterable[Range], *, inclusive: bool = True, top: float = math.inf
) -> dict[Range, Range]:
    """Decides where each dashed range ends: 15-19 before 20-24 ends at 20, and so does 15-20 before 20-25.

    One with nothing after it follows the one before it, or else `inclusive`. The axis ends at `top`.
    """
    ordered = sorted(set(ranges))
    starts = {each.low for each in ordered} | {top}
    closed = {}
    for each in ordered:
        closed[each] = each
        if each.kind == "dashed":
            whole = each.low.is_integer() and each.high.is_integer()
            if each.high in starts and each.high > each.low:
                inclusive = False
            elif each.high + 1 in starts:
                inclusive = True
            # 0-4.9 before 5 ends at 5.
            if each.high not in starts and 0 < -each.high % 1 < 0.11 and math.ceil(each.high) in starts:
                closed[each] = Range(each.low, float(math.ceil(each.high)))
                continue
            closed[each] = Range(each.low, each.high + (whole and (inclusive or each.high == each.low)))
    return closed


def until_the_next(ranges: Iterable[Range]) -> dict[Range, Range]:
    """Takes each single value for the start of a group. The last group is open."""
    listed = set(ranges)
    starts = sorted({each.low for each in listed})
    ends = dict(zip(starts, [*starts[1:], math.inf], strict=False))
    return {each: Range(each.low, ends[each.low]) for each in listed if each.kind == "single"}


def close_within(
    ranges: Sequence[Range | None], surveys: Sequence[Hashable] | None, inclusive: bool
) -> list[Range | None]:
    """Where a dashed range ends depends only on the other rows of the same survey."""
    pairs = list(zip(ranges, surveys or [None] * len(ranges), strict=True))
    together: dict[Hashable, set[Range]] = {}
    for each, survey in pairs:
        if each:
            together.setdefault(survey, set()).add(each)
    closed = {survey: close_ranges(group, inclusive=inclusive) for survey, group in together.items()}
    return [closed[survey][each] if each else None for each, survey in pairs]
