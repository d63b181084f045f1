"""Everything that `hbvdsl bench` reports, as plain data."""

from __future__ import annotations

import contextlib
import gc
import math
import platform
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from hbvdsl.bench.calibration import METHODS, time_method
from hbvdsl.bench.runs import CHECKED_DRAWS, accuracy_of, time_runs
from hbvdsl.diagnostics import error, suggest
from hbvdsl.execution.devices import chosen_devices
from hbvdsl.execution.threads import core_count
from hbvdsl.inference.job import Stages, silent
from hbvdsl.inference.posterior.priors import Prior, Thetas
from hbvdsl.ir.program import Program, state_count
from hbvdsl.ir.windows import Window
from hbvdsl.model.compiled import Model
from hbvdsl.model.simulation import quantity

FORMAT = 1
_LARGEST_BATCH = 1_000_000


@dataclass(frozen=True)
class Plan:
    sizes: Sequence[float]
    methods: Sequence[str]
    float32: bool
    gradients: bool
    seconds: float
    seed: int

    def __post_init__(self) -> None:
        for name in self.methods:
            if name not in METHODS:
                hint = "`laplace` runs at the speed of `map`" if name == "laplace" else suggest(name, METHODS)
                raise error("E0907", f"`bench` has no method `{name}`", hint=hint)
        if not self.sizes or not all(1 <= size <= _LARGEST_BATCH and size % 1 == 0 for size in self.sizes):
            raise error("E0907", f"batch sizes must be whole numbers from 1 to {_LARGEST_BATCH:,}")
        if not 0 < self.seconds < math.inf:
            raise error("E0907", "`--seconds` must be a number above 0")


def _windows(program: Program) -> list[Window]:
    """What a fit reads, or with no data, each output or compartment at the end."""
    if program.observations:
        return [each.window for each in program.observations] + [each.window for each in program.requirements]
    clock = program.clock
    return [
        Window(quantity(program, name), clock.start, clock.end)
        for name in program.outputs or program.compartments
    ]


def _prior_draws(model: Model, count: int, seed: int) -> Thetas:
    prior = Prior(model.program, [name for name in model.program.parameters if name not in model.fixed])
    base = np.asarray(model.theta())
    if not prior.names:
        return np.tile(base, (count, 1))
    thetas = prior.thetas(np.random.default_rng(seed).standard_normal((count, len(prior.names))), base)
    return np.where(np.isfinite(thetas).all(1, keepdims=True), thetas, base)


def _peak_bytes() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextlib.contextmanager
def _apart_from_other_traces() -> Iterator[None]:
    """While a trace lives, JAX remembers each NumPy constant at the precision that the trace gave it."""
    jax.clear_caches()
    gc.collect()
    try:
        yield
    finally:
        jax.clear_caches()
        gc.collect()


def measure(model: Model, plan: Plan, stages: Stages = silent) -> dict[str, Any]:
    """Draws come from the priors, as they do in a calibration. All batches run on one kind of device."""
    with jax.default_device(chosen_devices()[0]):
        return _measured(model, plan, stages)


def _measured(model: Model, plan: Plan, stages: Stages) -> dict[str, Any]:
    batches, windows = sorted({int(size) for size in plan.sizes}), _windows(model.program)
    thetas = _prior_draws(model, max(*batches, CHECKED_DRAWS), plan.seed)
    evaluator, runs = model.evaluator(windows), []
    is_random = evaluator.engine.is_random
    has_gradients = plan.gradients and not is_random and thetas.size > 0
    for kind in ("simulation", "gradient") if has_gradients else ("simulation",):
        with stages(f"Timing {kind}s in float64", None):
            figures, double = time_runs(evaluator, thetas, kind, "float64", batches, plan.seconds)
        if figures["failed_share"] == 1:
            # The speed of failures means nothing. This explains them, or turns to the implicit solver.
            if (stiff := model.runnable(windows)) is model:
                raise error("E0907", f"no draw from the priors gave a {kind}", hint="narrow the priors")
            return _measured(stiff, plan, stages)
        runs.append(figures)
        # The two precisions would draw different random numbers, so one could not be checked by the other.
        if plan.float32 and not is_random:
            with stages(f"Timing {kind}s in float32", None), _apart_from_other_traces():
                figures, single = time_runs(evaluator, thetas, kind, "float32", batches, plan.seconds)
            runs.append(figures | {"accuracy": accuracy_of(single, double, kind)})
    calibration = []
    for name in dict.fromkeys(plan.methods):
        with stages(f"Timing {name}", None):
            calibration.append(time_method(model, name, 2 * plan.seconds))
    devices = chosen_devices()
    return {
        "format": FORMAT,
        "model": {
            "name": model.program.name,
            "engine": model.program.engine.name,
            "states": state_count(model.program.compartments.values()),
            "values": len(windows),
        },
        "machine": {
            "device": devices[0].device_kind,
            "devices": len(devices),
            "cores": core_count(),
            "system": f"{platform.system()} {platform.machine()}",
            "versions": {name: version(name) for name in ("hbvdsl", "jax", "jaxlib")},
        },
        "runs": runs,
        "calibration": calibration,
        "memory": {
            "process_peak_bytes": _peak_bytes(),
            "device_peak_bytes": (devices[0].memory_stats() or {}).get("peak_bytes_in_use"),
        },
    }
