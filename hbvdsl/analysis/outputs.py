"""Outputs, costs and health, and the `economics` block that says how to discount them."""

from __future__ import annotations

import functools

from hbvdsl.analysis import discounting, factors
from hbvdsl.analysis.quantity import Quantity, Unit
from hbvdsl.analysis.scope import TOP, Context, Scope
from hbvdsl.analysis.units import arithmetic, places
from hbvdsl.analysis.values import constant, setting
from hbvdsl.diagnostics import Span, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.cycles import whole_cycles
from hbvdsl.ir.delays import Delay, delayed
from hbvdsl.ir.expr import Expr, Level, Measure, walk
from hbvdsl.ir.pasts import recalling
from hbvdsl.ir.program import Discount, Economics, Output
from hbvdsl.ir.reading import discounted, is_above_measures
from hbvdsl.syntax.tree import Node, Word

_END = Measure("end")
_FIXED, _STOCK, _ACCRUES = range(3)


def undiscounted(scope: Scope, node: Node) -> Quantity:
    return as_an_output(scope, node.parts[2], TOP, is_a_total=node.parts[0].text != "output")


def as_an_output(scope: Scope, node: Node, context: Context, *, is_a_total: bool = False) -> Quantity:
    value, unit = arithmetic.settled(scope, scope.quantity_of(node, context))
    value = factors.moved_inside(scope, value, node.span, is_a_total=is_a_total)
    return Quantity(_moved_back(scope, windowed(value, node.span)), unit)


def origins(scope: Scope) -> tuple[tuple[str | None, float], ...]:
    """When the population, under None, and each cohort begin."""
    cohorts = scope.declarations.cohorts.items()
    return (
        (None, scope.clock.start),
        *((n, constant(scope, c.parts[1], is_a_time=True)) for n, c in cohorts),
    )


def moves_a_window(scope: Scope, lag: Expr) -> bool:
    return lag.op == "const" and (not scope.cycle or whole_cycles(float(lag.value), scope.cycle) is not None)


def _moved_back(scope: Scope, output: Expr) -> Expr:
    """Reads a past value through an earlier window where it can, which needs no history and suits every engine."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op != "measure" or old.value != _END or old.args[0].op != "past":
            return None
        value, lag = old.args[0].args
        if not moves_a_window(scope, lag):
            return None
        return delayed(build.measure(value, _END), Delay(lag, None, None, 0, origins(scope)))

    return build.rewrite(output, rule, lambda each: is_above_measures(each) and each.op != "delayed")


def windowed(value: Expr, span: Span) -> Expr:
    """Wraps in a measure whatever an output reads bare: people are summed, and other values are averaged."""

    def is_opened(expr: Expr) -> bool:
        mixed = expr.level == Level.WINDOW and expr.op != "measure"
        return mixed or (expr.level == Level.STATE and bool(expr.axes) and expr.op in ("add", "mul", "div"))

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if is_opened(old):
            if old.level == Level.STATE and any(arg.axes and arg.level < Level.STATE for arg in old.args):
                raise _unsummed(old, span)
            if old.op in ("sum", "pick", "rename", "regroup"):
                raise error(
                    "E0309",
                    "a total cannot be split by strata again",
                    span,
                    "use a weight: `people(who, weight)`",
                )
            return None
        if old.op == "measure" or (old.level <= Level.PARAM and not old.axes):
            return old
        if old.op == "past":
            earlier = windowed(old.args[0], span)
            return build.rewrite(earlier, functools.partial(_as_it_was, old.args[1]), is_above_measures)
        if not old.axes or old.op == "state" or (old.op == "pick" and old.args[0].op == "state"):
            return build.measure(old, _END)
        if old.level == Level.STATE or any(axis.name != axis.base_name for axis in old.axes):
            raise _unsummed(old, span)
        fine = build.refine(old, [axis.parent for axis in old.axes if axis.parent])
        return build.div(build.measure(fine, _END), build.measure(build.widen(build.ONE, fine.axes), _END))

    return build.rewrite(value, rule, is_opened)


def _as_it_was(lag: Expr, old: Expr, args: tuple[Expr, ...]) -> Expr | None:
    if old.op != "measure" or old.args[0].level <= Level.PARAM:
        return None
    return build.measure(recalling(old.args[0], lag), _END)


def _unsummed(expr: Expr, span: Span) -> Exception:
    hint = "write `people(I)` for a total, `people(I, price)` to weight it, and `people(I) / sum(pop)` for a share"
    return error(
        "E0309", f"this output varies by `{expr.axes[-1].base_name}`, and must be one number", span, hint
    )


def read_output(scope: Scope, node: Node) -> Output:
    role, name, _, description = node.parts
    plain, unit = scope.quantity_of(Node("name", (name,), name.span))
    _check_unit(scope, node, unit)
    if role.text == "output":
        _check_discounting(scope, node)
    value = plain
    if discount := _discount_for(scope, node):
        economics = read_economics(scope)
        factor = discounting.factor(scope, discount, economics.base, name.span)
        value = discounting.with_streams(scope, plain, discount, economics.base, name.span)
        value = _present_value(value, factor, economics.start, node.parts[2].span)
    plain = discounting.with_streams(scope, plain, (), 0, name.span)
    value = value if discount else plain
    return Output(name.text, value, plain, role.text, description.text if description else "", name.span)


def _discount_for(scope: Scope, output: Node) -> Discount:
    discount = _discounts(scope).get({"output": "", "cost": "costs"}.get(output.parts[0].text, "health"), ())
    return () if all(rate.equals(0) for _, rate in discount) else discount


def _check_unit(scope: Scope, node: Node, unit: Unit) -> None:
    role, span = node.parts[0].text, node.parts[2].span
    if role != "output" and unit.power < 0 and unit.exact and unit.written:
        hint = "total it over time, with `person_time(who, ...)` or `over_time(...)`"
        scope.warn("W0520", f"the units clash: this is {unit}, but a {role} is a total", span, hint)
    if role == "cost" and unit.time == 1 and unit.written not in (None, scope.clock.unit) and not unit.exact:
        message = f"the {unit.written}s in this cost are converted, so its price is taken for one {scope.clock.unit}"
        scope.warn("W0521", message, span, f"give the price its period, as in `400 per {unit.written}`")
    if role in ("benefit", "burden"):
        item = _items(scope).get("threshold")
        threshold = scope.quantity_of(item.parts[0]).unit if item else None
        health = [
            each
            for each in scope.declarations.of_kind("output")
            if each.parts[0].text in ("benefit", "burden")
        ]
        threshold = threshold if node is health[0] or unit.lived and threshold and threshold.time else None
        places.check_health(scope, node.name, unit, threshold, span, is_a_benefit=role == "benefit")


def _check_discounting(scope: Scope, output: Node) -> None:
    """An output that names a discounted one gets its undiscounted value."""
    stack, seen = [output.parts[2]], set()
    while stack:
        node = stack.pop()
        if node.kind == "call" and node.name == "discounted":
            continue
        stack += [part for part in node.parts if isinstance(part, Node)]
        named = scope.declarations.values.get(node.name) if node.kind in ("name", "call") else None
        if named is None or named in seen:
            continue
        seen.add(named)
        if named.kind in ("let", "function"):
            stack.append(named.parts[2])
        elif named.kind == "output" and _discount_for(scope, named):
            message = f"`{output.name}` uses `{named.name}` without its discounting"
            hint = f"write `discounted({named.name}, rate)`, with a rate of 0 if none is meant"
            scope.warn("W0526", message, output.parts[2].span, hint)
            return


def _present_value(amount: Expr, factor: Expr, start: float, span: Span) -> Expr:
    """Discounts each term once, so that a divisor or a price is left alone. A fixed sum falls at `start`."""
    ranks: dict[Expr, int] = {}
    for each in walk([amount], is_above_measures):
        if each.op == "measure":
            is_stock = each.args[0].level == Level.STATE
            ranks[each] = (
                _ACCRUES if each.value.kind not in ("end", "start") else _STOCK if is_stock else _FIXED
            )
        elif is_above_measures(each):
            counted = {"div": each.args[:1], "select": each.args[1:]}.get(each.op, each.args)
            ranks[each] = max(ranks[arg] for arg in counted)
        else:
            ranks[each] = _FIXED

    @functools.cache
    def present(expr: Expr) -> Expr:
        if ranks[expr] == _FIXED:
            return build.mul(expr, build.substitute(factor, {build.TIME: build.const(start)}))
        if expr.op == "measure":
            return discounted(expr, factor)
        if expr.op == "add":
            return build.add(*map(present, expr.args))
        if expr.op == "select":
            return build.operate("select", expr.args[0], *map(present, expr.args[1:]))
        if expr.op == "div":
            return build.div(present(expr.args[0]), expr.args[1])
        if expr.op == "mul":
            main, other = sorted(expr.args, key=lambda arg: -ranks[arg])
            if ranks[other] != _ACCRUES:
                return build.mul(present(main), other)
        hint = "move the arithmetic inside a measure, as in `over_time(min(I, beds))`"
        raise error("E1001", "this is not a sum over time, so it cannot be discounted", span, hint)

    return present(amount)


def _items(scope: Scope) -> dict[str, Node]:
    block = scope.declarations.single.get("economics")
    items: dict[str, Node] = {}
    for item in block.parts if block else ():
        if item.kind in items:
            raise error("E0201", f"`{item.kind}` is given twice", item.span)
        items[item.kind] = item
    return items


def _discounts(scope: Scope) -> dict[str, Discount]:
    item = _items(scope).get("discount")
    rates = {}
    for option in item.parts if item else ():
        if option.name not in ("costs", "health"):
            raise error(
                "E0204",
                f"unknown name `{option.name}`",
                option.span,
                suggest(option.name, ["costs", "health"]),
            )
        if option.name in rates:
            raise error("E0201", f"the rate for `{option.name}` is given twice", option.span)
        rates[option.name] = discounting.read_discount(scope, option)
    return rates


def read_economics(scope: Scope) -> Economics:
    def read() -> Economics:
        items, clock = _items(scope), scope.clock
        start, end = clock.start, clock.end
        if "horizon" in items:
            start, end = (constant(scope, part, is_a_time=True) for part in items["horizon"].parts)
            if not clock.start <= start < end <= clock.end:
                raise error(
                    "E0208",
                    f"the horizon must lie within {clock.start:g} to {clock.end:g}",
                    items["horizon"].span,
                )
        discounts = _discounts(scope)
        return Economics(
            start,
            end,
            constant(scope, items["base"].parts[0], is_a_time=True) if "base" in items else start,
            setting(scope, items["threshold"].parts[0]) if "threshold" in items else None,
            items["reference"].name if "reference" in items else None,
            discounts.get("costs", ()),
            discounts.get("health", ()),
            *(items[kind].name if kind in items else "" for kind in ("currency", "perspective")),
        )

    block = scope.declarations.single.get("economics")
    return scope.once("economics", Word("economics", block.span), read) if block else read()
