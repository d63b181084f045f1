"""SMC-ABC and rejection, on problems whose ABC posterior is known."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import hbvdsl
from hbvdsl.inference.methods.rejection import kmeans_count

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
# Within a tolerance of 0.5, the posterior is the prior of `m`, cut to 2 ± 0.5 and to what is required.
CUT = """
param m ~ Normal(0, 1)
param child ~ Uniform(m, m + 2)
output x = m
output gap = child - m
observe "data.csv"
distance = abs(observed - predicted)
require gap at 1 between 0.5 and 5
"""
DATA = "outcome,value\nx,2\n"


@pytest.mark.parametrize(("method", "options"), [("smc-abc", {}), ("rejection", {"simulations": 20_000})])
def test_a_known_abc_posterior_is_recovered(toy, method, options):
    fit = hbvdsl.fit(toy(CUT, DATA), method, tolerance=0.5, **options)
    m, child = fit.draws["m"], fit.draws["child"]
    assert fit.converged and len(m) > 800 and m.between(1.5, 2.5).all()
    assert stats.kstest(m, stats.truncnorm(1.5, 2.5).cdf).statistic < 0.06
    assert stats.kstest(child - m, stats.uniform(0.5, 1.5).cdf).statistic < 0.06
    if method == "rejection":
        expected = 0.75 * (stats.norm.cdf(2.5) - stats.norm.cdf(1.5))
        assert fit.summary["diagnostics"]["acceptance_rate"] == pytest.approx(expected, rel=0.06)


def test_the_population_keeps_its_spread_in_32_dimensions(toy):
    """Eight parameters lie in a ball that holds 2e-5 of the prior, and the other 24 keep their priors."""
    names = [f"p{i}" for i in range(32)]
    body = "".join(f"param {n} ~ Normal(0, 1)\noutput o{n} = {n}\n" for n in names)
    data = "outcome,value,weight\n" + "".join(
        f"o{n},1,{1 if i < 8 else 1e-12}\n" for i, n in enumerate(names)
    )
    model = toy(body + 'observe "data.csv"\ndistance = weight * (observed - predicted) ^ 2', data)
    fit = hbvdsl.fit(model, "smc-abc", tolerance=1, particles=700)
    rng = np.random.default_rng(0)
    ball = rng.standard_normal((100_000, 10))
    ball = 1 + (ball / np.linalg.norm(ball, axis=1, keepdims=True))[:, :8]
    weights = np.exp(-(ball**2).sum(1) / 2)
    draws = fit.draws.to_numpy()
    assert fit.converged and fit.summary["simulations"] < 30_000 and len(np.unique(draws, axis=0)) > 500
    assert draws[:, :8].mean() == pytest.approx(np.average(ball.mean(1), weights=weights), abs=0.015)
    assert draws[:, :8].std() == pytest.approx(np.cov(ball[:, 0], aweights=weights) ** 0.5, rel=0.05)
    assert draws[:, 8:].std(0).mean() == pytest.approx(1, abs=0.03)
    assert np.abs(draws[:, 8:].mean(0)).max() < 0.25


def test_both_of_two_peaks_survive(toy):
    body = 'param m ~ Uniform(-5, 5)\noutput x = m ^ 2\nobserve "data.csv"'
    m = hbvdsl.fit(toy(body, "outcome,value\nx,4\n"), "smc-abc", tolerance=1e-3).draws["m"]
    assert np.mean(m > 0) == pytest.approx(0.5, abs=0.1) and np.allclose(m.abs(), 2, atol=0.04)


def test_a_random_model_gets_fresh_numbers_for_each_simulation(toy):
    """Three of ten people survive, so a uniform prior on the chance of survival gives Beta(4, 8)."""
    body = """
    engine stochastic, cycle 1 year
    compartments B
    init B = 10
    param survival ~ Uniform(0, 1)
    flow death: B -> outside at -log(survival)
    observe "data.csv" { B ~ Poisson() }
    """
    model = toy(body, "time,value\n1,3\n")
    for method, options in (("smc-abc", {}), ("rejection", {"tolerance": 0})):
        fit = hbvdsl.fit(model, method, **options)
        assert fit.converged and fit.summary["diagnostics"]["tolerance"] == 0
        assert stats.kstest(fit.draws["survival"], stats.beta(4, 8).cdf).statistic < 0.07
    with pytest.raises(hbvdsl.HbvError, match="E0805"):
        hbvdsl.fit(model, "laplace")


@pytest.mark.parametrize("method", ["smc-abc", "rejection"])
def test_a_tolerance_out_of_reach_is_said_so_within_the_budget(toy, method):
    with pytest.warns(hbvdsl.HbvWarning, match="has not converged.*--simulations"):
        fit = hbvdsl.fit(toy(CUT, DATA), method, tolerance=1e-12, simulations=5000)
    assert not fit.converged and fit.summary["simulations"] <= 5000 + (method == "rejection")


def test_rejection_keeps_the_nearest_in_flat_memory(toy):
    model, peaks = toy(CUT, DATA), []
    for count in (2000, 5000, 25_000):
        tracemalloc.start()
        fit = hbvdsl.fit(model, "rejection", simulations=count, keep=50)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(fit.draws) == 50 and fit.summary["simulations"] == 25_001
    assert fit.summary["diagnostics"]["tolerance"] == pytest.approx(
        50 / 25_000 / (1.5 * stats.norm.pdf(2)), rel=0.4
    )
    assert peaks[2] < 1.2 * peaks[1]


def test_the_kmeans_rule_finds_a_tight_cluster_of_good_fits():
    rng = np.random.default_rng(0)
    distances = np.sort(np.concatenate([rng.uniform(1, 1.01, 40), rng.uniform(8, 12, 960)]))
    scores = np.concatenate([0.1 * rng.standard_normal((40, 3)), rng.standard_normal((960, 3))])
    assert kmeans_count(distances, scores) == 40
