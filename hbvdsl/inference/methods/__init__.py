"""The methods of fitting. Each is a module or folder here, and one row of `METHODS`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Method:
    """`entry` names a function from a `Job` to a `Sample`. It is imported when used, as it needs JAX."""

    entry: str
    title: str
    # What the report says of a fit that has converged.
    verdict: str
    # The first is the default.
    objectives: tuple[str, ...]
    needs_smooth_model: bool
    options: Mapping[str, Any]

    @property
    def defaults(self) -> dict[str, Any]:
        return {"objective": self.objectives[0], **self.options}


DEFAULT_METHOD = "laplace"
METHODS = {
    "map": Method(
        "map:fit_map",
        "the single best fit",
        "The search converged. It gives one best value for each parameter, with no uncertainty.",
        ("likelihood", "distance"),
        True,
        {"starts": 4},
    ),
    "laplace": Method(
        "laplace:fit_laplace",
        "the Laplace approximation",
        "The search converged on a peak, and the draws come from the curvature there.",
        ("likelihood", "distance"),
        True,
        {"starts": 4, "draws": 1000},
    ),
    "nuts": Method(
        "nuts.sampler:fit_nuts",
        "the No-U-Turn sampler",
        "The chains agree, and hold enough independent draws.",
        ("likelihood",),
        True,
        {"starts": 4, "draws": 500, "chains": 4, "warmup": 200, "target_accept": 0.8},
    ),
    "smc-abc": Method(
        "smc_abc.sampler:fit_smc_abc",
        "sequential Monte Carlo ABC",
        "Every draw lies within the tolerance.",
        ("distance",),
        False,
        {"particles": 1000, "tolerance": None, "simulations": 100_000},
    ),
    "rejection": Method(
        "rejection:fit_rejection",
        "rejection ABC",
        "Every draw lies within the tolerance.",
        ("distance",),
        False,
        {"simulations": 10_000, "keep": None, "tolerance": None, "kmeans": False},
    ),
}
