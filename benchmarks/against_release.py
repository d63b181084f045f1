"""The time of a draw on each path, against the lean loop of another checkout, and each path's accuracy.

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


def seconds(solver: str, gradient: bool) -> float:
    function, thetas = prepared(solver, gradient)
    return (
        timing.cpu_seconds(lambda: [function(theta).block_until_ready() for theta in thetas[:DRAWS]]) / DRAWS
    )


def targets(solver: str, tolerance: float | None = None) -> list[list[float]]:
    function, thetas = prepared(solver, False, tolerance)
    return [function(theta).tolist() for theta in thetas]


def main(checkout: str, solvers: list[str]) -> None:
    timing.use_cores(1)
    with timing.other_process("benchmarks.against_release", CHECKOUT=str(Path(checkout).resolve())) as ask:
        contenders = {("other", False): functools.partial(ask, solver="fast", gradient=False)}
        contenders |= {(solver, False): functools.partial(seconds, solver, False) for solver in solvers}
        contenders |= {("other", True): functools.partial(ask, solver="fast", gradient=True)}
        contenders |= {("fast", True): functools.partial(seconds, "fast", True)}
        least = timing.least_in_turns(contenders, ROUNDS)
    for (name, gradient), time in least.items():
        kind = "gradient" if gradient else "targets"
        print(
            f"{name}, {kind}: {1000 * time:.1f} ms, {time / least['other', gradient]:.2f} times the other's"
        )
    exact = np.array(targets("fast", 1e-7))
    for solver in solvers:
        errors = np.abs(np.array(targets(solver)) / exact - 1)
        print(
            f"{solver}, {errors.shape} targets: largest error {errors.max():.1e}, median {np.median(errors):.1e}"
        )


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:] or ["fast", "ssprk", "tsit5"]) if sys.argv[1:] else timing.serve(seconds)
