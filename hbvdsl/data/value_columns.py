"""Finds the columns that hold observed values, and the outcome or the stratum that each is for."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from hbvdsl.data import strata
from hbvdsl.data.cells import shown, spelt, squeezed
from hbvdsl.data.rows import Request
from hbvdsl.data.shares import only, range_shares
from hbvdsl.data.sheet import Sheet
from hbvdsl.data.time_columns import every_time_name
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock
from hbvdsl.ir.windows import Strata


class Values(NamedTuple):
    """A header such as `Male` or `Age 0-4` gives the column its `strata`."""

    column: int
    outcome: str | None = None
    out_of: int | None = None
    strata: Strata = ()


def named_columns(sheet: Sheet, request: Request, clock: Clock, span: Span) -> list[Values]:
    """Those that the spec names, or else `value`, or else those that are named after outcomes."""
    outcomes = {squeezed(name): name for name in request.outcomes}
    found = []
    for each in request.columns:
        is_open = len(request.columns) > 1 or sheet.find("outcome") is None
        outcome = each.outcome or (outcomes.get(squeezed(each.column)) if is_open else None)
        out_of = None if each.out_of is None else sheet.named(each.out_of, span)
        found.append(Values(sheet.named(each.column, span), outcome, out_of))
    if found:
        return found
    if (value := sheet.find("value")) is not None:
        return [Values(value)]
    names = [name for name in request.outcomes if name not in every_time_name(clock)]
    return [Values(column, name) for name in names if (column := sheet.find(name)) is not None]


def with_strata(
    sheet: Sheet, named: list[Values], absent: Sequence[Axis], used: Collection[int | None], span: Span
) -> list[Values]:
    """If none is named, the values are under the labels of an axis that has no column."""
    columns = {each.column for each in named}
    headers = {at: label for at, label in enumerate(sheet.labels) if at not in used or at in columns}
    # Alone, `y1` and `x1` are the names of series, though Eurostat and R write ages so.
    headers = {
        at: label for at, label in headers.items() if not (named and re.fullmatch("[xy]_?[0-9]", label))
    }
    for axis in absent:
        labels = strata.labels_among(headers, axis)[0]
        if not named:
            named = [Values(at) for at in [at for at in labels if at in sheet.renamed] or labels]
        named = [
            each._replace(strata=(*each.strata, (axis.name, _shares(sheet, axis, labels, each.column))))
            if each.column in labels
            else each
            for each in named
        ]
        headers = {at: label for at, label in headers.items() if at not in labels}
    if not named:
        numeric = [header for at, header in headers.items() if header and sheet.is_numeric(at)]
        # To pick one of several would be to guess.
        name = spelt(numeric[0]) if len(numeric) == 1 else "NAME"
        advice = (
            f"name the observed values, as in `column {name}`, or say `line list` if each row is one case."
        )
        raise sheet.missing("`value`", span, advice)
    for each in named if len(named) > 1 else ():
        if not (each.outcome or each.strata):
            header = sheet.headers[each.column]
            hint = f"say which with `column {spelt(header)} as NAME`"
            raise error("E0405", f"the column {shown(header)} is not the name of an outcome", span, hint)
    return named


def _shares(sheet: Sheet, axis: Axis, labels: dict[int, Any], column: int) -> tuple[float, ...]:
    if not axis.edges:
        return only(axis, labels[column])
    own, header = labels[column], sheet.headers[column]
    if own.kind == "single":
        if any(each.kind == "dashed" for each in labels.values()):
            stem = f"column {spelt(header)} as {axis.base_name}_{own.low:g}"
            hint = f"say which with `{stem}_plus` or `{stem}_{own.low:g}`"
            raise error("E0410", f"{shown(header)} could be one age or an open group", sheet.span(-1), hint)
        own = strata.until_the_next(labels.values())[own]
    shares = range_shares(axis, strata.close_ranges([*labels.values(), own])[own])
    if not any(shares):
        raise error(
            "E0410",
            f"the column {shown(header)} lies outside `{axis.name}`",
            sheet.span(-1),
            "name the others with `column`",
        )
    return shares
