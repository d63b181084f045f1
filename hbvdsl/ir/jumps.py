"""Jumps and kinks in time: those whose times the spec fixes, and what a condition says at an instant."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, PIECE, TIME, ZERO, operate
from hbvdsl.ir.calculus import derivative
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.program import Program

JUMPS = ("lt", "le", "eq", "floor", "lookup")
KINKS = ("min", "max", "abs")
_MOST_STOPS = 200_000


def extent_of(program: Program) -> tuple[float, float]:
    """The first and last times of a whole run, with any settling."""
    settling = program.equilibrium.within if program.equilibrium else 0.0
    return program.clock.start - settling, program.clock.end


def tie_of(program: Program) -> float:
    """Times this close are one instant: `every 1 month` and `4 months` need not round alike."""
    first, last = extent_of(program)
    return max(1e-9 * min(1.0, last - first), 1e-12 * max(abs(first), abs(last)))


def gap_of(op: str, args: tuple[Expr, ...]) -> Expr:
    """The quantity whose crossing of some level makes an operation jump or bend."""
    return build.sub(args[1], args[0]) if len(args) == 2 else args[0]


def reads_time(expr: Expr) -> bool:
    return TIME in walk([expr], lambda each: each.level >= Level.TIME)


def line_of(expr: Expr, steady: Level) -> tuple[Expr, Expr] | None:
    """(slope, intercept), if `expr` is a straight line in time with coefficients no more changeable than `steady`."""
    lines: dict[Expr, tuple[Expr, Expr]] = {}
    for each in walk([expr], lambda e: e.level > steady):
        if each.level <= steady:
            lines[each] = (ZERO, each)
        elif each in (TIME, PIECE):
            lines[each] = (ONE, ZERO)
        elif each.op not in ("add", "mul", "div"):
            return None
        else:
            (a, b), (c, d) = (lines[arg] for arg in each.args)
            if each.op == "add":
                lines[each] = (build.add(a, c), build.add(b, d))
            elif c.equals(0):
                lines[each] = (operate(each.op, a, d), b if b.equals(0) else operate(each.op, b, d))
            elif a.equals(0) and each.op == "mul":
                lines[each] = (build.mul(b, c), build.mul(b, d))
            else:
                return None
    return lines[expr]


def sides_of(op: str, args: tuple[Expr, ...]) -> tuple[tuple[Expr, Expr], Expr, Expr]:
    """A kink as a choice: the pair (a, b), its value where a < b, and its value elsewhere."""
    a, b = args if len(args) == 2 else (args[0], ZERO)
    return (a, b), *{"min": (a, b), "max": (b, a), "abs": (build.neg(a), a)}[op]


def declare_jumps(expr: Expr, span: float) -> Expr:
    """Makes each jump or kink at a fixed time read the middle of its piece, so that no step sees both sides.

    The solver locates the others as it goes. `span` is the length of the run.
    """

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op not in (*JUMPS, *KINKS) or old.op == "eq" or old.level != Level.TIME:
            return None
        line = line_of(gap_of(old.op, args), Level.CONST)
        if line is None or (old.op == "floor" and np.abs(line[0].value).sum() * span > _MOST_STOPS):
            return None
        if old.op in JUMPS:
            return build.substitute(build.rebuild(old, args), {TIME: PIECE})
        pair, below, above = sides_of(old.op, args)
        return operate("select", build.substitute(operate("lt", *pair), {TIME: PIECE}), below, above)

    return build.rewrite(expr, rule, lambda e: e.level >= Level.TIME)


def jump_times(exprs: Iterable[Expr], start: float, end: float) -> list[float]:
    """The times between `start` and `end` at which declared jumps happen."""
    times: set[float] = set()
    for expr in walk(exprs):
        if expr.op not in JUMPS or expr.level != Level.PIECE:
            continue
        if line := line_of(gap_of(expr.op, expr.args), Level.CONST):
            slopes, intercepts = (build.widen(each, expr.args[0].axes + expr.args[-1].axes) for each in line)
            for slope, intercept in set(zip(slopes.value.flat, intercepts.value.flat, strict=True)):
                if slope and np.isfinite(slope + intercept):
                    ends = sorted(intercept + slope * time for time in (start, end))
                    times.update(((_levels(expr, *ends) - intercept) / slope).tolist())
    return sorted(time for time in times if start < time < end)


def _levels(jump: Expr, low: float, high: float) -> np.ndarray:
    if jump.op == "floor":
        return np.arange(np.floor(low), high + 1)
    return jump.value.knots if jump.op == "lookup" else np.zeros(1)


def moving_jumps(exprs: Iterable[Expr]) -> list[Expr]:
    """The times of the jumps and kinks that parameters move, where they can be solved for."""
    times = []
    for expr in walk(exprs):
        is_single = expr.op in (*JUMPS, *KINKS) and expr.op != "floor" and expr.level == Level.TIME
        if is_single and (line := line_of(gap_of(expr.op, expr.args), Level.PARAM)):
            times += [build.div(build.sub(build.const(x), line[1]), line[0]) for x in _levels(expr, 0, 0)]
    return times


def with_ties(expr: Expr, tie: float) -> Expr:
    """For use at an instant, such as an event's: a condition takes times within `tie` of each other as equal."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op not in JUMPS or old.level != Level.TIME:
            return None
        gap = gap_of(old.op, args)
        speed = operate("abs", derivative(gap, {TIME: ONE}))
        if speed.equals(0):
            return None
        slack = operate(
            "select", operate("lt", speed, build.const(np.inf)), build.mul(build.const(tie), speed), ZERO
        )
        if old.op == "eq":
            return operate("le", operate("abs", gap), slack)
        shifted = build.add(args[-1], build.neg(slack) if old.op == "lt" else slack)
        return build.rebuild(old, (*args[:-1], shifted))

    return build.rewrite(expr, rule, lambda e: e.level >= Level.TIME)


def is_never_negative(expr: Expr) -> bool:
    """Whether it is made of people and other sizes in a way that keeps their sign."""
    signless = ("lt", "le", "eq", "abs", "exp", "sqrt")
    keeping = ("state", "add", "mul", "div", "sum", "pick", "rename", "regroup", "shift", "min", "max")
    return all(
        each.op in (*signless, *keeping) or (each.op == "const" and (each.value >= 0).all())
        for each in walk([expr], lambda e: e.op not in signless)
    )


def emptiness_tested(expr: Expr) -> Expr | None:
    """What is tested, if `expr` asks whether some people number 0."""
    if expr.op != "eq" or expr.level != Level.STATE:
        return None
    pairs = (expr.args, expr.args[::-1])
    return next((a for a, b in pairs if b.equals(0) and is_never_negative(a)), None)


def holds_for_instants(expr: Expr) -> bool:
    """Whether it is an equality between things that move."""
    if expr.op != "eq" or expr.level < Level.TIME or emptiness_tested(expr) is not None:
        return False
    nodes = walk([expr])
    # These can be level for a while.
    if any(each.op in ("min", "max", "select", "lookup") and each.level >= Level.PIECE for each in nodes):
        return False
    moving = {each: ONE for each in nodes if each.op in ("time", "state")}
    return any(not derivative(gap_of(expr.op, expr.args), {leaf: ONE}).equals(0) for leaf in moving)
