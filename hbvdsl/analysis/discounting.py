"""Discount factors, for rates that may change with the years, and streams of years that are discounted as lived."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

from hbvdsl.analysis.arguments import check_count
from hbvdsl.analysis.quantity import Quantity, Unit
from hbvdsl.analysis.scope import TOP, Context, Scope
from hbvdsl.analysis.units import places
from hbvdsl.analysis.units.conversion import ratio
from hbvdsl.analysis.values import constant, setting
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, TIME, ZERO, add, const, mul, neg, operate, sub
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import Discount
from hbvdsl.ir.survival import grown
from hbvdsl.syntax.tree import Node

_LONGEST_WAIT = 1000
# A stream of x years is max(x, this), which is x to everything but discounting. Reading the time keeps it whole.
_STREAM = operate("min", TIME, const(-1e300))


def yearly_rate(scope: Scope, node: Node, context: Context = TOP) -> Expr:
    setting(scope, node, context)
    return places.yearly(scope, scope.quantity_of(node, context))


def read_discount(scope: Scope, node: Node) -> Discount:
    """`3.5% then 3% after 30 years`."""
    steps = [(0.0, node.parts[1]), *((_wait(scope, each.parts[1]), each.parts[0]) for each in node.parts[2:])]
    for (before, _), (after, _), step in zip(steps, steps[1:], node.parts[2:], strict=False):
        if not before < after <= _LONGEST_WAIT:
            message = "each rate must start later than the one before"
            raise error("E0208", message, step.parts[1].span, "count from the base, as in `after 30 years`")
    discount = tuple((start, yearly_rate(scope, rate)) for start, rate in steps)
    if any(rate.op == "const" and not -1 < rate.value < 1 for _, rate in discount):
        raise error("E0208", "a yearly discount rate must be under 100%", node.span, "write 3% or 0.03")
    return discount


def _wait(scope: Scope, node: Node) -> float:
    if scope.quantity_of(node).unit.is_plain and scope.clock.unit not in (None, "year"):
        raise error(
            "E0207", "this could be in years, or in the model's unit", node.span, "write `after 30 years`"
        )
    return constant(scope, node, is_a_time=True) * ratio(scope.clock.unit, "year")


def _years(scope: Scope, base: float, span: Span) -> Expr:
    if scope.clock.unit is None:
        raise error(
            "E0207", "discounting needs a unit of time", span, "end the `time` line with one, such as `years`"
        )
    return mul(sub(TIME, const(base)), const(ratio(scope.clock.unit, "year")))


def _bands(discount: Discount) -> list[tuple[float, float, Expr]]:
    """Where each rate starts and ends, and its force."""
    starts = [start for start, _ in discount[1:]]
    forces = [operate("log", add(ONE, rate)) for _, rate in discount]
    return list(zip([-math.inf, *starts], [*starts, math.inf], forces, strict=True))


def _within(years: Expr, low: float, high: float) -> Expr:
    years = operate("max", years, const(low)) if math.isfinite(low) else years
    return operate("min", years, const(high)) if math.isfinite(high) else years


def factor(scope: Scope, discount: Discount, base: float, span: Span) -> Expr:
    """Each rate applies to its own years alone, so the factor has no jumps."""
    years = _years(scope, base, span)
    parts = (
        mul(sub(_within(years, low, high), const(max(low, 0))), neg(force))
        for low, high, force in _bands(discount)
    )
    return operate("exp", add(*parts))


def stream(scope: Scope, node: Node, context: Context) -> Quantity:
    """`stream(years)`. A plain number is in years, and a duration is in the model's unit."""
    check_count(node, 1, 1)
    given = scope.quantity_of(node.parts[1].parts[0], context)
    if given.value.level == Level.WINDOW:
        hint = "use it as a weight, as in `count(death, stream(life_expectancy))`"
        raise error("E1001", "a stream is of one person's years, not of a total", node.span, hint)
    scope.resolved["streams"], in_years = True, 1.0
    if given.unit.own == 1:
        in_years = ratio(given.unit.axis, "year")
    elif given.unit.power == 1:
        in_years = ratio(scope.clock.unit, "year")
    marked = operate("max", mul(given.value, const(in_years)), _STREAM)
    # Plain years are like an age: they are converted wherever they meet the model's time.
    in_plain_years = given.unit.is_plain and scope.clock.unit != "year"
    unit = Unit(own=1, axis="year", exact=True, written="year") if in_plain_years else given.unit
    return Quantity(build.div(marked, const(in_years)), unit)


def with_streams(scope: Scope, output: Expr, discount: Discount, base: float, span: Span) -> Expr:
    """Each stream as what it is worth when it starts. With no `discount`, that is its length."""

    def worth(length: Expr) -> Expr:
        if not discount:
            return length
        start, total, kept = _years(scope, base, span), ZERO, ONE
        for low, high, force in _bands(discount):
            lived = sub(_within(add(start, length), low, high), _within(start, low, high))
            lived = length if len(discount) == 1 else lived
            total = add(total, mul(kept, grown(neg(force), lived)))
            kept = mul(kept, operate("exp", neg(mul(force, lived))))
        return total

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op == "max" and old.args[1] is _STREAM:
            return worth(args[0])
        if old.op == "measure" and old.value.legs:
            legs = tuple((flow, index, rewritten(weight)) for flow, index, weight in old.value.legs)
            return build.measure(args[0], replace(old.value, legs=legs))
        return None

    rewritten = functools.cache(lambda expr: build.rewrite(expr, rule, lambda each: each.level >= Level.TIME))
    return rewritten(output) if "streams" in scope.resolved else output
