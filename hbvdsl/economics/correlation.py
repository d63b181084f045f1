"""Partial rank correlation coefficients."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy import stats

Table = Float[np.ndarray, "input outcome"]


def partial_rank_correlations(
    inputs: Float[np.ndarray, "draw input"], outcomes: Float[np.ndarray, "draw outcome"]
) -> tuple[Table, Table]:
    """Each input's rank correlation with each outcome, given the other inputs, and its two-sided p-value.

    Ties share their mean rank. The result is NaN where the other inputs leave nothing to correlate.
    """
    x, y = stats.rankdata(inputs, axis=0), stats.rankdata(outcomes, axis=0)
    x, y = x - x.mean(0), np.nan_to_num(y - y.mean(0))
    coefficients = np.full((x.shape[1], y.shape[1]), np.nan)
    freedom = np.ones((x.shape[1], 1))
    for i in range(x.shape[1]):
        others, both = np.delete(x, i, axis=1), np.c_[x[:, i], y]
        fit, _, rank, _ = np.linalg.lstsq(others, both)
        left = both - others @ fit
        sizes = np.linalg.norm(left, axis=0)
        sizes[sizes <= 1e-9 * np.linalg.norm(both, axis=0)] = np.nan
        if len(x) - 2 - rank > 0:
            freedom[i] = len(x) - 2 - rank
            coefficients[i] = np.clip(left[:, 0] @ left[:, 1:] / (sizes[0] * sizes[1:]), -1, 1)
    with np.errstate(divide="ignore"):
        t = np.abs(coefficients) * np.sqrt(freedom / (1 - coefficients**2))
    return coefficients, 2 * stats.t.sf(t, freedom)
