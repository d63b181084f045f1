"""The method `importance`: draws from a Student's t at the peak, corrected by the model's own weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.diagnostics.convergence import mixing, mixing_faults
from hbvdsl.inference.diagnostics.importance import is_poor, resampled, weigh
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.search.gauss_newton import root_of_inverse
from hbvdsl.inference.search.modes import Modes, find_modes

CHAINS = 4
_MOST_BATCHES = 6


class Corrections:
    """Proposals that the model has run, by chain, with the weights that turn them into the posterior."""

    def __init__(self, job: Job, modes: Modes) -> None:
        self._job, self._modes = job, modes
        self._batches: list[tuple[Any, ...]] = []

    def add(
        self, scores: Float[np.ndarray, "chain draw fitted"], log_densities: Float[np.ndarray, "chain draw"]
    ) -> None:
        stage = f"proposals{len(self._batches)}"
        runs, losses = self._job.assess(
            stage, "Checking draws with the model", scores.reshape(-1, scores.shape[2])
        )
        lp = -losses.reshape(scores.shape[:2]) - (scores**2).sum(-1) / 2
        self._batches.append(
            (scores, runs.values.reshape(*scores.shape[:2], runs.values.shape[1]), lp, lp - log_densities)
        )

    def _joined(self) -> list[Any]:
        return [np.concatenate(list(np.concatenate(each, 1))) for each in zip(*self._batches, strict=True)]

    @property
    def runs(self) -> tuple[Scores, Any]:
        scores, values, _, _ = self._joined()
        return scores, values

    def sample(self) -> Sample:
        job, (scores, values, lp, log_ratios) = self._job, self._joined()
        weights = weigh(log_ratios)
        kept = resampled(weights.shares, len(scores), job.rng("resampling"))
        chains = scores[kept].reshape(CHAINS, -1, job.problem.size)
        details = self._modes.details | weights.details | mixing(job.problem, chains)
        faults = mixing_faults(job.problem, details, "Use `--method nuts`.")
        if is_poor(details):
            faults = [
                f"The proposals were too far from the posterior to be corrected ({weights}). Use `--method nuts`."
            ]
        statistics = {"lp": lp[kept].reshape(CHAINS, -1)}
        return Sample(
            chains, values[kept], self._modes.prior_runs, statistics, details, faults, [*self._modes.cautions]
        )


def fit_importance(job: Job, modes: Modes | None = None) -> Sample:
    modes, size = modes or find_modes(job), job.problem.size
    peak, corrections = modes.rivals[0], Corrections(job, modes)
    # The tails are as heavy as they can be at a small cost in efficiency.
    freedom, shape = 3 + size, (CHAINS, -(-job.settings["draws"] // CHAINS))
    for batch in range(_MOST_BATCHES):
        rng = job.rng("proposals", batch)
        offsets = rng.standard_normal((*shape, size)) / np.sqrt(rng.chisquare(freedom, (*shape, 1)) / freedom)
        log_densities = -(freedom + size) / 2 * np.log1p((offsets**2).sum(-1) / freedom)
        corrections.add(peak.scores + offsets @ root_of_inverse(peak.curvature).T, log_densities)
        sample, shape = corrections.sample(), (CHAINS, 125)
        if not sample.faults or is_poor(sample.details):
            break
    if len(modes.rivals) > 1:
        sample.faults.append(modes.several_peaks(job.problem))
    return sample
