"""Helpers for outputs, which are arithmetic on measures."""

from __future__ import annotations

from dataclasses import replace

from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.pasts import past
from hbvdsl.ir.program import Leg
from hbvdsl.ir.records import records_in


def is_above_measures(expr: Expr) -> bool:
    return expr.level == Level.WINDOW and expr.op != "measure"


def measures_in(output: Expr) -> list[Expr]:
    return [expr for expr in walk([output], is_above_measures) if expr.op == "measure"]


def counted(leg: Leg, weight: Expr, amount: Expr | None = None) -> Expr:
    """People moved, weighted, in the strata that they leave or, from outside, that they enter."""
    amount = leg.amount if amount is None else amount
    return build.mul(weight, over_stages(amount if leg.source else leg.arriving(amount)))


def over_stages(people: Expr) -> Expr:
    return build.total(people, [axis for axis in people.axes if axis.is_stages])


def with_weight(measure: Expr, factor: Expr) -> Expr:
    """The measure with `factor` applied to each person at each moment."""
    legs = tuple((flow, index, build.mul(weight, factor)) for flow, index, weight in measure.value.legs)
    return build.measure(build.mul(factor, measure.args[0]), replace(measure.value, legs=legs))


def discounted(output: Expr, factor: Expr) -> Expr:
    """Weights everything that the output counts by `factor`, a function of time."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op == "delayed":
            raise error("E0320", "a delayed output cannot be discounted")
        # A mean over strata, such as a price by age, is not something that accrues.
        if old.op != "measure" or (old.value.kind == "end" and old.args[0].level < Level.STATE):
            return None
        return with_weight(old, factor)

    return build.rewrite(output, rule, is_above_measures)


def at_an_instant(value: Expr, span: Span) -> Expr:
    """A value as a flow or an event sees it, where `people` counts every stratum and periods mean nothing."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op == "delayed" and old.value.lag:
            return past(args[0], old.value.lag, old.value.origins[0][1])
        if old.op != "measure":
            return None
        if old.value.kind != "end" or records_in(args):
            hint = "only an output can read it. For a running count, give the flow a compartment that nobody leaves"
            raise error("E0209", "a total over time cannot be used here", span, hint)
        return build.total(args[0])

    return (
        build.rewrite(value, rule, lambda e: e.level == Level.WINDOW)
        if value.level == Level.WINDOW
        else value
    )
