"""Tables by age in a model that has no axis of ages. They are read at the value called `age`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hbvdsl.analysis import faults
from hbvdsl.analysis.quantity import Unit
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units.conversion import ratio
from hbvdsl.analysis.values import placed
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.build import ONE, ZERO, add, const, div, mul, operate, sub
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.survival import time_derivative
from hbvdsl.syntax.tree import Node, Word

Values = Float[np.ndarray, "..."]

_EDGES = np.arange(150 * 12 + 1) / 12
MONTHS_OF_AGE = Axis("age", tuple(f"{edge:g}" for edge in _EDGES[:-1]), tuple(_EDGES), unit="year")
# What the reader of files is told to put where it has no row.
UNLISTED = -1e200
# A table that reaches this age is open-ended, as life tables are.
_OLD = 80
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Reading:
    """How fast the age rises, in years for each unit of time, and how far apart the table's ages are."""

    speed: float
    spacing: float


def is_an_age(scope: Scope, word: Word) -> bool:
    return word.text == "age" and scope.kind_of("age") in ("let", "param", "attribute")


def read(
    scope: Scope,
    word: Word,
    values: Values,
    axes: Axes,
    in_time: Callable[[Values, Axes], Expr],
    *,
    linear: bool,
) -> Expr:
    """`values` end with `axes`, among which is `MONTHS_OF_AGE`. `in_time` makes them a function of time."""
    others = tuple(axis for axis in axes if axis is not MONTHS_OF_AGE)
    values = np.moveaxis(values, values.ndim - len(axes) + axes.index(MONTHS_OF_AGE), -1)
    values = np.where(values < UNLISTED / 1e100, np.nan, values)
    listed = np.flatnonzero(~np.isnan(values).reshape(-1, values.shape[-1]).any(0))
    if listed.size and _EDGES[listed[-1]] >= _OLD:
        values[..., listed[-1] :] = values[..., listed[-1], None]
    slopes = np.nan_to_num(np.diff(values, append=values[..., -1:])) * 12 * linear
    foreseen = values[..., :-1] + slopes[..., :-1] / 12
    is_same = np.isclose(foreseen, values[..., 1:], 1e-10, 0, True) & np.isclose(np.diff(slopes), 0, 0, 1e-12)
    kept = np.flatnonzero(np.r_[True, ~is_same.reshape(-1, is_same.shape[-1]).all(0)])
    knots = _EDGES[kept]
    age = _age(scope, word, 1.0 if (kept % 12 == 0).all() else 1 / 12)
    groups = Axis("age group", tuple(map(str, kept)))

    def at_age(by_group: Values) -> Expr:
        if not age.axes and by_group.ndim == len(axes):
            rows = np.moveaxis(by_group, -1, 0)
            return build.lookup(age, knots[1:], rows, others) if len(knots) > 1 else const(rows[0], others)
        edges = (const(each, [groups]) for each in (np.r_[-np.inf, knots[1:]], np.r_[knots[1:], np.inf]))
        inside = mul(operate("le", next(edges), age), operate("lt", age, next(edges)))
        return build.total(operate("select", inside, in_time(by_group, (*others, groups)), ZERO), [groups])

    found = at_age((values - slopes * _EDGES[:-1])[..., kept])
    found = add(found, mul(at_age(slopes[..., kept]), age)) if linear else found
    hint = "add rows, or `extended` to hold the nearest value"
    message = "the table has no row for the age that is reached at time {time}"
    faults.watch(scope, sub(ONE, operate("eq", found, found)), Diagnostic("E0233", message, word.span, hint))
    return found


def _age(scope: Scope, word: Word, spacing: float) -> Expr:
    """In years. The rounding that is added also tells a table's age from any other use of it."""
    age = add(placed(scope, Node("name", (word,), word.span), Context(unit="year")), const(_ROUNDING))
    speed, year = time_derivative(age), ratio(scope.clock.unit, "year")
    span = scope.declarations.values["age"].span
    if speed.op == "const" and not speed.equals(0):
        if not np.allclose(speed.value, year, rtol=0.02) and scope.clock.unit:
            message = f"`age` rises by {speed.value.max() / year:.3g} years in a year"
            raise error("E0233", message, span, "give the starting age its unit, as in `60 years + time`")
        readings = scope.resolved.setdefault("ages in tables", {})
        spacing = min(spacing, readings[age].spacing) if age in readings else spacing
        readings[age] = _Reading(float(speed.value.max()), spacing)
    elif age.level <= Level.PARAM and (scope.clock.end - scope.clock.start) * year > 1:
        scope.resolved.setdefault("ages that stand still", set()).add(age)
    return age


def over_the_cycle(scope: Scope, kind: str, size: Expr, unit: Unit, span: Span) -> Expr | None:
    """A leg's size with each age that a cycle passes through given its share of the cycle, if it reads any."""
    if scope.resolved.get("ages that stand still", set()).intersection(walk([size])):
        message = "this reads a table at an `age` that never changes, so nobody grows older"
        scope.warn("W0521", message, span, "write `let age = 60 years + time`, with your starting age")
    readings = scope.resolved.get("ages in tables", {})
    age = next((each for each in walk([size]) if each in readings), None) if readings else None
    if age is None or kind not in ("rate", "probability"):
        return None
    has_period = unit.time == -1 and not unit.inferred
    years = readings[age].speed * (1 if kind == "rate" else scope.cycle or 1)
    if not has_period and abs(years - 1) > 0.02 and not _is_converted(size, age):
        period = "cycle" if kind == "probability" else scope.clock.unit or "unit of time"
        message = f"this {kind} comes from a table by age, and is taken for one {period}"
        scope.warn("W0521", message, span, "say what it is for, as by adding `per year` to the table")
    if scope.cycle is None or (kind == "probability" and not has_period):
        return None
    years, spacing = readings[age].speed * scope.cycle, readings[age].spacing
    start = sub(age, const(_ROUNDING))
    first = mul(operate("floor", div(age, const(spacing))), const(spacing))
    cuts = [
        operate("min", add(first, const(k * spacing)), add(start, const(years)))
        for k in range(1, math.ceil(years / spacing - _ROUNDING) + 1)
    ]
    edges, parts, shares = [start, *cuts, add(start, const(years))], [], []
    for low, high in zip(edges, edges[1:], strict=False):
        middle = sub(mul(const(0.5), add(low, high)), const(_ROUNDING))
        parts.append(build.substitute(size, {age: operate("max", middle, age)}))
        shares.append(div(sub(high, low), const(years)))
    if kind == "rate":
        return add(*map(mul, shares, parts))
    stays = (operate("max", sub(ONE, part), ZERO) for part in parts)
    kept = mul(
        *(operate("pow", stay, _unless_rounding(share)) for stay, share in zip(stays, shares, strict=True))
    )
    # A share above 1 is passed on as it is, for the engine to report.
    return operate("select", operate("lt", ONE, size), size, sub(ONE, kept))


def _is_converted(size: Expr, age: Expr) -> bool:
    """Whether the spec may have changed the table's period by hand."""
    parts = walk([size], lambda each: each is not age)
    return any(each.op in ("div", "pow", "exp") and age in walk([each]) for each in parts)


def _unless_rounding(share: Expr) -> Expr:
    """Certain death at the next age must not reach back through a share that is only rounding."""
    return operate("select", operate("lt", share, const(1e-7)), ZERO, share)
