"""hbvdsl against summer2 on one core, for values and gradients, at an accuracy no worse than summer2's.

summer2 pins an old JAX, so the first run installs it in `summer2` in hbvdsl's cache folder.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import timing  # isort: skip
from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np

import hbvdsl
from benchmarks.environments import python_with

FOLDER = Path(__file__).parent / "baselines" / "specs"
PACKAGES = ("summerepi2==1.3.6", "jax==0.4.38")
# For each model: the times that are read, the runs in one timing, and the timings.
CASES = {"small": (range(10, 121, 10), 200, 25), "large": (range(1, 71), 1, 2)}
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
TIGHT = 1e-10


def ours(name: str, kind: str, tolerance: float, solver: str | None = None) -> Callable[[Any], Any]:
    model = hbvdsl.load(FOLDER / f"{name}.hbv", tolerance=tolerance, solver=solver)

    def values(theta: Any) -> Any:
        return model.read("ill", CASES[name][0], dict(zip(model.program.parameters, theta, strict=True)))

    return jax.jit(values if kind == "value" else jax.grad(lambda theta: values(theta).sum()))


def exact(name: str, theta: np.ndarray) -> dict[str, np.ndarray]:
    """diffrax's Tsit5 at a tight tolerance, and its central differences."""
    values = ours(name, "value", TIGHT, "tsit5")
    slopes = [
        np.sum(values(theta + step) - values(theta - step)) / (2 * step.sum())
        for step in np.diag(1e-4 * theta)
    ]
    return {"value": np.asarray(values(theta)), "gradient": np.array(slopes)}


def race(
    ask: Callable[..., Any], name: str, kind: str, parameters: dict[str, float], right: np.ndarray
) -> bool:
    theta, repeats = np.array(list(parameters.values())), CASES[name][1]
    question = {"name": name, "parameters": parameters, "kind": kind}

    def error(result: Any) -> float:
        """The worst relative error. A gradient is by the parameters' logs, against its largest part."""
        scale = right if kind == "value" else np.abs(right * theta).max() / theta
        return float(np.abs((np.asarray(result) - right) / scale).max())

    their_error = error(ask(**question, repeats=1)["result"])
    for tolerance in TOLERANCES:
        run = ours(name, kind, tolerance)
        if (our_error := error(run(theta))) <= their_error:
            break

    def our_seconds() -> float:
        began = time.process_time()
        for _ in range(repeats):
            np.asarray(run(theta))
        return (time.process_time() - began) / repeats

    seconds = timing.least_in_turns(
        {"hbvdsl": our_seconds, "summer2": lambda: ask(**question, repeats=repeats)["seconds"]},
        CASES[name][2],
    )
    print(
        f"{name} {kind}: hbvdsl {1000 * seconds['hbvdsl']:.3g} ms, error {our_error:.1e} "
        f"at tolerance {tolerance:g}; "
        f"summer2 {1000 * seconds['summer2']:.3g} ms, error {their_error:.1e}"
    )
    if not our_error <= their_error < 0.05:
        print("  the two do not give the same answer at a matched accuracy")
        return False
    return timing.verdict("  summer2 over hbvdsl", seconds["summer2"] / seconds["hbvdsl"], least=1.5)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=list(CASES), help="only this model")
    chosen, met = parser.parse_args().model, []
    timing.use_cores(1)
    python = python_with("summer2", PACKAGES)
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(python.parents[1] / "xla"),
        "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
        "PYTHONHASHSEED": "0",
    }
    with timing.other_process("benchmarks.baselines.summer_models", python, **cache) as ask:
        for name in [chosen] if chosen else CASES:
            parameters = {
                n: p.value for n, p in hbvdsl.load(FOLDER / f"{name}.hbv").program.parameters.items()
            }
            for kind, right in exact(name, np.array(list(parameters.values()))).items():
                met.append(race(ask, name, kind, parameters, right))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
