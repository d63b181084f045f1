"""The dispatcher that turns an expression's syntax into the IR. Constructs recurse through `Scope.value_of`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from hbvdsl import limits
from hbvdsl.analysis import conditions, functions, selection, structure, units
from hbvdsl.analysis.names import named
from hbvdsl.analysis.scope import TOP, Context, Scope
from hbvdsl.analysis.values import is_head_count, values_of
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node

_OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": build.add,
    "-": build.sub,
    "*": build.mul,
    "/": build.div,
    "^": functools.partial(build.operate, "pow"),
}


def value_of(scope: Scope, node: Node, context: Context = TOP) -> Expr:
    scope.steps += node.kind not in ("number", "name")
    if scope.steps > limits.EXPRESSION_NODES or scope.cells > limits.CONSTANT_CELLS:
        raise error("E0103", "the model is too large once its expressions are written out", node.span)
    try:
        value = _value_of(scope, node, context)
    except HbvError as failure:
        raise HbvError(*(replace(d, span=d.span or node.span) for d in failure.diagnostics)) from None
    if value.op == "const" and node.kind != "name":
        scope.cells += value.value.size
    return value


def _value_of(scope: Scope, node: Node, context: Context) -> Expr:
    parts = node.parts
    match node.kind:
        case "number":
            if not math.isfinite(float(parts[0].text)):
                raise error("E0208", "this number is too large", node.span)
            return build.const(float(parts[0].text))
        case "name":
            value = named(scope, parts[0], context)
            if context.unit and value not in scope.units and units.is_duration(scope, node, context):
                return units.converted(value, scope.clock.unit, context.unit)
            return value
        case "binary":
            return _binary(scope, node, context)
        case "negative":
            return build.neg(value_of(scope, parts[1], context))
        case "percent":
            return build.div(value_of(scope, parts[0], context), build.const(100))
        case "duration":
            length = structure.length_of(parts[1], context.unit or scope.clock.unit)
            return build.mul(value_of(scope, parts[0], context), build.const(length))
        case "per":
            length = structure.length_of(parts[1], context.unit or scope.clock.unit)
            return build.div(value_of(scope, parts[0], context), build.const(length))
        case "call":
            return functions.call(scope, node, context)
        case "index":
            return selection.index(scope, node, context)
        case "comparison" | "and_" | "or_" | "not_" | "conditional" | "match":
            return conditions.value_of(scope, node, context)
        case "array":
            raise error("E0303", "a list needs an axis", node.span, "write `let name by axis = [...]`")
    raise error("E0206", "this kind of argument does not belong here", node.span)


def _binary(scope: Scope, node: Node, context: Context) -> Expr:
    sides, symbol = list(node.parts[::2]), node.parts[1].text
    left, right = values = values_of(scope, sides, context)
    units.check_unambiguous(scope, node, context)
    if symbol in "+-/":
        left, right = units.matched(scope, sides, values, context)
    if symbol in "+-" and left.axes != right.axes and is_head_count(left) and is_head_count(right):
        axis = next(axis for axis in (*left.axes, *right.axes) if (axis in left.axes) != (axis in right.axes))
        message = f"axis mismatch: only one side of this sum of people is split by `{axis.name}`"
        raise error("E0302", message, node.span, "write `people(A + B)`, or `sum(...)` around the finer side")
    result = _OPERATORS[symbol](left, right)
    return units.carried(scope, result, values) if symbol in "+-" else result
