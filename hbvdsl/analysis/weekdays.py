"""`by_weekday`: a value for each day of the week."""

from __future__ import annotations

from hbvdsl.analysis.arguments import in_position
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import arithmetic
from hbvdsl.analysis.values import quantities_of
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def call(scope: Scope, node: Node, context: Context) -> Quantity:
    clock = scope.clock
    if not (clock.start_date and clock.unit):
        hint = "end the `time` line with the date of its first time, as in `starting 2020-03-01`"
        raise error("E0207", "the model's time has no days of the week", node.span, hint)
    given = in_position(node, (*_DAYS, "otherwise"))
    missing = [day for day in _DAYS if day not in given]
    if bool(missing) != ("otherwise" in given):
        hint = "give seven values from Monday on, or name some days and add `otherwise = ...`"
        message = f"`{missing[0]}` has no value" if missing else "a week has only seven days"
        raise error("E0206", message, node.span, hint)
    elapsed = build.mul(build.sub(build.TIME, build.const(clock.start)), build.const(DAYS_IN[clock.unit]))
    days = build.add(build.operate("floor", elapsed), build.const(clock.start_date.weekday() + 0.5))
    week = build.const(7)
    today = build.sub(days, build.mul(week, build.operate("floor", build.div(days, week))))

    def chosen(values: list[Expr]) -> Expr:
        value = values[-1]
        for day in reversed(range(6)):
            if values[day] is not values[day + 1]:
                value = build.operate(
                    "select", build.operate("lt", today, build.const(day + 1)), values[day], value
                )
        return value

    values = quantities_of(scope, [given.get(day) or given["otherwise"] for day in _DAYS], context)
    return arithmetic.chosen(scope, values, chosen, node.span, context)
