import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hbvdsl
from hbvdsl.inference.diagnostics import predictive_checks
from hbvdsl.inference.posterior.likelihoods import FAMILIES

# The arguments, SciPy's distribution when the model gives 0.3, and the factor from a row's value to
# its count.
CASES = {
    "Binomial": ((40,), stats.binom(40, 0.3), 40),
    "BetaBinomial": ((40, 0.1), stats.betabinom(40, 2.7, 6.3), 40),
    "Poisson": ((20,), stats.poisson(6), 20),
    "NegativeBinomial": ((0.5, 20), stats.nbinom(4, 0.4), 20),
    "Normal": ((0.2,), stats.norm(0.3, 0.2), None),
    "LogNormal": ((0.4,), stats.lognorm(0.4, scale=0.3), None),
    "StudentT": ((0.2, 5), stats.t(5, 0.3, 0.2), None),
}


@pytest.mark.parametrize("name", CASES)
def test_densities_and_samples_match_scipy(name):
    args, reference, size = CASES[name]
    family, y = FAMILIES[name], np.array([0 if size else 0.05, 0.25, 0.5, 1])
    expected = reference.logpmf(y * size) if size else reference.logpdf(y)
    for xp in (np, jnp):
        np.testing.assert_allclose(family.log_density(xp, y, 0.3, *map(float, args)), expected, rtol=1e-9)
    inputs = (np.full(20_000, float(x)) for x in (0.3, *args))
    samples = family.sample(np.random.default_rng(0), *inputs)
    for point in (0.21, 0.31, 0.46):
        assert np.mean(samples <= point) == pytest.approx(reference.cdf(point * (size or 1)), abs=0.012)


def test_a_rounded_normal_shares_a_normal_among_the_counts():
    family, y = FAMILIES["RoundedNormal"], np.arange(40.0)
    chances = -np.diff(stats.norm.sf(y + 0.5, 2.3, 2), prepend=1)
    for xp in (np, jnp):
        np.testing.assert_allclose(family.log_density(xp, y, 2.3, 2.0), np.log(chances), rtol=1e-8)
    samples = family.sample(np.random.default_rng(0), np.full(20_000, 2.3), 2.0).astype(int)
    np.testing.assert_allclose(np.bincount(samples, minlength=40) / 20_000, chances, atol=0.01)
    assert family.log_density(np, 0.0, 0.0, 0.0) == 0
    assert family.log_density(np, 1000.0, 0.0, 1.0) == pytest.approx(stats.norm.logsf(999.5))


def test_no_spread_gives_the_plain_likelihood():
    def at(name, *args):
        return FAMILIES[name].log_density(np, 0.25, 0.3, *args)

    assert at("BetaBinomial", 40, 0) == pytest.approx(at("Binomial", 40), abs=1e-5)
    assert at("NegativeBinomial", 0, 20) == pytest.approx(at("Poisson", 20), abs=1e-5)


@pytest.mark.parametrize("name", ["Binomial", "BetaBinomial", "Poisson", "NegativeBinomial"])
def test_a_mean_of_zero_gives_only_zero(name):
    logs = FAMILIES[name].log_density(
        np, np.array([0, 0, 0.5, 0]), np.array([0, -1e-12, 0, -1]), *CASES[name][0]
    )
    np.testing.assert_allclose(logs, [0, 0, -np.inf, -np.inf], atol=1e-9)


@pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
def test_published_intervals_and_weights_give_the_weighted_mean(toy):
    body = 'param m ~ Uniform(-50, 50)\noutput x = m\nobserve "data.csv" { x ~ Normal(interval) }'
    model = toy(body, "value,ci_low,ci_high,weight\n1,-0.96,2.96,1\n7,3.08,10.92,0.5\n40,39,41,0\n")
    draws = hbvdsl.fit(model, draws=4000).draws["m"]
    precision = 1 + 0.5 / 4
    assert draws.mean() == pytest.approx((1 + 7 * 0.5 / 4) / precision, abs=0.05)
    assert draws.std() == pytest.approx(precision**-0.5, rel=0.04)


def test_the_icc_matches_shrout_and_fleiss():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    np.testing.assert_allclose(
        predictive_checks.intraclass_correlation(np.array(ratings, float)), [0.29, 0.019, 0.76], atol=0.002
    )


def test_measures_of_fit_leave_zeros_out_of_percentages():
    measures = predictive_checks.measures_of_fit(np.array([10.0, 20, 0]), np.array([13.0, 12, 1]))
    assert measures["mean_absolute_error"] == 4
    assert measures["mean_absolute_percentage_error"] == pytest.approx(35)
    assert measures["rms_percentage_error"] == pytest.approx(1250**0.5)


def test_the_log_gamma_for_jax_matches_scipy_with_its_slope():
    import jax
    import scipy.special

    from hbvdsl.inference.posterior.special_functions import log_gamma

    x = np.concatenate([np.geomspace(1e-100, 1e60, 300), np.linspace(0.1, 15, 150)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(x)
    np.testing.assert_allclose(values, scipy.special.gammaln(x), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(slopes, scipy.special.digamma(x), rtol=1e-11, atol=1e-11)
