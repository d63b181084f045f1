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
NATIVE, BY_XLA = "in turn by native code", "in turn by XLA"
WHOLE, NARROW = "side by side", "side by side in fours"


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

    def in_calls(batched: Callable[..., Any], width: int) -> Callable[[], Any]:
        gradients = batched(jax.value_and_grad(lambda theta: evaluator(theta).values.sum()))
        compiled = jax.jit(gradients).lower(thetas[:width]).compile()
        return lambda: np.concatenate([compiled(each)[1] for each in np.split(thetas, DRAWS // width)])

    def in_turn() -> Callable[[], Any]:
        return in_calls(lambda f: functools.partial(jax.lax.map, f), DRAWS)

    paths = {NATIVE: in_turn()}
    with mock.patch.dict(os.environ, HBVDSL_NATIVE="0"):
        paths[BY_XLA] = in_turn()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        paths[WHOLE] = in_calls(jax.vmap, DRAWS)
        if name == "gambia":
            # The same path, on as many draws as a CPU's caches hold.
            paths[NARROW] = in_calls(jax.vmap, 4)
    results: dict[str, Any] = {}

    def seconds(path: str) -> float:
        return timing.cpu_seconds(lambda: results.update({path: paths[path]()}))

    least = timing.least_in_turns({path: functools.partial(seconds, path) for path in paths}, rounds)
    right = results[NATIVE] * thetas
    sizes = np.abs(right).max(1, keepdims=True)
    gap = max(np.max(np.abs(found * thetas - right) / sizes) for found in results.values())
    print(f"{name}: the gradients differ by {gap:.0e}")
    for path, time in least.items():
        print(f"  {path}: {1000 * time / DRAWS:.3g} ms a draw")
    met = [
        timing.verdict(f"  {ours}, over {theirs}", least[ours] / least[theirs], most=2)
        for ours in (WHOLE, NARROW)
        for theirs in (BY_XLA, NATIVE)
        if ours in least
    ]
    return all(met) and gap < 1e-6


if __name__ == "__main__":
    timing.use_cores(1)
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    names = sys.argv[1:] or ["outbreak", "gambia"]
    met = [race(name, 3 if name == "gambia" else 20) for name in names]
    sys.exit(not all(met))
