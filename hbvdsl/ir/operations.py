"""What each operation computes, for NumPy or any array library with its interface."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.expr import ELEMENTWISE, SPECIAL, UNARY, Expr, walk

_NAMED = {"add": "add", "mul": "multiply", "min": "minimum", "max": "maximum", "pow": "power"}
_COMPARISONS = {"lt": "less", "le": "less_equal", "eq": "equal"}


def align(value: Any, have: Axes, want: Axes) -> Any:
    """Inserts dimensions of length 1, so that `value` broadcasts against arrays over `want`."""
    if have == want or not have:
        return value
    return value.reshape([axis.size if axis in have else 1 for axis in want])


def spread(value: Any, have: Axes, want: Axes, xp: Any = np) -> Any:
    return xp.broadcast_to(align(value, have, want), shape_of(want))


def regrouping(old: Axis, new: Axis) -> Float[np.ndarray, "old new"]:
    return new.membership().T if new.parent == old else old.membership()


def apply(expr: Expr, inputs: Sequence[Any], xp: Any = np) -> Any:
    """The value of `expr`, given the values of its arguments."""
    op = expr.op
    if op in ELEMENTWISE:
        return _elementwise(
            op, [align(x, a.axes, expr.axes) for x, a in zip(inputs, expr.args, strict=True)], xp
        )
    (x,), have = inputs, expr.args[0].axes
    if op == "lookup":
        return xp.asarray(expr.value.values)[xp.sum(expr.value.knots <= x)]
    if op == "sum":
        return x.sum(tuple(have.index(axis) for axis in expr.value))
    if op == "pick":
        axis, index = expr.value
        return x[(slice(None),) * have.index(axis) + (index,)]
    if op == "shift":
        at = have.index(expr.value)
        kept = x[(slice(None),) * at + (slice(-1),)]
        return xp.pad(kept, [(int(i == at), 0) for i in range(len(have))])
    old, new = expr.value
    number = {axis: i for i, axis in enumerate(dict.fromkeys([*have, new]))}
    result = [number[axis] for axis in expr.axes]
    if op == "rename":
        return xp.einsum(x, [number[new if axis == old else axis] for axis in have], result)
    return xp.einsum(
        x, [number[axis] for axis in have], regrouping(old, new), [number[old], number[new]], result
    )


def _elementwise(op: str, xs: list[Any], xp: Any) -> Any:
    if op == "logistic":
        return 1 / (1 + xp.exp(-xs[0]))
    if op in UNARY:
        return getattr(xp, op)(*xs)
    if op in SPECIAL:
        # Only a model with such a survival curve waits for SciPy to load.
        return getattr(importlib.import_module("scipy.special" if xp is np else "jax.scipy.special"), op)(*xs)
    if op in _NAMED:
        return getattr(xp, _NAMED[op])(*xs)
    if op in _COMPARISONS:
        return xp.where(getattr(xp, _COMPARISONS[op])(*xs), 1.0, 0.0)
    if op == "select":
        return xp.where(xs[0] > 0, xs[1], xs[2])
    top, bottom = xs
    empty = (top == 0) & (bottom == 0)
    return xp.where(empty, 0.0, top) / xp.where(empty, 1.0, bottom)


def interpret(expr: Expr, known: Mapping[Expr, Any]) -> Float[np.ndarray, "*strata"]:
    """Evaluates with NumPy. `known` gives the leaves, such as parameters, time and states."""
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for each in walk([expr], lambda e: e not in known):
            if each in known or each.op == "const":
                values[each] = np.asarray(known.get(each, each.value), float)
            else:
                values[each] = np.asarray(apply(each, [values[arg] for arg in each.args]))
    return values[expr]
