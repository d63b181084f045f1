"""The method `map`: the highest mode of the posterior, or the least distance."""

from __future__ import annotations

import numpy as np

from hbvdsl.inference.job import Job, Runs, Sample
from hbvdsl.inference.search.gauss_newton import Objective
from hbvdsl.inference.search.modes import RIVAL, climb, find_modes, unfinished


def fit_map(job: Job) -> Sample:
    problem, modes = job.problem, find_modes(job)
    polished = []
    for i, mode in enumerate(modes.found):
        if mode.potential > modes.found[0].potential + RIVAL + problem.size:
            break
        for j, pull in enumerate((0.1, 1e-3, 1e-6)):
            start = Runs(mode.scores, mode.values)
            text = f"Refining peak {i + 1}, round {j + 1} of 3"
            better = climb(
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
    if len(modes.rivals) > 1:
        modes.cautions.insert(0, modes.several_peaks(problem))
    scores, values = best.scores[None, None], best.values[None]
    return Sample(scores, values, modes.prior_runs, {}, modes.details, unfinished(best), modes.cautions)
