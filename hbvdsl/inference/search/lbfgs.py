"""Optax's L-BFGS on the gradient of the model, whose cost does not grow with the number of parameters."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np

from hbvdsl.compiler.stored import Stored
from hbvdsl.inference.posterior.potential import ModelPotential
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.inference.search.gauss_newton import Matrix

_MEMORY = 30
_MOST_STEPS, _MOST_TRIALS = 1000, 25
_LONGEST_STEP = 2.0
# The search ends when this many steps together gain less than the precision.
_PATIENCE = 10


def _with_gradient(potential: ModelPotential, observed: Any, scores: Any) -> Any:
    return jax.value_and_grad(potential, 1, has_aux=True)(observed, scores)


class Descent:
    """It takes no notice of a `require`. The line search is outside JAX, so the model is compiled only once."""

    def __init__(self, problem: Problem) -> None:
        import optax

        self._problem, self._optimiser = problem, optax.scale_by_lbfgs(_MEMORY)
        self._direction = Stored(self._optimiser.update)
        self._compiled = Stored(functools.partial(_with_gradient, ModelPotential(problem)))

    def at(self, scores: Scores) -> tuple[float, Scores]:
        """The potential and its gradient. The potential is infinite if either is not a number."""
        self._problem.simulations += 1
        (potential, _), gradient = self._compiled(self._problem.observed, scores)
        is_finite = np.isfinite(potential) and np.isfinite(gradient).all()
        return float(potential) if is_finite else np.inf, np.asarray(gradient)

    def _along(
        self, scores: Scores, potential: float, slope: float, step: Scores
    ) -> tuple[float, float, Any] | None:
        """A length that meets the weak Wolfe conditions, with the potential and gradient there."""
        low, high, length = 0.0, np.inf, min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_MOST_TRIALS):
            reached, gradient = self.at(scores + length * step)
            if reached > potential + 1e-4 * length * slope:
                high = length
            elif gradient @ step < 0.9 * slope:
                low = length
            else:
                return length, reached, gradient
            length = 3 * length if high == np.inf else (low + high) / 2
        return None

    def steps(self, scores: Scores, scale: Matrix, precision: float) -> Iterator[tuple[Scores, float]]:
        """Each point on the way down, with its potential. `scale` is a guess at the posterior's."""
        position, (potential, gradient) = np.zeros(len(scores)), self.at(scores)
        state, potentials = Stored(self._optimiser.init)(position), [potential]
        while np.isfinite(potential) and len(potentials) <= _MOST_STEPS:
            uphill, state = self._direction(gradient @ scale, state, position)
            step = -scale @ np.asarray(uphill)
            if not gradient @ step < 0 or not (
                found := self._along(scores, potential, gradient @ step, step)
            ):
                return
            length, potential, gradient = found
            position, scores = position - length * np.asarray(uphill), scores + length * step
            potentials.append(potential)
            yield scores, potential
            if len(potentials) > _PATIENCE and potentials[-1 - _PATIENCE] - potential < precision:
                return
