"""Minus the log posterior of the normal scores, in JAX, for the methods that take its gradient."""

from __future__ import annotations

import copy
from typing import Any, Protocol

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvdsl.inference.posterior.problem import Problem


class Potential(Protocol):
    """Its `inputs` are arrays that can change with no need to compile again."""

    problem: Problem
    # The runs of the model that one call takes.
    runs: int

    def __call__(
        self, inputs: Any, scores: Float[Array, " fitted"]
    ) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The potential, which is infinite where the run fails, and whether every `require` is met."""


class ModelPotential:
    """The real model's. The data are its inputs."""

    runs = 1

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __call__(self, inputs: Any, scores: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        problem = copy.copy(self.problem)
        problem.observed = inputs
        theta: Any = problem.prior.thetas(scores, problem.base, jnp)
        is_valid = jnp.isfinite(theta).all()
        theta = jnp.where(is_valid, theta, problem.base)
        values: Any = problem.evaluator(theta).values
        potential = jnp.where(is_valid, problem.loss(values, theta, jnp) + scores @ scores / 2, jnp.inf)
        return potential, jnp.asarray(problem.is_allowed(values))
