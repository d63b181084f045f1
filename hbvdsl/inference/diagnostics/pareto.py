"""Pareto smoothing of importance weights (Vehtari et al. 2024).

The tests hold it to ArviZ's, which takes longer to import than a small model takes to fit.
"""

from __future__ import annotations

import numpy as np
import scipy.special
from jaxtyping import Float

ByDraw = Float[np.ndarray, " draw"]
# The shape is shrunk towards a half, as if by this many more draws.
_PRIOR_DRAWS = 10


def _generalised_pareto(excesses: Float[np.ndarray, " tail"]) -> tuple[float, float]:
    """The shape and scale for values in rising order, by the posterior mean of Zhang and Stephens (2009)."""
    count = len(excesses)
    points, quartile = 30 + int(count**0.5), excesses[int(count / 4 + 0.5) - 1]
    rates = 1 / excesses[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excesses)).mean(1)
    rate = scipy.special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excesses).mean()
    return (count * shape + _PRIOR_DRAWS / 2) / (count + _PRIOR_DRAWS), -shape / rate


def smoothed(log_ratios: ByDraw) -> tuple[ByDraw, float]:
    """The weights, with the greatest replaced by the quantiles of a fitted tail, and that tail's shape, k.

    k is 0 if the greatest weights are all equal, and NaN if no tail can be fitted to them.
    """
    weights = np.exp(log_ratios - log_ratios.max())
    count = int(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    cutoff, *tail = np.argsort(log_ratios)[-count - 1 :]
    if not np.ptp(log_ratios[tail]):
        return weights, 0.0
    with np.errstate(all="ignore"):
        k, scale = _generalised_pareto(weights[tail] - weights[cutoff])
        spans = -np.log1p(-(np.arange(count) + 0.5) / count)
        weights[tail] = np.minimum(weights[cutoff] + scale * spans * scipy.special.exprel(k * spans), 1)
    return weights, float(k)
