"""Keeps each step short enough to see whatever varies with time, by interval arithmetic on the expressions.

Error control sees only the few times at which a step samples the rates, so it can step over a pulse or a
season. The bounds here hold for every time in the step.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvdsl.compiler.switches import Switch
from hbvdsl.engines.ode.switching import Cells, Scalar, limits_of
from hbvdsl.ir.build import TIME
from hbvdsl.ir.expr import ELEMENTWISE, Expr, walk
from hbvdsl.ir.jumps import reads_time
from hbvdsl.ir.operations import align, apply

Interval = tuple[Cells, Cells]
# How far a phase may turn in a step, and how many e-folds a factor that is near 1 may change by.
_RADIANS, _FOLDS = 1.0, 2.5
# Beyond this many e-folds from 1, a factor is as good as 0 or infinite.
_SATURATED = 100.0


def _hull(*values: Cells) -> Interval:
    return functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values)


def _magnitude(x: Interval) -> Interval:
    return jnp.maximum(jnp.maximum(x[0], -x[1]), 0), jnp.maximum(-x[0], x[1])


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(x * y for x in a for y in b))


def _cosine(x: Interval) -> Interval:
    def reaches(phase: float) -> Bool[Array, "*strata"]:
        return jnp.floor((x[1] - phase) / (2 * jnp.pi)) * 2 * jnp.pi + phase >= x[0]

    low, high = _hull(*map(jnp.cos, x))
    return jnp.where(reaches(jnp.pi), -1.0, low), jnp.where(reaches(0.0), 1.0, high)


def _elementwise(expr: Expr, args: list[Interval]) -> Interval:
    a, b = args[0], args[-1]
    match expr.op:
        case "mul":
            return _product(*[_magnitude(a)] * 2) if expr.args[0] is expr.args[1] else _product(a, b)
        case "div":
            low, high = _product(a, (1 / b[1], 1 / b[0]))
            has_pole = (b[0] < 0) & (b[1] > 0)
            return jnp.where(has_pole, -jnp.inf, low), jnp.where(has_pole, jnp.inf, high)
        case "pow":
            return _hull(*(x**y for x in (*a, jnp.clip(0.0, *a)) for y in b))
        case "logistic":
            return jax.nn.sigmoid(a[0]), jax.nn.sigmoid(a[1])
        case "abs":
            return _magnitude(a)
        case "cos":
            return _cosine(a)
        case "sin":
            return _cosine((a[0] - jnp.pi / 2, a[1] - jnp.pi / 2))
        case "lt" | "le":
            return 1.0 * (a[1] < b[0]), 1.0 * (a[0] <= b[1])
        case "eq":
            surely = (expr.args[0] is expr.args[1]) | ((a[1] <= b[0]) & (b[1] <= a[0]))
            return 1.0 * surely, 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))
        case "select":
            ends = [jnp.where(side > 0, yes, no) for side in a for yes, no in zip(args[1], b, strict=True)]
            return _hull(*ends)
        case "erfc" | "gammainc" | "gammaincc":
            function = getattr(jax.scipy.special, expr.op)
            return _hull(*(function(*ends) for ends in zip(*args, strict=True)))
        case "log" | "sqrt":
            args = [(jnp.maximum(a[0], 0), jnp.maximum(a[1], 0))]
    function = getattr(jnp, {"min": "minimum", "max": "maximum"}.get(expr.op, expr.op))
    return function(*(arg[0] for arg in args)), function(*(arg[1] for arg in args))


def _outruns(width: Cells, logarithm: Interval) -> Bool[Array, "*strata"]:
    """Steps shorten as they near the range in which a factor matters, so none can leap across it."""
    distance = _magnitude(logarithm)[0]
    return (width > _FOLDS + distance / 4) & (distance < _SATURATED)


def _is_unresolved(expr: Expr, args: list[Interval]) -> Bool[Array, "*strata"]:
    a, b = args[0], args[-1]
    if expr.op in ("sin", "cos"):
        return a[1] - a[0] > _RADIANS
    if expr.op in ("exp", "tanh", "logistic"):
        scale = 2 if expr.op == "tanh" else 1
        return _outruns(scale * (a[1] - a[0]), (scale * a[0], scale * a[1]))
    low, high = _magnitude(b if expr.op == "div" else a)
    logarithm = (jnp.log(low), jnp.log(high))
    if expr.op == "div":
        return _outruns(logarithm[1] - logarithm[0], logarithm)
    # A positive power of something that reaches 0 is measured against its greatest value.
    spread = jnp.where(b[0] >= 0, 1 - low / high, logarithm[1] - logarithm[0])
    return _outruns(_magnitude(b)[1] * spread + jnp.abs(logarithm[1]) * (b[1] - b[0]), _product(logarithm, b))


class Resolution:
    def __init__(
        self, slopes: Sequence[Expr], switches: Sequence[Switch], moment: float, span: float
    ) -> None:
        self._shortest, self._span = 1e4 * moment, span
        self._curved = [s for s in switches if not s.on_state and reads_time(s.speed)]
        roots = [*slopes, *(switch.gap for switch in switches)]
        self._timed = {TIME}
        for expr in walk([*roots, *(switch.speed for switch in self._curved)]):
            if self._timed.intersection(expr.args):
                self._timed.add(expr)
        self._watched = [expr for expr in walk(roots) if self._can_hide(expr)]

    def _can_hide(self, expr: Expr) -> bool:
        if expr not in self._timed:
            return False
        if expr.op == "div":
            return expr.args[1] in self._timed
        if expr.op == "pow":
            power = expr.args[1]
            return not (power.op == "const" and ((power.value >= 0) & (power.value <= _FOLDS)).all())
        return expr.op in ("sin", "cos", "exp", "tanh", "logistic")

    def __bool__(self) -> bool:
        return bool(self._watched or self._curved)

    def shortened(self, known: Values, h: Scalar, pace: Scalar) -> Scalar:
        """`h`, halved until it resolves everything. `pace` is how fast `time` runs."""
        roots = [*self._watched, *(expr for switch in self._curved for expr in (switch.gap, switch.speed))]
        nodes = walk(roots, self._timed.__contains__)
        still = [expr for expr in nodes if expr not in self._timed]
        points = {expr: (value, value) for expr, value in zip(still, evaluate(still, known), strict=True)}

        def is_too_long(h: Float[Array, ""]) -> Bool[Array, ""]:
            bounds, faults = points | {TIME: (known[TIME], known[TIME] + pace * h)}, []
            for expr in (each for each in nodes if each not in bounds):
                if expr.op not in ELEMENTWISE:
                    low, high = (apply(expr, [side], jnp) for side in bounds[expr.args[0]])
                    bounds[expr] = _hull(low, high)
                    continue
                args = [
                    (align(bounds[a][0], a.axes, expr.axes), align(bounds[a][1], a.axes, expr.axes))
                    for a in expr.args
                ]
                bounds[expr] = _elementwise(expr, args)
                if expr in self._watched:
                    faults.append(_is_unresolved(expr, args) & (h > self._shortest))
            for switch in self._curved:
                (low, high), (slowest, fastest) = bounds[switch.gap], bounds[switch.speed]
                least, most = limits_of(switch, known[switch.mode])
                may_cross_twice = ((low < least) | (high > most)) & (slowest < 0) & (fastest > 0)
                # Bounds cannot tell two equal curves apart. Below this, Newton's method finds the crossings.
                faults.append(may_cross_twice & (h > 1e-3 * self._span))
            return functools.reduce(jnp.logical_or, [fault.any() for fault in faults])

        return jax.lax.while_loop(is_too_long, lambda h: h / 2, h)
