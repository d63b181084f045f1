"""Measures a step's error against what is allowed, in each stratum of each compartment and running total."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvdsl.engines.ode.field import Field
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.stepper import Outline, Step
from hbvdsl.engines.ode.switching import Scalar

_TINY = 1e-290


class Errors(NamedTuple):
    """Each is a multiple of what is allowed."""

    strata: Scalar
    # Against everyone, rather than against the stratum itself.
    overall: Scalar
    # In compartments that can grow back from almost nothing, and in those of them that were empty.
    regrowing: Scalar
    newborn: Scalar


def _greatest(values: Iterable[Any]) -> Scalar:
    return functools.reduce(jnp.maximum, [value.max() for value in values], jnp.zeros(()))


class Gauge:
    """With `pooled`, the ages of a stratum are judged together. Ageing mixes their errors anyway."""

    def __init__(self, field: Field, tolerance: float, *, pooled: bool) -> None:
        self.field, self.tolerance, self.pooled = field, tolerance, pooled
        ageing, stacks = field.system.ageing_axis, field.layout.stacks
        shapes = [*(stack[0].axes for stack in stacks), *(total.axes for total in field.others)]
        # A flow that stops when its source is empty may run a moment too long.
        self._slip = 1e-9 if any(switch.feeds_back for switch in field.switching.switches) else 1e-13
        # Counted from the end, so that it holds for a stack as well.
        self._age = [axes.index(ageing) - len(axes) if ageing in axes else None for axes in shapes]
        # What a record remembers may be below 0. It has no strata.
        self._people = [np.array([state not in field.system.notes for state in stack]) for stack in stacks]
        self._regrowing = [np.array([state in field.system.regrowing for state in stack]) for stack in stacks]

    def _over_ages(self, value: Float[Array, "*strata"], part: int) -> Float[Array, "*pooled"]:
        if (age := self._age[part]) is None or value.shape[age] == 1:
            return jnp.abs(value)
        # A product, since XLA does not vectorise sums.
        squares = jnp.moveaxis(jnp.square(value), age, -1)
        sums = squares.reshape(-1, squares.shape[-1]) @ np.ones(squares.shape[-1])
        return jnp.expand_dims(jnp.sqrt(sums).reshape(squares.shape[:-1]), age)

    def _sizes(self, values: Arrays) -> Arrays:
        return [self._over_ages(v, i) if self.pooled else jnp.abs(v) for i, v in enumerate(values)]

    def outlined(self, y: Arrays, step: Step) -> Step:
        """What native code gives for a step from `y`, if ages are pooled."""
        parts = (y, step.y, [jnp.minimum(value, 0.0) for value in step.y], step.y_error)
        before, after, lack, error = map(self._sizes, jax.lax.stop_gradient(parts))
        return step._replace(y_error=error, outline=Outline(before, after, [-each for each in lack]))

    def size_of(self, y: Arrays) -> Scalar:
        return sum((size.sum() for size in self._sizes(y)), jnp.zeros(()))

    def _scales(self, y: Arrays, totals: Arrays, growth: Arrays) -> Arrays:
        count = len(self.field.timed_stacks)
        values = [*y, *(total + more for total, more in zip(totals[count:], growth[count:], strict=True))]
        return [
            size if self.pooled or self._age[i] is None else size + 1e-4 * self._over_ages(value, i)
            for i, (size, value) in enumerate(zip(self._sizes(values), values, strict=True))
        ]

    def errors(self, y: Arrays, totals: Arrays, step: Step) -> Errors:
        whole, errors = self.size_of(step.y), self._sizes([*step.y_error, *step.growth_error])
        pairs = list(zip(errors, self._scales(step.y, totals, step.growth), strict=True))
        strata = _greatest(error / (scale + self.field.floor * whole + 1e-15) for error, scale in pairs)
        overall = _greatest(error / (scale + whole + 1) for error, scale in pairs)
        regrowing, newborn = [], []
        for i, rows in ((i, rows) for i, rows in enumerate(self._regrowing) if rows.any()):
            old, new, error = (self._over_ages(each[i], i) for each in (y, step.y, step.y_error))
            share = error / (jnp.maximum(old, new) + _TINY)
            # A rate's own rounding errors may be most of a tiny flow. A step this small cannot go far wrong.
            is_slight = (jnp.abs(new - old) < 0.05 * old) & (share < 1e-3)
            share = jnp.where(rows.reshape(-1, *[1] * (old.ndim - 1)) & ~is_slight, share, 0.0)
            regrowing.append(jnp.where(old > 0, share, 0.0))
            newborn.append(share)
        loose = max(self.tolerance, min(100 * self.tolerance, 1e-4))
        return Errors(
            strata / self.tolerance,
            overall / self.tolerance,
            _greatest(regrowing) / loose,
            _greatest(newborn) / loose,
        )

    def tangent_error(self, totals: Arrays, step: Step, whole: Scalar) -> Scalar:
        """For a step's derivative along some change in the parameters. A derivative may pass through 0."""
        errors, scales = (
            self._sizes([*step.y_error, *step.growth_error]),
            self._scales(step.y, totals, step.growth),
        )
        floor = 1e-3 * _greatest(scales[: len(step.y)]) + 1e-6 * whole + 1e-15
        worst = _greatest(error / (scale + floor) for error, scale in zip(errors, scales, strict=True))
        return jnp.where(jnp.isfinite(worst), worst, 0.0) / (30 * self.tolerance)

    def is_negative(self, y: Arrays, before: Arrays, size: Scalar) -> Bool[Array, ""]:
        """Further below zero than the solver's own error could explain, in a population of about `size`."""
        own, shared = min(10 * self.tolerance, 1e-3), max(1e-4 * self.tolerance, self._slip) * size
        deficits = self._sizes(
            [
                jnp.minimum(value, 0.0) if rows.all() else jnp.where(rows, jnp.minimum(value, 0.0), 0.0)
                for value, rows in zip(y, self._people, strict=True)
            ]
        )
        below = [lack > own * had + shared for lack, had in zip(deficits, self._sizes(before), strict=True)]
        return functools.reduce(jnp.logical_or, [each.any() for each in below], jnp.array(False))
