"""The dispatcher that turns an expression's syntax into the IR. Constructs recurse through `Scope.quantity_of`."""

from __future__ import annotations

import math
from dataclasses import replace

from hbvdsl import limits
from hbvdsl.analysis import conditions, dates, functions, pooling, selection, structure
from hbvdsl.analysis.names import quantity_named
from hbvdsl.analysis.quantity import TIME, Quantity
from hbvdsl.analysis.scope import TOP, Context, Scope
from hbvdsl.analysis.units import arithmetic, places
from hbvdsl.analysis.values import is_head_count, quantities_of
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.ir import build
from hbvdsl.syntax.tree import Node


def quantity_of(scope: Scope, node: Node, context: Context = TOP) -> Quantity:
    scope.steps += node.kind not in ("number", "name")
    if scope.steps > limits.EXPRESSION_NODES or scope.cells > limits.CONSTANT_CELLS:
        raise error("E0103", "the model is too large once its expressions are written out", node.span)
    try:
        quantity = _quantity_of(scope, node, context)
    except HbvError as failure:
        raise HbvError(*(replace(d, span=d.span or node.span) for d in failure.diagnostics)) from None
    if quantity.value.op == "const" and node.kind != "name":
        scope.cells += quantity.value.value.size
    return quantity


def _quantity_of(scope: Scope, node: Node, context: Context) -> Quantity:
    parts = node.parts
    match node.kind:
        case "number":
            if not math.isfinite(float(parts[0].text)):
                raise error("E0208", "this number is too large", node.span)
            return Quantity(build.const(float(parts[0].text)))
        case "date":
            return Quantity(build.const(dates.time_of(node.name, scope.clock, scope.cycle, node.span)), TIME)
        case "name":
            return quantity_named(scope, parts[0], context)
        case "binary":
            return _binary(scope, node, context)
        case "negative":
            value, unit = quantity_of(scope, parts[1], context)
            return Quantity(build.neg(value), unit)
        case "percent":
            value, unit = quantity_of(scope, parts[0], context)
            return Quantity(build.div(value, build.const(100)), unit)
        case "duration" | "per":
            structure.length_of(parts[1], context.unit or scope.clock.unit)
            if parts[0].kind == "date":
                raise error("E0207", "a date takes no unit", node.span, "to subtract, add spaces")
            amount, power = quantity_of(scope, parts[0], context), 1 if node.kind == "duration" else -1
            count = float(parts[2].text) if parts[2:] else 1.0
            if not 0 < count < math.inf:
                raise error("E0208", "a period must have some length", node.span)
            return arithmetic.with_unit(
                scope, amount, structure.unit_named(parts[1]), power, node.span, context, count
            )
        case "call":
            return functions.call(scope, node, context)
        case "index":
            return selection.index(scope, node, context)
        case "comparison" | "and_" | "or_" | "not_" | "conditional" | "match":
            return conditions.quantity_of(scope, node, context)
        case "array":
            raise error("E0303", "a list needs an axis", node.span, "write `let name by axis = [...]`")
    raise error("E0206", "this kind of argument does not belong here", node.span)


def _binary(scope: Scope, node: Node, context: Context) -> Quantity:
    sides, symbol = node.parts[::2], node.parts[1].text
    a, b = quantities_of(scope, sides, context)
    arithmetic.check_unambiguous(scope, node, context)
    if symbol == "^":
        return arithmetic.power(scope, a, places.pure(scope, b, sides[1].span, "the power"))
    if symbol in "*/":
        result = arithmetic.product(scope, a, b, node.span, divides=symbol == "/")
        pooling.note_product(scope, result.value, a.value, b.value, divides=symbol == "/")
        return result
    arithmetic.check_reach(scope, node, context)
    b = arithmetic.complement(scope, a, b, node.span)
    # `time - age` is the time of a birth, but `time + age` and `18 years - age` are on the axis.
    is_a_birth = symbol == "-" and a.unit.time == 1 and not a.unit.written and not a.unit.lived
    (left, right), unit = arithmetic.alike(scope, [a, b], node.span, context, prefer_model=is_a_birth)
    if left.axes != right.axes and is_head_count(left) and is_head_count(right):
        axis = next(axis for axis in (*left.axes, *right.axes) if (axis in left.axes) != (axis in right.axes))
        message = f"axis mismatch: only one side of this sum of people is split by `{axis.name}`"
        raise error("E0302", message, node.span, "write `people(A + B)`, or `sum(...)` around the finer side")
    if symbol == "+":
        unit = arithmetic.as_a_sum(scope, a, b, unit, node.span)
    return Quantity((build.add if symbol == "+" else build.sub)(left, right), unit)
