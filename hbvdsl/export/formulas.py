"""Writes one stratum of an IR expression as an SBML formula."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.operations import regrouping

Cell = Mapping[Axis, int]

_TEMPLATES = {
    "pow": "pow({0}, {1})",
    "min": "piecewise({0}, {0} < {1}, {1})",
    "max": "piecewise({0}, {0} > {1}, {1})",
    "lt": "piecewise(1, {0} < {1}, 0)",
    "le": "piecewise(1, {0} <= {1}, 0)",
    "eq": "piecewise(1, {0} == {1}, 0)",
    "log": "ln({0})",
    "logistic": "(1 / (1 + exp(-({0}))))",
    **{name: name + "({0})" for name in ("exp", "sqrt", "abs", "floor", "sin", "cos", "tanh")},
}
# A longer formula gets a name, so that the file grows with the model and not with its repetitions.
_LONGEST_INLINE = 60


def cells(axes: Axes) -> Iterator[dict[Axis, int]]:
    for indices in itertools.product(*(range(axis.size) for axis in axes)):
        yield dict(zip(axes, indices, strict=True))


def literal(value: float) -> str:
    written = str(int(value)) if abs(value) < 1e9 and value == int(value) else repr(float(value))
    return f"({written})" if math.copysign(1, value) < 0 and value else written


def summed(terms: Iterable[str]) -> str:
    present = [term for term in terms if term != "0"]
    return f"({' + '.join(present)})" if len(present) > 1 else present[0] if present else "0"


def _times(a: str, b: str) -> str:
    return "0" if "0" in (a, b) else a if b == "1" else b if a == "1" else f"({a} * {b})"


class Formulas:
    """`leaf` names what is not arithmetic, such as a state. `define` names a formula worth sharing."""

    def __init__(
        self,
        leaf: Callable[[Expr, Cell], str],
        define: Callable[[Expr, Cell, str], str],
        named: Iterable[Expr],
    ) -> None:
        self._leaf, self._define, self._named = leaf, define, set(named)
        self._known: dict[tuple[Expr, tuple[int, ...]], str] = {}

    def __call__(self, expr: Expr, cell: Cell) -> str:
        index = tuple(cell[axis] for axis in expr.axes)
        if expr.op == "const":
            return literal(expr.value[index])
        if (expr, index) not in self._known:
            formula = self._formula(expr, cell, index)
            if len(formula) > _LONGEST_INLINE or (expr in self._named and expr.args):
                formula = self._define(expr, cell, formula)
            self._known[expr, index] = formula
        return self._known[expr, index]

    def _formula(self, expr: Expr, cell: Cell, index: tuple[int, ...]) -> str:
        op, args = expr.op, expr.args
        if op in _TEMPLATES:
            return _TEMPLATES[op].format(*(self(arg, cell) for arg in args))
        match op:
            case "add":
                return summed(self(arg, cell) for arg in args)
            case "mul":
                first = min(args, key=lambda arg: arg.op != "const")
                return "0" if self(first, cell) == "0" else _times(self(args[0], cell), self(args[1], cell))
            case "div":
                top, bottom = (self(arg, cell) for arg in args)
                if top == "0" or (args[1].op == "const" and bottom != "0"):
                    return top if top == "0" else f"({top} / {bottom})"
                return f"piecewise(0, {top} == 0, {top} / {bottom})"
            case "select":
                condition = self(args[0], cell)
                if condition in ("0", "1"):
                    return self(args[1 if condition == "1" else 2], cell)
                return f"piecewise({self(args[1], cell)}, {condition} > 0, {self(args[2], cell)})"
            case "lookup":
                at, values = self(args[0], cell), expr.value.values[(slice(None), *index)]
                steps = [
                    f"{literal(values[i])}, {at} < {literal(expr.value.knots[i])}, "
                    for i in np.flatnonzero(np.diff(values))
                ]
                return f"piecewise({''.join(steps)}{literal(values[-1])})" if steps else literal(values[-1])
            case "sum":
                return summed(self(args[0], {**cell, **inner}) for inner in cells(expr.value))
            case "pick":
                return self(args[0], {**cell, expr.value[0]: expr.value[1]})
            case "rename":
                return self(args[0], {**cell, expr.value[0]: cell[expr.value[1]]})
            case "regroup":
                old, new = expr.value
                shares = regrouping(old, new)[:, cell[new]]
                return summed(
                    _times(literal(shares[i]), self(args[0], {**cell, old: int(i)}))
                    for i in np.flatnonzero(shares)
                )
            case "shift":
                before = cell[expr.value] - 1
                return self(args[0], {**cell, expr.value: before}) if before >= 0 else "0"
        return self._leaf(expr, cell)
