"""The few operations that native code is made from, and their reverse-mode derivatives.

These are IR nodes, made with no folding. A node has only the axes along which it can vary, and is repeated along
any others. Beside the elementwise operations, `sum`, `pick` and `rename`, there are:

| op | value | meaning |
|---|---|---|
| input | any | an array in memory |
| index | | the position along the node's one axis |
| shift | (axis, by) | each bin takes the value of the one that is `by` before it, or 0 if there is none |
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np

from hbvdsl.ir.axes import Axes, Axis, in_order
from hbvdsl.ir.build import ONE, ZERO, const
from hbvdsl.ir.expr import BINARY, ELEMENTWISE, UNARY, Expr, node, walk
from hbvdsl.ir.operations import regrouping

_FLAT = frozenset({"lt", "le", "eq", "floor"})
_FEW = 3


class UnsupportedError(Exception):
    """The model must be left to XLA."""


def array(name: Hashable, axes: Iterable[Axis] = ()) -> Expr:
    return node("input", (), in_order(axes), name)


def operate(op: str, *args: Expr) -> Expr:
    if op == "mul" and ONE in args:
        return args[args[0] is ONE]
    return node(op, args, in_order(axis for arg in args for axis in arg.axes))


def add(*terms: Expr) -> Expr:
    return functools.reduce(functools.partial(operate, "add"), terms) if terms else ZERO


def mul(*factors: Expr) -> Expr:
    return functools.reduce(functools.partial(operate, "mul"), factors)


def total(expr: Expr, over: Iterable[Axis]) -> Expr:
    gone = in_order(over)
    return node("sum", (expr,), tuple(a for a in expr.axes if a not in gone), gone) if gone else expr


def _pick(expr: Expr, axis: Axis, index: int) -> Expr:
    kept = tuple(each for each in expr.axes if each != axis)
    return expr if kept == expr.axes else node("pick", (expr,), kept, (axis, index))


def _written_out(expr: Expr, over: Axes) -> Expr:
    """A sum over an axis such as sex is written out, so that it shares its loop with those that pick one sex."""
    short = [axis for axis in over if axis.size <= _FEW and axis in expr.axes[:-1]][:1]
    for axis in short:
        expr = add(*(_pick(expr, axis, index) for index in range(axis.size)))
    return total(expr, [axis for axis in over if axis not in short])


def _shift(expr: Expr, axis: Axis, by: int) -> Expr:
    return node("shift", (expr,), in_order([*expr.axes, axis]), (axis, by))


def _rename(expr: Expr, old: Axis, new: Axis) -> Expr:
    axes = in_order(new if axis == old else axis for axis in expr.axes)
    return node("rename", (expr,), axes, (old, new)) if old in expr.axes else expr


def varying_axes(root: Expr) -> Axes:
    """A rate that is given for each cell is often one number, or one for each age."""
    found: dict[Expr, set[Axis]] = {}
    for expr in walk([root], lambda each: each.op in ELEMENTWISE):
        if expr.op == "const":
            found[expr] = {
                a for i, a in enumerate(expr.axes) if (expr.value != expr.value.take([0], i)).any()
            }
        elif expr.op in ELEMENTWISE:
            found[expr] = set().union(*(found[arg] for arg in expr.args))
        else:
            found[expr] = set(expr.axes)
    return in_order(found[root])


def simplified(roots: Sequence[Expr], leaf: Callable[[Expr], Expr], given: Collection[Expr]) -> list[Expr]:
    """The IR's expressions in this module's terms. `leaf` gives the input for a constant, or for one of `given`."""
    new: dict[Expr, Expr] = {}
    for expr in walk(roots, lambda each: each not in given):
        args = [] if expr in given else [new[arg] for arg in expr.args]
        if expr.op == "const" and (whole := [n for n in (0, 1, -1, 2) if expr.equals(n)]):
            new[expr] = const(whole[0])
        elif expr in given or expr.op == "const":
            new[expr] = leaf(expr)
        elif expr.op in UNARY | BINARY | {"select"}:
            new[expr] = operate(expr.op, *args)
        elif expr.op == "sum":
            new[expr] = _written_out(args[0], expr.value)
        elif expr.op == "pick":
            new[expr] = _pick(args[0], *expr.value)
        elif expr.op == "rename":
            new[expr] = _rename(args[0], *expr.value)
        elif expr.op == "shift":
            new[expr] = _shift(args[0], expr.value, 1)
        elif expr.op == "regroup":
            shares = leaf(const(regrouping(*expr.value), expr.value))
            new[expr] = total(mul(shares, args[0]), expr.value[:1])
        else:
            raise UnsupportedError(expr.op)
    return [new[root] for root in roots]


def cotangents(seeds: Iterable[tuple[Expr, Expr]], wanted: Collection[Expr]) -> dict[Expr, list[Expr]]:
    """From pairs of a result and its cotangent, the terms of the cotangent of each input in `wanted`."""
    seeds = list(seeds)
    nodes, live = walk(result for result, _ in seeds), set(wanted)
    for expr in nodes:
        if expr.op not in _FLAT and live.intersection(expr.args):
            live.add(expr)
    # Terms that are summed over the same axes share one sum.
    terms: dict[Expr, dict[Axes, list[Expr]]] = {expr: {} for expr in live}

    def give(expr: Expr, term: Expr | None, axes: Iterable[Axis]) -> None:
        if term is not None and expr in live:
            terms[expr].setdefault(in_order(set(axes) - set(expr.axes)), []).append(term)

    def gathered(expr: Expr) -> list[Expr]:
        return [total(add(*each), over) for over, each in terms[expr].items()]

    for result, seed in seeds:
        give(result, seed, [*result.axes, *seed.axes])
    for expr in reversed(nodes):
        if expr.args and terms.get(expr):
            cotangent = add(*gathered(expr))
            if expr.op in ELEMENTWISE:
                for arg, term in zip(expr.args, _through_elementwise(expr, cotangent), strict=True):
                    give(arg, term, expr.axes)
            else:
                over = {"sum": expr.value, "shift": expr.axes}.get(expr.op, ())
                give(expr.args[0], _through_axes(expr, cotangent), over)
    return {expr: gathered(expr) for expr in wanted}


def _only_where(condition: Expr, expr: Expr) -> Expr:
    return operate("select", condition, expr, ZERO)


def _through_axes(expr: Expr, g: Expr) -> Expr:
    def index(axis: Axis) -> Expr:
        return node("index", (), (axis,))

    if expr.op == "sum":
        return g
    axis, other = expr.value
    if expr.op == "shift":
        return _shift(g, axis, -other)
    if expr.op == "pick":
        return _only_where(operate("eq", index(axis), const(other)), g)
    if other in expr.args[0].axes:
        return _only_where(operate("eq", index(axis), index(other)), g)
    return _rename(g, other, axis)


def _through_elementwise(expr: Expr, g: Expr) -> Sequence[Expr | None]:
    """At a tie, at 0/0 and at a power of 0, these take the same values as `compiler.lower` and JAX."""
    a, b, minus = expr.args[0], expr.args[-1], const(-1)
    at_zero = operate("eq", a, ZERO)

    def unless(condition: Expr, value: Expr, instead: Expr = ZERO) -> Expr:
        return operate("select", condition, instead, value)

    def share(smaller: Expr, larger: Expr) -> Expr:
        return mul(g, unless(operate("eq", a, b), operate("lt", smaller, larger), const(0.5)))

    rules: Mapping[str, Callable[[], Sequence[Expr | None]]] = {
        "add": lambda: (g, g),
        "mul": lambda: (mul(g, b), mul(g, a)),
        "div": lambda: (
            (ratio := unless(mul(at_zero, operate("eq", b, ZERO)), operate("div", g, b))),
            mul(minus, ratio, expr),
        ),
        "pow": lambda: (
            mul(g, unless(at_zero, mul(b, operate("pow", a, add(b, minus))), operate("eq", b, ONE))),
            mul(g, unless(at_zero, mul(expr, operate("log", operate("abs", a))))),
        ),
        "min": lambda: (share(a, b), share(b, a)),
        "max": lambda: (share(b, a), share(a, b)),
        "select": lambda: (None, _only_where(a, g), unless(a, g)),
        "abs": lambda: (unless(operate("lt", a, ZERO), g, mul(minus, g)),),
        "exp": lambda: (mul(g, expr),),
        "log": lambda: (operate("div", g, a),),
        "sqrt": lambda: (unless(at_zero, operate("div", g, mul(const(2), expr))),),
        "sin": lambda: (mul(g, operate("cos", a)),),
        "cos": lambda: (mul(minus, g, operate("sin", a)),),
        "tanh": lambda: (mul(g, add(ONE, mul(minus, expr, expr))),),
        "logistic": lambda: (mul(g, expr, add(ONE, mul(minus, expr))),),
    }
    return rules[expr.op]()


def blend(weights: Iterable[float], terms: Iterable[Expr]) -> Expr:
    pairs = zip(weights, terms, strict=False)
    return add(*(mul(const(weight), term) for weight, term in pairs if np.abs(weight) > 1e-15))
