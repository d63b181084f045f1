"""Searches for the peak of the posterior from several starts, and the method `map`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hbvdsl.inference.design import LatinHypercube
from hbvdsl.inference.gauss_newton import Matrix, Objective, Search
from hbvdsl.inference.hopeless import check_distance, why_none_is_usable
from hbvdsl.inference.job import Job, Runs, Sample
from hbvdsl.inference.priors import Scores
from hbvdsl.inference.problem import Values

_PRIOR_DRAWS = 200
_MOST_STEPS = 150
# Peaks whose log densities differ by less than this both matter.
_RIVAL = 4.0


@dataclass(frozen=True)
class Mode:
    scores: Scores
    values: Values
    height: float
    curvature: Matrix
    is_finished: bool

    def is_near(self, scores: Scores, height: float) -> bool:
        """Within about one standard deviation, and no better."""
        gap = scores - self.scores
        return bool(gap @ self.curvature @ gap < 1 and height > self.height - 0.01)


@dataclass
class Modes:
    """The distinct peaks, best first."""

    found: list[Mode]
    prior_runs: Runs
    details: dict[str, Any]
    faults: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def _climb(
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
                if search.is_finished or any(mode.is_near(search.scores, search.height) for mode in known):
                    break
        # A search can also stop because the surface is too rough to go down.
        is_stuck = job.problem.objective == "likelihood" and objective.pull == 1 and search.expected_gain > 2
        return vars(
            Mode(
                search.scores,
                search.values,
                search.height,
                search.local.curvature,
                search.is_finished and not is_stuck,
            )
        )

    state: dict[str, Any] = job.once(stage, work)
    return Mode(**state)


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: float(each.height)):
        if not any(other.is_near(mode.scores, mode.height) for other in kept):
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
    heights = objective.total(runs.scores, runs.values)
    starts = [i for i in np.argsort(heights, kind="stable")[: job.settings["starts"]] if heights[i] < np.inf]
    ends: list[Mode] = []
    for count, i in enumerate(starts, 1):
        text = f"Searching from start {count} of {len(starts)}"
        start = Runs(runs.scores[i], runs.values[i])
        ends.append(_climb(job, f"start{count}", text, objective, start, 1e-3, _distinct(ends)))
    found = _distinct([mode for mode in ends if problem.is_allowed(mode.values)])
    if not found:
        raise why_none_is_usable(problem, runs)
    agreeing = sum(found[0].is_near(mode.scores, mode.height) for mode in ends)
    details = {"starts": len(starts), "starts_at_the_best_peak": agreeing}
    modes = Modes(found, Runs(design, runs.values[:_PRIOR_DRAWS]), details)
    if len(found) > 1 and found[1].height < found[0].height + _RIVAL:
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


def fit_map(job: Job) -> Sample:
    problem, modes = job.problem, find_modes(job)
    polished = []
    for i, mode in enumerate(modes.found):
        if mode.height > modes.found[0].height + 2 * _RIVAL + problem.size:
            break
        for j, pull in enumerate((0.1, 1e-3, 1e-6)):
            start = Runs(mode.scores, mode.values)
            text = f"Refining peak {i + 1}, round {j + 1} of 3"
            better = _climb(
                job, f"refine{i}_{j}", text, Objective(problem, pull), start, 1e-3 * problem.size / 2, ()
            )
            mode = better if problem.is_allowed(better.values) else mode
        polished.append(mode)
    last = Objective(problem, 1e-6)
    best = min(polished, key=lambda mode: float(last.total(mode.scores, mode.values)))
    if problem.objective == "likelihood":
        unbounded = np.array(problem.prior.names)[problem.prior.is_unbounded(problem.base)]
        if len(unbounded):
            modes.cautions.append(
                f"The prior density of {', '.join(f'`{name}`' for name in unbounded)} has no finite peak, "
                "so the mode is taken on the scale on which that prior is a standard normal."
            )
    runs = Runs(best.scores[None], best.values[None])
    return Sample(
        runs.scores[None], runs, modes.prior_runs, {}, modes.details, unfinished(best), modes.cautions
    )
