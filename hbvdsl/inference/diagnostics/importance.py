"""Pareto-smoothed importance weights (PSIS), and resampling by weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.special
from jaxtyping import Int

from hbvdsl.inference.diagnostics.pareto import ByDraw, smoothed

MOST_PARETO_K = 0.7
# Weights cannot see a region that was never proposed, and a poor proposal is the likeliest to miss one.
_LEAST_EFFICIENCY = 0.25
# Pareto k has no scale, so it can be high for weights that hardly vary. None is fitted below this ratio of
# the greatest weight to the mean.
_EVEN = 2.0
_FEWEST = 25


def is_poor(details: Mapping[str, float]) -> bool:
    return bool(details["pareto_k"] > MOST_PARETO_K or details["importance_efficiency"] < _LEAST_EFFICIENCY)


@dataclass(frozen=True)
class Weights:
    """`shares` are smoothed, and sum to 1. `efficiency` is the raw weights' effective share of the draws."""

    shares: ByDraw
    efficiency: float
    pareto_k: float

    @property
    def details(self) -> dict[str, float]:
        return {"importance_efficiency": self.efficiency, "pareto_k": self.pareto_k}

    def __str__(self) -> str:
        return f"importance efficiency {self.efficiency:.1%}, Pareto k {self.pareto_k:.2f}"


def widening_power(size: int) -> float:
    """A posterior of so many parameters, raised to this power, shows its tails and still overlaps itself."""
    return 1 / (1 + 2 / size**0.5)


def efficiency_of(log_ratios: ByDraw) -> float:
    return float(1 / (len(log_ratios) * (scipy.special.softmax(log_ratios) ** 2).sum()))


def weigh(log_ratios: ByDraw) -> Weights:
    """A draw that could not be used has a log ratio of minus infinity."""
    count, usable = len(log_ratios), np.isfinite(log_ratios)
    if not usable.any():
        return Weights(np.full(count, 1 / count), 0.0, np.inf)
    log_ratios = np.where(usable, log_ratios, -np.inf)
    shares, efficiency = scipy.special.softmax(log_ratios), efficiency_of(log_ratios)
    if usable.sum() > 1 and shares.max() * usable.sum() < _EVEN:
        return Weights(shares, efficiency, 0.0)
    if np.count_nonzero(shares) >= _FEWEST:
        weights, k = smoothed(log_ratios[usable])
        if np.isfinite(k) and np.isfinite(weights).all():
            shares[usable] = weights / weights.sum()
            return Weights(shares, efficiency, k)
    return Weights(shares, efficiency, np.inf)


def resampled(shares: ByDraw, count: int, rng: np.random.Generator) -> Int[np.ndarray, " kept"]:
    """Systematic resampling. Copies stay side by side, so that an ESS from autocorrelations counts them."""
    totals = np.cumsum(shares)
    return np.searchsorted(totals, (np.arange(count) + rng.uniform()) / count * totals[-1], "right")
