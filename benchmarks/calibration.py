"""Fits the Gambia model to the study's 385 targets by each method, and compares their cost and quality.

`python -m benchmarks.calibration [METHOD ...]` takes about an hour of CPU in all. Each fit goes to
results/calibration/METHOD. One that was interrupted goes on, and one that is finished is only read.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import hbvdsl
from benchmarks.common import RESULTS, SPECS, STUDY
from hbvdsl.cli import console
from hbvdsl.inference.posterior.priors import Prior

PAPER_TOLERANCE = 76.25
RUNS: dict[str, dict[str, Any]] = {
    "auto": {},
    "map": {"objective": "distance"},
    "laplace": {},
    "nuts": {},
    "smc-abc": {"tolerance": PAPER_TOLERANCE},
    "rejection": {"simulations": 3000},
}


def cost_and_quality(summary: dict[str, Any]) -> dict[str, Any]:
    parameters, details = summary["parameters"].values(), summary["diagnostics"]
    row = {key: summary[key] for key in ("converged", "simulations", "seconds", "cpu_seconds", "draws")}
    row |= {"least distance": summary["least_distance"], "median distance": summary["distance"]}
    row |= {key: value for key, value in details.items() if key != "path"}
    if summary["objective"] == "likelihood":
        row["rows covered"] = summary["fit"]["covered"]
    if all("r_hat" in each for each in parameters):
        row["largest R-hat"] = max(each["r_hat"] for each in parameters)
        row["least bulk ESS"] = min(each["ess_bulk"] for each in parameters)
    return row


def beside_the_study(model: Any, draws: pd.DataFrame) -> pd.DataFrame:
    """Spreads are compared as normal scores, which the long tail of a prior cannot dominate."""
    study = pd.read_csv(STUDY / "accepted_parameters.csv").drop(columns="draw")
    low, high = study.quantile(0.025), study.quantile(0.975)
    ours = draws[study.columns]
    prior = Prior(model.program, study.columns)
    spreads = [
        pd.Series(np.clip(prior.scores(model.draws(each).thetas), -4, 4).std(0), prior.names)
        for each in (ours, study)
    ]
    return pd.DataFrame(
        {
            "median": ours.median(),
            "study median": study.median(),
            "study 2.5%": low,
            "study 97.5%": high,
            "inside": ours.median().between(low, high),
            "sd ratio": ours.std() / study.std(),
            "sd ratio of scores": spreads[0] / spreads[1],
        }
    )


def main(methods: list[str]) -> None:
    model = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY)
    rows = {}
    for method in methods:
        out = RESULTS / "calibration" / method
        fit = hbvdsl.fit(model, method, out=out, resume=True, progress=console.progress, **RUNS[method])
        rows[method] = cost_and_quality(fit.summary)
        if method == "smc-abc":
            table = beside_the_study(model, fit.draws)
            print(table.to_string(float_format="{:.3g}".format))
            print(f"medians inside the study's 95% ranges: {table['inside'].sum()} of {len(table)}")
            print(table.filter(like="ratio").describe().loc[["min", "50%", "max"]].round(2))
    print(pd.DataFrame(rows).to_string(na_rep=""))


if __name__ == "__main__":
    main(sys.argv[1:] or list(RUNS))
