"""Applies a factor to a measure that is already made, exactly even if both have thresholds in one bin."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from hbvdsl.analysis.scope import Scope
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged, cuts_in
from hbvdsl.ir.expr import Expr, node
from hbvdsl.ir.reading import with_weight


def remembered(scope: Scope, make: Callable[[Expr], Expr], terms: Hashable, factor: Expr = build.ONE) -> Expr:
    """`make(factor)`, which is a measure. `terms` tells it from others that average to the same."""
    measure = make(factor)
    while scope.resolved.setdefault(("made", measure), (make, terms, factor))[1:] != (terms, factor):
        # Two halves of one bin have equal shares, but each needs a node of its own.
        inner = measure.args[0]
        measure = build.measure(node("mul", (inner, build.ONE), inner.axes), measure.value)
    return measure


def weighed(scope: Scope, measure: Expr, factor: Expr) -> Expr:
    if ("made", measure) in scope.resolved:
        make, terms, so_far = scope.resolved["made", measure]
        return remembered(scope, make, terms, build.mul(so_far, factor))
    if not cuts_in(factor):
        return with_weight(measure, factor)
    return remembered(scope, lambda each: with_weight(measure, averaged(each)), measure, factor)
