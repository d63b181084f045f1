"""Calls of built-in functions and of the user's own."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

from hbvdsl.analysis import delays, discounting, individuals, measures, records, structure, survival, weekdays
from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.transmission import output as reproduction
from hbvdsl.analysis.units import arithmetic, places
from hbvdsl.analysis.values import quantities_of
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.build import ONE, const, div, mul, neg, operate, sub
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import UNARY, Expr
from hbvdsl.ir.survival import FAMILIES
from hbvdsl.syntax.tree import Node

# Each with its number of arguments. None stands for two or more.
_ARITHMETIC: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{name: (1, functools.partial(operate, name)) for name in sorted(UNARY)},
    "ln": (1, lambda x: operate("log", x)),
    "log10": (1, lambda x: div(operate("log", x), operate("log", const(10)))),
    "ceil": (1, lambda x: neg(operate("floor", neg(x)))),
    "logit": (1, lambda p: operate("log", div(p, sub(ONE, p)))),
    "mod": (2, lambda x, m: sub(x, mul(m, operate("floor", div(x, m))))),
    "clamp": (3, lambda x, low, high: operate("min", operate("max", x, low), high)),
    "min": (None, lambda *xs: functools.reduce(functools.partial(operate, "min"), xs)),
    "max": (None, lambda *xs: functools.reduce(functools.partial(operate, "max"), xs)),
}
_OTHERS = {
    **measures.FUNCTIONS,
    "survival": survival.value,
    "stream": discounting.stream,
    "by_weekday": weekdays.call,
    "delayed": delays.call,
    "reproduction_number": reproduction.call,
}
BUILT_IN = (*_ARITHMETIC, "sum", *_OTHERS, *records.FUNCTIONS)


def call(scope: Scope, node: Node, context: Context) -> Quantity:
    name, args = node.parts[0], list(node.parts[1].parts)
    if scope.kind_of(name.text) == "function":
        return _call_own(scope, node, context)
    if name.text in _ARITHMETIC:
        count, function = _ARITHMETIC[name.text]
        check_count(node, count or 2, count or 100)
        return _applied(scope, node, function, quantities_of(scope, args, context), context)
    if name.text == "sum":
        check_count(node, 1, 1)
        return _sum(scope, args[0], context)
    if name.text in _OTHERS:
        return _OTHERS[name.text](scope, node, context)
    if name.text in FAMILIES and (context.in_a_curve or name.text not in individuals.FUNCTIONS):
        return survival.family(scope, node, context)
    if name.text in records.FUNCTIONS:
        return records.call(scope, node, context)
    if name.text in individuals.FUNCTIONS:
        return individuals.call(scope, node, context)
    if name.text in scope.declarations.values:
        raise error("E0203", f"`{name.text}` is not a function", name.span, "to multiply, write `*`")
    raise scope.unknown(name, ["function"], (*BUILT_IN, *individuals.FUNCTIONS, *FAMILIES))


def _applied(
    scope: Scope, node: Node, function: Callable[..., Expr], args: list[Quantity], context: Context
) -> Quantity:
    if len(args) > 1:
        values, unit = arithmetic.alike(scope, args, node.span, context)
        return Quantity(function(*values), unit)
    if node.name == "abs":
        return Quantity(function(args[0].value), args[0].unit)
    value, unit = settled = arithmetic.settled(scope, args[0])
    if node.name in ("floor", "ceil"):
        return Quantity(function(value), unit)
    if node.name == "sqrt":
        return Quantity(function(value), arithmetic.power(scope, settled, const(0.5)).unit)
    if node.name not in ("log", "ln", "log10"):
        value = places.pure(scope, settled, node.span, f"`{node.name}`")
    return Quantity(function(value))


def _call_own(scope: Scope, node: Node, context: Context) -> Quantity:
    function = scope.find(node.parts[0], ["function"], "a function")
    names = [word.text for word in function.parts[1].parts]
    check_count(node, len(names), len(names))
    args = in_position(node, names)
    # Durations are passed in the model's unit, and converted where the body uses them.
    values = [scope.quantity_of(arg, replace(context, unit=None)) for arg in args.values()]
    if any(scope.is_underway(key) for key in scope.resolved.get(("calls", node.name), ())):
        raise error(
            "E0205", f"circular definition of `{node.name}`", node.span, "a function cannot call itself"
        )
    bound = {**scope.resolved.get(("swept", function), {}), **dict(zip(names, values, strict=True))}
    inner = replace(context, names=bound)
    where = (context.compartment, context.initial, context.unit, context.in_a_curve, scope.compartment_reads)
    key = ("call", node.name, tuple(values), where)
    scope.resolved["calls", node.name] = [key]
    return scope.once(key, node.parts[0], lambda: scope.quantity_of(function.parts[2], inner))


def _axes_of(bound: Expr | Quantity | Axis) -> Axes:
    if isinstance(bound, Axis):
        return (bound,)
    return bound.value.axes if isinstance(bound, Quantity) else bound.axes


def _summand(scope: Scope, node: Node, context: Context) -> Quantity:
    value, unit = scope.quantity_of(node, context)
    is_one_period = unit.period is None or not unit.period.axes
    return Quantity(averaged(value), unit if is_one_period else replace(unit, period=None))


def _sum(scope: Scope, arg: Node, context: Context) -> Quantity:
    if arg.kind == "for_each":
        body, variable, over = arg.parts
        # An enclosing sum's variable may have the same name, and reach here through a function's argument.
        taken = {axis.name for bound in context.names.values() for axis in _axes_of(bound)}
        copies = (structure.axis_named(scope, over).copy(f"{variable.text}:{n}") for n in itertools.count())
        axis = next(copy for copy in copies if copy.name not in taken)
        inner = replace(context, names={**context.names, variable.text: axis})
        value, unit = _summand(scope, body, inner)
        return Quantity(build.total(value, [axis]), unit)
    if arg.kind not in ("keeping", "over"):
        value, unit = _summand(scope, arg, context)
        return Quantity(build.total(value, [axis for axis in value.axes if ":" not in axis.name]), unit)
    value, unit = _summand(scope, arg.parts[0], context)
    listed = [structure.axis_named(scope, word) for word in arg.parts[1:]]
    fine = [axis.parent if arg.kind == "keeping" and axis.parent in value.axes else axis for axis in listed]
    for axis, word in zip(fine, arg.parts[1:], strict=True):
        if axis not in value.axes:
            raise error("E0302", f"axis mismatch: this value does not vary by `{word.text}`", word.span)
    if arg.kind == "over":
        return Quantity(build.total(value, listed), unit)
    # The variable of an enclosing `for` is not this sum's to add up.
    value = build.total(value, [axis for axis in value.axes if axis not in fine and ":" not in axis.name])
    for old, new in zip(fine, listed, strict=True):
        value = build.regroup(value, old, new)
    return Quantity(value, unit)
