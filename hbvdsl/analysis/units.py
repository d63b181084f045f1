"""Units of time. A duration is in the model's unit, except beside an axis such as age, which has its own."""

from __future__ import annotations

from collections.abc import Sequence

from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node

# The operations whose operands are all in one unit, and whose result is too.
LIKE_WITH_LIKE = ("+", "-", "min", "max", "clamp", "mod")


def is_duration(scope: Scope, node: Node | None, context: Context) -> bool:
    """Whether a length of time was written with its unit, here or where its name is defined."""
    if node is None or node.kind == "duration":
        return node is not None
    parts = node.parts
    if node.kind == "name":
        if node.name in context.names:
            return node.name in context.durations
        if ("is duration", node.name) not in scope.resolved:
            scope.resolved["is duration", node.name] = False  # A circular definition is reported elsewhere.
            stated = _stated_values(scope.declarations.values.get(node.name))
            scope.resolved["is duration", node.name] = any(is_duration(scope, n, Context()) for n in stated)
        return scope.resolved["is duration", node.name]
    if node.kind == "binary":
        left, right = (is_duration(scope, side, context) for side in parts[::2])
        return {"*": left != right, "/": left and not right, "^": False}.get(parts[1].text, left or right)
    inner: Sequence[Node] = ()
    if node.kind == "call" and node.name in LIKE_WITH_LIKE:
        inner = parts[1].parts
    elif node.kind in ("negative", "conditional", "match", "keyword", "case"):
        inner = parts[1:]
    elif node.kind in ("array", "default", "index"):
        inner = parts[:1] if node.kind == "index" else parts
    return any(is_duration(scope, each, context) for each in inner)


def _stated_values(declaration: Node | None) -> Sequence[Node]:
    if declaration is None or declaration.kind not in ("let", "param"):
        return ()
    _, value, prior, *_ = declaration.parts
    if declaration.kind == "let":
        return declaration.parts[2:3]
    return [value, *(prior.parts[1].parts if prior else ())]


def converted(value: Expr, have: str | None, want: str | None) -> Expr:
    return build.mul(value, build.const(DAYS_IN[have] / DAYS_IN[want])) if have and want else value


def matched(scope: Scope, nodes: Sequence[Node], values: list[Expr], context: Context) -> list[Expr]:
    """Restates durations in the unit of an axis that they meet, as in `age - 6 months`."""
    want = next((scope.units[value] for value in values if value in scope.units), None)
    have = context.unit or scope.clock.unit
    if want in (None, have):
        return values
    return [
        converted(value, have, want)
        if value not in scope.units and is_duration(scope, node, context)
        else value
        for node, value in zip(nodes, values, strict=True)
    ]


def carried(scope: Scope, result: Expr, operands: Sequence[Expr]) -> Expr:
    """`age - 5` is in the same unit as `age`."""
    for operand in operands:
        if operand in scope.units and result.axes:
            scope.units[result] = scope.units[operand]
    return result


def check_unambiguous(scope: Scope, node: Node, context: Context) -> None:
    """In `1/70 per year`, the unit could belong to 70 or to the fraction."""
    left, operator, right = node.parts
    last = right.parts[1] if right.kind == "negative" else right
    if operator.text not in "/^" or last.kind not in ("per", "duration"):
        return
    unit = last.parts[1].text
    is_bracketed = right.span.source_line[: right.span.column - 1].rstrip().endswith("(")
    # `1 / 3 months` and `x / 1 year` divide by a duration, but `1/2 year` is half of one.
    is_a_fraction = left.kind == last.parts[0].kind == "number" and not unit.endswith("s")
    is_a_fraction = is_a_fraction and float(last.parts[0].name) != 1
    if is_bracketed or unit.removesuffix("s") == (context.unit or scope.clock.unit):
        return
    if last.kind == "per" or operator.text == "^" or is_a_fraction:
        written = f"{'per ' * (last.kind == 'per')}{unit}"
        hint = f"write `(a {operator.text} b) {written}` or `a {operator.text} (b {written})`"
        raise error("E0207", f"it is not clear what `{written}` applies to", node.span, hint)
