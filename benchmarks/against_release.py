"""The time of a draw on each path, against the lean loop of another checkout, and each path's accuracy.

The Senegal model played no part in tuning the native code, so it is timed too.

python -m benchmarks.against_release path/to/checkout [solver ...]
"""
# ruff: noqa: E402

import functools
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from benchmarks import timing  # isort: skip

# The other process takes this file from here, and hbvdsl from the checkout.
sys.path[:0] = os.environ.get("CHECKOUT", "").splitlines()

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np
import pandas as pd

import hbvdsl
from benchmarks.common import SPECS, STUDY

DRAWS, ROUNDS = 10, 7


@functools.cache
def prepared(solver: str, gradient: bool = False, tolerance: float | None = None) -> tuple[Any, np.ndarray]:
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    model = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY, solver=solver, tolerance=tolerance)
    draws = pd.read_csv(STUDY / "accepted_parameters.csv")
    names = [name for name in draws if name != "draw"]

    def targets(theta: Any) -> Any:
        return model.predict(dict(zip(names, theta, strict=True)))

    function = jax.jit(jax.grad(lambda theta: targets(theta).sum()) if gradient else targets)
    function(draws[names].to_numpy()[0])
    return function, draws[names].to_numpy()


@functools.cache
def senegal() -> tuple[Any, np.ndarray]:
    """Each checkout reads its own copy of the spec."""
    model = hbvdsl.load(Path(hbvdsl.__file__).parents[1] / "specs" / "senegal_gambia.hbv")
    function = jax.jit(lambda kappa: model.predict({"kappa": kappa}))
    function(np.float64(0.15))
    return function, np.linspace(0.12, 0.1875, DRAWS)


def seconds(solver: str, kind: str) -> float:
    function, thetas = senegal() if kind == "Senegal" else prepared(solver, kind == "gradient")
    return (
        timing.cpu_seconds(lambda: [function(theta).block_until_ready() for theta in thetas[:DRAWS]]) / DRAWS
    )


def targets(solver: str, tolerance: float | None = None) -> list[list[float]]:
    function, thetas = prepared(solver, False, tolerance)
    return [function(theta).tolist() for theta in thetas]


def main(checkout: str, solvers: list[str]) -> None:
    timing.use_cores(1)
    with timing.other_process("benchmarks.against_release", CHECKOUT=str(Path(checkout).resolve())) as ask:
        kinds = ("targets", "gradient", "Senegal")
        contenders = {("other", kind): functools.partial(ask, solver="fast", kind=kind) for kind in kinds}
        ours = [*((solver, "targets") for solver in solvers), ("fast", "gradient"), ("fast", "Senegal")]
        least = timing.least_in_turns(
            contenders | {key: functools.partial(seconds, *key) for key in ours}, ROUNDS
        )
    for (name, kind), time in least.items():
        print(f"{name}, {kind}: {1000 * time:.1f} ms, {time / least['other', kind]:.2f} times the other's")
    exact = np.array(targets("fast", 1e-7))
    for solver in solvers:
        errors = np.abs(np.array(targets(solver)) / exact - 1)
        print(
            f"{solver}, {errors.shape} targets: largest error {errors.max():.1e}, median {np.median(errors):.1e}"
        )


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:] or ["fast", "ssprk", "tsit5"]) if sys.argv[1:] else timing.serve(seconds)
