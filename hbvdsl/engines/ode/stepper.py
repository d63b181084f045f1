"""One step of an explicit Runge-Kutta method, and its reverse.

Each method loops over its stages. Written out one after another, stages get fused by XLA into kernels that
repeat most of the work.
"""

from __future__ import annotations

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.engines.ode.field import Field, Frame
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.switching import Regime, Scalar


class Problem(NamedTuple):
    """A step of length `h` from `time`."""

    frame: Frame
    regime: Regime
    time: Scalar
    h: Scalar

    def given(self, like: Given) -> Given:
        return Given(self.frame.values, self.frame.active, like.times and (self.time, self.h))

    def at(self, given: Given) -> Problem:
        time, h = given.times or (self.time, self.h)
        return Problem(Frame(given.values, given.active, self.frame.passive), self.regime, time, h)


class Given(NamedTuple):
    """What has a gradient, beside the state.

    `times` are a stretch's two ends, or a step's time and length. A step has none if no parameter moves the stops.
    """

    values: Arrays
    active: Arrays
    times: tuple[Scalar, ...]


class Scheme(NamedTuple):
    """A method's coefficients. A stage's result is `gain` times h times its slope, plus its start if `is_euler`.

    `starts`, `end` and `end_error` are weights on the step's first state and then the stages' results.
    """

    is_euler: bool
    gain: float
    times: Float[np.ndarray, " stage"]
    starts: Float[np.ndarray, "stage stage+1"]
    end: Float[np.ndarray, " stage+1"]
    end_error: Float[np.ndarray, " stage+1"]
    # Each stage's share of a running total, and of that total's error.
    weights: Float[np.ndarray, " stage"]
    error_weights: Float[np.ndarray, " stage"]


class Outline(NamedTuple):
    """Stand-ins for a step's first and last states, and the last one's part below 0, with their ages pooled."""

    before: Arrays
    after: Arrays
    lowest: Arrays


class Step(NamedTuple):
    y: Arrays
    growth: Arrays
    y_error: Arrays
    # Person-time is as accurate as the state, so this covers the other totals only.
    growth_error: Arrays
    # If there is one, the ages of `y_error` are pooled too.
    outline: Outline | None = None


class Stepper(abc.ABC):
    """`scratch` is working space, which is handed from step to step so that it is never allocated or cleared."""

    scheme: Scheme
    error_order: int
    # The largest stable step, as a multiple of the mean stay in a compartment.
    reach: float

    def __init__(self, field: Field) -> None:
        self.field = field

    def scratch(self, y: Arrays) -> Arrays:
        return []

    @abc.abstractmethod
    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]: ...

    def step_vjp(
        self,
        problem: Problem,
        y: Arrays,
        y_cotangent: Arrays,
        growth_cotangent: Arrays,
        sums: Given,
        scratch: Arrays,
    ) -> tuple[Arrays, Given, Arrays]:
        """The gradient for the step's starting state, `sums` plus its share, and the scratch."""
        _, pull_back = jax.vjp(
            lambda y, given: self.step(problem.at(given), y, scratch)[0][:2], y, problem.given(sums)
        )
        y_cotangent, more = pull_back((y_cotangent, growth_cotangent))
        return y_cotangent, added(sums, more), scratch


def blend(weights: Iterable[Any], stages: Float[Array, "stage *strata"]) -> Float[Array, "*strata"]:
    """A weighted sum of rows. Written as a reduction or a product, it would not be vectorised."""
    rows = jnp.unstack(stages)
    terms = [w * row for w, row in zip(weights, rows, strict=False) if not isinstance(w, float) or w]
    return sum(terms[1:], terms[0])
