"""The gradient of 64 draws on the path made for GPUs, run on one core of a CPU, against the draws in turn."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

from benchmarks import timing  # isort: skip
from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np
import pandas as pd

import hbvdsl
from benchmarks.common import SPECS, STUDY

DRAWS = 64


def prepared(name: str) -> tuple[Any, np.ndarray]:
    if name == "gambia":
        model = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY)
        return model, model.draws(
            pd.read_csv(STUDY / "accepted_parameters.csv", index_col="draw")[:DRAWS]
        ).thetas
    model = hbvdsl.load(SPECS / "examples" / f"{name}.hbv")
    values = np.array([each.value for each in model.program.parameters.values()])
    return model, values * np.random.default_rng(0).uniform(0.8, 1.2, (DRAWS, len(values)))


def race(name: str, rounds: int) -> bool:
    model, thetas = prepared(name)
    evaluator = model.evaluator([row.window for row in model.program.observations])

    def compiled(batched: Callable[..., Any]) -> Callable[[], Any]:
        gradients = batched(jax.value_and_grad(lambda theta: evaluator(theta).values.sum()))
        return functools.partial(jax.jit(gradients).lower(thetas).compile(), thetas)

    def one_by_one() -> Callable[[], Any]:
        gradient = jax.jit(jax.value_and_grad(lambda theta: evaluator(theta).values.sum()))
        gradient(thetas[0])
        return lambda: (None, [gradient(theta)[1] for theta in thetas])

    # Each is the way that a CPU runs such a model.
    paths = {
        "in turn": one_by_one() if name == "gambia" else compiled(lambda f: functools.partial(jax.lax.map, f))
    }
    if name == "gambia":
        with mock.patch.dict(os.environ, HBVDSL_NATIVE="0"):
            paths["in turn, with no native code"] = one_by_one()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        paths["side by side"] = compiled(jax.vmap)
    results: dict[str, Any] = {}

    def seconds(path: str) -> float:
        return timing.cpu_seconds(lambda: results.update({path: np.asarray(paths[path]()[1])}))

    least = timing.least_in_turns({path: functools.partial(seconds, path) for path in paths}, rounds)
    right = results["in turn"] * thetas
    gap = np.max(np.abs(results["side by side"] * thetas - right) / np.abs(right).max(1, keepdims=True))
    print(f"{name}: the gradients differ by {gap:.0e}")
    ours = least.pop("side by side")
    met = [
        timing.verdict(f"  {1000 * ours / DRAWS:.3g} ms a draw, over {path}", ours / time, most=2)
        for path, time in least.items()
    ]
    return all(met) and gap < 1e-6


if __name__ == "__main__":
    timing.use_cores(1)
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    names = sys.argv[1:] or ["outbreak", "gambia"]
    met = [race(name, 2 if name == "gambia" else 20) for name in names]
    sys.exit(not all(met))
