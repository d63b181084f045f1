"""NumPyro's No-U-Turn transition, compiled once and run in blocks that can be saved."""

from __future__ import annotations

import copy
import functools
import threading
from dataclasses import dataclass
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import hmc_util

from hbvdsl.inference.arrays import apart_from_loops
from hbvdsl.inference.gauss_newton import Matrix
from hbvdsl.inference.priors import Scores
from hbvdsl.inference.problem import Problem

MOST_DEPTH = 10
# What each transition records.
FIELDS = (
    "scores",
    "gradient",
    "potential",
    "energy",
    "acceptance_rate",
    "n_steps",
    "tree_depth",
    "diverging",
)


@dataclass(frozen=True)
class Block:
    """A stretch of one chain. A `rate` above 0 lets the step size move towards the `target` acceptance."""

    scores: Scores
    gradient: Scores
    potential: float
    scale: Matrix
    step_size: float
    rate: float
    target: float
    depth: int
    length: int
    rng: np.random.Generator


class Kernel:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._compiled: Any = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self._problem,)

    def _potential(self, problem: Problem, scores: Any) -> Float[Array, ""]:
        """Infinite where the run fails or breaks a `require`, so that the step is rejected."""
        theta: Any = problem.prior.thetas(scores, problem.base, jnp)
        is_valid = jnp.isfinite(theta).all()
        theta = jnp.where(is_valid, theta, problem.base)
        values: Any = problem.reader(theta).values
        height = problem.loss(values, theta, jnp) + apart_from_loops(scores @ scores / 2)
        return jnp.where(is_valid & problem.is_allowed(values), height, jnp.inf)

    def _transition(self, observed: Any, *inputs: Array) -> tuple[Array, ...]:
        # The data are an input, so that corrected data need no new program.
        problem = copy.copy(self._problem)
        problem.observed = observed
        scores, momentum, potential, gradient, covariance, step_size, depth, key = inputs
        kinetic = hmc_util.euclidean_kinetic_energy
        tree = hmc_util.build_tree(
            hmc_util.velocity_verlet(functools.partial(self._potential, problem), kinetic)[1],
            kinetic,
            hmc_util.IntegratorState(scores, momentum, potential, gradient),
            covariance,
            step_size,
            jax.random.wrap_key_data(key, impl="threefry2x32"),
            max_tree_depth=(depth, MOST_DEPTH),
        )
        return (
            *(tree.z_proposal, tree.z_proposal_grad, tree.z_proposal_pe, tree.z_proposal_energy),
            *(tree.sum_accept_probs / tree.num_proposals, tree.num_proposals, tree.depth, tree.diverging),
        )

    def _step(self, *inputs: Any) -> dict[str, np.ndarray]:
        arrays = [np.asarray(each) for each in (self._problem.observed, *inputs)]
        with self._lock:
            if self._compiled is None:
                self._compiled = jax.jit(self._transition).lower(*arrays).compile()
        return dict(zip(FIELDS, map(np.asarray, self._compiled(*arrays)), strict=True))

    def start(self, scores: Scores) -> dict[str, np.ndarray]:
        """The potential and gradient, with no second program: a step of no length from a great height."""
        zeros, key = np.zeros_like(scores), np.zeros(2, np.uint32)
        return self._step(scores, zeros, 1e300, zeros, np.eye(len(scores)), 0.0, 1, key)

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        covariance, to_momentum = block.scale @ block.scale.T, np.linalg.inv(block.scale).T
        last: dict[str, Any] = vars(block)
        step_size, steps = block.step_size, []
        for _ in range(block.length):
            momentum = to_momentum @ block.rng.standard_normal(len(covariance))
            key = block.rng.integers(2**32, size=2, dtype=np.uint32)
            position = (last["scores"], momentum, last["potential"], last["gradient"])
            last = self._step(*position, covariance, step_size, block.depth, key)
            step_size *= np.exp(block.rate * (last["acceptance_rate"] - block.target))
            steps.append(last | {"step_size": step_size})
        return {name: np.stack([step[name] for step in steps]) for name in steps[0]}
