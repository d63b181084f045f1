"""Importance sampling from a mixture of normals that learns the posterior, for cheap models with few parameters.

It needs no gradient, whose compiling would take longer than all of these runs. Weights cannot see a region that was
never proposed. So the mixture learns, and is tested on, a widened posterior, and keeps parts far out on each ridge.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hbvdsl.inference.cost import is_costly
from hbvdsl.inference.diagnostics.importance import Weights, is_poor, resampled, weigh, widening_power
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.corrections import CHAINS, weighted_sample
from hbvdsl.inference.methods.smc.mixture import Mixture, blended, fitted_mixture, starting_mixture
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Problem, blocks
from hbvdsl.inference.search.gauss_newton import root_of_inverse
from hbvdsl.inference.search.modes import Modes
from hbvdsl.inference.search.outposts import is_on_a_bent_ridge, outposts

_MOST_PARAMETERS = 10
_DRAWS_A_ROUND, _MOST_ROUNDS = 2000, 9
# The efficiency on wide draws at which the mixture is ready, and that at which it is given up after 5 rounds.
_READY, _HOPELESS = 0.5, 0.15
# So many proposals for each draw that is kept leave few copies.
_PROPOSALS_A_DRAW = 4
_SHARE_FOR_TAILS, _SHARE_FOR_OUTPOSTS, _SHARE_FOR_PRIORS = 0.15, 0.12, 0.02


def suits_adapting(problem: Problem) -> bool:
    return problem.size <= _MOST_PARAMETERS and not is_costly(problem)


class _Proposals:
    """Every draw so far, with its potential and the mixtures that were drawn from."""

    def __init__(self, job: Job, modes: Modes) -> None:
        self._job, self._modes, self._mixtures = job, modes, list[tuple[float, Mixture]]()
        self.power = widening_power(job.problem.size)
        self._scores, self._potentials = np.empty((0, job.problem.size)), np.empty(0)
        # The log of the density of all rounds together, for as many draws and mixtures as have been counted.
        self._proposed, self._counted = np.empty(0), 0
        # Each proposal keeps these parts, whatever it has learnt.
        self._guards = [(_SHARE_FOR_PRIORS, starting_mixture(job.problem.size, []))]
        centres, curvatures = outposts(job, modes.rivals[0])
        if len(centres):
            scales = np.array([root_of_inverse(self.power * each) for each in curvatures])
            shares = np.full(len(centres), 1 / len(centres))
            self._guards.append((_SHARE_FOR_OUTPOSTS, Mixture(shares, centres, scales)))

    def _drawn(self, text: str, mixture: Mixture, count: int) -> tuple[Scores, ByDraw]:
        job, stage = self._job, f"proposals{len(self._mixtures)}"

        def work() -> dict[str, np.ndarray]:
            scores = mixture.sample(count, job.rng(stage))
            with job.stage(text, count) as advance:
                parts = blocks(count, len(job.problem.rows))
                losses = np.concatenate(
                    [job.problem.assess(scores[some], None, advance)[1] for some in parts]
                )
            return {"scores": scores, "potentials": losses + (scores**2).sum(1) / 2}

        state = job.resumable(stage, work)
        self._mixtures.append((count, mixture))
        self._scores = np.concatenate([self._scores, state["scores"]])
        self._potentials = np.concatenate([self._potentials, state["potentials"]])
        return state["scores"], state["potentials"]

    def _log_proposed(self) -> ByDraw:
        """Each mixture's density at each draw is worked out only once."""
        old = len(self._proposed)
        self._proposed = np.pad(self._proposed, (0, len(self._scores) - old), constant_values=-np.inf)
        for i, (count, mixture) in enumerate(self._mixtures):
            new = slice(old if i < self._counted else 0, None)
            more = np.log(count) + mixture.log_density(self._scores[new])
            self._proposed[new] = np.logaddexp(self._proposed[new], more)
        self._counted = len(self._mixtures)
        return self._proposed

    def _learnt(self, power: float) -> Mixture:
        """A mixture like the posterior to that power, with longer tails. All rounds count as one proposal."""
        size, peaks = self._job.problem.size, self._modes.rivals
        if not np.isfinite(self._potentials).any():
            return blended([(0.5, starting_mixture(size, peaks)), *self._guards])
        rng = self._job.rng("mixture", len(self._mixtures))
        shares = weigh(-power * self._potentials - self._log_proposed()).shares
        count = int(np.clip(2 / (shares**2).sum(), 50, _DRAWS_A_ROUND))
        fitted = fitted_mixture(self._scores[resampled(shares, count, rng)], peaks, power, rng)
        tails = replace(fitted, scales=1.25 * fitted.scales / self.power**0.5)
        return blended([(1.0, fitted), (_SHARE_FOR_TAILS, tails), *self._guards])

    def widely(self) -> Weights:
        """One round of wide draws. Their weights test the mixture before it has learnt from them."""
        mixture = self._learnt(self.power)
        scores, potentials = self._drawn("Learning the posterior's shape", mixture, _DRAWS_A_ROUND)
        return weigh(-self.power * potentials - mixture.log_density(scores))

    def corrected(self) -> Sample:
        job, mixture = self._job, blended([(2.0, self._learnt(1.0)), (1.0, self._learnt(self.power))])
        count = CHAINS * -(-job.settings["draws"] // CHAINS)
        scores, potentials = self._drawn("Sampling the posterior", mixture, _PROPOSALS_A_DRAW * count)
        log_ratios = -potentials - mixture.log_density(scores)
        return weighted_sample(job, self._modes, scores, None, -potentials, log_ratios, count)


def fit_adaptively(job: Job, modes: Modes) -> Sample:
    proposals, efficiencies = _Proposals(job, modes), list[float]()
    is_ready = is_hopeless = False
    while not (is_ready or is_hopeless) and len(efficiencies) < _MOST_ROUNDS:
        weights = proposals.widely()
        efficiencies.append(weights.efficiency)
        is_ready = weights.efficiency > _READY and not is_poor(weights.details)
        is_hopeless = len(efficiencies) >= 5 and max(efficiencies) < _HOPELESS
    sample = proposals.corrected()
    if is_ready and sample.faults:
        sample = proposals.corrected()
    if not is_ready and not is_poor(sample.details):
        sample.faults.append(
            f"The proposals never learnt the posterior's tails ({weights}, on wide draws). Use `--method nuts`."
        )
    if is_on_a_bent_ridge(job, modes.rivals[0]):
        sample.faults.append(
            "The posterior is a thin, bent ridge, whose ends may be missed. Use `--method nuts`."
        )
    sample.details["efficiencies_on_wide_draws"] = efficiencies
    return sample
