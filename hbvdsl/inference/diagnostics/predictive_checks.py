"""How well a fit meets its data, and what the data taught it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from hbvdsl.inference.job import Job, Runs
from hbvdsl.inference.posterior.likelihoods import ByRow
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.ir.program import Observation

Column = Float[np.ndarray, " row"]
LEVELS = (0.025, 0.5, 0.975)
_REPLICATES = 2000
_WORST = 10


def quantiles(values: ByRow) -> Float[np.ndarray, "3 row"]:
    """Each row's 95% interval and median, leaving out what is not a number."""
    result = np.full((3, values.shape[1]), np.nan)
    some = np.isfinite(values).any(0)
    if some.any():
        result[:, some] = np.nanquantile(np.where(np.isfinite(values), values, np.nan)[:, some], LEVELS, 0)
    return result


def replicates(problem: Problem, runs: Runs, rng: np.random.Generator, least: int = 0) -> ByRow:
    """New data for each draw.

    A fit to a distance has no model of the noise, so it gives the model's values.
    """
    which = np.resize(np.arange(len(runs.scores)), max(least, len(runs.scores)))
    predicted = problem.predicted(runs.values)[which]
    if problem.objective == "distance":
        return predicted
    return problem.likelihood.sample(predicted, problem.known(problem.thetas(runs.scores)[which]), rng)


def _is_covered(problem: Problem, intervals: Float[np.ndarray, "3 row"]) -> Any:
    # Published proportions are rounded, and so may miss an equal share of whole people by a little.
    slack = np.array([0.5 / row.cells["n"] if _is_a_share(row) else 0.0 for row in problem.rows])
    slack = slack * (problem.objective == "likelihood") + 1e-9 * np.abs(problem.observed)
    return (intervals[0] - slack <= problem.observed) & (problem.observed <= intervals[2] + slack)


def _is_a_share(row: Observation) -> bool:
    return bool(
        row.likelihood and row.likelihood.family in ("Binomial", "BetaBinomial") and row.cells.get("n", 0) > 0
    )


def intraclass_correlation(ratings: Float[np.ndarray, "row rater"]) -> tuple[float, float, float]:
    """ICC(A,1) of McGraw and Wong (two-way, absolute agreement), with its 95% interval."""
    n, k = ratings.shape
    if n < 3:
        return np.nan, np.nan, np.nan
    by_row, by_rater = ratings.mean(1, keepdims=True), ratings.mean(0)
    rows, raters = k * by_row.var(ddof=1), n * by_rater.var(ddof=1)
    rest = ((ratings - by_row - by_rater + ratings.mean()) ** 2).sum() / ((n - 1) * (k - 1))
    with np.errstate(all="ignore"):
        icc = (rows - rest) / (rows + (k - 1) * rest + k * (raters - rest) / n)
        a = k * icc / (n * (1 - icc))
        b = 1 + a * (n - 1)
        df = (a * raters + b * rest) ** 2 / (
            (a * raters) ** 2 / (k - 1) + (b * rest) ** 2 / ((n - 1) * (k - 1))
        )
        under, over = scipy.special.fdtri(n - 1, df, 0.975), scipy.special.fdtri(df, n - 1, 0.975)
        noise = k * raters + (k * n - k - n) * rest
        low = n * (rows - under * rest) / (under * noise + n * rows)
        high = n * (over * rows - rest) / (noise + n * over * rows)
    return float(icc), float(low), float(high)


def measures_of_fit(observed: Column, predicted: Column) -> dict[str, float]:
    """Percentage errors leave out the rows whose observed value is 0."""
    percent = 100 * (predicted - observed)[observed != 0] / observed[observed != 0]
    icc = intraclass_correlation(np.stack([observed, predicted], 1))
    return {
        "mean_absolute_error": float(np.abs(predicted - observed).mean()),
        "mean_absolute_percentage_error": float(np.abs(percent).mean()) if len(percent) else np.nan,
        "rms_percentage_error": float(np.sqrt((percent**2).mean())) if len(percent) else np.nan,
        **dict(zip(("icc", "icc_low", "icc_high"), icc, strict=True)),
    }


def check_data(job: Job, prior: Runs, posterior: Runs) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The summary's account of the fit to the data, and the intervals for each row."""
    problem = job.problem
    predicted, thetas = problem.predicted(posterior.values), problem.thetas(posterior.scores)
    new_data = replicates(problem, posterior, job.rng("replicates"), _REPLICATES)
    intervals = {
        "model": quantiles(predicted),
        "posterior_predictive": quantiles(new_data),
        "prior_predictive": quantiles(replicates(problem, prior, job.rng("prior replicates"), _REPLICATES)),
    }
    median, observed = intervals["model"][1], problem.observed
    counted = (problem.weights > 0) & np.isfinite(intervals["posterior_predictive"][1])
    covered, foreseen = (
        _is_covered(problem, intervals[f"{each}_predictive"]) for each in ("posterior", "prior")
    )
    if problem.objective == "distance":
        misfit = np.median(problem.shares(predicted, thetas), 0)
    else:
        # The chance of new data this far out, on either side. Where none is, the size of the gap
        # breaks the tie.
        tails = np.minimum((new_data <= observed).mean(0), (new_data >= observed).mean(0))
        misfit = np.minimum(2 * tails, 1)
    low, _, high = intervals["posterior_predictive"]
    gaps = np.nan_to_num(np.abs(observed - median) / np.maximum(high - low, 1e-150))
    order = np.lexsort((-gaps, -misfit if problem.objective == "distance" else misfit))
    outcomes = np.array([row.outcome for row in problem.rows])
    distances = problem.distances(posterior.values, thetas)

    def account(chosen: Any) -> dict[str, Any]:
        counts = {"rows": int(chosen.sum()), "covered": int(covered[chosen].sum())}
        counts["covered_by_prior"] = int(foreseen[chosen].sum())
        return counts | measures_of_fit(observed[chosen], median[chosen])

    summary = {
        "distance": float(np.median(distances)),
        "least_distance": float(distances.min()),
        "fit": account(counted),
        "outcomes": {
            name: account(counted & (outcomes == name)) for name in dict.fromkeys(outcomes[counted].tolist())
        },
        "worst_rows": [
            {
                "id": problem.rows[i].id,
                "outcome": problem.rows[i].outcome,
                "source": problem.rows[i].source,
                "place": f"{Path(problem.rows[i].span.file).name}:{problem.rows[i].span.line}",
                "observed": observed[i],
                "predicted": median[i],
                "share_of_distance" if problem.objective == "distance" else "tail_probability": misfit[i],
            }
            for i in order[counted[order]][:_WORST]
        ],
    }
    if problem.objective == "likelihood":
        summary["log_likelihood"] = float(-np.median(problem.loss(posterior.values, thetas)))
    return summary, intervals


def is_uninformed(prior: Float[np.ndarray, " draw"], posterior: Float[np.ndarray, " draw"]) -> bool:
    """Whether the posterior has about the prior's width and place, on the scale of the prior's ranks."""
    ordered = np.sort(prior)

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
        return scipy.special.ndtri((ranks + 1) / (2 * len(ordered) + 2))

    before, after = scores(prior), scores(posterior)
    return bool(after.std() > 0.85 * before.std() and abs(after.mean() - before.mean()) < 0.3 * before.std())
