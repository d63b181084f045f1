"""Which compartments can grow back from almost nothing, and flows that are a total written as a rate."""

from __future__ import annotations

from collections.abc import Sequence

from hbvdsl.ir import build
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, walk
from hbvdsl.ir.program import Leg


def _vanishes_with(amount: Expr, state: Expr) -> bool:
    found: dict[Expr, bool] = {}
    for expr in walk([amount]):
        args = [found[arg] for arg in expr.args]
        match expr.op:
            case "mul" | "min":
                found[expr] = any(args)
            case "div" | "pow" | "sqrt":
                found[expr] = args[0]
            case "select":
                found[expr] = all(args[1:])
            case "add" | "max":
                found[expr] = all(args)
            case _:
                found[expr] = expr is state or expr.equals(0) or (expr.op not in ELEMENTWISE and any(args))
    return found[amount]


def _drivers(leg: Leg) -> set[Expr]:
    """The states that a leg grows with, apart from its source."""
    found: set[Expr] = set()
    stack = [leg.size]
    while stack:
        if (expr := stack.pop()) not in found and expr.level == Level.STATE:
            found.add(expr)
            stack += {"div": expr.args[:1], "select": expr.args[1:]}.get(expr.op, expr.args)
    return {each for each in found if each.op == "state" and not (leg.source and each is leg.source.state)}


def regrowing(legs: Sequence[Leg]) -> frozenset[Expr]:
    """The states that bring people into others, as the infectious do. However few they are, they matter.

    One that a total can drain is left out: near zero it is a difference, and has no digits of its own.
    """
    drained = {
        leg.source.state for leg in legs if leg.source and not _vanishes_with(leg.amount, leg.source.state)
    }
    return frozenset({state for leg in legs if leg.target for state in _drivers(leg)} - drained)


def cancelled(expr: Expr) -> Expr:
    """Turns `(doses / S) * S` into `doses`, which still has a value when S is empty."""

    def times(rate: Expr, state: Expr) -> Expr | None:
        if rate.level != Level.STATE:
            return None
        if rate.op == "div":
            bottom = rate.args[1]
            # `if` guards a division by making it one by 1 where the result is unused.
            while bottom.op == "select" and bottom.args[2].equals(1):
                bottom = bottom.args[1]
            return rate.args[0] if bottom is state else None
        if rate.op == "mul":
            for first, second in (rate.args, rate.args[::-1]):
                if whole := times(first, state):
                    return build.mul(whole, second)
        if rate.op == "select":
            sides = [times(side, state) for side in rate.args[1:]]
            if any(sides):
                both = [new or build.mul(old, state) for new, old in zip(sides, rate.args[1:], strict=True)]
                return build.operate("select", rate.args[0], *both)
        return None

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        # Without a condition, nothing stops the flow, and 0/0 is what ends it.
        if (
            old.op != "mul"
            or args[1].op != "state"
            or not any(e.op in ("lt", "le", "eq") for e in walk(args[:1]))
        ):
            return None
        whole = times(*args)
        return whole and build.widen(whole, old.axes)

    return build.rewrite(expr, rule, lambda each: each.level == Level.STATE)
