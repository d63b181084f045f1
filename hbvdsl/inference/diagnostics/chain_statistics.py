"""Rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al. 2021), for each parameter.

The tests hold these to ArviZ's. It is not called, since importing it takes longer than fitting a small model.
"""

from __future__ import annotations

import numpy as np
import scipy.special
from jaxtyping import Float

Chains = Float[np.ndarray, "chain draw"]
_FEWEST_DRAWS = 4


def _split(chains: Chains) -> Chains:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Chains) -> Chains:
    """By Blom's formula. Ties share their mean rank."""
    _, which, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which].reshape(chains.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Chains) -> tuple[float, float]:
    """The variance within chains, and the estimate of the posterior's that allows for their disagreement."""
    within = chains.var(1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(ddof=1)


def _effective_size(chains: Chains) -> float:
    """Autocorrelations are summed by Geyer's initial monotone sequence."""
    if not np.ptp(chains):
        return chains.size
    length, (within, pooled) = chains.shape[1], _variances(chains)
    spectra = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectra.mean(0))[:length] / length) / pooled
    correlations[0] = 1
    count = max((length - 1) // 2, 1)
    pairs = correlations[: 2 * count].reshape(count, 2).sum(1)
    last = min([count - 1, *np.flatnonzero(pairs <= 0)[:1]])
    # The first of the pair that ends the sum is counted once, which steadies it for antithetic chains.
    spare = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + spare
    return chains.size / max(time, 1 / np.log10(chains.size))


def _is_usable(chains: Chains) -> bool:
    return chains.shape[1] >= _FEWEST_DRAWS and not np.isnan(chains).any()


def r_hat(chains: Chains) -> float:
    """The worse of those for the chains' places and for their widths."""
    if not _is_usable(chains):
        return np.nan
    halves = _split(chains)
    variances = [_variances(_normal_scores(each)) for each in (halves, np.abs(halves - np.median(halves)))]
    return float(np.sqrt(max(pooled / within for within, pooled in variances)))


def bulk_ess(chains: Chains) -> float:
    return _effective_size(_normal_scores(_split(chains))) if _is_usable(chains) else np.nan


def tail_ess(chains: Chains) -> float:
    """The lesser of those for the 5% and 95% quantiles."""
    if not _is_usable(chains):
        return np.nan
    return min(_effective_size(_split(1.0 * (chains <= end))) for end in np.quantile(chains, [0.05, 0.95]))
