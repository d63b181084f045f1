"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A draw keeps the filter's estimate of its likelihood until it moves. Since that is unbiased, the draws have the
exact posterior with any number of particles. Too few only make them stick.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbvdsl.engines.stochastic.particle_filter import Filtered
from hbvdsl.inference.filtering.data_filter import DataFilter
from hbvdsl.inference.methods.smc.mixture import Mixture, blended, fitted_mixture, starting_mixture
from hbvdsl.inference.posterior.priors import Prior, Scores, Thetas
from hbvdsl.inference.posterior.problem import ByDraw, Values
from hbvdsl.model.evaluator import keys_for

# The lengths of a move. The first is a fresh draw from the proposal.
STEPS = np.array([1.0, 0.6, 0.3, 0.12])
_SAMPLES = 5
# With more parameters, a mixture's parts would follow the chains' own few steps.
_MOST_FOR_A_MIXTURE = 6
_WIDTHS = np.array([1.05, 1.3, 1.7])
_SHARE_FOR_THE_PRIOR, _LEAST_SHARE_OF_A_STEP = 0.02, 0.05


class Draws(NamedTuple):
    scores: Scores
    logs: ByDraw
    # One history of the hidden process, which is drawn along with the parameters.
    values: Values
    has_failures: Bool[np.ndarray, "*draw"]

    def where(self, chosen: Bool[np.ndarray, " draw"], others: Draws) -> Draws:
        return Draws(*(np.where(chosen, a.T, b.T).T for a, b in zip(self, others, strict=True)))

    def at(self, places: object) -> Draws:
        return Draws(*(each[places] for each in self))  # type: ignore[call-overload]


class Proposal(NamedTuple):
    mixture: Mixture
    shares: Float[np.ndarray, " step"]


def _normal(scores: Scores) -> Mixture:
    """With longer tails, and a little wider than the draws, which have not been everywhere."""
    covariance = np.cov(scores.T)
    scale = np.linalg.cholesky(covariance + 1e-8 * np.diag(covariance.diagonal() + 1e-12))
    return Mixture(
        np.array([0.7, 0.25, 0.05]), np.tile(scores.mean(0), (3, 1)), _WIDTHS[:, None, None] * scale
    )


def proposal_for(scores: Scores, tally: Float[np.ndarray, "2 step"], rng: np.random.Generator) -> Proposal:
    """`tally` has the moves tried and taken with each step. Steps are chosen by how far they have carried."""
    size = scores.shape[1]
    fitted = fitted_mixture(scores, (), 1.0, rng) if size <= _MOST_FOR_A_MIXTURE else _normal(scores)
    mixture = blended([(1.0, fitted), (_SHARE_FOR_THE_PRIOR, starting_mixture(size, ()))])
    progress = ((1 - np.sqrt(1 - STEPS**2)) * (tally[1] + 0.1) / (tally[0] + 5)) ** 2
    shares = progress / progress.sum() + _LEAST_SHARE_OF_A_STEP
    return Proposal(mixture, shares / shares.sum())


class Kernel:
    """The filter with one number of particles. It can be sent to a cluster."""

    def __init__(self, data: DataFilter, prior: Prior, base: Thetas, particles: int) -> None:
        self.particles, self._prior, self._base = particles, prior, base
        self._filter = data.batched(particles, _SAMPLES)

    def filtered(self, scores: Scores, rng: np.random.Generator) -> Filtered:
        """A draw for which some prior is empty has no likelihood."""
        thetas = self._prior.thetas(scores, self._base)
        valid = np.isfinite(thetas).all(1)[:, None]
        found = self._filter(
            np.where(valid, thetas, self._base), keys_for(int(rng.integers(2**63)), len(scores))
        )
        return found._replace(terms=np.where(valid, found.terms, -np.inf))

    def draws(self, scores: Scores, rng: np.random.Generator) -> Draws:
        found = self.filtered(scores, rng)
        return Draws(scores, found.terms.sum(1), found.paths[:, 0], found.failures > 0)

    def moved(
        self, draws: Draws, proposal: Proposal, temperature: float, rng: np.random.Generator
    ) -> tuple[Draws, Float[np.ndarray, "2 step"]]:
        """One move of each draw, and their tally."""
        kinds = rng.choice(len(STEPS), len(draws.logs), p=proposal.shares)
        scores, correction = proposal.mixture.propose(draws.scores, STEPS[kinds], rng)
        new = self.draws(scores, rng)
        with np.errstate(invalid="ignore"):
            odds = (
                temperature * (new.logs - draws.logs)
                + ((draws.scores**2 - scores**2) / 2).sum(1)
                + correction
            )
        taken = -rng.exponential(size=len(odds)) < odds
        tally = np.array([np.bincount(each, minlength=len(STEPS)) for each in (kinds, kinds[taken])], float)
        return new.where(taken, draws), tally

    def __call__(
        self, task: tuple[Draws, Proposal, int, int, np.random.Generator]
    ) -> tuple[Draws, Float[np.ndarray, "2 step"]]:
        """Carries one chain on for `count` draws, with `spacing` moves to each."""
        draw, proposal, count, spacing, rng = task
        kept, tally = [], np.zeros((2, len(STEPS)))
        for _ in range(count):
            for _ in range(spacing):
                draw, own = self.moved(draw, proposal, 1.0, rng)
                tally += own
            kept.append(draw)
        return Draws(*map(np.concatenate, zip(*kept, strict=True))), tally
