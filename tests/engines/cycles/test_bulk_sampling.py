"""The particle filter's samplers are quantile functions, so their error is measured, and not estimated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from hbvdsl.engines.cycles.streams import branch
from hbvdsl.engines.stochastic import bulk_sampling, elementary

MEANS = (1e-9, 0.01, 0.7, 5, 19.99, 20, 21.3, 30, 100, 1e4, 1e6)
LEVELS = np.r_[np.logspace(-9, -2, 30), np.linspace(0.02, 0.98, 140), 1 - np.logspace(-2, -9, 30)]


def check(quantile, exact):
    """Just beside each step of the true distribution function, the count is on the right side of it."""
    counts = exact.ppf(LEVELS)
    steps, tails = exact.cdf(counts), exact.sf(counts)
    slack = np.where(exact.mean() < 20, 1e-12, np.minimum(1e-6, 0.1 * np.minimum(steps, tails)))
    usable = np.minimum(steps, tails) > np.where(exact.mean() < 20, 1e-11, 1e-7)
    below, above = (np.asarray(quantile(np.where(usable, steps + side * slack, 0.5))) for side in (-1, 1))
    assert usable.any() and (below <= counts)[usable].all() and (above > counts)[usable].all()


def test_the_distribution_functions_are_within_their_bound():
    binomial, poisson = jax.jit(bulk_sampling.binomial_quantile), jax.jit(bulk_sampling.poisson_quantile)
    ones = np.ones(len(LEVELS))
    for mean in MEANS:
        check(lambda u, mean=mean: poisson(u, mean * ones), stats.poisson(mean))
        for most in (1e-4, 0.05, 0.3, 0.5):
            size = np.ceil(mean / most)
            check(
                lambda u, n=size, p=mean / size: binomial(u, n * ones, p * ones),
                stats.binom(size, mean / size),
            )


def test_edges_and_mixed_blocks_under_vmap():
    sizes, chances = np.array([0, 7, 7, 1, 40, 1000, 1000.0]), np.array([0.3, 0, 1, 0.5, 0.9, 0.99, 0.6])
    seeds = branch(np.uint64(1), jnp.arange(20_001 * 7)).reshape(-1, 7)
    drawn = np.asarray(jax.vmap(bulk_sampling.binomial, (0, None, None))(seeds, sizes, chances))
    assert drawn.mean(0) == approx(sizes * chances, abs=0.3, rel=0) and (drawn[:, :3] == [0, 0, 7]).all()
    assert drawn.var(0) == approx(sizes * chances * (1 - chances), rel=0.04)


@pytest.mark.parametrize("sd", [1e-4, 0.3, 1, 1.7, 6])
def test_gamma(sd):
    drawn = jax.jit(bulk_sampling.gamma)(
        branch(np.uint64(2), jnp.arange(200_000)), np.full(200_000, sd, float)
    )
    assert stats.kstest(drawn, stats.gamma(sd**-2, scale=sd**2).cdf).pvalue > 0.001


def test_elementary_functions():
    x, p, u = (
        np.logspace(-290, 290, 5001),
        np.logspace(-15, np.log10(0.5), 5001),
        np.linspace(1e-9, 1 - 1e-9, 50_001),
    )
    assert np.asarray(elementary.log(jnp.asarray(x))) == approx(np.log(x), rel=1e-14, abs=1e-15)
    assert np.asarray(elementary.log_complement(jnp.asarray(p))) == approx(np.log1p(-p), rel=1e-14, abs=0)
    assert np.asarray(elementary.exp(jnp.asarray(-1400 * p))) == approx(np.exp(-1400 * p), rel=1e-13, abs=0)
    assert np.abs(special.ndtr(elementary.normal_quantile(jnp.asarray(u))) - u).max() < 3e-7
    assert np.asarray(elementary.normal_quantile(jnp.asarray(p / 8))) == approx(
        special.ndtri(p / 8), rel=1e-6
    )
