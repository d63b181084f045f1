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
from hbvdsl.analysis.units.conversion import typical
from hbvdsl.analysis.values import constant, setting
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir import build
from hbvdsl.ir.cycles import whole_cycles
from hbvdsl.ir.delays import Delay, delayed, delays_in
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.reading import is_above_measures
from hbvdsl.ir.records import records_in
from hbvdsl.syntax.tree import Node

# The fewest cells in a run, and between a delay's quartiles.
_IN_A_RUN, _BETWEEN_QUARTILES = 512, 8


def call(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 2, 2)
    what, when = node.parts[1].parts
    engine = scope.declarations.single.get("engine")
    if engine and engine.name == "individuals":
        raise error(
            "E1201", "the individuals engine cannot delay an output", node.span, "use `engine stochastic`"
        )
    value, unit = outputs.as_an_output(scope, what, context)
    if delays_in([value]) or records_in([value]):
        raise error("E0320", "a delay, a peak or a first time cannot be delayed", what.span)
    delay = _delay(scope, when, context)
    if delay.step:
        _check_is_a_sum(value, what.span)

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op != "measure" or (old.value.kind == "end" and old.args[0].level <= Level.PARAM):
            return None
        if old.value.kind == "end" and old.args[0].level == Level.TIME and delay.lag:
            then = build.operate("max", build.sub(build.TIME, delay.lag), build.const(scope.clock.start))
            return build.substitute(old, {build.TIME: then})
        return delayed(old, delay)

    return Quantity(build.rewrite(value, rule, is_above_measures), unit)


def _check_is_a_sum(value: Expr, span: Span) -> None:
    for part in walk([value], is_above_measures):
        measured = [arg.level == Level.WINDOW for arg in part.args]
        if part.op == "measure":
            is_sound = part.value.kind in ("flux", "integral")
        else:
            linear = {"add": [[True, True]], "mul": [[True, False], [False, True]], "div": [[True, False]]}
            is_sound = measured in linear.get(part.op, []) or (part is not value and not any(measured))
        if not is_sound and not value.equals(0):
            hint = (
                "for anything else, the delay must be a fixed number (of whole cycles, if there are cycles)"
            )
            raise error(
                "E0320", "only a sum of counts of flows, or of person-time, can take this delay", span, hint
            )


def _delay(scope: Scope, node: Node, context: Context) -> Delay:
    clock = scope.clock
    cohorts = scope.declarations.cohorts.items()
    origins = ((None, clock.start), *((n, constant(scope, c.parts[1], is_a_time=True)) for n, c in cohorts))
    longest = (clock.end - clock.start) / _IN_A_RUN
    if not stays.is_a_family(scope, node):
        lag = setting(scope, node, context, is_a_time=True)
        is_negative = build.operate("lt", lag, build.ZERO)
        faults.watch(scope, is_negative, Diagnostic("E0320", "a delay cannot be negative", node.span))
        is_exact = lag.op == "const" and (
            not scope.cycle or whole_cycles(float(lag.value), scope.cycle) is not None
        )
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
