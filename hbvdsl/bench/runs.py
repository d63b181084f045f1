"""Times a model's simulations and gradients, by batch size and precision."""

from __future__ import annotations

import collections
import contextlib
import functools
import time
from collections.abc import Iterator, Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.execution.batches import Batched
from hbvdsl.inference.posterior.priors import Thetas
from hbvdsl.model.evaluator import Evaluator, keys_for

# The float32 check. Each number is compared with float64's, over this many draws.
CHECKED_DRAWS = 32
MOST_ERROR, MOST_MEDIAN_ERROR = 1e-2, 1e-3
# A number this far below the largest of its kind counts as 0.
_NEGLIGIBLE = 1e-6
# A batch is left out if it would take this many times the time allowed.
_OVERRUN = 10


def _simulate(evaluator: Evaluator, theta: Array, key: Array) -> Float[Array, " window"]:
    return evaluator(theta, key).values


def _differentiate(evaluator: Evaluator, theta: Array, key: Array) -> Float[Array, " parameter"]:
    """By the logs of the parameters, so that the parts are comparable. A failed run gives NaN."""
    value, gradient = jax.value_and_grad(lambda at: jnp.arcsinh(evaluator(at, key).values).sum())(theta)
    return jnp.where(jnp.isnan(value), jnp.nan, gradient * theta)


@contextlib.contextmanager
def _compilations() -> Iterator[collections.Counter[str]]:
    """Counts JAX's events by the last parts of their names."""
    events = collections.Counter[str]()

    def listen(event: str, *_: Any, **__: Any) -> None:
        events[event.rpartition("/")[2]] += 1

    jax.monitoring.register_event_listener(listen)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_listener(listen)
        jax.monitoring.unregister_event_duration_listener(listen)


def time_runs(
    evaluator: Evaluator, thetas: Thetas, kind: str, precision: str, sizes: Sequence[int], seconds: float
) -> tuple[dict[str, Any], Float[np.ndarray, "draw number"]]:
    """The figures, and the results of the draws that are checked."""
    function = functools.partial(_simulate if kind == "simulation" else _differentiate, evaluator)
    batched, keys = Batched(function, evaluator.group, precision), keys_for(0, len(thetas))
    with _compilations() as events:
        began = time.perf_counter()
        batched.compile(thetas[:1], keys[:1])
        compiling = time.perf_counter() - began
    batches: list[dict[str, Any]] = []
    for size in sizes:
        if batches and size / batches[-1]["per_second"] > _OVERRUN * seconds + 1:
            break
        memory = batched.compile(thetas[:size], keys[:size])
        done, began = 0, time.perf_counter()
        while not done or time.perf_counter() - began < seconds:
            rows = np.arange(done, done + size) % len(thetas)
            batched(thetas[rows], keys[rows])
            done += size
        batches.append(
            {"size": size, "per_second": done / (time.perf_counter() - began), "call_bytes": memory}
        )
    checked = batched(thetas[:CHECKED_DRAWS], keys[:CHECKED_DRAWS])
    return {
        "kind": kind,
        "precision": precision,
        "compile_seconds": compiling,
        "was_cached": events["backend_compile_duration"] <= events["cache_hits"],
        "failed_share": float(np.isnan(checked).all(1).mean()),
        "batches": batches,
    }, checked


def accuracy_of(single: np.ndarray, double: np.ndarray, kind: str) -> dict[str, Any]:
    """A value's error is relative to itself, and a gradient's to its largest part."""
    usable = np.isfinite(double)
    lost = (usable & ~np.isfinite(single)).any(1)
    sizes = np.abs(np.where(usable, double, 0))
    scale = (
        sizes.max(1, keepdims=True) if kind == "gradient" else np.maximum(sizes, _NEGLIGIBLE * sizes.max(0))
    )
    errors = (np.abs(single - double) / np.maximum(scale, 1e-30))[usable & ~lost[:, None]]
    largest, median = (float(errors.max()), float(np.median(errors))) if errors.size else (None, None)
    return {
        "largest_error": largest,
        "median_error": median,
        "draws": len(double),
        "draws_lost": int(lost.sum()),
        "passes": bool(
            errors.size
            and not lost.any()
            and errors.max() <= MOST_ERROR
            and np.median(errors) <= MOST_MEDIAN_ERROR
        ),
    }
