"""Expressions: a graph of array operations over named axes.

Equal expressions are one object, so common subexpressions are shared and comparison is by identity.
Make them with `hbvdsl.ir.build`, which folds constants.

| op | args | value | meaning |
|---|---|---|---|
| const | | array | |
| param, state, column | | name | a parameter; people in a compartment; a cell of a data row |
| time | | | the current time |
| piece | | | a time strictly between the nearest jumps on either side; jumping functions read this |
| mode | | name | which side of a switch in time is in force: see `compiler.switches` |
| input | | any | something that an engine supplies, such as a person's attribute |
| add, mul, div, pow, min, max, lt, le, eq | a, b | | 0/0 is 0, and conditions are 0 or 1 |
| exp, log, sqrt, abs, floor, sin, cos, tanh, logistic | a | | |
| erfc, gammaln; gammainc, gammaincc | a; shape, x | | as in SciPy. The shape does not vary with time |
| select | condition, a, b | | a where the condition is positive, else b |
| lookup | at | Steps | a step function of a scalar |
| sum | a | axes | |
| pick | a | (axis, index) | |
| rename | a | (old, new) | the diagonal, if `a` has both |
| regroup | a | (old, new) | bins summed into bands, or bands repeated over their bins |
| shift | a | axis | each bin takes the value of the one before, and the first takes 0 |
| record | a | kind | something about the past of `a`: see `ir.records` |
| past | a, lag | | `a` as it was `lag` ago: see `ir.pasts` |
| ending | length | | the rate at which a fixed stay ends: see `ir.pasts` |
| measure | a | Measure | `a` summed over a window's strata |
| delayed | a measure, parameters | Delay | the measure, read some time after it happens: see `ir.delays` |
"""

from __future__ import annotations

import enum
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from hbvdsl.ir.axes import Axes

UNARY = frozenset({"exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tanh", "logistic"})
BINARY = frozenset({"add", "mul", "div", "pow", "min", "max", "lt", "le", "eq"})
SPECIAL = frozenset({"erfc", "gammaln", "gammainc", "gammaincc"})
ELEMENTWISE = UNARY | BINARY | SPECIAL | {"select"}


class Level(enum.IntEnum):
    """The most changeable thing that an expression depends on."""

    CONST = 0
    PARAM = 1
    PIECE = 2
    TIME = 3
    STATE = 4
    WINDOW = 5


_OWN_LEVEL = {
    "param": Level.PARAM,
    "column": Level.PARAM,
    "piece": Level.PIECE,
    "time": Level.TIME,
    "mode": Level.TIME,
    "state": Level.STATE,
    "input": Level.STATE,
    "record": Level.STATE,
    "past": Level.STATE,
    "ending": Level.STATE,
    "measure": Level.WINDOW,
}


@dataclass(frozen=True, eq=False)
class Steps:
    """`values[0]` holds before the first knot, and `values[i + 1]` from knot i on."""

    knots: Float[np.ndarray, " knot"]
    values: Float[np.ndarray, "knot+1 *strata"]


@dataclass(frozen=True)
class Measure:
    """How a window reads an expression.

    end, start: its value at that end of the window.
    integral:   its integral over time, as for person-time.
    flux:       the same for an expression that counts moves, which engines with cycles do not correct.
    event:      its value just before each occurrence of `event`, summed.

    A flux lists its `legs`, as (flow, index of the leg, weight for each person moved).
    """

    kind: Literal["end", "start", "integral", "flux", "event"]
    event: str = ""
    legs: tuple[tuple[str, int, Expr], ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    op: str
    args: tuple[Expr, ...]
    axes: Axes
    value: Any
    level: Level

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.args, self.axes, self.value)

    def __repr__(self) -> str:
        if self.op == "const":
            return f"<{', '.join(a.name for a in self.axes)}>" if self.axes else f"{float(self.value):g}"
        return f"{self.op}({self.value if not self.args else '…'})"

    def equals(self, number: float) -> bool:
        return self.op == "const" and bool(np.all(self.value == number))

    def avoids(self, number: float) -> bool:
        """Whether it is a constant with no cell equal to `number`."""
        return self.op == "const" and bool(np.all(self.value != number))

    def is_at_least(self, number: float) -> bool:
        """Whether it is a constant with no cell below `number`."""
        return self.op == "const" and not np.any(self.value < number)

    @property
    def operand(self) -> Any:
        """A constant's or a lookup's `value`, for JAX to compute with. In a stored program it is an argument."""
        return self.value


_interned: weakref.WeakValueDictionary[Hashable, Expr] = weakref.WeakValueDictionary()


def node(op: str, args: tuple[Expr, ...], axes: Axes, value: Any = None) -> Expr:
    identity = value
    if isinstance(value, np.ndarray):
        identity = value.tobytes()
    elif isinstance(value, Steps):
        identity = (value.knots.tobytes(), value.values.tobytes())
    key = (op, args, axes, identity)
    found = _interned.get(key)
    if found is None:
        level = max([_OWN_LEVEL.get(op, Level.CONST), *(arg.level for arg in args)])
        found = _interned[key] = Expr(op, args, axes, value, level)
    return found


def walk(roots: Iterable[Expr], descend: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Every node once, each after its arguments. Arguments are skipped where `descend` says no."""
    ordered: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expr, expanded = stack.pop()
        if expanded:
            ordered.append(expr)
        elif expr not in seen:
            seen.add(expr)
            stack.append((expr, True))
            if descend(expr):
                stack.extend((arg, False) for arg in reversed(expr.args))
    return ordered


def names_in(roots: Iterable[Expr], op: str) -> set[str]:
    """The parameters, states or columns that the expressions read."""
    return {expr.value for expr in walk(roots) if expr.op == op}
