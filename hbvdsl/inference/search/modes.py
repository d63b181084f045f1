"""Searches for the peaks of the posterior from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from hbvdsl.inference.cost import RUNS_A_GRADIENT, repays_gradient
from hbvdsl.inference.diagnostics.unusable_draws import check_distance, why_none_is_usable
from hbvdsl.inference.job import Job, Runs
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Problem, Values
from hbvdsl.inference.search.gauss_newton import Matrix, Objective, Search, root_of_inverse
from hbvdsl.inference.search.latin_hypercube import LatinHypercube
from hbvdsl.inference.search.lbfgs import Descent

_PRIOR_DRAWS = 200
_MOST_STEPS = 150
# What a start typically takes: Jacobians for Gauss-Newton, or gradients for L-BFGS.
_USUAL_JACOBIANS, _USUAL_GRADIENTS = 12, 100
# A peak matters if the log of its mass seems to be within this of the greatest.
RIVAL = 7.0
# A valley this deep, in log density, parts two peaks.
_VALLEY = 1.0
_POINTS_BETWEEN = 11
_MOST_CANDIDATES = 400
# What checkpoints call the fields of a `Mode`.
_STORED = ("scores", "values", "height", "curvature", "is_finished")


@dataclass(frozen=True)
class Mode:
    scores: Scores
    values: Values
    potential: float
    curvature: Matrix
    is_finished: bool

    @property
    def log_mass(self) -> float:
        return float(-self.potential - np.linalg.slogdet(self.curvature)[1] / 2)

    def is_near(self, scores: Scores, potential: float) -> bool:
        """Nearer than a typical draw is, and no better."""
        gap = scores - self.scores
        return bool(gap @ self.curvature @ gap < max(len(gap) / 2, 1) and potential > self.potential - 0.01)


@dataclass
class Modes:
    """`found` has the distinct peaks, highest first. `rivals` has those that matter, greatest mass first."""

    found: list[Mode]
    rivals: list[Mode]
    prior_runs: Runs
    details: dict[str, Any]
    cautions: list[str] = field(default_factory=list)

    def several_peaks(self, problem: Problem) -> str:
        apart = problem.prior.names[int(np.argmax(np.abs(self.rivals[1].scores - self.rivals[0].scores)))]
        better = "smc" if problem.objective == "likelihood" else "smc-abc"
        return (
            f"The search found more than one peak that matters, differing most in `{apart}`, and this fit does "
            f"not cover them all. `--method {better}` weights each by its mass."
        )


def climb(
    job: Job,
    stage: str,
    text: str,
    objective: Objective,
    start: Runs,
    precision: float,
    known: Sequence[Mode],
    descent: Descent | None = None,
) -> Mode:
    """By Gauss-Newton. A `descent` goes most of the way first, and need not go on to a peak that is known."""

    def work() -> dict[str, Any]:
        with job.stage(text, None) as advance:
            scores, values = start.scores, start.values
            if descent:
                scale = root_of_inverse(known[0].curvature) if known else np.eye(len(scores))
                for scores, potential in descent.steps(start.scores, scale, max(precision, 0.01)):
                    advance(1)
                    if near := [mode for mode in known if mode.is_near(scores, potential)]:
                        return dict(zip(_STORED, astuple(near[0]), strict=True))
                values = objective.run(scores[None])[0][0]
            search = Search(objective, scores, values)
            for _ in range(_MOST_STEPS):
                search.step(precision)
                advance(1)
                near = [mode for mode in known if mode.is_near(search.scores, search.potential)]
                if search.is_finished or near:
                    break
        # One that ends early, at a known peak, may be a hair higher and so take that peak's place.
        is_finished = search.is_finished or any(mode.is_finished for mode in near)
        # A search can also stop because the surface is too rough to go down.
        is_stuck = job.problem.objective == "likelihood" and objective.pull == 1 and search.expected_gain > 2
        end = (search.scores, search.values, search.potential, search.local.curvature)
        return dict(zip(_STORED, (*end, is_finished and not is_stuck), strict=True))

    state: dict[str, Any] = job.resumable(stage, work)
    return Mode(*(state[key] for key in _STORED))


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: float(each.potential)):
        if not any(other.is_near(mode.scores, mode.potential) for other in kept):
            kept.append(mode)
    return kept


def _starts(scores: Scores, potentials: ByDraw) -> list[int]:
    """In turn, the best draw that is left, and the good one that is furthest from any better.

    The best draws often share a peak. One that is far from all better ones is likely to have its own.
    """
    best = np.argsort(potentials, kind="stable")[: min(np.isfinite(potentials).sum(), _MOST_CANDIDATES)]
    good = best[: max(len(scores) // 5, 1)]
    points = scores[good]
    nearest_better = np.array(
        [np.linalg.norm(points[:i] - point, axis=1).min(initial=np.inf) for i, point in enumerate(points)]
    )
    lonely = good[np.argsort(-nearest_better, kind="stable")]
    return list(dict.fromkeys([*np.stack([good, lonely], 1).ravel().tolist(), *best.tolist()]))


def _rivals(job: Job, found: Sequence[Mode]) -> list[Mode]:
    """Leaves out peaks of little mass, and any that no valley parts from a greater one."""

    def is_parted(one: Mode, other: Mode) -> bool:
        between = np.linspace(one.scores, other.scores, _POINTS_BETWEEN + 2)[1:-1]
        potentials = job.problem.assess(between)[1] + (between**2).sum(1) / 2
        path = np.array([one.potential, *potentials, other.potential])
        rims = np.maximum(np.minimum.accumulate(path), np.minimum.accumulate(path[::-1])[::-1])
        return bool((path - rims).max() > _VALLEY)

    def work() -> dict[str, Any]:
        first, *others = sorted(range(len(found)), key=lambda i: -found[i].log_mass)
        kept = [first]
        for i in others:
            if found[i].log_mass > found[first].log_mass - RIVAL and all(
                is_parted(found[i], found[j]) for j in kept
            ):
                kept.append(i)
        return {"kept": kept}

    return [found[i] for i in job.resumable("rivals", work)["kept"]]


def find_modes(job: Job, *, thorough: bool = False, precision: float = 1e-3) -> Modes:
    """Starts from the spec's values and a sample of the priors. The peaks are in normal scores.

    A `thorough` search takes a larger sample, and goes on while a peak that matters has been reached only once.
    """
    problem, objective, wanted = job.problem, Objective(job.problem), job.settings["starts"]
    design = LatinHypercube(_PRIOR_DRAWS, problem.size, job.rng("design")).scores()
    runs = job.run("prior", "Sampling the priors", np.concatenate([design, job.guesses]))
    check_distance(problem, runs)
    prior_runs = Runs(design, runs.values[:_PRIOR_DRAWS])
    if thorough:
        design = LatinHypercube(10 * _PRIOR_DRAWS, problem.size, job.rng("more design")).scores()
        runs += job.run("more prior", "Sampling the priors again", design)
    saved = wanted * (_USUAL_JACOBIANS * problem.size - _USUAL_GRADIENTS * RUNS_A_GRADIENT)
    descent = Descent(problem) if repays_gradient(problem, saved) else None
    ends: list[Mode] = []
    found: list[Mode] = []

    def visits(peak: Mode) -> int:
        return sum(peak.is_near(end.scores, end.potential) for end in ends)

    for i in _starts(runs.scores, objective.total(runs.scores, runs.values))[
        : wanted * (4 if thorough else 1)
    ]:
        least = max((peak.log_mass for peak in found), default=0) - RIVAL
        if len(ends) >= wanted and found and all(visits(peak) > 1 for peak in found if peak.log_mass > least):
            break
        count, start = len(ends) + 1, runs[i]
        text = f"Searching from start {count} of {max(wanted, count)}"
        ends.append(climb(job, f"start{count}", text, objective, start, precision, _distinct(ends), descent))
        found = _distinct([mode for mode in ends if problem.is_allowed(mode.values)])
    if not found:
        raise why_none_is_usable(problem, runs)
    rivals = _rivals(job, found)
    details = {"starts": len(ends), "starts_at_the_best_peak": visits(found[0]), "peaks": len(rivals)}
    modes = Modes(found, rivals, prior_runs, details)
    as_high = sum(end.potential < found[0].potential + 1 for end in ends)
    if len(rivals) == max(as_high, visits(found[0])) == 1 < len(ends):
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
