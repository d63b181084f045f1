"""Searches for the peak of the posterior from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hbvdsl.inference.diagnostics.unusable_draws import check_distance, why_none_is_usable
from hbvdsl.inference.job import Job, Runs
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import Values
from hbvdsl.inference.search.gauss_newton import Matrix, Objective, Search
from hbvdsl.inference.search.latin_hypercube import LatinHypercube

_PRIOR_DRAWS = 200
_MOST_STEPS = 150
# Peaks whose log densities differ by less than this both matter.
RIVAL = 4.0


@dataclass(frozen=True)
class Mode:
    scores: Scores
    values: Values
    potential: float
    curvature: Matrix
    is_finished: bool

    def is_near(self, scores: Scores, potential: float) -> bool:
        """Within about one standard deviation, and no better."""
        gap = scores - self.scores
        return bool(gap @ self.curvature @ gap < 1 and potential > self.potential - 0.01)


@dataclass
class Modes:
    """The distinct peaks, best first."""

    found: list[Mode]
    prior_runs: Runs
    details: dict[str, Any]
    faults: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def climb(
    job: Job,
    stage: str,
    text: str,
    objective: Objective,
    start: Runs,
    precision: float,
    known: Sequence[Mode],
) -> Mode:
    def work() -> dict[str, Any]:
        with job.stage(text, None) as advance:
            search = Search(objective, start.scores, start.values)
            for _ in range(_MOST_STEPS):
                search.step(precision)
                advance(1)
                if search.is_finished or any(mode.is_near(search.scores, search.potential) for mode in known):
                    break
        # A search can also stop because the surface is too rough to go down.
        is_stuck = job.problem.objective == "likelihood" and objective.pull == 1 and search.expected_gain > 2
        # Stored checkpoints call the potential `height`.
        return {
            "scores": search.scores,
            "values": search.values,
            "height": search.potential,
            "curvature": search.local.curvature,
            "is_finished": search.is_finished and not is_stuck,
        }

    state: dict[str, Any] = job.resumable(stage, work)
    return Mode(*(state[key] for key in ("scores", "values", "height", "curvature", "is_finished")))


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: float(each.potential)):
        if not any(other.is_near(mode.scores, mode.potential) for other in kept):
            kept.append(mode)
    return kept


def find_modes(job: Job) -> Modes:
    """Starts from the best of the spec's values and a sample of the priors.

    The peaks are in normal scores.
    """
    problem, objective = job.problem, Objective(job.problem)
    design = LatinHypercube(_PRIOR_DRAWS, problem.size, job.rng("design")).scores()
    runs = job.run("prior", "Sampling the priors", np.concatenate([design, job.guesses]))
    check_distance(problem, runs)
    potentials = objective.total(runs.scores, runs.values)
    starts = [
        i for i in np.argsort(potentials, kind="stable")[: job.settings["starts"]] if potentials[i] < np.inf
    ]
    ends: list[Mode] = []
    for count, i in enumerate(starts, 1):
        text = f"Searching from start {count} of {len(starts)}"
        start = Runs(runs.scores[i], runs.values[i])
        ends.append(climb(job, f"start{count}", text, objective, start, 1e-3, _distinct(ends)))
    found = _distinct([mode for mode in ends if problem.is_allowed(mode.values)])
    if not found:
        raise why_none_is_usable(problem, runs)
    agreeing = sum(found[0].is_near(mode.scores, mode.potential) for mode in ends)
    details = {"starts": len(starts), "starts_at_the_best_peak": agreeing}
    modes = Modes(found, Runs(design, runs.values[:_PRIOR_DRAWS]), details)
    if len(found) > 1 and found[1].potential < found[0].potential + RIVAL:
        apart = problem.prior.names[int(np.argmax(np.abs(found[1].scores - found[0].scores)))]
        modes.cautions.append(
            f"The search found more than one peak of about the same height, differing most in `{apart}`. "
            "This fit starts from the highest, and may miss the others. `--method smc-abc` can cover them "
            "all."
        )
    elif agreeing == 1 < len(starts):
        modes.cautions.append(
            "Only one start reached the best peak, so there may be a better one. Raise `--starts`."
        )
    return modes


def unfinished(mode: Mode) -> list[str]:
    fault = (
        "The search stopped before it reached a peak. Lower `--solver-tolerance`, narrow the priors, "
        "or give values near the peak with `--params`."
    )
    return [] if mode.is_finished else [fault]
