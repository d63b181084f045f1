"""Turns proposals into draws from the posterior, by the model's own importance weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.diagnostics.convergence import mixing, mixing_faults
from hbvdsl.inference.diagnostics.importance import is_poor, resampled, weigh
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Values
from hbvdsl.inference.search.modes import Modes

CHAINS = 4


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
        scores, values, lp, log_ratios = self._joined()
        return weighted_sample(self._job, self._modes, scores, values, lp, log_ratios, len(scores))


def weighted_sample(
    job: Job, modes: Modes, scores: Scores, values: Values | None, lp: ByDraw, log_ratios: ByDraw, count: int
) -> Sample:
    """So many of the proposals, resampled by their weights, with the checks of both weights and chains."""
    weights = weigh(log_ratios)
    kept = resampled(weights.shares, count, job.rng("resampling"))
    chains = scores[kept].reshape(CHAINS, -1, job.problem.size)
    details = modes.details | weights.details | mixing(job.problem, chains)
    faults = mixing_faults(job.problem, details, "Use `--method nuts`.")
    if is_poor(details):
        faults = [
            f"The proposals were too far from the posterior to be corrected ({weights}). Use `--method nuts`."
        ]
    statistics, values = {"lp": lp[kept].reshape(CHAINS, -1)}, None if values is None else values[kept]
    return Sample(chains, values, modes.prior_runs, statistics, details, faults, [*modes.cautions])
