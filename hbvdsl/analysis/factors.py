"""Values that vary by time or stratum, and stand outside an output's measures."""

from __future__ import annotations

import functools
from collections.abc import Callable

from hbvdsl.analysis import pooling
from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.weighing import weighed
from hbvdsl.diagnostics import Span
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged, cuts_in
from hbvdsl.ir.delays import delayed, weighted_on_arrival
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.individuals import personal_in
from hbvdsl.ir.reading import is_above_measures, measures_in, with_weight

Warn = Callable[[str, str], None]
_INSIDE = "to apply it to each person at each moment, make it a weight, as in `person_time(who, weight)`"


def _accrues(expr: Expr) -> bool:
    return any(each.value.kind not in ("end", "start") for each in measures_in(expr))


def _counts_people(expr: Expr) -> bool:
    # A branch of a tree is counted at the start, and reads no compartment.
    return any(each.value.kind != "end" or each.args[0].level == Level.STATE for each in measures_in(expr))


def _is_a_clock(expr: Expr) -> bool:
    """Whether it is a straight line in time, like the divisor of `count(f) / (time - 2000)`."""
    moving = [each for each in walk([expr]) if each.level == Level.TIME]
    return bool(moving) and all(
        each.op in ("time", "add", "max")
        or (each.op == "mul" and min(arg.level for arg in each.args) < Level.TIME)
        or (each.op == "div" and each.args[1].level < Level.TIME)
        for each in moving
    )


def _divides_by_a_clock(factor: Expr) -> bool:
    parts = walk([factor], lambda each: each.op in ("mul", "div"))
    return any(each.op == "div" and _is_a_clock(each.args[1]) for each in parts)


def _weighted(scope: Scope, expr: Expr, factor: Expr) -> Expr | None:
    """`factor * expr` with the factor inside the measures, if `expr` is in proportion to them."""

    @functools.cache
    def inside(part: Expr) -> Expr | None:
        if part.equals(0):
            return part
        if part.op == "measure":
            axes = part.args[0].axes
            fits = all(axis in axes or axis.parent in axes for axis in factor.axes)
            return weighed(scope, part, factor) if fits and _counts_people(part) else None
        if part.op == "delayed":
            return _weighted_after_a_delay(part, factor, inside)
        if part.level < Level.WINDOW:
            return None
        places: list[int] = {"add": [0, 1], "div": [0], "select": [1, 2]}.get(part.op, [])
        if part.op == "mul":
            ranks = [(_accrues(arg), _counts_people(arg)) for arg in part.args]
            places = [] if ranks[0] == ranks[1] else [ranks[1] > ranks[0]]
        new = [inside(arg) if i in places else arg for i, arg in enumerate(part.args)]
        return build.operate(part.op, *filter(None, new)) if places and None not in new else None

    return inside(expr)


def _weighted_after_a_delay(part: Expr, factor: Expr, inside: Callable[[Expr], Expr | None]) -> Expr | None:
    """A factor by time is read when the delay ends."""
    if factor.level <= Level.PARAM:
        return (measure := inside(part.args[0])) and delayed(measure, part.value)
    if part.value.step:
        return None if factor.axes else weighted_on_arrival(part, factor)
    later = build.substitute(factor, {build.TIME: build.add(build.TIME, part.value.lag)})
    return (
        delayed(with_weight(part.args[0], averaged(later)), part.value)
        if _accrues(part) and set(later.axes) <= set(part.args[0].args[0].axes)
        else None
    )


def moved_inside(scope: Scope, output: Expr, span: Span, *, is_a_total: bool) -> Expr:
    """Makes each factor of a measure its weight, and warns of any other such value beside a measure.

    A cost or a measure of health `is_a_total`, even where it has no measure.
    """

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op == "measure" and old.value.kind == "end" and old.args[0].level == Level.TIME:
            return None if old.args[0].axes else old.args[0]  # An output that is a function of time.
        if old.op not in ("mul", "div") or not is_above_measures(old):
            return None
        exact, measured = sorted(args, key=lambda arg: arg.level)
        factor = averaged(exact) if exact.level == Level.STATE else exact
        by_time = factor.level == Level.TIME and (
            _accrues(measured) or any(each.value.kind == "start" for each in measures_in(measured))
        )
        if factor.level > Level.TIME or measured.level < Level.WINDOW or not (factor.axes or by_time):
            return None
        if old.op == "div" and exact is args[0]:
            return None
        if old.op == "div":
            # A total over a population by stratum is not the sum of the strata's ratios.
            if factor.axes:
                return None
            exact = factor = build.div(build.ONE, factor)
        pooling.check_factor(scope, factor, span)
        return None if _divides_by_a_clock(factor) else _weighted(scope, measured, exact)

    output = build.rewrite(output, rule, is_above_measures)
    if cuts_in(output):
        output = build.rewrite(averaged(output), rule, is_above_measures)
    _check_the_rest(output, lambda message, hint: scope.warn("W0524", message, span, hint), is_a_total)
    return output


def _check_the_rest(output: Expr, warn: Warn, is_a_total: bool) -> None:
    parts = walk([output], is_above_measures)
    outside = [each.args[0] if each.op == "measure" else each for each in parts if not _counts_people(each)]
    outside = [each for each in outside if each.level <= Level.TIME]
    axes = [axis for each in outside for axis in each.axes]
    if axes and (is_a_total or _counts_people(output)):
        message = f"a value by `{axes[0].base_name}` stands outside a measure, so its plain mean over strata is used"
        warn(message, f"if it is a population, take its `sum(...)`. If it is a price, {_INSIDE}")
    elif any(each.level == Level.TIME for each in outside) and (
        _accrues(output) or (is_a_total and output.level < Level.STATE)
    ):
        message = "a value that changes with time stands outside a measure, so only its last value is used"
        warn(message, f"{_INSIDE}. The length of the period is `over_time(1)`")
    for product in (each for each in parts if each.op == "mul" and is_above_measures(each)):
        stock, total = sorted(product.args, key=_accrues)
        if _accrues(total) and not _accrues(stock) and _follows_the_state(stock):
            warn("a factor that follows the compartments is read only at the end of the period", _INSIDE)


def _follows_the_state(factor: Expr) -> bool:
    """A divisor, or `people(...)` as a factor, plainly means the number at the end."""
    if personal_in([factor]):
        return False
    tops, stack = set(), [factor]
    while stack:
        if (each := stack.pop()) not in tops and each.level >= Level.STATE:
            tops.add(each)
            stack += {"div": each.args[:1], "measure": ()}.get(each.op, each.args)
    return any(each.op in ("state", "lt", "le") for each in tops)
