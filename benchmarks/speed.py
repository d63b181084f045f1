"""One Gambia draw on one core: hbvdsl's 385 targets against the C loop's population run alone."""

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
from benchmarks.baselines import fused_c, inputs
from benchmarks.common import SPECS, STUDY

DRAWS, ROUNDS = 20, 5
OURS, GRADIENT, LOOP = "385 targets", "385 targets and a gradient", "fused C loop"


def target_error(model: Any, targets: Callable[..., Any]) -> float:
    """The largest relative error against the study's own targets."""
    expected = pd.read_csv(STUDY / "expected_targets.csv", dtype={"id": str}).pivot(
        index="draw", columns="id", values="value"
    )
    given = pd.read_csv(STUDY / "accepted_parameters.csv", index_col="draw").loc[expected.index]
    found = np.array([targets(theta) for theta in model.draws(given).thetas])
    wanted = expected[[row.id for row in model.program.observations]].to_numpy()
    return float(np.max(np.abs(found - wanted) / np.maximum(np.abs(wanted), 1e-12)))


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
    states = model.simulate([inputs.END], draws[0], by=["sex"]).squeeze()
    wanted = np.array([states[name] for name in inputs.COMPARTMENTS])
    loop_error = np.abs(fused_c.population_run(data, draws[0])[0].sum(2) / wanted - 1).max()
    met = [
        timing.verdict("the targets' error", target_error(model, targets), most=0.01),
        timing.verdict("the C loop's error", loop_error, most=1e-3),
        all(np.isfinite(gradient(theta)[1]).all() for theta in thetas),
    ]

    def one_draw(p: dict[str, float], theta: np.ndarray) -> dict[str, float]:
        contenders = {
            OURS: lambda: timing.cpu_seconds(lambda: jax.block_until_ready(targets(theta))),
            GRADIENT: lambda: timing.cpu_seconds(lambda: jax.block_until_ready(gradient(theta))),
            LOOP: lambda: fused_c.population_run(data, p)[1],
        }
        return timing.least_in_turns(contenders, ROUNDS)

    ms = 1000 * pd.DataFrame(map(one_draw, draws, thetas)).mean()
    print(ms.round(1).to_string())
    met.append(timing.verdict(f"{OURS} over the C loop", ms[OURS] / ms[LOOP], most=1.2))
    met.append(timing.verdict(f"{GRADIENT} over the C loop", ms[GRADIENT] / ms[LOOP], most=3.25))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
