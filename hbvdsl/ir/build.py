"""Makes expressions, broadcasting by axis name and folding constants."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hbvdsl import limits
from hbvdsl.diagnostics import error
from hbvdsl.ir.axes import Axes, Axis, in_order, shape_of
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, Measure, Steps, node, walk
from hbvdsl.ir.operations import apply


def const(value: Any, axes: Sequence[Axis] = ()) -> Expr:
    """`value` has one dimension for each of `axes`, in the order given."""
    ordered = in_order(axes)
    array = np.array(np.asarray(value, float).transpose([list(axes).index(a) for a in ordered]), order="C")
    array.flags.writeable = False
    return node("const", (), ordered, array)


ZERO, ONE = const(0), const(1)
TIME, PIECE = node("time", (), ()), node("piece", (), ())


def param(name: str) -> Expr:
    return node("param", (), (), name)


def column(name: str) -> Expr:
    return node("column", (), (), name)


def state(name: str, axes: Axes) -> Expr:
    return node("state", (), axes, name)


def one_hot(axis: Axis, index: int) -> Expr:
    return const(np.arange(axis.size) == index, [axis])


def lookup(at: Expr, knots: Any, values: Any, axes: Sequence[Axis] = ()) -> Expr:
    ordered = in_order(axes)
    table = np.asarray(values, float).transpose([0, *(1 + list(axes).index(a) for a in ordered)])
    if (table == table[0]).all():
        return const(table[0], ordered)
    return _folded("lookup", (at,), ordered, Steps(np.asarray(knots, float), np.array(table, order="C")))


def _folded(op: str, args: tuple[Expr, ...], axes: Axes, value: Any = None) -> Expr:
    if len(axes) > 1 and math.prod(shape_of(axes)) > limits.ARRAY_CELLS:
        names = ", ".join(axis.base_name for axis in axes)
        raise error("E0103", f"a value by {names} has more than {limits.ARRAY_CELLS:,} cells")
    expr = node(op, args, axes, value)
    if expr.level > Level.CONST:
        return expr
    with np.errstate(all="ignore"):
        return const(np.broadcast_to(apply(expr, [arg.value for arg in args]), shape_of(axes)), axes)


def refine(expr: Expr, toward: Iterable[Axis]) -> Expr:
    """Repeats a value given by band over the band's bins, where it meets those bins or other bands of them."""
    others = set(toward)
    for axis in expr.axes:
        if axis.parent and any(axis.parent in (o, o.parent) for o in others - {axis}):
            expr = regroup(expr, axis, axis.parent)
    return expr


def operate(op: str, *args: Expr) -> Expr:
    """An elementwise operation."""
    met = [axis for arg in args for axis in arg.axes]
    args = tuple(refine(arg, met) for arg in args)
    axes = in_order(axis for arg in args for axis in arg.axes)
    simpler = _identity(op, args)
    if simpler is not None and simpler.op == "const":
        return widen(simpler, axes)
    if simpler is not None and simpler.axes == axes:
        return simpler
    return _folded(op, args, axes)


def _identity(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, last = args[0], args[-1]
    if op == "add":
        return last if first.equals(0) else first if last.equals(0) else None
    if op == "mul":
        if first.equals(0) or last.equals(0):
            return ZERO
        return last if first.equals(1) else first if last.equals(1) else None
    if op in ("div", "pow") and last.equals(1):
        return first
    if op == "select" and first.op == "const":
        return args[1] if (first.value > 0).all() else last if first.equals(0) else None
    return None


def widen(expr: Expr, axes: Iterable[Axis]) -> Expr:
    """Repeats `expr` along those of `axes` that it lacks."""
    wanted = in_order(axes)
    expr = refine(expr, wanted)
    missing = tuple(axis for axis in wanted if axis not in expr.axes)
    if not missing:
        return expr
    return _folded(
        "mul", (expr, const(np.ones(shape_of(missing)), missing)), in_order([*expr.axes, *missing])
    )


def add(*terms: Expr) -> Expr:
    return functools.reduce(lambda a, b: operate("add", a, b), terms) if terms else ZERO


def mul(*factors: Expr) -> Expr:
    return functools.reduce(lambda a, b: operate("mul", a, b), factors) if factors else ONE


def neg(expr: Expr) -> Expr:
    return mul(const(-1), expr)


def sub(a: Expr, b: Expr) -> Expr:
    return add(a, neg(b))


def div(a: Expr, b: Expr) -> Expr:
    return operate("div", a, b)


def total(expr: Expr, over: Iterable[Axis] | None = None) -> Expr:
    """The sum over some axes, or all."""
    gone = in_order(expr.axes if over is None else over)
    if not gone:
        return expr
    expr = widen(expr, gone)
    return _folded("sum", (expr,), tuple(a for a in expr.axes if a not in gone), gone)


def pick(expr: Expr, axis: Axis, index: int) -> Expr:
    expr = refine(expr, [axis])
    if axis not in expr.axes:
        return expr
    return _folded("pick", (expr,), tuple(a for a in expr.axes if a != axis), (axis, index))


def _swap(op: str, expr: Expr, old: Axis, new: Axis) -> Expr:
    if old == new or old not in expr.axes:
        return expr
    return _folded(op, (expr,), in_order(new if a == old else a for a in expr.axes), (old, new))


rename = functools.partial(_swap, "rename")
regroup = functools.partial(_swap, "regroup")


def shift(expr: Expr, axis: Axis) -> Expr:
    return _folded("shift", (expr,), expr.axes, axis)


def measure(expr: Expr, how: Measure) -> Expr:
    return node("measure", (expr,), (), how)


def choose(condition: Expr, yes: Expr, no: Expr, *, shares: bool = False) -> Expr:
    """`if`. With `shares`, a condition between 0 and 1 blends the two sides."""
    opposite = sub(ONE, condition)
    yes, no = _guarded(yes, condition), _guarded(no, opposite)
    if not shares:
        return operate("select", condition, yes, no)
    return add(mul(condition, yes), mul(opposite, no))


def _guarded(expr: Expr, used: Expr) -> Expr:
    """Feeds harmless numbers to risky operations wherever their result is unused, to keep gradients finite."""

    def harmless(value: Expr) -> Expr:
        return operate("select", used, value, ONE)

    def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.op == "const" and not np.isfinite(old.value).all():
            return harmless(old)
        if old.op in ("log", "sqrt", "exp"):
            return operate(old.op, harmless(args[0]))
        if old.op == "pow" and not (args[1].equals(2) or args[1].equals(3)):
            return operate("pow", harmless(args[0]), args[1])
        if old.op == "div" and (args[1].op != "const" or (args[1].value == 0).any()):
            return div(args[0], harmless(args[1]))
        return None

    return rewrite(expr, rule, lambda e: e.op in ELEMENTWISE)


def rebuild(expr: Expr, args: tuple[Expr, ...]) -> Expr:
    """The same operation on other arguments."""
    if args == expr.args:
        return expr
    if expr.op in ELEMENTWISE:
        return operate(expr.op, *args)
    if expr.op in ("measure", "input", "record", "delayed", "past", "ending"):
        return node(expr.op, args, expr.axes, expr.value)
    return _folded(expr.op, (widen(args[0], expr.args[0].axes),), expr.axes, expr.value)


def rewrite(
    root: Expr,
    rule: Callable[[Expr, tuple[Expr, ...]], Expr | None],
    descend: Callable[[Expr], bool] = lambda _: True,
) -> Expr:
    """Rewrites from the leaves up. `rule` sees a node with its new arguments, and gives None to keep it."""
    return rewrite_all([root], rule, descend)[0]


def rewrite_all(
    roots: Iterable[Expr],
    rule: Callable[[Expr, tuple[Expr, ...]], Expr | None],
    descend: Callable[[Expr], bool],
) -> list[Expr]:
    roots, new = list(roots), dict[Expr, Expr]()
    for old in walk(roots, descend):
        args = tuple(new[arg] for arg in old.args) if descend(old) else old.args
        new[old] = rule(old, args) or rebuild(old, args)
    return [new[root] for root in roots]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return rewrite(root, lambda old, _: widen(replacements[old], old.axes) if old in replacements else None)
