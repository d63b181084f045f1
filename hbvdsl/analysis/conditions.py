"""Comparisons, `if` and `match`. A condition is 1 where it holds and 0 where it does not."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from hbvdsl.analysis import structure, units
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.values import values_of
from hbvdsl.diagnostics import Span, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node, Word

_PLAIN = {"≤": "<=", "≥": ">=", "≠": "!="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def value_of(scope: Scope, node: Node, context: Context) -> Expr:
    parts = node.parts
    if node.kind == "match":
        return _match(scope, node, context)
    if node.kind == "comparison":
        links = [
            _compare(scope, parts[i], parts[i + 1], parts[i + 2], context)
            for i in range(0, len(parts) - 1, 2)
        ]
        return functools.reduce(functools.partial(both, scope), links)
    values = values_of(scope, list(parts), context)
    if node.kind == "conditional":
        return choose(scope, *values)
    values = [_truth(scope, value) for value in values]
    if node.kind == "not_":
        return _opposite(scope, values[0])
    if node.kind == "and_":
        return both(scope, *values)
    return _opposite(scope, both(scope, *(_opposite(scope, value) for value in values)))


def both(scope: Scope, a: Expr, b: Expr) -> Expr:
    """Two thresholds that cut one bin overlap by their positions in it. Other shares multiply."""
    first, second = scope.sides.get(a), scope.sides.get(b)
    if not (first and second and first[0] == second[0] and {a, b} <= scope.shares):
        return _derived(scope, build.mul(a, b), [a, b])
    if first != second:
        overlap = build.sub(a, build.sub(build.ONE, b))
        return _derived(scope, build.operate("max", overlap, build.ZERO), [a, b])
    nearer = _derived(scope, build.operate("min", a, b), [a, b])
    scope.sides[nearer] = first
    return nearer


def _opposite(scope: Scope, condition: Expr) -> Expr:
    opposite = _derived(scope, build.sub(build.ONE, condition), [condition])
    if side := scope.sides.get(condition):
        scope.sides[opposite] = (side[0], not side[1])
    return opposite


def choose(scope: Scope, condition: Expr, yes: Expr, no: Expr) -> Expr:
    return build.choose(_truth(scope, condition), yes, no, shares=condition in scope.shares)


def _truth(scope: Scope, value: Expr) -> Expr:
    """Any positive number counts as true."""
    if value in scope.shares or value.op in ("lt", "le", "eq") or ("truth", value) in scope.resolved:
        return value
    return build.operate("lt", build.ZERO, value)


def _derived(scope: Scope, result: Expr, inputs: list[Expr]) -> Expr:
    scope.resolved["truth", result] = True
    return _as_share(scope, result) if any(value in scope.shares for value in inputs) else result


def _as_share(scope: Scope, condition: Expr) -> Expr:
    if condition.op != "const" or not np.isin(condition.value, (0, 1)).all():
        scope.shares.add(condition)
    return condition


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
    if axis and axis.edges and not other:
        threshold = scope.value_of(right, replace(context, unit=axis.unit))
        if axis not in threshold.axes:
            above = share_above(scope, axis, threshold, strictly=op in (">", "<="))
            return above if op[0] == ">" else _opposite(scope, above)
    sides = [left, right] if op[0] == "<" else [right, left]
    a, b = units.matched(scope, sides, values_of(scope, sides, context), context)
    return build.operate("lt" if len(op) == 1 else "le", a, b)


def share_above(scope: Scope, axis: Axis, threshold: Expr, *, strictly: bool = False) -> Expr:
    """Exact on a bin's edge, and linear between edges, which gives the threshold a gradient."""
    axis = axis.parent or axis
    reach = build.const(axis.edges[:-1] if strictly else axis.edges[1:], [axis])
    share = build.div(build.sub(reach, threshold), build.const(np.diff(axis.edges), [axis]))
    if share.op == "const":
        share = build.const(np.round(np.clip(share.value, 0, 1), 9), share.axes)
    share = build.operate("min", build.operate("max", share, build.ZERO), build.ONE)
    scope.sides[share] = (axis, True)
    return _as_share(scope, share)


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
    a, b = units.matched(scope, [left, right], values_of(scope, [left, right], context), context)
    if a.op == b.op == "const":
        return (
            build.operate("lt", build.operate("abs", build.sub(a, b)), build.const(1e-10))
            if axis
            else build.operate("eq", a, b)
        )
    return build.operate("eq", a, b)


def _match(scope: Scope, node: Node, context: Context) -> Expr:
    subject, *arms = node.parts
    cases = [arm for arm in arms if arm.kind == "case"]
    default = next((arm.parts[0] for arm in arms if arm.kind == "default"), None)
    structure.distinct([word for case in cases for word in case.parts[0].parts])
    structure.distinct([Word("else", arm.span) for arm in arms if arm.kind == "default"])
    if subject.text == "compartment":
        return _match_compartment(scope, node, cases, default, context)
    axis = structure.axis_meant(scope, Node("name", (subject,), subject.span), context)
    axis = axis or structure.axis_named(scope, subject)
    left_over = np.ones(axis.size)
    result = build.ZERO
    for case in cases:
        chosen = np.isin(range(axis.size), [label_index(axis, word) for word in case.parts[0].parts])
        left_over -= chosen
        result = build.choose(build.const(chosen, [axis]), scope.value_of(case.parts[1], context), result)
    if default:
        return build.choose(build.const(left_over, [axis]), scope.value_of(default, context), result)
    if left_over.any():
        missed = axis.labels[int(left_over.argmax())]
        raise error(
            "E0305", f"this `match` gives no value for `{missed}`", subject.span, "add it, or `else:`"
        )
    return result


def _match_compartment(
    scope: Scope, node: Node, cases: list[Node], default: Node | None, context: Context
) -> Expr:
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
            return scope.value_of(hits[0].parts[1], context)
    if default is None:
        raise error(
            "E0305", f"this `match` gives no value for `{current}`", node.parts[0].span, "add it, or `else:`"
        )
    return scope.value_of(default, context)
