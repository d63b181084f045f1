"""Restating a value in another unit of time."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hbvdsl.analysis.quantity import Quantity, Unit
from hbvdsl.analysis.scope import Scope
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.operations import interpret


def ratio(have: str | None, want: str | None) -> float:
    """One `have`, in `want`s. A model with no unit of time counts in its axes' own."""
    return DAYS_IN[have] / DAYS_IN[want] if have and want else 1.0


def _scaled(quantity: Quantity, factor: float) -> Expr:
    raised = quantity.unit.raised
    scale = build.const(factor)
    return build.mul(quantity.value, build.operate("pow", scale, raised) if raised and factor != 1 else scale)


def in_model_unit(scope: Scope, quantity: Quantity) -> Quantity:
    unit = quantity.unit
    value = _scaled(quantity, ratio(unit.axis, scope.clock.unit) ** unit.own)
    return Quantity(value, replace(unit, time=unit.power, own=0, axis=None))


def in_axis_unit(scope: Scope, quantity: Quantity, axis: str | None) -> Quantity:
    unit = quantity.unit
    from_model = 1 if unit.by_hand == axis else ratio(scope.clock.unit, axis) ** unit.time
    value = _scaled(quantity, from_model * ratio(unit.axis, axis) ** unit.own)
    return Quantity(value, replace(unit, time=0, own=unit.power, axis=axis, by_hand=None, lived=0))


def typical(scope: Scope, value: Expr) -> float:
    """Its largest size at the parameters' stated values. NaN if it depends on more than those."""
    if value.level > Level.PARAM:
        return math.nan
    leaves = [each for each in walk([value]) if each.op in ("param", "column")]
    numbers = interpret(value, {each: scope.stated.get(each, math.nan) for each in leaves}).ravel()
    return float(numbers[np.argmax(np.abs(numbers))])


def is_near(number: float, conversion: float) -> bool:
    """People convert by hand with 365, 52 and 30."""
    return conversion != 1 and math.isclose(number, conversion, rel_tol=0.016)


def as_written(scope: Scope, unit: Unit) -> float:
    """What turns a value back into the number that was written before its unit."""
    if unit.period and unit.period.op == "const" and not unit.period.axes and unit.time == -1:
        return float(unit.period.value)
    return ratio(scope.clock.unit, unit.written) ** unit.time
