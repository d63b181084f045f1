"""Fits a hierarchical model of 20 regions to its own data: `python -m benchmarks.hierarchy [SEED]`.

The values are drawn around fixed hyperparameters, and the data simulated, with NumPy and SciPy alone. The fit is
the default one, from an empty cache on 2 cores, and goes to results/hierarchy. Time it on quiet cores.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import hbvdsl
from benchmarks import timing
from benchmarks.common import RESULTS, ROOT

SPEC, FOLDER = ROOT / "benchmarks/specs/hierarchy.hbv", RESULTS / "hierarchy"
REGIONS, WEEKS, PEOPLE, SAMPLED = [f"r{n}" for n in range(1, 21)], 16, 100_000, 400
# For each parameter by region: its median, and the sd of its log.
LEVELS = {
    "beta": (0.45, 0.12),
    "seeds": (20, 0.5),
    "reporting": (0.3, 0.2),
    "distancing": (0.65, 0.15),
    "severity": (0.03, 0.25),
}


def simulated(seed: int) -> pd.Series:
    """Writes the data, and gives the values that made them."""
    rng = np.random.default_rng(seed)
    own = {name: rng.lognormal(np.log(median), sd, len(REGIONS)) for name, (median, sd) in LEVELS.items()}

    def slopes(t: float, y: np.ndarray) -> np.ndarray:
        s, i = y.reshape(2, -1)
        new = own["beta"] * (own["distancing"] if t >= 28 else 1) * s * i / PEOPLE
        return np.r_[-new, new - i / 5]

    days, start = 7 * np.arange(WEEKS + 1), np.r_[PEOPLE - own["seeds"], own["seeds"]]
    left = solve_ivp(slopes, (0, days[-1]), start, t_eval=days, rtol=1e-10, max_step=1).y[: len(REGIONS)]
    rows = []
    for outcome, share in (("cases", "reporting"), ("admissions", "severity")):
        counts = rng.poisson(
            -np.diff(left) * own[share][:, None] * rng.gamma(100, 0.01, (len(REGIONS), WEEKS))
        )
        rows += [(outcome, REGIONS[r], days[w], days[w + 1], n) for (r, w), n in np.ndenumerate(counts)]
    positive = rng.binomial(SAMPLED, 1 - left[:, -1] / PEOPLE) / SAMPLED
    rows += [("infected", region, days[-1], "", n) for region, n in zip(REGIONS, positive, strict=True)]
    FOLDER.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(rows, columns=["outcome", "region", "time", "time_end", "value"])
    table.to_csv(FOLDER / "hierarchy.csv", index=False)
    truth = {f"{name}[{r}]": value for name in own for r, value in zip(REGIONS, own[name], strict=True)}
    for name, (median, sd) in LEVELS.items():
        truth |= {f"usual_{name}": median, f"sd_{name}": sd}
    return pd.Series(truth | {"spread": 0.1})


def main(seed: int = 0) -> bool:
    truth = simulated(seed)
    timing.use_cores(2)
    command = [
        sys.executable,
        "-m",
        "hbvdsl",
        "fit",
        SPEC,
        "--data",
        FOLDER,
        "--out",
        FOLDER / "fit",
        "--overwrite",
    ]
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        process = subprocess.Popen(
            command, env=os.environ | {"HBVDSL_CACHE": cache}, stdout=subprocess.DEVNULL
        )
        usage, seconds = os.wait4(process.pid, 0)[2], time.perf_counter() - began
    fit = hbvdsl.load_fit(FOLDER / "fit")
    draws = fit.draws[truth.index]
    inside, gaps = (
        truth.between(draws.quantile(0.05), draws.quantile(0.95)),
        (draws.mean() - truth) / draws.std(),
    )
    print(f"{fit}: {len(truth)} parameters, {usage.ru_utime + usage.ru_stime:.0f} CPU-seconds")
    # Intervals that are merely wide would cover too, so each region's estimate must follow its own value.
    likeness = {name: draws.mean().filter(like=f"{name}[").corr(truth) for name in LEVELS}
    print(
        "correlation with the truth across regions:",
        {name: round(float(r), 2) for name, r in likeness.items()},
    )
    checks = [
        timing.verdict("minutes", seconds / 60, most=10),
        timing.verdict("share of values in their 90% intervals", inside.mean(), least=0.8),
        timing.verdict("largest error, in posterior sds", gaps.abs().max(), most=4),
        timing.verdict("least correlation", min(likeness.values()), least=0.8),
    ]
    return fit.converged and all(checks)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
