"""Where a condition on an axis of bins, such as `age <= 14`, puts its threshold."""

from __future__ import annotations

import math

import numpy as np

from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.units.conversion import typical
from hbvdsl.diagnostics import Span
from hbvdsl.ir import build, cuts
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.members import declared_name


def _is_edge(axis: Axis, number: float) -> bool:
    return bool(np.isclose(axis.edges, number, rtol=0, atol=1e-9).any())


def _is_whole(number: float) -> bool:
    return math.isfinite(number) and abs(number - round(number)) < 1e-9


def above(scope: Scope, axis: Axis, threshold: Expr, span: Span, *, strictly: bool = False) -> Expr:
    axis = axis.parent or axis
    if not strictly:
        return cuts.above(axis, threshold)
    if threshold.op == "const":
        gaps = np.vectorize(lambda number: _gap(scope, axis, number, span))(threshold.value)
        return cuts.above(axis, build.add(threshold, build.const(gaps, threshold.axes)))
    # A threshold that is fitted or moves needs one gap for all its values.
    declared = map(declared_name, names_in([threshold], "param"))
    has_prior = any(scope.declarations.values[name].parts[2] for name in declared)
    number = math.nan if has_prior else typical(scope, threshold)
    gap = min(axis.widths.min(), 1) if math.isnan(number) else _gap(scope, axis, number, span)
    return cuts.above(axis, build.add(threshold, build.const(gap)))


def _gap(scope: Scope, axis: Axis, number: float, span: Span) -> float:
    """How far above `number` the people who are more than `number` start. Age 14 lasts until 15."""
    own = 0 if axis.is_even else axis.bin_at(number) or 0
    name, width = axis.base_name, float(axis.widths[own])
    if not _is_edge(axis, number):
        return float(_is_whole(number) and bool(axis.unit or _is_edge(axis, number + 1)))
    if width > 1 and number < axis.edges[-1]:
        message = (
            f"{number:g} stands here for the whole bin of `{name}` from {number:g} to {number + width:g}"
        )
        hint = f"use `<` or `>=`, with {number:g}, {number + 1:g} or {number + width:g}"
        scope.warn("W0525", message, span, hint)
    return width


def check_range(scope: Scope, axis: Axis, low: Expr, high: Expr, span: Span) -> None:
    """`15 to 49` is how papers write the ages from 15 up to 50."""
    axis = axis.parent or axis
    first, last = typical(scope, low), typical(scope, high)
    if not (_is_whole(last) and _is_edge(axis, last + 1)):
        return
    in_fives = first % 5 == 0 and last % 5 == 4 and axis.unit == "year"
    if in_fives or not _is_edge(axis, last):
        name = axis.base_name
        message = (
            f"this range stops at {last:g}, and leaves out the part of a bin from {last:g} to {last + 1:g}"
        )
        hint = f"write `to {last + 1:g}` to include it, or else `{first:g} <= {name} < {last:g}`"
        scope.warn("W0525", message, span, hint)


def check_equality(scope: Scope, axis: Axis, value: Expr, span: Span) -> None:
    """`age == 12` compares with each bin's lower edge."""
    number, name = typical(scope, value), axis.base_name
    if value.axes or not axis.edges[0] <= number < axis.edges[-1] or _is_edge(axis, number):
        return
    message = f"no bin of `{name}` starts at {number:g}, so none is equal to it"
    scope.warn("W0525", message, span, f"give a range, as in `{number:g} <= {name} < {number + 1:g}`")


def check_pin(scope: Scope, axis: Axis, number: float, span: Span) -> None:
    """`A[age = 12]` takes the whole bin that holds 12."""
    index = axis.bin_at(number)
    if index is not None and not _is_edge(axis, number) and axis.edges[index + 1] - axis.edges[index] > 1:
        name, (low, high) = axis.base_name, axis.edges[index : index + 2]
        message = f"{number:g} stands here for the whole bin of `{name}` from {low:g} to {high:g}"
        scope.warn(
            "W0525", message, span, f"write `{name} = {number:g} to {number + 1:g}`, or `{name} = {low:g}`"
        )
