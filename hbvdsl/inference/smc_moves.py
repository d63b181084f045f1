"""Metropolis-Hastings proposals for particles, which keep working in many dimensions."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from hbvdsl.inference.priors import Scores

# A step of 1 is a fresh draw, and a short one is a random walk.
STEPS = np.array([1.0, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03])
_FOLDS = 5


def _bell(scores: Scores) -> tuple[Scores, Float[np.ndarray, "fitted fitted"]]:
    """The centre and scale of a normal.

    Directions that cannot be told from the prior's share one variance.
    """
    count, size = scores.shape
    if count < 3:
        return np.zeros(size), np.eye(size)
    roots, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores.T)))
    # The Marchenko-Pastur limits, allowing for the particles being related.
    noise = np.sqrt(1.5 * size / count)
    is_noise = (roots < (1 + noise) ** 2) & (roots > (1 - noise) ** 2 if noise < 1 else True)
    if is_noise.any():
        roots = np.where(is_noise, roots[is_noise].mean(), roots)
    return scores.mean(0), axes * np.sqrt(np.maximum(roots, 1e-20))


class Proposal:
    """Crank-Nicolson steps about a normal that is fitted to the population.

    A particle's normal is fitted without it or its copies. Otherwise it would look likelier than it is,
    and the population would shrink a little in every generation.
    """

    def __init__(self, population: Scores, rng: np.random.Generator) -> None:
        distinct, which = np.unique(population, axis=0, return_inverse=True)
        folds = rng.permutation(len(distinct)) % _FOLDS
        centres, scales = zip(*(_bell(distinct[folds != fold]) for fold in range(_FOLDS)), strict=True)
        self._folds = folds[which.ravel()]
        self._centres, self._scales = np.array(centres), np.array(scales)
        self._inverses = np.linalg.inv(self._scales)

    def _times(self, matrices: np.ndarray, vectors: Scores) -> Scores:
        result = np.empty_like(vectors)
        for fold, matrix in enumerate(matrices):
            result[self._folds == fold] = vectors[self._folds == fold] @ matrix.T
        return result

    def whitened(self, scores: Scores) -> Scores:
        return self._times(self._inverses, scores - self._centres[self._folds])

    def propose(
        self, scores: Scores, steps: Float[np.ndarray, " particle"], rng: np.random.Generator
    ) -> tuple[Scores, Bool[np.ndarray, " particle"]]:
        """New positions, and which of them pass the prior's part of the test. Only those need simulating."""
        old = self.whitened(scores)
        new = np.sqrt(1 - steps[:, None] ** 2) * old + steps[:, None] * rng.standard_normal(old.shape)
        proposed = self._centres[self._folds] + self._times(self._scales, new)
        log_ratio = (scores**2 - proposed**2 + new**2 - old**2).sum(1) / 2
        return proposed, -rng.standard_exponential(len(scores)) < log_ratio
