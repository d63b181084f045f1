"""A measure that is read some time after it happens, as cases are reported some time after their onset."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level, node, walk


@dataclass(frozen=True)
class Delay:
    """Either a `lag`, or the `share` whose delay is at most `time`. `weight` applies at the time of arrival.

    With a `step`, the measure is read in cells of that length, and spread evenly through each. The mean share over
    a cell is taken at so many `points`. With none, the lag is a fixed number, and windows are moved back by it.
    """

    lag: Expr | None
    share: Expr | None
    step: float | None
    points: int
    # When the population, under None, and each cohort begin.
    origins: tuple[tuple[str | None, float], ...]
    weight: Expr = build.ONE


def delayed(measure: Expr, delay: Delay) -> Expr:
    """The delay's parameters are arguments too, so that whatever looks for parameters finds them."""
    read = walk(each for each in (delay.lag, delay.share, delay.weight) if each)
    return node("delayed", (measure, *(each for each in read if each.op == "param")), (), delay)


def weighted_on_arrival(expr: Expr, factor: Expr) -> Expr:
    return delayed(expr.args[0], replace(expr.value, weight=build.mul(expr.value.weight, factor)))


def delays_in(exprs: Iterable[Expr]) -> list[Expr]:
    return [each for each in walk(exprs, lambda e: e.level == Level.WINDOW) if each.op == "delayed"]
