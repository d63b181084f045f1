"""How well a fit meets its data, and what the data taught it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from hbvdsl.inference.job import Runs
from hbvdsl.inference.posterior.likelihoods import ByRow
from hbvdsl.inference.posterior.priors import Thetas
from hbvdsl.inference.posterior.problem import Problem, blocks
from hbvdsl.ir.program import Observation

Column = Float[np.ndarray, " row"]
Intervals = Float[np.ndarray, "3 row"]
LEVELS = (0.025, 0.5, 0.975)
_REPLICATES = 2000
_WORST = 10


def quantiles(values: ByRow) -> Intervals:
    """Each row's 95% interval and median, leaving out what is not a number."""
    finite = np.isfinite(values)
    whole, some = finite.all(0), finite.any(0) & ~finite.all(0)
    result = np.full((3, values.shape[1]), np.nan)
    result[:, whole] = np.quantile(values[:, whole], LEVELS, 0)
    if some.any():
        result[:, some] = np.nanquantile(np.where(finite, values, np.nan)[:, some], LEVELS, 0)
    return result


def _replicates(part: Problem, predicted: ByRow, thetas: Thetas, rng: np.random.Generator) -> ByRow:
    """New data for each draw in turn, and then round again until there are enough.

    A fit to a distance has no model of the noise, so it gives the model's values.
    """
    if part.objective == "distance":
        return predicted
    new_data = part.likelihood.sample(predicted, part.known(thetas), rng, -(-_REPLICATES // len(predicted)))
    return new_data.reshape(-1, len(part.rows))


@dataclass(frozen=True)
class Predictions:
    """What some draws say of each row. `misfit` is a share of the distance, or a tail probability."""

    predicted: ByRow
    new_data: ByRow
    model_interval: Intervals
    new_data_interval: Intervals
    misfit: Column


def predictions(problem: Problem, runs: Runs, rng: np.random.Generator) -> Predictions:
    """Works through the rows a few at a time, since each takes thousands of replicates."""
    predicted, thetas, count = problem.predicted(runs.values), problem.thetas(runs.scores), len(problem.rows)
    found = Predictions(
        predicted, np.empty_like(predicted), np.empty((3, count)), np.empty((3, count)), np.empty(count)
    )
    for rows in blocks(count, max(len(predicted), _REPLICATES)):
        part, own = problem.part(rows), predicted[:, rows]
        new_data = _replicates(part, own, thetas, rng)
        found.new_data[:, rows] = new_data[: len(predicted)]
        found.model_interval[:, rows], found.new_data_interval[:, rows] = quantiles(own), quantiles(new_data)
        if problem.objective == "distance":
            found.misfit[rows] = np.median(part.shares(own, thetas), 0)
        else:
            tails = np.minimum((new_data <= part.observed).mean(0), (new_data >= part.observed).mean(0))
            found.misfit[rows] = np.minimum(2 * tails, 1)
    return found


def _is_covered(problem: Problem, intervals: Intervals) -> Any:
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


def check_data(problem: Problem, runs: Runs, prior: Predictions, posterior: Predictions) -> dict[str, Any]:
    """The summary's account of the fit to the data. `runs` are the posterior's."""
    thetas, misfit = problem.thetas(runs.scores), posterior.misfit
    median, observed = posterior.model_interval[1], problem.observed
    counted = (problem.weights > 0) & np.isfinite(posterior.new_data_interval[1])
    covered, foreseen = (_is_covered(problem, each.new_data_interval) for each in (posterior, prior))
    # Where no new data are as far out as a row, the size of its gap breaks the tie.
    low, _, high = posterior.new_data_interval
    gaps = np.nan_to_num(np.abs(observed - median) / np.maximum(high - low, 1e-150))
    order = np.lexsort((-gaps, -misfit if problem.objective == "distance" else misfit))
    outcomes = np.array([row.outcome for row in problem.rows])
    distances = problem.distances(runs.values, thetas)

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
        summary["log_likelihood"] = float(-np.median(problem.loss(runs.values, thetas)))
    return summary


def is_uninformed(prior: Float[np.ndarray, " draw"], posterior: Float[np.ndarray, " draw"]) -> bool:
    """Whether the posterior has about the prior's width and place, on the scale of the prior's ranks."""
    ordered = np.sort(prior)

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
        return scipy.special.ndtri((ranks + 1) / (2 * len(ordered) + 2))

    before, after = scores(prior), scores(posterior)
    return bool(after.std() > 0.85 * before.std() and abs(after.mean() - before.mean()) < 0.3 * before.std())
