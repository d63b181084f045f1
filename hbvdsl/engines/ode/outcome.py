"""What a solver gives back, and the checks that decide its status."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.engines.ode.field import Scalar
from hbvdsl.engines.ode.layout import Arrays

OK, NEGATIVE, NOT_FINITE, TOO_MANY_STEPS, UNSETTLED = range(5)


class Ending(NamedTuple):
    """Where a run stopped: at its end, or where it failed. `action` is that of the event at fault, if any."""

    status: Int[Array, ""]
    time: Scalar
    y: Arrays
    action: Int[Array, ""]
    steps: Int[Array, ""]


class Solution(NamedTuple):
    y: list[Float[Array, "stop compartment *strata"]]
    totals: list[Float[Array, "stop ..."]]
    ending: Ending


def squares(stack: Float[Array, "compartment *strata"]) -> Float[Array, " compartment"]:
    """Each compartment's sum of squares, as a product, since XLA does not vectorise sums."""
    cells = math.prod(stack.shape[1:])
    return jnp.square(stack).reshape(-1, cells) @ np.ones(cells) if stack.ndim > 1 else jnp.square(stack)


def size_of(y: Arrays) -> Scalar:
    return jnp.sqrt(sum((squares(stack).sum() for stack in y), jnp.zeros(())))


def is_negative(y: Arrays, size: Scalar, tolerance: float) -> Bool[Array, ""]:
    """Further below zero than the solver's own error could explain, in a population of about `size`."""
    own, shared = min(10 * tolerance, 1e-3), max(1e-4 * tolerance, 1e-13) * size
    below = [squares(jnp.where(s < 0, s, 0.0)) > own**2 * squares(s) + shared**2 for s in y]
    return functools.reduce(jnp.logical_or, [each.any() for each in below], jnp.array(False))


def failure_status(y: Arrays, tolerance: float) -> Int[Array, ""]:
    """The status of a state that an event has just changed."""
    size = size_of(y)
    return jnp.where(jnp.isfinite(size), jnp.where(is_negative(y, size, tolerance), NEGATIVE, OK), NOT_FINITE)
