"""What a name stands for in an expression."""

from __future__ import annotations

import math
from dataclasses import replace

from hbvdsl.analysis import conditions, individuals, outputs, structure, tables
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.values import fitted, lower_edges, setting
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.individuals import TIME_IN_STATE
from hbvdsl.syntax.tree import Node, Word

_VALUE_KINDS = ("param", "let", "table", "output", "attribute", *structure.SET_KINDS, *structure.AXIS_KINDS)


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
        return scope.once(key, word, lambda: scope.value_of(new, replace(inner, names=swept.names)))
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
        return outputs.undiscounted(scope, node)
    if node.kind == "table":
        return _for_compartment(scope, tables.read(scope, node), node, context)
    _, listed, body, _ = node.parts
    context = replace(context, names=scope.resolved.get(("swept", node), {}))
    if not listed:
        return scope.value_of(body, context)
    return _for_compartment(
        scope, _filled(scope, body, structure.declared_axes(scope, listed.parts), context), node, context
    )


def _filled(scope: Scope, body: Node, axes: Axes, context: Context) -> Expr:
    """A value over exactly `axes`, from nested lists or from one expression."""
    if body.kind != "array":
        return fitted(scope.value_of(body, context), axes, body.span, "the definition")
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
