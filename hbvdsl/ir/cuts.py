"""Thresholds that cut through a bin, such as `age < 1` on ten-year bins.

A cut is 1 for the people above its threshold and 0 for the rest, so arithmetic on cuts is exact for each person.
`averaged` then gives each bin the mean over its people, who are spread evenly through it. No program holds a cut.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.build import ONE, ZERO
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, node, walk


@dataclass(frozen=True)
class _Cut:
    """Its node's argument is how far each bin's top is above the threshold, in bin widths."""

    axis: Axis


_TIE = 1e-11


def above(axis: Axis, threshold: Expr) -> Expr:
    """Whether a person's place on `axis` is at or above `threshold`."""
    reach = build.div(
        build.sub(build.const(axis.edges[1:], [axis]), threshold), build.const(np.diff(axis.edges), [axis])
    )
    if reach.op == "const":
        reach = build.const(np.round(reach.value, 9), reach.axes)
        if np.isin(_share(reach).value, (0, 1)).all():
            return _share(reach)
    return node("input", (reach,), reach.axes, _Cut(axis))


def _may_hold_cuts(expr: Expr) -> bool:
    return expr.level >= Level.STATE and (expr.op in ELEMENTWISE or expr.op == "regroup")


def cuts_in(expr: Expr) -> list[Expr]:
    return [each for each in walk([expr], _may_hold_cuts) if isinstance(each.value, _Cut)]


def averaged(expr: Expr) -> Expr:
    """Linear in each threshold between a bin's edges, which gives the threshold a gradient."""
    for axis in dict.fromkeys(cut.value.axis for cut in cuts_in(expr)):
        expr = _along(expr, axis)
    return expr


def _along(root: Expr, axis: Axis) -> Expr:
    inside: dict[Expr, dict[Expr, None]] = {}
    for each in walk([root], _may_hold_cuts):
        below = [cut for arg in each.args for cut in inside[arg]] if _may_hold_cuts(each) else []
        is_cut = isinstance(each.value, _Cut) and each.value.axis == axis
        inside[each] = dict.fromkeys([each] if is_cut else below)

    @functools.cache
    def mean(expr: Expr) -> Expr:
        varies = [bool(inside[arg]) for arg in expr.args] if _may_hold_cuts(expr) else []
        if not inside[expr]:
            return expr
        is_linear = (
            expr.op in ("add", "regroup")
            or (expr.op == "mul" and not all(varies))
            or (expr.op == "div" and not varies[1])
            or (expr.op == "select" and not varies[0])
        )
        if is_linear:
            return build.rebuild(expr, tuple(map(mean, expr.args)))
        return _piece_by_piece(expr, list(inside[expr]))

    return mean(root)


def _share(reach: Expr) -> Expr:
    return build.operate("min", build.operate("max", reach, ZERO), ONE)


def _piece_by_piece(expr: Expr, cuts: list[Expr]) -> Expr:
    """A bin has one piece below every threshold, and one from each threshold up to the next."""

    def where(sides: dict[Expr, Expr], width: Expr) -> Expr:
        value = build.rewrite(expr, lambda old, _: sides.get(old), _may_hold_cuts)
        return build.choose(width, value, ZERO, shares=True)

    highest = functools.partial(functools.reduce, functools.partial(build.operate, "max"))
    reaches = [cut.args[0] for cut in cuts]
    pieces = []
    for i, own in enumerate(reaches):
        # Thresholds that tie, but for rounding, are taken in the order written.
        passed = [
            ONE
            if j == i
            else build.operate(
                "le" if j < i else "lt", build.sub(own, other), build.const(_TIE if j < i else -_TIE)
            )
            for j, other in enumerate(reaches)
        ]
        later = [
            build.operate("select", is_passed, build.const(-1), other)
            for is_passed, other in zip(passed, reaches, strict=True)
        ]
        width = build.sub(_share(own), _share(highest(later)))
        pieces.append(where(dict(zip(cuts, passed, strict=True)), width))
    pieces.append(where(dict.fromkeys(cuts, ZERO), build.sub(ONE, _share(highest(reaches)))))
    total = build.add(*pieces)
    if total.op == "const":
        # Widths that sum to 1 but for rounding must leave a condition at exactly 1.
        whole = np.round(total.value)
        total = build.const(
            np.where(np.isclose(total.value, whole, 1e-14, 0), whole, total.value), total.axes
        )
    return build.widen(total, expr.axes)
