"""Notices a value that is worked out in each stratum and then summed, where the whole population may be meant."""

from __future__ import annotations

import math

from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.units.conversion import typical
from hbvdsl.diagnostics import Span
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, walk

# A divisor by stratum that is at least this large is taken for a population.
_LEAST_POPULATION = 500


def _grows_with_people(value: Expr) -> bool:
    """Whether it is a number of people, or like one, so that its strata add up."""
    powers: dict[Expr, float] = {}
    for expr in walk([value], lambda each: each.level == Level.STATE and bool(each.axes)):
        if expr.level < Level.STATE or not expr.axes:
            powers[expr] = 0
        elif expr.op not in ELEMENTWISE:
            powers[expr] = powers[expr.args[0]] if expr.args and expr.op != "input" else 1
        elif expr.op in ("mul", "div"):
            powers[expr] = powers[expr.args[0]] + (1 if expr.op == "mul" else -1) * powers[expr.args[1]]
        elif expr.op in ("add", "min", "max", "select", "abs"):
            terms = [arg for arg in expr.args[expr.op == "select" :] if not arg.equals(0)]
            # A limit that is given by stratum, such as each region's beds, is a number of people too.
            own = [powers[arg] for arg in terms if not (arg.level < Level.STATE and arg.axes == expr.axes)]
            powers[expr] = own[0] if len(set(own)) == 1 else math.nan if own else 1
        else:
            powers[expr] = powers[expr.args[0]] if expr.op in ("pow", "sqrt") else 0
    return powers[value] >= 1


def check_summed(scope: Scope, value: Expr, span: Span) -> None:
    if value.level == Level.STATE and value.axes and not _grows_with_people(value):
        message = f"this is worked out for each `{value.axes[-1].base_name}`, and the results are added up"
        hint = "for the whole population write `people(I)` for each `I`. To add up the strata, put it in `sum(...)`"
        scope.warn("W0529", message, span, hint)


def note_product(scope: Scope, result: Expr, a: Expr, b: Expr, *, divides: bool) -> None:
    """Constants are folded, so `100000 / population` must be remembered for what it is."""
    ratios = scope.resolved.setdefault("per head", set())
    if result.level <= Level.PARAM and (
        {a, b} & ratios or (divides and not a.axes and b.axes and typical(scope, b) >= _LEAST_POPULATION)
    ):
        ratios.add(result)


def check_factor(scope: Scope, factor: Expr, span: Span) -> None:
    if factor in scope.resolved.get("per head", ()):
        message = (
            f"this is divided by each `{factor.axes[-1].base_name}`'s own number, and the ratios are added up"
        )
        scope.warn("W0529", message, span, "for the whole population, divide by that number's `sum(...)`")
