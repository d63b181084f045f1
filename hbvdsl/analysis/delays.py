"""`delayed(count(onset), LogNormal(...))`, and `delayed(people(I), 7 days)`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hbvdsl import limits
from hbvdsl.analysis import faults, outputs, stays
from hbvdsl.analysis.arguments import check_count
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import arithmetic
from hbvdsl.analysis.units.conversion import typical
from hbvdsl.analysis.values import placed, setting, within
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.delays import Delay, delayed, delays_in
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.pasts import past
from hbvdsl.ir.reading import is_above_measures, measures_in
from hbvdsl.ir.records import records_in
from hbvdsl.syntax.tree import Node

# The fewest cells in a run, and between a delay's quartiles.
_IN_A_RUN, _BETWEEN_QUARTILES = 512, 8


def call(scope: Scope, node: Node, context: Context) -> Quantity:
    what, when, history = _arguments(node)
    engine = scope.declarations.single.get("engine")
    if engine and engine.name == "individuals":
        raise error(
            "E1201", "the individuals engine cannot delay a value", node.span, "use `engine stochastic`"
        )
    given = scope.quantity_of(what, context)
    if given.value.level == Level.WINDOW or stays.is_a_family(scope, when):
        lag, found = _of_measures(scope, what, when, context)
    else:
        lag = placed(scope, when, context, is_a_time=True)
        if lag.level > Level.PARAM:
            raise error("E0320", "a delay may vary by stratum, but not during the run", when.span)
        _watch_sign(scope, lag, when.span)
        value, unit = arithmetic.settled(scope, given)
        found = Quantity(past(averaged(value), lag, scope.clock.start), unit)
    return _with_history(scope, found, lag, history, context) if history else found


def _arguments(node: Node) -> tuple[Node, Node, Node | None]:
    *others, last = node.parts[1].parts or (node,)
    if len(others) == 2 and last.kind == "keyword" and last.name == "before":
        return others[0], others[1], last.parts[1]
    check_count(node, 2, 2)
    return others[0], last, None


def _watch_sign(scope: Scope, lag: Expr, span: Span) -> None:
    is_negative = build.operate("lt", lag, build.ZERO)
    faults.watch(scope, is_negative, Diagnostic("E0320", "a delay cannot be negative", span))


def _with_history(scope: Scope, found: Quantity, lag: Expr | None, node: Node, context: Context) -> Quantity:
    if lag is None or not _is_of_an_instant(found.value):
        raise error("E0320", "nothing is counted before the start, so a count has no `before`", node.span)
    (value, before), unit = arithmetic.alike(
        scope, [found, scope.quantity_of(node, context)], node.span, context
    )
    if (before := averaged(before)).level > Level.TIME:
        hint = "give a number, or a function of `time`"
        raise error("E0320", "what came before the start cannot depend on a compartment", node.span, hint)
    within(before, value.axes, node.span, "what is delayed")
    then = build.sub(build.TIME, lag)
    is_early = build.operate("lt", then, build.const(scope.clock.start))
    return Quantity(build.choose(is_early, build.substitute(before, {build.TIME: then}), value), unit)


def _is_of_an_instant(value: Expr) -> bool:
    return all(each.value.kind == "end" for each in measures_in(value))


def _of_measures(scope: Scope, what: Node, when: Node, context: Context) -> tuple[Expr | None, Quantity]:
    value, unit = outputs.as_an_output(scope, what, context)
    if delays_in([value]) or records_in([value]):
        raise error(
            "E0320",
            "a delayed output, a peak, a first time or a reproduction number cannot be delayed",
            what.span,
        )
    delay = _delay(scope, when, context)
    from_history = bool(delay.step and delay.lag and _is_of_an_instant(value))
    if delay.step and not from_history:
        _check_is_a_sum(value, what.span)

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op != "measure" or (old.value.kind == "end" and old.args[0].level <= Level.PARAM):
            return None
        if delay.lag and (from_history or (old.value.kind == "end" and old.args[0].level == Level.TIME)):
            return build.measure(past(old.args[0], delay.lag, scope.clock.start), old.value)
        return delayed(old, delay)

    return delay.lag, Quantity(build.rewrite(value, rule, is_above_measures), unit)


def _check_is_a_sum(value: Expr, span: Span) -> None:
    for part in walk([value], is_above_measures):
        measured = [arg.level == Level.WINDOW for arg in part.args]
        if part.op == "measure":
            is_sound = part.value.kind in ("flux", "integral")
        else:
            linear = {"add": [[True, True]], "mul": [[True, False], [False, True]], "div": [[True, False]]}
            is_sound = measured in linear.get(part.op, []) or (part is not value and not any(measured))
        if not is_sound and not value.equals(0):
            hint = "delay each count by itself. A number of people can take one length, but no distribution"
            raise error(
                "E0320", "only a sum of counts of flows, or of person-time, can take this delay", span, hint
            )


def _delay(scope: Scope, node: Node, context: Context) -> Delay:
    clock = scope.clock
    origins = outputs.origins(scope)
    longest = (clock.end - clock.start) / _IN_A_RUN
    if not stays.is_a_family(scope, node):
        lag = setting(scope, node, context, is_a_time=True)
        _watch_sign(scope, lag, node.span)
        is_exact = outputs.moves_a_window(scope, lag)
        return Delay(lag, None, None if is_exact else _step(scope, longest / 2, node.span), 0, origins)
    left = scope.value_of(node, replace(context, in_a_curve=True, unit=None))
    if left.axes or left.level > Level.TIME:
        hint = "delay each stratum's count by itself, and add them up"
        raise error("E0320", "a delay may depend on parameters, but nothing else", node.span, hint)
    elapsed = build.sub(build.TIME, build.const(clock.start))
    share = build.sub(build.ONE, build.substitute(left, {elapsed: build.TIME}))
    spread = _quantile(scope, share, 0.75) - _quantile(scope, share, 0.25)
    step = _step(scope, min(longest, spread / _BETWEEN_QUARTILES or longest), node.span)
    return Delay(None, share, step, 16 if scope.cycle else 3, origins)


def _quantile(scope: Scope, share: Expr, level: float) -> float:
    """At the stated values, and roughly."""
    low, high = np.array([1e-7, 100]) * (scope.clock.end - scope.clock.start)
    for _ in range(16):
        middle = math.sqrt(low * high)
        is_past = typical(scope, build.substitute(share, {build.TIME: build.const(middle)})) > level
        low, high = (low, middle) if is_past else (middle, high)
    return float(high)


def _step(scope: Scope, longest: float, span: Span) -> float:
    """A power of 2, so that whole units of time are among the cells' edges."""
    step = scope.cycle or 2.0 ** math.floor(math.log2(longest))
    if (scope.clock.end - scope.clock.start) / step > limits.DELAY_CELLS:
        message = f"this delay needs more than {limits.DELAY_CELLS:,} readings of the run"
        raise error("E0320", message, span, "write it as a fixed number, or shorten the run")
    return step
