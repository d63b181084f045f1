"""Turns an expression's syntax into the IR."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hbvdsl import limits
from hbvdsl.analysis import conditions, functions, individuals, selection, structure, tables, units
from hbvdsl.analysis.scope import AlreadyReported, Context, Scope
from hbvdsl.diagnostics import HbvError, Span, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, in_order, shape_of
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.individuals import TIME_IN_STATE
from hbvdsl.syntax.tree import Node, Word

TOP = Context()
_VALUE_KINDS = ("param", "let", "table", "output", "attribute", *structure.SET_KINDS, *structure.AXIS_KINDS)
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


def is_head_count(value: Expr) -> bool:
    """Whether it is a compartment, or a plain sum of them."""
    return all(each.op in ("add", "state") for each in walk([value], lambda each: each.op == "add"))


def values_of(scope: Scope, nodes: list[Node], context: Context) -> list[Expr]:
    """Values that are about to be combined."""
    values = [value_of(scope, node, context) for node in nodes]
    structure.check_size(in_order(axis for value in values for axis in value.axes), nodes[0].span)
    return values


def constant(scope: Scope, node: Node, context: Context = TOP) -> float:
    before = scope.failures
    value = value_of(scope, node, context)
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


def setting(scope: Scope, node: Node, context: Context = TOP) -> Expr:
    """One number, which may depend on parameters."""
    value = value_of(scope, node, context)
    if value.level > Level.PARAM or value.axes:
        raise error(
            "E0208", "this must be one number", node.span, "it may depend on parameters, but nothing else"
        )
    return value


def axis_meant(scope: Scope, node: Node, context: Context) -> Axis | None:
    """The axis, if `node` is nothing but its name."""
    if node.kind != "name":
        return None
    if node.name in context.names:
        bound = context.names[node.name]
        return bound if isinstance(bound, Axis) else None
    return (
        structure.axis_named(scope, node.parts[0])
        if scope.kind_of(node.name) in structure.AXIS_KINDS
        else None
    )


def lower_edges(scope: Scope, axis: Axis, span: Span) -> Expr:
    if not axis.edges:
        hint = f"compare it with a label, as in `{axis.base_name} == {axis.labels[0]}`"
        raise error("E0302", f"`{axis.base_name}` is not a number", span, hint)
    edges = build.const(axis.edges[:-1], [axis])
    if axis.unit:
        scope.units[edges] = axis.unit
    return edges


def named(scope: Scope, word: Word, context: Context) -> Expr:
    name = word.text
    if name in context.names:
        bound = context.names[name]
        return lower_edges(scope, bound, word.span) if isinstance(bound, Axis) else bound
    if name == "time":
        return build.TIME
    if structure.is_set(scope, name):
        states = [build.state(m, structure.axes_of(scope, m)) for m in structure.members(scope, word)]
        if len({state.axes for state in states}) > 1:
            hint = f"write `people({name})` for their total"
            raise error("E0302", f"the compartments in `{name}` have different axes", word.span, hint)
        return build.add(*states)
    if name not in scope.declarations.values and name not in scope.declarations.processes:
        if name == "time_in_state":
            return TIME_IN_STATE
        if name == "pi":
            return build.const(math.pi)
        # Carry on, to find the expression's other unknown names too.
        scope.report(
            *scope.unknown(
                word, _VALUE_KINDS, ["time", "time_in_state", "everyone", *context.names]
            ).diagnostics
        )
        return build.ONE
    node = scope.find(word, _VALUE_KINDS, "a value")
    if node.kind in structure.AXIS_KINDS:
        return lower_edges(scope, structure.axis_named(scope, word), word.span)
    if node.kind == "attribute":
        return individuals.current(name)
    inner = Context(compartment=context.compartment, initial=context.initial)
    if name in scope.overrides and not scope.is_underway(("override", name, inner.compartment)):
        new, swept = scope.overrides[name]
        key = ("override", name, inner.compartment)
        return scope.once(key, word, lambda: value_of(scope, new, replace(inner, names=swept.names)))
    if ("value", name) in scope.resolved:
        return scope.once(("value", name), word, lambda: build.ZERO)
    reads = scope.compartment_reads
    known = ("value", name, inner.compartment, inner.initial) in scope.resolved
    value = scope.once(
        ("value", name, inner.compartment, inner.initial), word, lambda: _define(scope, node, inner)
    )
    if known:
        scope.compartment_reads += 1
    elif scope.compartment_reads == reads:
        scope.resolved["value", name] = value
    return value


def _define(scope: Scope, node: Node, context: Context) -> Expr:
    if node.kind == "param":
        _, stated, prior, *_ = node.parts
        value = setting(scope, stated) if stated and not prior else build.ZERO
        # A value worked out from other parameters must follow them, so it cannot be one itself.
        return value if value.level == Level.PARAM else build.param(node.name)
    if node.kind == "output":
        from hbvdsl.analysis import outputs

        return outputs.undiscounted(scope, node)
    if node.kind == "table":
        return _for_compartment(scope, tables.read(scope, node), node, context)
    _, listed, body, _ = node.parts
    context = replace(context, names=scope.resolved.get(("swept", node), {}))
    if not listed:
        return value_of(scope, body, context)
    return _for_compartment(
        scope, _filled(scope, body, structure.declared_axes(scope, listed.parts), context), node, context
    )


def _filled(scope: Scope, body: Node, axes: Axes, context: Context) -> Expr:
    """A value over exactly `axes`, from nested lists or from one expression."""
    if body.kind != "array":
        return fitted(value_of(scope, body, context), axes, body.span, "the definition")
    if not axes or len(body.parts) != axes[0].size:
        need = f"`{axes[0].base_name}` has {axes[0].size}" if axes else "there is no axis left for it"
        raise error("E0303", f"this list has {len(body.parts)} entries, but {need}", body.span)
    rows = [_filled(scope, part, axes[1:], context) for part in body.parts]
    if all(row.op == "const" for row in rows):
        return build.const([row.value for row in rows], [axes[0], *rows[0].axes])
    return build.widen(
        build.add(*(build.mul(build.one_hot(axes[0], i), row) for i, row in enumerate(rows))), axes
    )


def _for_compartment(scope: Scope, value: Expr, node: Node, context: Context) -> Expr:
    axis = next((axis for axis in value.axes if axis.name == "compartment"), None)
    if axis is None:
        return value
    name = conditions.current_compartment(scope, context, node.name_word.span)
    missing = scope.resolved.get(("missing", node.name), ())
    if name in missing and not context.initial:
        name = structure.original_of(scope, name) or name
        if name in missing:
            raise error(
                "E0304", f"the table `{node.name}` has no rows for the compartment `{name}`", node.span
            )
    return build.pick(value, axis, axis.labels.index(name))


def fitted(value: Expr, axes: Axes, span: Span, owner: str) -> Expr:
    """`value` over exactly `axes`."""
    value = within(value, axes, span, owner)
    return build.widen(value, axes) if math.prod(shape_of(axes)) else value


def within(value: Expr, axes: Axes, span: Span, owner: str) -> Expr:
    """`value`, which may vary along `axes` and no others."""
    value = build.refine(value, [axis for axis in axes if axis not in value.axes or not axis.parent])
    for axis in value.axes:
        if axis not in axes:
            hint = f"sum over it, or choose one stratum, as in `[{axis.base_name} = {axis.labels[0]}]`"
            what = f"`{axis.name}`" if axis.name == axis.base_name else f"a second `{axis.base_name}`"
            raise error("E0302", f"axis mismatch: this varies by {what}, but {owner} does not", span, hint)
    return value
