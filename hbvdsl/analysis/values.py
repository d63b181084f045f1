"""What an expression must come to where it stands: a fixed number, a setting, or a value over given axes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hbvdsl import limits
from hbvdsl.analysis.quantity import PLAIN, Quantity, Unit
from hbvdsl.analysis.scope import TOP, AlreadyReported, Context, Scope
from hbvdsl.analysis.units import places
from hbvdsl.analysis.units.arithmetic import settled
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, in_order, shape_of
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.syntax.tree import Node


def quantities_of(scope: Scope, nodes: Sequence[Node], context: Context) -> list[Quantity]:
    """Values that are about to be combined."""
    found = [scope.quantity_of(node, context) for node in nodes]
    check_size(in_order(axis for each in found for axis in each.value.axes), nodes[0].span)
    return found


def placed(scope: Scope, node: Node, context: Context = TOP, *, is_a_time: bool = False) -> Expr:
    """The value in the unit of the context's axis, if it has one, or else in the model's."""
    quantity = scope.quantity_of(node, context)
    if context.unit:
        return averaged(places.on_axis(scope, quantity, context.unit, node.span))
    if is_a_time:
        return averaged(places.needed(scope, quantity, 1, node.span, "a time belongs here"))
    return averaged(settled(scope, quantity).value)


def constant(scope: Scope, node: Node, context: Context = TOP, *, is_a_time: bool = False) -> float:
    before = scope.failures
    value = placed(scope, node, context, is_a_time=is_a_time)
    if scope.failures > before:
        raise AlreadyReported
    if value.op != "const" or value.axes:
        raise error(
            "E0208",
            "this must be one fixed number",
            node.span,
            "it cannot depend on a parameter, time or an axis",
        )
    if not np.isfinite(value.value):
        raise error("E0208", f"this comes to {float(value.value)}", node.span)
    return float(value.value)


def setting(scope: Scope, node: Node, context: Context = TOP, *, is_a_time: bool = False) -> Expr:
    """One number, which may depend on parameters."""
    value = placed(scope, node, context, is_a_time=is_a_time)
    if value.level > Level.PARAM or value.axes:
        raise error(
            "E0208", "this must be one number", node.span, "it may depend on parameters, but nothing else"
        )
    return value


def is_head_count(value: Expr) -> bool:
    """Whether it is a compartment, or a plain sum of them."""
    return all(each.op in ("add", "state") for each in walk([value], lambda each: each.op == "add"))


def lower_edges(axis: Axis, span: Span) -> Quantity:
    if not axis.edges:
        hint = f"compare it with a label, as in `{axis.base_name} == {axis.labels[0]}`"
        raise error("E0302", f"`{axis.base_name}` is not a number", span, hint)
    edges = build.const(axis.edges[:-1], [axis])
    return Quantity(edges, Unit(own=1, axis=axis.unit, exact=True) if axis.unit else PLAIN)


def fitted(value: Expr, axes: Axes, span: Span, owner: str) -> Expr:
    """`value` over exactly `axes`."""
    value = within(value, axes, span, owner)
    return build.widen(value, axes) if math.prod(shape_of(axes)) else value


def within(value: Expr, axes: Axes, span: Span, owner: str) -> Expr:
    """`value`, which may vary along `axes` and no others."""
    value = build.refine(value, [axis for axis in axes if axis not in value.axes or not axis.parent])
    for axis in value.axes:
        if axis not in axes:
            one = f"`[{axis.base_name} = {axis.labels[0]}]`"
            hint = (
                f"choose one stratum, as in {one}, or sum over it if all strata act on the same people alike"
            )
            what = f"`{axis.name}`" if axis.name == axis.base_name else f"a second `{axis.base_name}`"
            raise error("E0302", f"axis mismatch: this varies by {what}, but {owner} does not", span, hint)
    return value


def check_size(axes: Axes, span: Span | None) -> None:
    if len(axes) > 20 or math.prod(shape_of(axes)) > limits.ARRAY_CELLS:
        names = ", ".join(axis.name for axis in axes)
        raise error("E0103", f"a value by {names} has more than {limits.ARRAY_CELLS:,} cells", span)
