"""Metropolis-Hastings proposals for particles, which keep working in many dimensions."""

from __future__ import annotations

from typing import Any, NamedTuple

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.compiler.stored import Stored
from hbvdsl.inference.posterior.priors import Scores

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


class _Bells(NamedTuple):
    """Each particle's normal is that of its fold."""

    folds: Int[np.ndarray, " particle"]
    centres: Float[np.ndarray, "fold fitted"]
    scales: Float[np.ndarray, "fold fitted fitted"]
    inverses: Float[np.ndarray, "fold fitted fitted"]

    def times(self, matrices: Any, vectors: Any) -> Float[Array, "particle fitted"]:
        return (vectors @ matrices.mT)[self.folds, jnp.arange(len(vectors))]


@Stored
def _whitened(bells: _Bells, scores: Scores) -> Float[Array, "particle fitted"]:
    return bells.times(bells.inverses, scores - bells.centres[bells.folds])


@Stored
def _stepped(
    bells: _Bells, scores: Scores, steps: Float[np.ndarray, "particle 1"], noise: Scores
) -> tuple[Float[Array, "particle fitted"], Float[Array, " particle"]]:
    """Where each particle would go, and the log of its Metropolis-Hastings ratio apart from the distance."""
    prior, kept = dist.Normal(), jnp.sqrt(1 - steps**2)
    old = _whitened(bells, scores)
    new = kept * old + steps * noise
    proposed = bells.centres[bells.folds] + bells.times(bells.scales, new)
    there, back = dist.Normal(kept * old, steps).log_prob(new), dist.Normal(kept * new, steps).log_prob(old)
    return proposed, jnp.sum(prior.log_prob(proposed) - prior.log_prob(scores) + back - there, 1)


class Lengths:
    """Chooses among `STEPS` by how far each has moved particles for a try. `merits` are from earlier tries."""

    def __init__(self, merits: Float[np.ndarray, " length"]) -> None:
        self._merits, self._tries, self._travel = merits, np.zeros(len(STEPS)), np.zeros(len(STEPS))

    def merits(self, inertia: float) -> Float[np.ndarray, " length"]:
        return (self._travel + inertia * self._merits) / (self._tries + inertia)

    @property
    def odds(self) -> Float[np.ndarray, " length"]:
        merits = self.merits(50)
        odds = (merits / merits.max()) ** 3 + 0.02
        return odds / odds.sum()

    def record(self, tried: Int[np.ndarray, " tried"], moved: Int[np.ndarray, " moved"]) -> None:
        self._tries += np.bincount(tried, minlength=len(STEPS))
        self._travel += np.bincount(moved, minlength=len(STEPS)) * (1 - np.sqrt(1 - STEPS**2))


class Proposal:
    """Crank-Nicolson steps about a normal that is fitted to the population.

    A particle's normal is fitted without it or its copies. Otherwise it would look likelier than it is,
    and the population would shrink a little in every generation.
    """

    def __init__(self, population: Scores, rng: np.random.Generator) -> None:
        distinct, which = np.unique(population, axis=0, return_inverse=True)
        folds = rng.permutation(len(distinct)) % _FOLDS
        centres, scales = zip(*(_bell(distinct[folds != fold]) for fold in range(_FOLDS)), strict=True)
        self._bells = _Bells(folds[which.ravel()], np.array(centres), np.array(scales), np.linalg.inv(scales))

    def whitened(self, scores: Scores) -> Scores:
        return np.asarray(_whitened(self._bells, scores))

    def correlation(self, origin: Scores, scores: Scores, moving: Bool[np.ndarray, " particle"]) -> float:
        """What is left between where the particles were, already whitened, and where they are."""
        spread = max(2 * origin.var(0).sum(), origin.shape[1])
        return float(1 - ((self.whitened(scores) - origin)[moving] ** 2).sum(1).mean() / spread)

    def propose(
        self, scores: Scores, steps: Float[np.ndarray, " particle"], rng: np.random.Generator
    ) -> tuple[Scores, Bool[np.ndarray, " particle"]]:
        """New positions, and which of them pass the prior's part of the test. Only those need simulating."""
        moves = _stepped(self._bells, scores, steps[:, None], rng.standard_normal(scores.shape))
        proposed, log_ratio = map(np.asarray, moves)
        return proposed, -rng.standard_exponential(len(scores)) < log_ratio
