"""What a name stands for in an expression."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from hbvdsl.analysis import conditions, individuals, joint_priors, outputs, structure, tables, varying
from hbvdsl.analysis.lists import filled
from hbvdsl.analysis.quantity import PEOPLE, PLAIN, PURE, TIME, Quantity, Unit
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import arithmetic, parameters, places
from hbvdsl.analysis.values import lower_edges, setting
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN, Axis
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.individuals import TIME_IN_STATE
from hbvdsl.ir.program import latch_of
from hbvdsl.syntax.tree import Node, Word

_YEARLY = re.compile(r"annual|yearly|per.year|^qx$", re.IGNORECASE)
_VALUE_KINDS = ("param", "let", "table", "output", "attribute", *structure.SET_KINDS, *structure.AXIS_KINDS)


def named(scope: Scope, word: Word, context: Context) -> Expr:
    return averaged(quantity_named(scope, word, context).value)


def quantity_named(scope: Scope, word: Word, context: Context) -> Quantity:
    name = word.text
    if name in context.names:
        bound = context.names[name]
        if isinstance(bound, Axis):
            return lower_edges(bound, word.span)
        return bound if isinstance(bound, Quantity) else Quantity(bound)
    if name == "time":
        return Quantity(build.TIME, TIME)
    if structure.is_set(scope, name):
        states = [build.state(m, structure.axes_of(scope, m)) for m in structure.members(scope, word)]
        if len({state.axes for state in states}) > 1:
            hint = f"write `people({name})` for their total"
            raise error("E0302", f"the compartments in `{name}` have different axes", word.span, hint)
        return Quantity(build.add(*states), PEOPLE)
    if name not in scope.declarations.values and name not in scope.declarations.processes:
        if name == "time_in_state":
            return Quantity(TIME_IN_STATE, TIME)
        if name == "pi":
            return Quantity(build.const(math.pi))
        # Carry on, to find the expression's other unknown names too.
        scope.report(
            *scope.unknown(
                word, _VALUE_KINDS, ["time", "time_in_state", "everyone", *context.names]
            ).diagnostics
        )
        return Quantity(build.ONE)
    process = scope.declarations.processes.get(name) if name not in scope.declarations.values else None
    if process and process.kind == "event" and process.parts[1].kind in ("when", "once"):
        scope.resolved["truth", latch_of(name)] = True
        return Quantity(build.ZERO if name in scope.removed else latch_of(name), PURE)
    node = scope.find(word, _VALUE_KINDS, "a value")
    if node.kind in structure.AXIS_KINDS:
        return lower_edges(structure.axis_named(scope, word), word.span)
    if node.kind == "attribute":
        return Quantity(individuals.current(name), individuals.unit_of(scope, node))
    inner = Context(compartment=context.compartment, initial=context.initial)
    if name in scope.overrides and not scope.is_underway(("override", name, inner.compartment)):
        key = ("override", name, inner.compartment)
        return scope.once(key, word, lambda: _replaced(scope, word, inner))
    if ("value", name) in scope.resolved:
        return scope.once(("value", name), word, lambda: Quantity(build.ZERO))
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


def stated_unit(scope: Scope, word: Word, context: Context) -> Unit:
    """The unit of a name before any scenario gives it another value."""
    quiet = scope.quiet()
    found = quiet.attempt(quantity_named, quiet, word, context)
    return found.unit if found else PLAIN


def _replaced(scope: Scope, word: Word, context: Context) -> Quantity:
    node, swept = scope.overrides[word.text]
    new, old = scope.quantity_of(node, replace(context, names=swept.names)), stated_unit(scope, word, context)
    places.check_replacement(scope, word.text, old, new, node.span)
    return Quantity(new.value, old) if new.unit.is_plain and old.exact and not old.own else new


def _define(scope: Scope, node: Node, context: Context) -> Quantity:
    value, unit = _as_declared(scope, node, context)
    if unit.is_plain and value.level <= Level.PARAM and (used := parameters.from_use(scope, node.name)).time:
        return Quantity(value, used)
    return Quantity(value, unit)


def _as_declared(scope: Scope, node: Node, context: Context) -> Quantity:
    if node.kind == "param":
        _, stated, prior, *_ = node.parts
        if layout := varying.layout_of(scope, node):
            value, unit = varying.value_of(scope, layout, node), parameters.unit_of(scope, node)
            period = unit.period and _for_compartment(scope, unit.period, node, context)
            return Quantity(_for_compartment(scope, value, node, context), replace(unit, period=period))
        if member := joint_priors.member(scope, node):
            scope.stated[build.param(node.name)] = member.value
            return Quantity(member.follows or build.param(node.name))
        value = setting(scope, stated) if stated and not prior else build.ZERO
        # A value worked out from other parameters must follow them, so it cannot be one itself.
        if value.level == Level.PARAM:
            return scope.quantity_of(stated)
        return Quantity(build.param(node.name), parameters.unit_of(scope, node))
    if node.kind == "output":
        return outputs.undiscounted(scope, node)
    if node.kind == "table":
        return Quantity(
            _for_compartment(scope, tables.read(scope, node), node, context), _table_unit(scope, node)
        )
    _, listed, body, _ = node.parts
    context = replace(context, names=scope.resolved.get(("swept", node), {}))
    if not listed:
        arithmetic.check_age(scope, node.name, body, context)
        return scope.quantity_of(body, context)
    value, unit = filled(scope, body, structure.declared_axes(scope, listed.parts), context)
    period = unit.period and _for_compartment(scope, unit.period, node, context)
    return Quantity(_for_compartment(scope, value, node, context), replace(unit, period=period))


def _table_unit(scope: Scope, node: Node) -> Unit:
    for option in node.parts[3:]:
        if option.kind == "table_per":
            period = build.const(structure.length_of(option.parts[0], scope.clock.unit))
            return Unit(time=-1, exact=True, written=structure.unit_named(option.parts[0]), period=period)
    columns = [option.name for option in node.parts[3:] if option.kind == "source_column"]
    if scope.clock.unit and any(_YEARLY.search(name) for name in columns):
        return Unit(period=build.const(DAYS_IN["year"] / DAYS_IN[scope.clock.unit]))
    return PLAIN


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
    return build.pick(averaged(value), axis, axis.labels.index(name))
