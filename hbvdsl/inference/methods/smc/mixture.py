"""A mixture of normals that follows a population over several peaks, and proposes moves among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import blocks
from hbvdsl.inference.search.modes import Mode

_MOST_PARTS = 8
_DRAWS_A_PART = 15
_ROUNDS = 8
_SHARE_FOR_PEAKS, _SHARE_FOR_TAILS = 0.1, 0.05


@dataclass(frozen=True)
class Mixture:
    shares: Float[np.ndarray, " part"]
    centres: Float[np.ndarray, "part fitted"]
    # Each turns standard normals into its part's.
    scales: Float[np.ndarray, "part fitted fitted"]

    def log_parts(self, scores: Scores) -> Float[np.ndarray, "part draw"]:
        """The log of each part's term in the density, but for the power of 2 pi."""
        normals = (scores - self.centres[:, None]) @ np.linalg.inv(self.scales).mT
        heights = np.log(self.shares) - np.linalg.slogdet(self.scales)[1]
        return heights[:, None] - np.einsum("pdi,pdi->pd", normals, normals) / 2

    def log_density(self, scores: Scores) -> Float[np.ndarray, " draw"]:
        densities = np.empty(len(scores))
        for some in blocks(len(scores), 8 * self.centres.size):
            parts = self.log_parts(scores[some])
            greatest = parts.max(0)
            densities[some] = greatest + np.log(np.exp(np.maximum(parts - greatest, -50)).sum(0))
        return densities

    def _noise(self, parts: Int[np.ndarray, " draw"], rng: np.random.Generator) -> Scores:
        noise = rng.standard_normal((len(parts), self.centres.shape[1]))
        for part, scale in enumerate(self.scales):
            noise[parts == part] = noise[parts == part] @ scale.T
        return noise

    def sample(self, count: int, rng: np.random.Generator) -> Scores:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        return self.centres[parts] + self._noise(parts, rng)

    def propose(
        self, scores: Scores, steps: Float[np.ndarray, " draw"], rng: np.random.Generator
    ) -> tuple[Scores, Float[np.ndarray, " draw"]]:
        """Moves that leave the mixture as it is, and the logs of its density at their starts over their ends.

        A step of 1 is a fresh draw. A shorter one is a Crank-Nicolson step within a part that holds the start.
        """
        before = self.log_parts(scores)
        odds = np.where(steps < 1, before, np.log(self.shares)[:, None])
        parts = np.argmax(odds + rng.gumbel(size=odds.shape), 0)
        noise, centres = self._noise(parts, rng), self.centres[parts]
        proposed = centres + np.sqrt(1 - steps**2)[:, None] * (scores - centres) + steps[:, None] * noise
        return proposed, np.logaddexp.reduce(before, 0) - self.log_density(proposed)


def blended(mixtures: Sequence[tuple[float, Mixture]]) -> Mixture:
    """One mixture, in which each of these has a share in proportion to its number."""
    shares = np.concatenate([weight * each.shares for weight, each in mixtures])
    centres, scales = zip(*((each.centres, each.scales) for _, each in mixtures), strict=True)
    return Mixture(shares / shares.sum(), np.concatenate(centres), np.concatenate(scales))


def _root(covariances: Float[np.ndarray, "*part fitted fitted"]) -> Float[np.ndarray, "*part fitted fitted"]:
    """It has an inverse even where the particles have fallen into a line or a point."""
    roots, axes = np.linalg.eigh(covariances)
    return axes * np.sqrt(np.maximum(roots, 1e-16 * roots[..., -1:] + 1e-24))[..., None, :]


def starting_mixture(size: int, peaks: Sequence[Mode]) -> Mixture:
    """The priors. With `peaks`, most of the draws are instead spread a little wider than each of them."""
    shares = np.array([_SHARE_FOR_TAILS, *(1 / len(peaks) for _ in peaks)])
    covariances = [np.eye(size), *((1 + 2 / size**0.5) * np.linalg.inv(peak.curvature) for peak in peaks)]
    centres = np.array([np.zeros(size), *(peak.scores for peak in peaks)])
    return Mixture(shares / shares.sum(), centres, _root(np.array(covariances)))


def _from_memberships(scores: Scores, memberships: Float[np.ndarray, "part draw"]) -> Mixture:
    """A part with few members takes most of its shape from the others."""
    counts = memberships.sum(1)
    memberships, counts = memberships[counts >= min(1, counts.max())], counts[counts >= min(1, counts.max())]
    centres = memberships @ scores / counts[:, None]
    gaps = scores - centres[:, None]
    scatters = (memberships[..., None] * gaps).mT @ gaps
    pooled, borrowed = scatters.sum(0) / counts.sum(), scores.shape[1] + 2
    covariances = (scatters + borrowed * pooled) / (counts + borrowed)[:, None, None]
    return Mixture(counts / counts.sum(), centres, _root(covariances))


def fitted_mixture(
    scores: Scores, peaks: Sequence[Mode], temperature: float, rng: np.random.Generator
) -> Mixture:
    """By expectation-maximisation, with a wide part for the tails, and one for each peak that is known."""
    count, size = scores.shape
    parts = int(np.clip(count // (_DRAWS_A_PART * (size + 2)), 1, _MOST_PARTS))
    seeds = scores[rng.choice(count, parts, replace=False)]
    nearest = np.argmin((((scores - seeds[:, None]) / (scores.std(0) + 1e-12)) ** 2).sum(-1), 0)
    found = _from_memberships(scores, 1.0 * (nearest == np.arange(parts)[:, None]))
    for _ in range(_ROUNDS if parts > 1 else 0):
        found = _from_memberships(scores, scipy.special.softmax(found.log_parts(scores), 0))
    whole, identity = _from_memberships(scores, np.ones((1, count))), np.eye(size)
    shares = [*found.shares, _SHARE_FOR_TAILS, *(_SHARE_FOR_PEAKS / len(peaks) for _ in peaks)]
    centres, scales = [*found.centres, *whole.centres], [*found.scales, 2 * whole.scales[0]]
    for peak in peaks:
        # The peak's normal, with its likelihood raised to the temperature.
        covariance = np.linalg.inv(temperature * peak.curvature + (1 - temperature) * identity)
        centres.append(temperature * covariance @ peak.curvature @ peak.scores)
        scales.append(_root(covariance))
    return Mixture(np.array(shares) / sum(shares), np.array(centres), np.array(scales))
