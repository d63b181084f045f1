"""Checks NUTS against independent answers: `python -m benchmarks.calibration_checks [REPLICATES]`.

One is posteriordb's lynx and hare posterior. The other is simulation-based calibration (Talts et al. 2018):
if data are simulated from a draw of the priors, that draw's rank in the posterior is uniform.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import hbvdsl
from benchmarks.common import SHARED, SPECS
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.job import Job, silent
from hbvdsl.inference.methods.nuts.kernel import Kernel
from hbvdsl.inference.methods.nuts.sampler import fit_nuts
from hbvdsl.inference.posterior.potential import ModelPotential
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.inference.settings import settle

_THINNING = 4


def lynx_and_hare(**options: Any) -> pd.DataFrame:
    reference = pd.read_csv(SHARED / "reference" / "lynx_hare_posterior.csv", index_col="parameter")
    model = hbvdsl.load(SPECS / "examples" / "lotka_volterra.hbv", data=SHARED / "reference")
    draws = hbvdsl.fit(model, "nuts", **options).draws
    return pd.DataFrame(
        {
            "mean": draws.mean(),
            "reference": reference["mean"],
            "gap in sds": (draws.mean() - reference["mean"]) / reference["sd"],
            "sd ratio": draws.std() / reference["sd"],
        }
    )


def ranks(replicates: int, kept: int, warmup: int) -> pd.DataFrame:
    """For each replicate, how many of `kept` thinned draws lie below the truth."""
    problem = Problem(hbvdsl.load(SPECS / "examples" / "outbreak.hbv"), "likelihood", smooth=True)
    kernel, rng, rows = Kernel(ModelPotential(problem)), np.random.default_rng(0), []
    for seed in range(replicates):
        theta = problem.thetas(rng.standard_normal(problem.size))
        predicted = problem.predicted(problem.simulate(theta[None])[0])
        problem.observed = problem.likelihood.sample(predicted, problem.known(theta), rng)[0]
        options = {"method": "nuts", "seed": seed, "starts": 2, "chains": 1, "warmup": warmup}
        checkpoint = Checkpoint(None, {"settings": settle(options | {"draws": kept * _THINNING})})
        job = Job(problem, checkpoint, silent, np.empty((0, problem.size)), (0, 0))
        draws = problem.thetas(fit_nuts(job, None, kernel).scores[0, ::_THINNING])
        rows.append((draws < theta).sum(0)[problem.prior.columns])
    return pd.DataFrame(rows, columns=problem.prior.names)


def main(replicates: int) -> None:
    print(lynx_and_hare().to_string(float_format="{:.4g}".format))
    for name, column in ranks(replicates, kept=39, warmup=100).items():
        counts = np.bincount(column // 4, minlength=10)
        print(f"{name:10} ranks by tenth {counts}, chi-squared p = {stats.chisquare(counts).pvalue:.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
