"""Differentiates expressions symbolically."""

from __future__ import annotations

import math
from collections.abc import Mapping

from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, ZERO, add, const, div, mul, neg, operate, sub
from hbvdsl.ir.expr import ELEMENTWISE, Expr, walk

_FLAT = ("lt", "le", "eq", "floor", "lookup", "measure", "input")


def derivative(root: Expr, tangents: Mapping[Expr, Expr]) -> Expr:
    """How fast `root` changes between its jumps, if the leaves in `tangents` change that fast and no others do."""
    found: dict[Expr, Expr] = {}
    for expr in walk([root], lambda each: each.op not in _FLAT):
        if expr in tangents:
            found[expr] = tangents[expr]
        elif expr.op in _FLAT or all(found[arg].equals(0) for arg in expr.args):
            found[expr] = ZERO
        elif expr.op in ELEMENTWISE:
            found[expr] = _chain(expr, [found[arg] for arg in expr.args])
        else:
            found[expr] = build.rebuild(expr, (found[expr.args[0]],))
    return build.widen(found[root], root.axes)


def _chain(expr: Expr, tangents: list[Expr]) -> Expr:
    a, b, da, db = expr.args[0], expr.args[-1], tangents[0], tangents[-1]
    match expr.op:
        case "add":
            return add(da, db)
        case "mul":
            return add(mul(da, b), mul(a, db))
        case "div":
            return div(sub(da, mul(expr, db)), b)
        case "pow":
            return add(mul(da, b, operate("pow", a, sub(b, ONE))), mul(db, expr, operate("log", a)))
        case "min":
            return operate("select", operate("lt", a, b), da, db)
        case "max":
            return operate("select", operate("lt", a, b), db, da)
        case "abs":
            return operate("select", operate("lt", a, ZERO), neg(da), da)
        case "select":
            return operate("select", a, tangents[1], db)
        case "logistic":
            return mul(expr, operate("logistic", neg(a)), da)
        case "exp":
            return mul(expr, da)
        case "log":
            return div(da, a)
        case "sqrt":
            return div(da, mul(const(2), expr))
        case "sin":
            return mul(operate("cos", a), da)
        case "cos":
            return neg(mul(operate("sin", a), da))
        case "erfc":
            return mul(const(-2 / math.sqrt(math.pi)), operate("exp", neg(mul(a, a))), da)
        case "gammainc" | "gammaincc" | "gammaln":
            assert da.equals(0), "a gamma function's shape does not vary with time"
            log_density = sub(mul(sub(a, ONE), operate("log", b)), add(b, operate("gammaln", a)))
            return mul(const(1 if expr.op == "gammainc" else -1), operate("exp", log_density), db)
    return mul(sub(ONE, mul(expr, expr)), da)
