"""Checks the default fit against independent answers: `python -m benchmarks.calibration_checks [REPLICATES]`.

One is posteriordb's lynx and hare posterior, for 20 seeds. The other is simulation-based calibration (Talts et
al. 2018): if data are simulated from a draw of the priors, that draw's rank in the posterior is uniform.
"""

import collections
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import hbvdsl
from benchmarks import timing
from benchmarks.common import SHARED, SPECS
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.job import Job, Sample, silent
from hbvdsl.inference.methods.auto import fit_auto
from hbvdsl.inference.methods.nuts.kernel import Kernel
from hbvdsl.inference.methods.nuts.sampler import fit_nuts
from hbvdsl.inference.posterior.potential import ModelPotential
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.inference.settings import settle

# Each has its spec, and the outcome of each row.
SHAPES = {
    "funnel": (
        """
        param spread ~ LogNormal(0, 1.5)
        param a ~ Normal(0, spread)
        param b ~ Normal(0, spread)
        param c ~ Normal(0, spread)
        output x = a
        output y = b
        output z = c
        observe "data.csv" { otherwise ~ Normal(1) }
        """,
        "xyz",
    ),
    "ridge": (
        """
        param a ~ Uniform(0.1, 10)
        param b ~ Uniform(1, 5)
        output x = a * b
        observe "data.csv" { x ~ LogNormal(0.05) }
        """,
        "xx",
    ),
    "two modes": (
        """
        param a ~ Normal(0.5, 1.5)
        param b ~ Normal(0, 1)
        output x = a ^ 2
        output y = a + b
        observe "data.csv" { otherwise ~ Normal(0.3) }
        """,
        "xxy",
    ),
}


def fitter(problem: Problem, **options: Any) -> Callable[[int], Sample]:
    """A function from a seed to a fit of the problem's data as they then are. It compiles only once."""
    kernel = Kernel(ModelPotential(problem))

    def fit(seed: int) -> Sample:
        checkpoint = Checkpoint(None, {"settings": settle(options | {"seed": seed})})
        job = Job(problem, checkpoint, silent, np.empty((0, problem.size)), (0, 0))
        with threadpool_limits(1, "blas"):
            return (fit_nuts if options.get("method") == "nuts" else fit_auto)(job, kernel=kernel)

    return fit


def lynx_and_hare(seeds: Iterable[int]) -> pd.DataFrame:
    """Each seed's worst parameter. The search is not given the spec's values, which lie near the peak."""
    reference = pd.read_csv(SHARED / "reference" / "lynx_hare_posterior.csv", index_col="parameter")
    model = hbvdsl.load(SPECS / "examples" / "lotka_volterra.hbv", data=SHARED / "reference")
    problem, rows = Problem(model, "likelihood", smooth=True), {}
    fit = fitter(problem)
    for seed in seeds:
        sample = fit(seed)
        draws = pd.DataFrame(np.concatenate(problem.thetas(sample.scores)), columns=list(model.parameters))
        rows[seed] = {
            "converged": not sample.faults,
            "gap in sds": ((draws.mean() - reference["mean"]) / reference["sd"]).abs().max(skipna=False),
            "gap in sd": (draws.std() / reference["sd"] - 1).abs().max(skipna=False),
        }
    return pd.DataFrame.from_dict(rows, "index")


def ranks(model: hbvdsl.Model, replicates: int, kept: int, **options: Any) -> pd.DataFrame:
    """For each replicate, how many of `kept` thinned draws lie below the truth, and how its fit ended."""
    problem, rng, rows = Problem(model, "likelihood", smooth=True), np.random.default_rng(0), []
    fit, endings = fitter(problem, **options), collections.Counter[str]()
    for seed in range(replicates):
        theta = problem.thetas(rng.standard_normal(problem.size))
        predicted = problem.predicted(problem.simulate(theta[None])[0])
        problem.observed = problem.likelihood.sample(predicted, problem.known(theta), rng)[0]
        sample = fit(seed)
        draws = np.concatenate(problem.thetas(sample.scores))
        rows.append((draws[:: len(draws) // kept][:kept] < theta).sum(0)[problem.prior.columns])
        endings["not converged" if sample.faults else str(sample.method)] += 1
    table = pd.DataFrame(rows, columns=problem.prior.names)
    table.attrs = dict(endings)
    return table


def shaped(name: str) -> hbvdsl.Model:
    body, outcomes = SHAPES[name]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data.csv").write_text(
            "id,outcome,value\n" + "".join(f"r{i},{each},1\n" for i, each in enumerate(outcomes))
        )
        lines = ["time 0 to 1 years", "compartments A", "init A = 1", *map(str.strip, body.splitlines())]
        Path(folder, "model.hbv").write_text("\n".join(lines))
        return hbvdsl.load(Path(folder, "model.hbv"))


def main(replicates: int) -> bool:
    table = lynx_and_hare(range(20))
    print(f"lynx and hare: {table['converged'].sum()} of {len(table)} seeds converge")
    met = [table["converged"].all()]
    met += [
        timing.verdict(f"greatest {key}", table[key].max(), most=0.15) for key in ("gap in sds", "gap in sd")
    ]
    for shape in SHAPES:
        table = ranks(shaped(shape), replicates, kept=39)
        print(f"{shape}: {table.attrs}")
        for name, column in table.items():
            counts = np.bincount(column // 4, minlength=10)
            met.append(
                timing.verdict(f"  {name} by tenth {counts}, p", stats.chisquare(counts).pvalue, least=0.005)
            )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 100))
