"""How often two-week forecasts cover what then happens: `python -m benchmarks.forecasts [EPIDEMICS]`.

Each epidemic's parameters are drawn from the priors of the shared Swiss walk, and its cases from the likelihood,
with NumPy and SciPy alone. NUTS, which the default fit also chooses, sees the first 4 or 8 weeks. Its
chains are short, so that many epidemics can be afforded. Results gather in results/forecasts, so a run that is
stopped goes on where it was. Delete that folder to start again.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import hbvdsl
from benchmarks.calibration_checks import fitter
from benchmarks.common import RESULTS, SHARED
from benchmarks.swiss_walk import shortened
from benchmarks.timing import verdict
from hbvdsl.inference.job import Sample
from hbvdsl.inference.posterior.problem import Problem

FOLDER = RESULTS / "forecasts"
ORIGINS, AHEAD, PEOPLE = (28, 56), 14, 8.57e6


def epidemic(number: int) -> np.ndarray:
    """The cases reported on each of 70 days."""
    rng = np.random.default_rng([16, number])
    sigma, spread = np.abs(rng.normal(0, 0.3, 2))
    walk = np.cumsum([rng.normal(np.log(0.8), 0.5), *rng.normal(0, sigma, 10)])
    first, dip = rng.lognormal(np.log(300), 1), rng.lognormal(0, 0.3)

    def slopes(t: float, y: np.ndarray) -> list[float]:
        s, e, i, waiting, queued, _ = y
        new = np.exp(np.interp(t, 7 * np.arange(11), walk)) * s * i / PEOPLE
        return [
            -new,
            new - e / 3,
            e / 3 - i / 4,
            e / 30 - 0.4 * waiting,
            0.4 * (waiting - queued),
            0.4 * queued,
        ]

    days = np.arange(71)
    run = solve_ivp(slopes, (0, 70), [PEOPLE, first, first, 0, 0, 0], t_eval=days, rtol=1e-9, max_step=1)
    means = np.diff(run.y[-1]) * np.where(days[:-1] % 7 == 0, dip, 1)
    return rng.poisson(means * rng.gamma(spread**-2, spread**2, len(means)))


def load(cases: np.ndarray) -> hbvdsl.Model:
    dates = pd.date_range("2020-02-24", periods=len(cases) + 1)
    table = pd.DataFrame({"date": dates[:-1], "date_end": dates[1:], "value": cases})
    table.to_csv(FOLDER / "swiss_random_walk.csv", index=False)
    (spec := FOLDER / "swiss_walk.hbv").write_text(shortened(SHARED))
    return hbvdsl.load(spec)


@functools.cache
def fitting(origin: int) -> tuple[Problem, Callable[[int], Sample]]:
    """One compiled sampler serves every epidemic with this many days of data."""
    problem = Problem(load(epidemic(0)[:origin]), "likelihood", smooth=True)
    return problem, fitter(problem, method="nuts", chains=2, warmup=150, draws=150)


def scored(number: int) -> pd.DataFrame:
    if not (path := FOLDER / f"epidemic_{number}.csv").exists():
        cases, origin, began = epidemic(number), ORIGINS[number % len(ORIGINS)], time.process_time()
        problem, fit = fitting(origin)
        problem.observed = cases[:origin].astype(float)
        sample, model = fit(number), load(cases[: origin + AHEAD])
        draws = pd.DataFrame(np.concatenate(problem.thetas(sample.scores)), columns=list(model.parameters))
        # The knots that no row of data has seen are left for the forecast to carry on.
        draws = draws.drop(columns=[f"b[{day}]" for day in range(origin + 7, 71, 7)])
        found = hbvdsl.forecast(model, draws, origin=origin, end=origin + AHEAD, seed=number)
        notes = {"epidemic": number, "origin": origin, "r_hat": sample.details["r_hat"].max()}
        found.scores.assign(**notes, seconds=time.process_time() - began).to_csv(path, index=False)
    return pd.read_csv(path)


def main(count: int = 140) -> bool:
    FOLDER.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    rows = pd.concat(map(scored, range(count)))
    # One forecast's days share a future, so the error is taken over epidemics. Every fit counts, converged or not.
    each = rows.groupby("epidemic")[["inside_50", "inside_90", "r_hat", "seconds"]].mean()
    print(
        f"{count} epidemics, {(each.r_hat < 1.1).sum()} with R-hat under 1.1, {each.seconds.sum():.0f} CPU-seconds"
    )
    print(rows.groupby("origin")[["inside_50", "inside_90"]].mean().round(3).to_string())
    print(
        rows.groupby((rows.horizon + 6) // 7)[["inside_50", "inside_90"]].mean().rename_axis("week").round(3)
    )
    for name in ("inside_50", "inside_90"):
        print(f"{name}: {each[name].mean():.3f}, with a standard error of {each[name].sem():.3f}")
    share = each.inside_90.mean()
    return verdict("coverage", share, least=0.85) & verdict("coverage", share, most=0.95)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
