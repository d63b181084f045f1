"""What a solver gives back."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.engines.ode.field import Arrays, Scalar

OK, NEGATIVE, NOT_FINITE, TOO_MANY_STEPS, UNSETTLED = range(5)


class Ending(NamedTuple):
    """Where a run stopped: at its end, or where it failed. `action` is that of the event at fault, if any."""

    status: Int[Array, ""]
    time: Scalar
    y: Arrays
    action: Int[Array, ""]
    steps: Int[Array, ""]


class Solution(NamedTuple):
    y: list[Float[Array, "stop *strata"]]
    totals: list[Float[Array, "stop *strata"]]
    ending: Ending


def lowest(y: Arrays) -> Scalar:
    by_shape: dict[tuple[int, ...], Arrays] = {}
    for value in y:
        by_shape.setdefault(value.shape, []).append(value)
    return functools.reduce(
        jnp.minimum, [functools.reduce(jnp.minimum, same).min() for same in by_shape.values()], jnp.zeros(())
    )


def is_negative(y: Arrays, size: Scalar, tolerance: float) -> Bool[Array, ""]:
    """Further below zero than the solver's own error could explain, in a population of about `size`."""
    return lowest(y) < -min(10 * tolerance, 1e-5) * size


def sum_of_squares(value: Float[Array, "*strata"]) -> Scalar:
    return jnp.vdot(value, value) if value.ndim else value * value


def size_of(y: Arrays) -> Scalar:
    return jnp.sqrt(sum(map(sum_of_squares, y), jnp.zeros(())))


def spoilt(y: Arrays, tolerance: float) -> Int[Array, ""]:
    """The status of a state that an event has just changed."""
    size = size_of(y)
    return jnp.where(jnp.isfinite(size), jnp.where(is_negative(y, size, tolerance), NEGATIVE, OK), NOT_FINITE)
