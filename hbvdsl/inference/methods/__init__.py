"""The methods of fitting. Each is a module or folder here, and one row of `METHODS`.

The command's options, their checks and the report all come from these tables.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Option:
    """A whole number may equal its `limits`. Any other number lies between them, or is 0 or more."""

    kind: type
    help: str
    limits: tuple[int, int] | None = None
    choices: tuple[str, ...] = ()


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


OPTIONS = {
    "objective": Option(str, "What to fit.", choices=("likelihood", "distance")),
    "budget": Option(int, "The runs of the model after which to start nothing more.", (1, 2**40)),
    "starts": Option(int, "Searches for the peak.", (1, 200)),
    "draws": Option(
        int,
        "How many draws to give: in each chain for nuts, and at least for emulator, importance and pmcmc.",
        (4, 100_000),
    ),
    "chains": Option(int, "Chains.", (1, 256)),
    "warmup": Option(int, "Warm-up steps a chain.", (0, 100_000)),
    "target_accept": Option(float, "Higher takes shorter steps.", (0, 1)),
    "particles": Option(
        int, "The size of the population, or for pmcmc of the particle filter.", (10, 100_000)
    ),
    "tolerance": Option(float, "The largest distance to accept."),
    "simulations": Option(int, "The most runs of the model.", (10, 2**40)),
    "keep": Option(int, "How many to accept, in place of the nearest 1%.", (1, 1_000_000)),
    "kmeans": Option(bool, "Choose the tolerance by k-means."),
}

DEFAULT_METHOD = "auto"
METHODS = {
    "auto": Method(
        "auto:fit_auto",
        "a method of its own choice",
        "",
        ("likelihood",),
        True,
        {"starts": None, "draws": None, "budget": None},
    ),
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
        "The draws come from the curvature at the peak, and importance weights find little to correct.",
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
    "smc": Method(
        "smc.sampler:fit_smc",
        "tempered sequential Monte Carlo",
        "Four populations agree, and hold enough independent draws.",
        ("likelihood",),
        True,
        {"starts": 4, "particles": 2000, "budget": None},
    ),
    "emulator": Method(
        "emulated:fit_emulated",
        "an emulator's draws, corrected by the model",
        "The model itself has weighted every draw. The weights are reliable, and the chains agree.",
        ("likelihood",),
        True,
        {"starts": 4, "draws": 1000},
    ),
    "importance": Method(
        "importance:fit_importance",
        "importance sampling around the peak",
        "The weights are reliable, and leave enough independent draws.",
        ("likelihood",),
        True,
        {"starts": 4, "draws": 1000},
    ),
    "pmcmc": Method(
        "pmcmc.sampler:fit_pmcmc",
        "particle MCMC",
        "The chains agree, and hold enough independent draws.",
        ("likelihood",),
        False,
        {"particles": None, "draws": 2000, "chains": 4, "warmup": 200, "budget": 100_000},
    ),
}


def is_filtered(engine: str, method: str) -> bool:
    """Whether the method gets its likelihood from a particle filter."""
    return engine == "stochastic" and method in (DEFAULT_METHOD, "pmcmc")
