"""One step of an explicit Runge-Kutta method, and its reverse.

Each method loops over its stages. Written out one after another, stages get fused by XLA into kernels that
repeat most of the work.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvdsl.engines.ode.field import Field
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.switching import Scalar


class Problem(NamedTuple):
    """A step of length `h` from `time`."""

    slopes: Callable[[Scalar, Arrays], tuple[Arrays, Arrays]]
    time: Scalar
    h: Scalar


class Step(NamedTuple):
    y: Arrays
    growth: Arrays
    y_error: Arrays
    # Person-time is as accurate as the state, so this covers the other totals only.
    growth_error: Arrays


class Stepper(abc.ABC):
    """`scratch` is working space, which is handed from step to step so that it is never allocated or cleared."""

    error_order: ClassVar[int]
    # The largest stable step, as a multiple of the mean stay in a compartment.
    reach: ClassVar[float]

    def __init__(self, field: Field) -> None:
        self.field = field

    def scratch(self, y: Arrays) -> Arrays:
        return []

    @abc.abstractmethod
    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]: ...

    def step_vjp(
        self,
        problem_at: Callable[[Any], Problem],
        inputs: Any,
        y: Arrays,
        y_cotangent: Arrays,
        growth_cotangent: Arrays,
        sums: Any,
        scratch: Arrays,
    ) -> tuple[Arrays, Any, Arrays]:
        """The gradient for the step's starting state, `sums` plus the gradient for `inputs`, and the scratch."""
        _, pull_back = jax.vjp(lambda y, inputs: self.step(problem_at(inputs), y, scratch)[0][:2], y, inputs)
        y_cotangent, more = pull_back((y_cotangent, growth_cotangent))
        return y_cotangent, added(sums, more), scratch


def blend(weights: Iterable[Any], stages: Float[Array, "stage *strata"]) -> Float[Array, "*strata"]:
    """A weighted sum of rows. Written as a reduction or a product, it would not be vectorised."""
    rows = jnp.unstack(stages)
    terms = [w * row for w, row in zip(weights, rows, strict=False) if not isinstance(w, float) or w]
    return sum(terms[1:], terms[0])
