"""hbvdsl against Stan, from a model's text to 400 effective draws: `python -m benchmarks.stan`.

Whole processes are timed by the clock, on the same two cores, so keep the machine quiet. Both start from the spec's
values, with a solver's tolerance of 1e-6. Stan's chains are about the shortest that give 400 effective draws, and a
run of Stan's counts even if it falls short. The first run installs PyStan in `pystan` in hbvdsl's cache folder.
"""

import argparse
import compileall
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import solve_ivp

from benchmarks import timing
from benchmarks.common import ROOT, SHARED, SPECS
from benchmarks.environments import python_with

BASELINES, REFERENCE = ROOT / "benchmarks" / "baselines", SHARED / "reference"
PACKAGES = ("pystan>=3.10", "arviz-stats", "h5netcdf", "h5py", "matplotlib", "xarray")
FROM_PYTHON = """
import sys, hbvdsl
fit = hbvdsl.fit(hbvdsl.load(sys.argv[1], data=sys.argv[2]), seed=int(sys.argv[3]))
sys.exit(not fit.converged)
"""
# In the reference's standard deviations. Among 400 independent draws, a mean's standard error is 0.05.
MOST_GAP = 0.2


def solved(slopes: Callable[..., Any], start: list[float], times: np.ndarray) -> np.ndarray:
    return solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-12).y


def in_bed(p: Any) -> np.ndarray:
    def slopes(_: float, y: np.ndarray) -> list[float]:
        return [-p.beta * y[0] * y[1] / 763, (p.beta * y[0] / 763 - p.gamma) * y[1]]

    return solved(slopes, [762, 1], np.arange(1, 15))[1]


def pelts(p: Any) -> np.ndarray:
    def slopes(_: float, y: np.ndarray) -> list[float]:
        return [(p.alpha - p.beta * y[1]) * y[0], (p.delta * y[0] - p.gamma) * y[1]]

    return solved(slopes, [p.hares0, p.lynxes0], np.arange(21)).ravel()


@dataclass(frozen=True)
class Case:
    spec: Path
    table: str
    start: dict[str, float]
    # Stan's, for each of four chains.
    warmup: int
    draws: int
    rounds: int
    exact: Callable[[Any], np.ndarray]


CASES = {
    "boarding_school": Case(
        BASELINES / "specs" / "boarding_school.hbv",
        "boarding_school_1978.csv",
        {"beta": 2, "gamma": 0.4, "phi_inv": 0.2},
        warmup=200,
        draws=300,
        rounds=3,
        exact=in_bed,
    ),
    "lynx_hare": Case(
        SPECS / "examples" / "lotka_volterra.hbv",
        "lynx_hare.csv",
        {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "hares0": 30, "lynxes0": 5}
        | {"sigma_hares": 0.37, "sigma_lynxes": 0.37},
        warmup=200,
        draws=500,
        rounds=2,
        exact=pelts,
    ),
}


def reference_for(name: str) -> pd.DataFrame:
    """The boarding school's is published as means and 95% intervals."""
    if name == "lynx_hare":
        return pd.read_csv(REFERENCE / "lynx_hare_posterior.csv", index_col="parameter")
    widths = np.array([1.85 - 1.63, 0.64 - 0.46])
    return pd.DataFrame({"mean": [1.735, 0.541], "sd": widths / 3.92}, ["beta", "gamma"])


def errors_in(folder: Path, name: str) -> dict[str, float]:
    """The posterior's, against the reference, and the solver's, against SciPy at 20 of the draws."""
    reference, draws = reference_for(name), pd.read_csv(folder / "draws.csv")
    with xr.open_dataset(folder / "posterior.nc", group="posterior_predictive") as group:
        predicted = group["predicted"].values[0, :20]
    exact = np.array([CASES[name].exact(draw) for draw in draws[:20].itertuples()])
    draws = draws[reference.index]
    return {
        "mean": ((draws.mean() - reference["mean"]) / reference["sd"]).abs().max(skipna=False),
        "sd": (draws.std() / reference["sd"] - 1).abs().max(skipna=False),
        "solver": np.abs(np.sort(predicted) / np.sort(exact) - 1).max(),
    }


class Race:
    """Each contender has a cache of its own, which is empty for its first run."""

    def __init__(self, name: str, stan_python: Path, folder: Path) -> None:
        self._name, self._case, self._stan_python, self._folder = name, CASES[name], stan_python, folder

    def _run(self, contender: str, *command: Any) -> tuple[float, float, str]:
        """When it began and ended, and what it printed."""
        cache = str(self._folder / f"{contender} cache")
        variables = timing.PLAIN_ENVIRONMENT | {"HBVDSL_CACHE": cache}
        # PyStan leaves a `build` folder where it runs.
        home = self._folder if contender == "stan" else ROOT
        if contender == "stan":
            # Matplotlib's list of fonts is no part of either's work, so it stays where it is.
            variables |= {
                "XDG_CACHE_HOME": cache,
                "MPLCONFIGDIR": str(self._stan_python.parents[1] / "fonts"),
            }
        began = time.time()
        done = subprocess.run(
            list(map(str, command)), cwd=home, env=variables, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{contender} failed:\n{done.stderr[-2000:]}")
        return began, time.time(), done.stdout

    def stan(self) -> dict[str, float]:
        case, out = self._case, self._folder / "stan"
        out.mkdir(exist_ok=True)
        files = (BASELINES / "specs" / f"{self._name}.stan", REFERENCE / case.table, out)
        script = (self._stan_python, BASELINES / "stan_fit.py")
        began, ended, printed = self._run(
            "stan", *script, *files, case.warmup, case.draws, json.dumps(case.start)
        )
        found = json.loads(printed.splitlines()[-1])
        seconds = {stage: at - began for stage, at in found["done"].items()} | {"reported": ended - began}
        return seconds | {"ess": found["ess"], "r_hat": found["r_hat"]} | errors_in(out, self._name)

    def hbvdsl(self, seed: int) -> dict[str, float]:
        spec, out = self._case.spec, self._folder / "hbvdsl"
        first, checked, _ = self._run("script", sys.executable, "-c", FROM_PYTHON, spec, REFERENCE, seed)
        options = ("--data", REFERENCE, "--out", out, "--seed", seed, "--overwrite", "--strict")
        began, ended, _ = self._run("command", sys.executable, "-m", "hbvdsl", "fit", spec, *options)
        found = pd.DataFrame(json.loads((out / "summary.json").read_text())["parameters"]).T
        mixing = {"ess": found[["ess_bulk", "ess_tail"]].min(axis=None), "r_hat": found["r_hat"].max()}
        return {"checked": checked - first, "reported": ended - began} | mixing | errors_in(out, self._name)


def race(name: str, stan_python: Path) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        runs, contest = {}, Race(name, stan_python, Path(folder))
        for turn in range(1 + CASES[name].rounds):
            runs["Stan", turn], runs["hbvdsl", turn] = contest.stan(), contest.hbvdsl(turn)
    table = pd.DataFrame(runs).T.sort_index()
    print(f"\n{name}: seconds until each stage, and errors. Run 0 has an empty cache.")
    print(table.to_string(float_format=lambda x: f"{x:.4g}", na_rep=""))
    theirs, ours = table.loc["Stan"], table.loc["hbvdsl"]
    met = [
        timing.verdict("our least ESS", ours["ess"].min(), least=400),
        timing.verdict(
            "either's greatest gap from the reference", table[["mean", "sd"]].max(axis=None), most=MOST_GAP
        ),
        timing.verdict(
            "our solver's error over Stan's", ours["solver"].max() / theirs["solver"].max(), most=1
        ),
    ]
    for stage, text in (("checked", "checked draws, from Python"), ("reported", "files and figures")):
        empty, cached = theirs[stage][0] / ours[stage][0], theirs[stage][1:].min() / ours[stage][1:].min()
        met.append(timing.verdict(f"Stan over hbvdsl, {text}, empty cache", empty, least=5))
        met.append(timing.verdict(f"Stan over hbvdsl, {text}, cached", cached, least=1))
    return all(met)


def stan_environment() -> Path:
    python = python_with("pystan", PACKAGES)
    fonts = timing.PLAIN_ENVIRONMENT | {"MPLCONFIGDIR": str(python.parents[1] / "fonts")}
    subprocess.run([python, "-c", "import matplotlib.figure"], env=fonts, check=True)
    return python


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=list(CASES), help="only this model")
    chosen, python = parser.parse_args().model, stan_environment()
    timing.use_cores(2)
    # pip has done this for PyStan, and would for an installed hbvdsl.
    compileall.compile_dir(ROOT / "hbvdsl", quiet=1)
    met = [race(name, python) for name in ([chosen] if chosen else CASES)]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
