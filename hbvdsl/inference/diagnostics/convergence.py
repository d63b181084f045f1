"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021), on NumPyro's estimators."""

from __future__ import annotations

import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin

Chains = Float[np.ndarray, "chain draw fitted"]
ByParameter = Float[np.ndarray, " fitted"]


def _split(chains: Chains) -> Chains:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _ranked(chains: Chains) -> Chains:
    ranks = scipy.stats.rankdata(chains.reshape(-1, chains.shape[-1]), axis=0)
    return scipy.special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(chains.shape)


def _size(chains: Chains) -> ByParameter:
    count = chains.shape[0] * chains.shape[1]
    with np.errstate(all="ignore"):
        sizes = effective_sample_size(chains)
    # Strongly alternating chains can make the estimate negative. Those that never move have none.
    return np.nan_to_num(np.where(sizes < 0, np.inf, sizes).clip(max=count * np.log10(count)))


def r_hat(chains: Chains) -> ByParameter:
    halves = _split(chains)
    with np.errstate(all="ignore"):
        centres = gelman_rubin(_ranked(halves))
        spreads = gelman_rubin(_ranked(np.abs(halves - np.median(halves, (0, 1)))))
    return np.where(np.isnan(centres), np.inf, np.fmax(centres, spreads))


def bulk_ess(chains: Chains) -> ByParameter:
    return _size(_ranked(_split(chains)))


def tail_ess(chains: Chains) -> ByParameter:
    low, high = np.quantile(chains, [0.05, 0.95], (0, 1))
    return np.minimum(_size(_split(1.0 * (chains <= low))), _size(_split(1.0 * (chains >= high))))
