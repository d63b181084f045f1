"""Finds the times at which expressions jump, so that a solver can stop at each."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, PIECE, TIME, ZERO
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, names_in, walk
from hbvdsl.ir.operations import apply

_JUMPING = ("lt", "le", "eq", "floor", "lookup")
_SEARCH_POINTS = 200_001


def _switch(expr: Expr) -> Expr:
    """The quantity whose crossing of some level makes `expr` jump."""
    return build.sub(*expr.args) if len(expr.args) == 2 else expr.args[0]


def _line(expr: Expr) -> tuple[Expr, Expr] | None:
    """(slope, intercept), if `expr` is a straight line in time."""
    lines: dict[Expr, tuple[Expr, Expr]] = {}
    for each in walk([expr], lambda e: e.level > Level.PARAM):
        if each.level <= Level.PARAM:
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
                lines[each] = (build.operate(each.op, a, d), build.operate(each.op, b, d))
            elif a.equals(0) and each.op == "mul":
                lines[each] = (build.mul(b, c), build.mul(b, d))
            else:
                return None
    return lines[expr]


def _is_predictable(expr: Expr) -> bool:
    if expr.level >= Level.STATE:
        return False
    if not names_in([expr], "param"):
        return all(e.op in ELEMENTWISE or e.op == "lookup" for e in walk([expr]) if e.args)
    return expr.op != "floor" and _line(_switch(expr)) is not None


def undeclared_jumps(expr: Expr) -> bool:
    """Whether a jump's time depends on the state, or on parameters in a way that cannot be solved for."""

    def is_guard(e: Expr) -> bool:
        return e.level == Level.STATE and any(arg.equals(0) for arg in e.args) and len(e.args) == 2

    jumping = [e for e in walk([expr]) if e.op in _JUMPING and e.level >= Level.TIME]
    return any(not _is_predictable(e) and not is_guard(e) and _moves(e) for e in jumping)


def _moves(expr: Expr) -> bool:
    """False for a function of things that are themselves constant between declared jumps."""
    return any(arg.level >= Level.TIME for arg in (declare_jumps(a) for a in expr.args))


def declare_jumps(expr: Expr) -> Expr:
    """Makes each predictable jump read the time in the middle of its piece, so that no step sees both sides."""

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op in _JUMPING and old.level == Level.TIME and _is_predictable(old):
            return build.substitute(old, {TIME: PIECE})
        return None

    return build.rewrite(expr, rule, lambda e: e.level >= Level.TIME)


def jump_times(exprs: Iterable[Expr], start: float, end: float) -> tuple[list[float], list[Expr]]:
    """The fixed times at which declared jumps happen, and expressions for those that depend on parameters."""
    fixed: set[float] = set()
    moving: dict[Expr, None] = {}
    for expr in walk(exprs):
        if expr.op not in _JUMPING or expr.level != Level.PIECE:
            continue
        line = _line(_switch(expr)) if expr.op != "floor" else None
        if line:
            slope, intercept = line
            for level in expr.value.knots if expr.op == "lookup" else [0.0]:
                time = build.div(build.sub(build.const(level), intercept), slope)
                if time.op == "const":
                    fixed.update(time.value.ravel().tolist())
                else:
                    moving[time] = None
        elif not names_in([expr], "param"):
            fixed.update(_search(expr, start, end))
    return sorted({round(time, 9) for time in fixed if start < time < end}), list(moving)


def _search(expr: Expr, start: float, end: float) -> list[float]:
    """Scans a fine grid for changes, and bisects each."""
    nodes = walk([expr])

    def values_at(times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time cell"]:
        # Time runs along an extra first dimension, with every value laid out over all of the axes.
        values: dict[Expr, np.ndarray] = {}
        axes = sorted({axis for each in nodes for axis in each.axes}, key=lambda a: (a.size, a.name))
        for each in nodes:
            shape = [-1, *(axis.size if axis in each.axes else 1 for axis in axes)]
            inputs = [values[arg] for arg in each.args]
            if each.op == "lookup":
                step = np.searchsorted(each.value.knots, inputs[0].ravel(), side="right")
                values[each] = (
                    step.reshape(-1, *[1] * len(axes))
                    if each is expr
                    else each.value.values[step].reshape(shape)
                )
            elif each.args:
                values[each] = apply(Expr(each.op, tuple(ZERO for _ in inputs), (), None, each.level), inputs)
            else:
                values[each] = (times if each is PIECE else each.value).reshape(shape)
        return values[expr].reshape(len(times), -1)

    cells = int(np.prod([axis.size for axis in expr.axes])) if expr.op != "lookup" else 1
    grid = np.linspace(start, end, max(10_001, _SEARCH_POINTS // cells))
    with np.errstate(all="ignore"):
        changed = np.flatnonzero((np.diff(values_at(grid), axis=0) != 0).any(1))
        if not changed.size:
            return []
        low, high = grid[changed], grid[changed + 1]
        before = values_at(low)
        for _ in range(50):
            middle = (low + high) / 2
            same = (values_at(middle) == before).all(1)
            low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high.tolist()
