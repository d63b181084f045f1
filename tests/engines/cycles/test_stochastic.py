import jax
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import hbvdsl
from hbvdsl.engines.cycles.streams import branch, code_of
from hbvdsl.engines.stochastic.sampling import binomial, poisson

COUNT = 50_000


def fits(sample, law):
    """The p-value of a chi-squared test on about twenty bins."""
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 20)))
    edges = edges[law.sf(edges) > 0]
    observed = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    return stats.chisquare(observed, np.diff([0, *law.cdf(edges), 1]) * len(sample)).pvalue


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (12, 0.97), (20, 0.5), (99, 0.1), (500, 0.8), (1e9, 3e-9), (1e9, 0.4)]
)
def test_binomial_draws_follow_their_law(n, p):
    seeds = branch(code_of(f"{n} {p}"), np.arange(COUNT))
    assert (
        fits(jax.jit(binomial)(seeds, np.full(COUNT, float(n)), np.full(COUNT, p)), stats.binom(n, p)) > 1e-3
    )


@pytest.mark.parametrize("mean", [0.05, 9.9, 10.0, 300.0, 1e8])
def test_poisson_draws_follow_their_law(mean):
    seeds = branch(code_of(str(mean)), np.arange(COUNT))
    assert fits(jax.jit(poisson)(seeds, np.full(COUNT, mean)), stats.poisson(mean)) > 1e-3


def test_an_outbreak_has_whole_people_and_the_reed_frost_final_size(load):
    model = load("""
        time 0 to 4 days
        engine stochastic
        compartments S, I, R
        init S = 2
        init I = 1
        flow infection: S -> I probability 1 - 0.7 ^ I
        flow recovery: I[time_in_state >= 0] -> R probability 1
    """)
    results = model.simulate([1, 4], replicates=4000, seed=1)
    assert ((results["S"] + results["I"] + results["R"]) == 3).all()
    sizes = results["R"].sel(time=4).values.ravel()
    law = np.array([0.7**2, 2 * 0.3 * 0.7**2, 0.3**2 + 2 * 0.3**2 * 0.7])
    assert stats.chisquare([(sizes == k).sum() for k in (1, 2, 3)], 4000 * law).pvalue > 1e-3
    assert model.simulate([1, 4], replicates=4000, seed=1).equals(results)
    assert not model.simulate([1, 4], replicates=4000, seed=2).equals(results)


def test_open_populations_start_at_equilibrium_and_stay_whole(load):
    model = load("""
        time 0 to 10 years
        engine stochastic, cycle 0.1
        compartments A, B, C
        init A = 40.5
        start at equilibrium
        flow there: A -> B at 1
        flow back: B -> A at 2
        event gift at 0 { move outside -> C total 7 }
        event levy at 0 { move C -> outside total 2 }
        flow births: outside -> C total 3 * (time > 0.05)
        flow migration: C -> outside at -0.1 * (time > 0.05)
    """)
    results = model.simulate([0, 10], replicates=1000)
    assert all((results[name] % 1 == 0).all() for name in "ABC")
    assert results["A"].sel(time=0).values.mean() == approx(27, abs=0.05)
    assert (results["C"].sel(time=0) == 5).all()
    assert results["C"].sel(time=10).values.mean() == approx(35 * 1.01**99 - 30, rel=0.02)


def test_scenarios_share_random_numbers_even_when_their_flows_differ(load):
    model = load("""
        time 0 to 20 days
        engine stochastic
        compartments A, B, X, Y
        init A = 200
        init X = 50
        flow onset: A -> B at 0.02
        scenario more { flow another: X -> Y at 0.1 }
        scenario faster { flow onset: A -> B at 0.021 }
    """)
    base, more, faster = (
        model.with_scenario(name).simulate([20], replicates=200)["B"] for name in (None, "more", "faster")
    )
    assert base.equals(more)
    assert (faster - base).std() < 0.4 * base.std()


def test_abc_recovers_a_rate(load, write):
    write("outcome,time,value\nB,10,393\n", "data.csv")
    model = load("""
        time 0 to 10 days
        engine stochastic
        compartments A, B
        param rate ~ Uniform(0, 0.2)
        init A = 1000
        flow onset: A -> B at rate
        observe "data.csv"
    """)
    fit = hbvdsl.fit(model, "rejection", simulations=8000, keep=100, seed=1)
    rates = np.asarray(model.draws(fit).thetas)[:, 0]
    # The exact posterior: the chance of onset by day 10 is nearly Beta(394, 607).
    exact = -np.log(1 - stats.beta(394, 607).rvs(10_000, random_state=0)) / 10
    assert rates.mean() == approx(exact.mean(), abs=0.001)
    assert rates.std() == approx(exact.std(), rel=0.3)
