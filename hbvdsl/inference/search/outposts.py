"""Points far out along the posterior's ridges, found by following them from the peak.

A thin ridge that bends leaves every normal that was fitted to its middle, and then no draw finds it again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.job import Job
from hbvdsl.inference.posterior.priors import Scores, Thetas
from hbvdsl.inference.posterior.problem import ByDraw, Problem, Values
from hbvdsl.inference.search.gauss_newton import Objective, Search
from hbvdsl.inference.search.modes import Mode

# In standard deviations at the peak: where an outpost of a normal posterior lies, and where the pull ends.
_REACH, _FURTHEST = 2.5, 5.0
# An axis may be a ridge if it is this many times as long as the shortest.
_LONG = 3.0
# Importance sampling missed the ends of ridges whose outposts lay 40 standard deviations out, and none within 20.
_BENT = 16.0
_MOST_STEPS, _LEAST_GAIN = 12, 0.05


class _Tilted(Objective):
    def __init__(self, problem: Problem, peak: Scores, per_deviation: Scores) -> None:
        super().__init__(problem)
        self._peak, self._per_deviation = peak, per_deviation

    def smooth(self, scores: Scores, thetas: Thetas, values: Values) -> ByDraw:
        along = np.minimum((scores - self._peak) @ self._per_deviation, _FURTHEST)
        return super().smooth(scores, thetas, values) - _REACH * along


def outposts(
    job: Job, peak: Mode
) -> tuple[Float[np.ndarray, "outpost fitted"], Float[np.ndarray, "outpost fitted fitted"]]:
    """The peak and its curvature, when the posterior is tilted each way along each of its long axes."""
    roots, axes = np.linalg.eigh(peak.curvature)
    tilts = (axes * np.sqrt(np.abs(roots))).T[_LONG**2 * roots < roots[-1]]

    def work() -> dict[str, Any]:
        searches = []
        with job.stage("Following the ridges", 2 * len(tilts)) as advance:
            for tilt in (*tilts, *-tilts):
                search = Search(_Tilted(job.problem, peak.scores, tilt), peak.scores, peak.values)
                for _ in range(_MOST_STEPS):
                    search.step(_LEAST_GAIN)
                    if search.is_finished or search.expected_gain < _LEAST_GAIN:
                        break
                searches.append(search)
                advance(1)
        return {
            "scores": np.reshape([each.scores for each in searches], (-1, len(roots))),
            "curvatures": np.reshape([each.local.curvature for each in searches], (-1, *axes.shape)),
        }

    state = job.resumable("outposts", work)
    return state["scores"], state["curvatures"]


def is_on_a_bent_ridge(job: Job, peak: Mode) -> bool:
    """Whether an outpost lies far outside the normal distribution at the peak."""
    gaps = outposts(job, peak)[0] - peak.scores
    return bool((((gaps @ peak.curvature) * gaps).sum(1) > _BENT**2).any())
