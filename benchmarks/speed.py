"""One Gambia draw on one core: hbvdsl's 385 targets against other tools' population run alone."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

from benchmarks import timing  # isort: skip
from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np
import pandas as pd

import hbvdsl
from benchmarks.baselines import fused_c, inputs, plain_diffrax, r_desolve, scipy_ivp
from benchmarks.common import SPECS, STUDY

DRAWS, ROUNDS = 20, 3
# The slow tools run fewer draws, once. Their ratios are over those draws alone.
SLOW_DRAWS = 3
OURS, GRADIENT = "hbvdsl, 385 targets", "hbvdsl, 385 targets and a gradient"
DIFFRAX, TUNED, LOOP = "plain diffrax", "plain diffrax, with hbvdsl's XLA options", "fused C loop"


def target_error(model: Any, targets: Callable[..., Any]) -> float:
    """The largest relative error against the study's own targets."""
    expected = pd.read_csv(STUDY / "expected_targets.csv", dtype={"id": str}).pivot(
        index="draw", columns="id", values="value"
    )
    given = pd.read_csv(STUDY / "accepted_parameters.csv", index_col="draw").loc[expected.index]
    found = np.array([targets(theta) for theta in model.draws(given).thetas])
    wanted = expected[[row.id for row in model.program.observations]].to_numpy()
    return float(np.max(np.abs(found - wanted) / np.maximum(np.abs(wanted), 1e-12)))


def state_errors(model: Any, draw: dict[str, float], runs: dict[str, Callable[..., Any]]) -> dict[str, float]:
    """The largest relative error of a compartment and sex in 2020, against hbvdsl's tight solve."""
    states = model.simulate([inputs.END], draw, by=["sex"]).squeeze()
    wanted = np.array([states[name] for name in inputs.COMPARTMENTS])
    return {name: float(np.abs(np.sum(run(draw), 2) / wanted - 1).max()) for name, run in runs.items()}


def main() -> bool:
    timing.use_cores(1)
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    model, data = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY), inputs.read_demography()
    accepted = inputs.accepted_draws()
    draws = accepted[:: len(accepted) // DRAWS][:DRAWS]
    thetas = model.draws(pd.DataFrame(draws)).thetas
    evaluator = model.evaluator([row.window for row in model.program.observations])
    targets = jax.jit(lambda theta: evaluator(theta).values)
    gradient = jax.jit(jax.value_and_grad(lambda theta: evaluator(theta).values.sum()))
    diffrax = plain_diffrax.population_run(data)

    errors = state_errors(
        model,
        draws[0],
        {
            DIFFRAX: diffrax,
            LOOP: lambda p: fused_c.population_run(data, p)[0],
            "NumPy with solve_ivp": functools.partial(scipy_ivp.population_run, data),
            "R with deSolve": lambda p: r_desolve.population_run(data, p)[0],
        },
    ) | {OURS: target_error(model, targets)}
    is_right = errors[OURS] < 0.01 and all(error < 1e-3 for name, error in errors.items() if name != OURS)
    is_right &= all(np.isfinite(gradient(theta)[1]).all() for theta in thetas)

    def timed(function: Callable[..., Any], argument: Any) -> float:
        return timing.cpu_seconds(lambda: jax.block_until_ready(function(argument)))

    def one_draw(ask: Callable[..., float], i: int) -> dict[str, float]:
        p, theta = draws[i], thetas[i]
        contenders = {
            OURS: lambda: timed(targets, theta),
            GRADIENT: lambda: timed(gradient, theta),
            DIFFRAX: lambda: ask(p=p),
            TUNED: lambda: timed(diffrax, p),
            LOOP: lambda: fused_c.population_run(data, p)[1],
        }
        seconds = timing.least_in_turns(contenders, ROUNDS)
        if i < SLOW_DRAWS:
            seconds["NumPy with solve_ivp"] = timing.cpu_seconds(scipy_ivp.population_run, data, p)
            seconds["R with deSolve"] = r_desolve.population_run(data, p)[1]
        return seconds

    with timing.other_process(plain_diffrax.__name__) as ask:
        ask(p=draws[0])
        seconds = pd.DataFrame([one_draw(ask, i) for i in range(DRAWS)])
    ratios = {name: column.sum() / seconds[OURS][column.notna()].sum() for name, column in seconds.items()}
    print(f"{'':42}{'ms':>9}{'x hbvdsl':>10}{'error':>10}")
    for name, ratio in ratios.items():
        error = f"{errors[name]:.1e}" if name in errors else ""
        print(f"{name:42}{1000 * seconds[name].mean():9.1f}{ratio:10.2f}{error:>10}")
    print(f"every tool gives the right answer: {is_right}")
    print(f"hbvdsl over the C loop: {1 / ratios[LOOP]:.3g}")
    print(f"hbvdsl over plain diffrax with hbvdsl's XLA options: {1 / ratios[TUNED]:.3g}")
    is_fast = timing.verdict("hbvdsl over plain diffrax", 1 / ratios[DIFFRAX], most=1 / 3)
    return timing.verdict("value and gradient over value", ratios[GRADIENT], most=5) and is_fast and is_right


if __name__ == "__main__":
    sys.exit(not main())
