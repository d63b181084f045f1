"""Time against error on one core, for the Gambia model's population from 1880 to 2020.

Every tool answers the same question: the people in each compartment and sex in 2020. Those that use JAX run in
this process, so they all have hbvdsl's XLA options. It draws docs/images/work-precision.png.
"""

import functools
import os
import shutil
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

from benchmarks import timing  # isort: skip
from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hbvdsl
from benchmarks.baselines import fused_c, inputs, plain_diffrax, r_desolve, scipy_ivp
from benchmarks.common import ROOT, SPECS, STUDY
from hbvdsl.ir.windows import Window
from hbvdsl.model.simulation import quantity
from hbvdsl.report.figures import COLOURS

DRAWS, ROUNDS = 3, 5
OURS, XLA, DIFFRAX = "hbvdsl", "hbvdsl with no native code", "plain diffrax, Tsit5"
ERRORS = (1e-3, 1e-4, 1e-5, 1e-6)
# From a draw: the answer, and the CPU seconds that it took.
Contender = Callable[[dict[str, float]], tuple[np.ndarray, float]]


def timed(run: Callable[[Any], Any], prepare: Callable[[Any], Any] = lambda p: p) -> Contender:
    def contender(p: dict[str, float]) -> tuple[np.ndarray, float]:
        given, results = prepare(p), []
        seconds = timing.cpu_seconds(lambda: results.append(np.asarray(run(given))))
        return results[0], seconds

    return contender


def ours(tolerance: float, native: str) -> Contender:
    model = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY, tolerance=tolerance)
    windows = [
        Window(quantity(model.program, name), inputs.END, inputs.END, (("sex", sex),))
        for name in inputs.COMPARTMENTS
        for sex in ((1.0, 0.0), (0.0, 1.0))
    ]
    with mock.patch.dict(os.environ, HBVDSL_NATIVE=native):
        run = jax.jit(lambda theta: model.evaluator(windows)(theta).values.reshape(-1, 2, 1))
        compiled = run.lower(np.zeros(len(model.program.parameters))).compile()
    return timed(compiled, lambda p: model.draws(pd.DataFrame([p])).thetas[0])


def measured() -> pd.DataFrame:
    data, draws = inputs.read_demography(), inputs.accepted_draws()[::61][:DRAWS]
    diffrax = plain_diffrax.population_run(data)
    exact = [np.sum(diffrax(p, 1e-11), 2) for p in draws]
    quick: dict[tuple[str, float], Contender] = {
        **{(OURS, t): ours(t, "1") for t in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)},
        **{(XLA, t): ours(t, "0") for t in (1e-2, 1e-4, 1e-6)},
        **{(DIFFRAX, t): timed(functools.partial(diffrax, tolerance=t)) for t in 10.0 ** -np.arange(2, 9)},
        ("fused C loop, RK4", 0): functools.partial(fused_c.population_run, data),
    }
    slow = {
        ("NumPy with solve_ivp, RK45", t): timed(
            functools.partial(scipy_ivp.population_run, data, tolerance=t)
        )
        for t in (1e-4, 1e-6)
    }
    if shutil.which("Rscript"):
        slow["R with deSolve, ode45", 1e-6] = functools.partial(r_desolve.population_run, data)
    rows = []
    for turn in range(ROUNDS):
        for key, run in (quick if turn else quick | slow).items():
            for draw, (p, right) in enumerate(zip(draws, exact, strict=True)):
                answer, seconds = run(p)
                rows.append((*key, draw, np.abs(answer.sum(2) / right - 1).max(), 1000 * seconds))
    table = pd.DataFrame(rows, columns=["tool", "tolerance", "draw", "error", "ms"])
    least = table.groupby(["tool", "tolerance", "draw"], sort=False).min()
    return least.groupby(["tool", "tolerance"], sort=False).agg({"error": "max", "ms": "mean"}).reset_index()


def draw(table: pd.DataFrame) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for colour, (tool, rows) in zip(COLOURS, table.groupby("tool", sort=False), strict=False):
        axes.loglog(rows["error"], rows["ms"], "o-", color=colour, label=tool, markersize=4)
    axes.set(
        xlabel="largest relative error in a compartment and sex in 2020", ylabel="CPU milliseconds a run"
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    figure.savefig(ROOT / "docs/images/work-precision.png", dpi=110)


def main() -> None:
    timing.use_cores(1)
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    draw(table := measured())
    print(table.to_string(index=False, float_format="{:.3g}".format))
    print("\nThe least time, in ms, at which each tool is within an error:")
    least = {
        error: table[table["error"] <= error].groupby("tool", sort=False)["ms"].min() for error in ERRORS
    }
    print(pd.DataFrame(least).to_string(float_format="{:.1f}".format))


if __name__ == "__main__":
    main()
