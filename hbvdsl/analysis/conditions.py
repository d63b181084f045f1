"""Comparisons, `if` and `match`. A condition is 1 where it holds and 0 where it does not."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from hbvdsl.analysis import structure, thresholds
from hbvdsl.analysis.quantity import PURE, Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import arithmetic, places
from hbvdsl.analysis.units.conversion import typical
from hbvdsl.analysis.values import placed, quantities_of
from hbvdsl.diagnostics import Span, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node, Word

_PLAIN = {"≤": "<=", "≥": ">=", "≠": "!="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def quantity_of(scope: Scope, node: Node, context: Context) -> Quantity:
    parts = node.parts
    if node.kind == "match":
        return _match(scope, node, context)
    if node.kind == "comparison":
        links = [
            _compare(scope, parts[i], parts[i + 1], parts[i + 2], context)
            for i in range(0, len(parts) - 1, 2)
        ]
        return _condition(scope, build.mul(*links))
    first, *rest = found = quantities_of(scope, parts, context)
    if node.kind == "conditional":
        choose = functools.partial(build.choose, _truth(scope, first.value))
        return arithmetic.chosen(scope, rest, lambda arms: choose(*arms), node.span, context)
    values = [_truth(scope, each.value) for each in found]
    if node.kind == "not_":
        return _condition(scope, _opposite(values[0]))
    if node.kind == "and_":
        return _condition(scope, build.mul(*values))
    return _condition(scope, _opposite(build.mul(*map(_opposite, values))))


def _opposite(condition: Expr) -> Expr:
    return build.sub(build.ONE, condition)


def _truth(scope: Scope, value: Expr) -> Expr:
    """Any positive number counts as true."""
    is_known = value.op != "const" and ("truth", value) in scope.resolved
    return value if is_known else build.operate("lt", build.ZERO, value)


def _condition(scope: Scope, value: Expr) -> Quantity:
    scope.resolved["truth", value] = True
    return Quantity(value, PURE)


def current_compartment(scope: Scope, context: Context, span: Span) -> str:
    scope.compartment_reads += 1
    if context.compartment is None:
        hint = "use it in a flow, an `init`, an event or a weight, as in `person_time(everyone, utility)`"
        raise error("E0304", "this depends on the compartment, but none is in view", span, hint)
    return context.compartment


def _is_compartment(scope: Scope, word: Word, context: Context, *, through_copies: bool = True) -> bool:
    current = current_compartment(scope, context, word.span)
    listed = structure.members(scope, word)
    return current in listed or (through_copies and structure.original_of(scope, current) in listed)


def label_index(axis: Axis, label: Word) -> int:
    if label.text not in axis.labels:
        message = f"`{axis.base_name}` has no label `{label.text}`"
        raise error("E0204", message, label.span, suggest(label.text, axis.labels))
    return axis.labels.index(label.text)


def _compare(scope: Scope, left: Node, symbol: Word, right: Node, context: Context) -> Expr:
    op = _PLAIN.get(symbol.text, symbol.text)
    axis, other = (structure.axis_meant(scope, side, context) for side in (left, right))
    if other and not axis:
        left, right, axis, other, op = right, left, other, None, _MIRRORED[op]
    if op in ("==", "!="):
        equal = _equality(scope, left, right, axis, other, context)
        return equal if op == "==" else build.sub(build.ONE, equal)
    span = symbol.span
    if axis and axis.edges and not other:
        threshold = placed(scope, right, replace(context, unit=axis.unit))
        if axis not in threshold.axes:
            return _side(scope, axis, op, threshold, span)
    sides = quantities_of(scope, [left, right], context)
    for (own, limit), sign in ((sides, op), (sides[::-1], _MIRRORED[op])):
        # The axis under another name, as when it is a function's argument.
        if (
            (axis := _axis_in(own))
            and not {axis, axis.parent} & set(limit.value.axes)
            and not _axis_in(limit)
        ):
            return _side(scope, axis, sign, averaged(places.on_axis(scope, limit, axis.unit, span)), span)
        if own.value is build.TIME:
            _check_year(scope, limit, span)
    a, b = arithmetic.alike(scope, sides, span, context)[0][:: 1 if op[0] == "<" else -1]
    return build.operate("lt" if len(op) == 1 else "le", a, b)


def _side(scope: Scope, axis: Axis, op: str, threshold: Expr, span: Span) -> Expr:
    above = thresholds.above(scope, axis, threshold, span, strictly=op in (">", "<="))
    return above if op[0] == ">" else _opposite(above)


def _axis_in(quantity: Quantity) -> Axis | None:
    value, unit = quantity
    if value.op != "const" or len(value.axes) != 1 or not unit.own or not value.axes[0].edges:
        return None
    return value.axes[0] if value is build.const(value.axes[0].edges[:-1], value.axes) else None


def _check_year(scope: Scope, limit: Quantity, span: Span) -> None:
    clock, number = scope.clock, typical(scope, limit.value)
    if (
        clock.start_date
        and limit.unit.is_plain
        and number > clock.end
        and abs(number - clock.start_date.year) < 100
    ):
        message = f"{number:g} looks like a year, but `time` runs from {clock.start:g} to {clock.end:g}"
        scope.warn("W0523", message, span, f"write a date, such as {number:.0f}-01-01")


def _equality(
    scope: Scope, left: Node, right: Node, axis: Axis | None, other: Axis | None, context: Context
) -> Expr:
    if left.kind == right.kind == "name" and left.name == "compartment":
        return build.const(_is_compartment(scope, right.parts[0], context))
    if axis and other and axis.base_name == other.base_name:
        return build.operate("eq", *(build.const(range(each.size), [each]) for each in (axis, other)))
    if axis and right.kind == "name" and (not axis.edges or right.name in axis.labels):
        return build.one_hot(axis, label_index(axis, right.parts[0]))
    unit = axis.unit if axis else context.unit
    context = replace(context, unit=unit)
    a, b = arithmetic.alike(scope, quantities_of(scope, [left, right], context), right.span, context)[0]
    if axis and axis.edges:
        thresholds.check_equality(scope, axis, b, right.span)
    if a.op == b.op == "const":
        return (
            build.operate("lt", build.operate("abs", build.sub(a, b)), build.const(1e-10))
            if axis
            else build.operate("eq", a, b)
        )
    return build.operate("eq", a, b)


def _match(scope: Scope, node: Node, context: Context) -> Quantity:
    subject, *arms = node.parts
    cases = [arm for arm in arms if arm.kind == "case"]
    default = next((arm.parts[0] for arm in arms if arm.kind == "default"), None)
    structure.distinct([word for case in cases for word in case.parts[0].parts])
    structure.distinct([Word("else", arm.span) for arm in arms if arm.kind == "default"])
    if subject.text == "compartment":
        return _match_compartment(scope, node, cases, default, context)
    axis = structure.axis_meant(scope, Node("name", (subject,), subject.span), context)
    axis = axis or structure.axis_named(scope, subject)
    left_over, masks = np.ones(axis.size), []
    for case in cases:
        masks.append(np.isin(range(axis.size), [label_index(axis, word) for word in case.parts[0].parts]))
        left_over -= masks[-1]
    bodies = [*(case.parts[1] for case in cases), *([default] if default else [])]
    found = [scope.quantity_of(body, context) for body in bodies]
    if left_over.any() and not default:
        missed = axis.labels[int(left_over.argmax())]
        raise error(
            "E0305", f"this `match` gives no value for `{missed}`", subject.span, "add it, or `else:`"
        )

    def choose(values: list[Expr]) -> Expr:
        result = build.ZERO
        for mask, value in zip([*masks, left_over], values, strict=False):
            result = build.choose(build.const(mask, [axis]), value, result)
        return result

    return arithmetic.chosen(scope, found, choose, node.span, context)


def _match_compartment(
    scope: Scope, node: Node, cases: list[Node], default: Node | None, context: Context
) -> Quantity:
    current = current_compartment(scope, context, node.span)
    for through_copies in (False, True):
        hits = [
            case
            for case in cases
            if sum(
                _is_compartment(scope, w, context, through_copies=through_copies) for w in case.parts[0].parts
            )
        ]
        if hits:
            return scope.quantity_of(hits[0].parts[1], context)
    if default is None:
        raise error(
            "E0305", f"this `match` gives no value for `{current}`", node.parts[0].span, "add it, or `else:`"
        )
    return scope.quantity_of(default, context)
