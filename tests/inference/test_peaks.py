"""`map` and `laplace`, against closed forms and SciPy's optimiser."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import hbvdsl

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
X, Y = np.arange(6.0), np.array([1.1, 2.9, 5.3, 6.8, 9.4, 10.7])
LINE_DATA = "outcome,time,value\n" + "".join(f"y,{x / 5},{y}\n" for x, y in zip(X, Y, strict=True))
LINE = "output y = a + 5 * b * time\n"
DESIGN = np.c_[np.ones(6), X]


def best(model, **options):
    fit = hbvdsl.fit(model, "map", **options)
    assert fit.converged
    return fit.draws.iloc[0]


@pytest.mark.parametrize(
    ("prior", "mode"),
    [
        ("Uniform(0, 1)", 0.15),
        ("Beta(4, 2)", 6 / 24),
        ("Uniform(0.3, 1)", 0.3),
        ("LogUniform(0.001, 1)", 2 / 19),
    ],
)
def test_map_is_the_mode_in_the_users_own_units(toy, prior, mode):
    model = toy(
        f'param p ~ {prior}\noutput x = p\nobserve "data.csv" {{ x ~ Binomial(n) }}', "value,n\n0.15,20\n"
    )
    assert best(model)["p"] == pytest.approx(mode, rel=1e-3)


@pytest.mark.parametrize("prior", ["Uniform(-100, 100)", "Normal(0, 10000)"])
def test_flat_priors_give_least_squares_and_its_spread(toy, prior):
    priors = f"param a ~ {prior}\nparam b ~ {prior}\nparam s ~ Uniform(0, 20)\n"
    found = best(toy(priors + LINE + 'observe "data.csv" { y ~ Normal(s) }', LINE_DATA))
    coefficients, (squares,), *_ = np.linalg.lstsq(DESIGN, Y)
    np.testing.assert_allclose(found, [*coefficients, (squares / 6) ** 0.5], rtol=2e-3)


def test_laplace_is_exact_for_a_normal_posterior_and_returns_an_uninformed_prior(toy):
    body = """
    param a ~ Normal(0, 2)
    param b ~ Normal(a, 1)
    param idle ~ Beta(7.07, 0.37)
    param unrelated ~ Uniform(0, 1)
    output other = unrelated
    output y = a + 5 * b * time + 1e-9 * idle
    observe "data.csv" { y ~ Normal(0.5) }
    """
    fit = hbvdsl.fit(toy(body, LINE_DATA), "laplace", draws=8000)
    covariance = np.linalg.inv(np.linalg.inv([[4, 4], [4, 5]]) + DESIGN.T @ DESIGN / 0.25)
    assert list(fit.draws) == ["a", "b", "idle"]
    np.testing.assert_allclose(fit.draws[["a", "b"]].mean(), covariance @ DESIGN.T @ Y / 0.25, atol=0.015)
    np.testing.assert_allclose(fit.draws[["a", "b"]].cov(), covariance, rtol=0.06)
    assert stats.kstest(fit.draws["idle"], stats.beta(7.07, 0.37).cdf).pvalue > 0.01
    assert fit.summary["uninformed"] == ["idle"]
    assert fit.summary["diagnostics"]["importance_efficiency"] > 0.99


def test_a_distance_is_minimised_and_gives_the_standard_errors_of_least_squares(toy):
    body = "param a ~ Normal(0, 100)\nparam b ~ Normal(0, 100)\n" + LINE + 'observe "data.csv"\n'
    model = toy(body + "distance = (observed - predicted) ^ 2", LINE_DATA)
    coefficients, (squares,), *_ = np.linalg.lstsq(DESIGN, Y)
    np.testing.assert_allclose(best(model, objective="distance"), coefficients, rtol=1e-4)
    draws = hbvdsl.fit(model, objective="distance", draws=4000).draws
    np.testing.assert_allclose(draws.cov(), squares / 6 * np.linalg.inv(DESIGN.T @ DESIGN), rtol=0.08)


def test_an_absolute_distance_gives_the_median(toy):
    body = 'param m ~ Uniform(0, 100)\noutput x = m\nobserve "data.csv"\ndistance = abs(observed - predicted)'
    model = toy(body, "outcome,value\nx,1\nx,2\nx,4\nx,30\nx,90\n")
    assert best(model, objective="distance")["m"] == pytest.approx(4, abs=0.02)


def test_a_requirement_holds_the_peak_and_every_draw(toy):
    body = """
    param a ~ Uniform(-10, 10)
    param b ~ Uniform(-10, 10)
    output x = a
    output y = b
    output both = a + b
    observe "data.csv" { x, y ~ Normal(1) }
    require both at 1 between 0 and 2
    """
    model = toy(body, "outcome,value\nx,3\ny,1\n")
    np.testing.assert_allclose(best(model), [2, 0], atol=0.01)
    assert hbvdsl.fit(model, "laplace", draws=200).draws.sum(axis=1).between(0, 2).sum() == 200


def test_two_peaks_are_reported_and_one_is_not(toy, outbreak):
    body = 'param m ~ Normal(0.1, 3)\noutput x = m ^ 2\nobserve "data.csv" { x ~ Normal(0.2) }'
    assert "more than one peak" in hbvdsl.fit(toy(body, "value\n4\n"), "laplace").summary["faults"][0]
    summary = hbvdsl.fit(outbreak, "laplace", draws=200).summary
    assert summary["diagnostics"]["peaks"] == 1 and summary["cautions"] == []


def test_data_that_the_model_cannot_meet_are_reported(toy):
    body = 'param k ~ DiscreteUniform(0, 9)\noutput x = k\nobserve "data.csv" { x ~ Normal(0.1) }'
    data = "id,value\n" + "".join(f"r{i},{value}\n" for i, value in enumerate([3, 3, 4, 4, 3, 4, 3, 9]))
    summary = hbvdsl.fit(toy(body, data), "laplace").summary
    assert "cover only" in summary["cautions"][0] and "relaxed" in summary["cautions"][1]
    assert summary["worst_rows"][0]["id"] == "r7"


def test_an_ode_fit_matches_scipys_solver_and_optimiser(outbreak):
    observed = np.array([row.value for row in outbreak.program.observations])

    def height(x):
        beta, duration, reporting, spread = x
        susceptible = integrate.odeint(
            lambda y, _: [-beta * y[0] * y[1] / 1e4, (beta * y[0] / 1e4 - 1 / duration) * y[1]],
            [9990, 10],
            np.arange(0, 113, 7),
            rtol=1e-11,
        )[:, 0]
        size, mean = spread**-2, -reporting * np.diff(susceptible)
        priors = stats.lognorm.logpdf(beta, 0.5, scale=0.4) + stats.gamma.logpdf(duration, 25, scale=0.2)
        priors += stats.beta.logpdf(reporting, 3, 6) + stats.halfnorm.logpdf(spread, scale=0.3)
        return -stats.nbinom.logpmf(observed, size, size / (size + mean)).sum() - priors

    peak = optimize.minimize(height, [0.36, 5, 0.35, 0.1], method="Nelder-Mead", tol=1e-6).x
    np.testing.assert_allclose(best(outbreak), peak, rtol=5e-3)


def test_only_parameters_that_the_data_can_inform_are_fitted(toy):
    body = """
    compartments B, C
    param parent ~ Uniform(1, 2)
    param rate ~ Uniform(0, parent)
    param child ~ Uniform(0, rate)
    param later ~ Uniform(0, 1)
    param after ~ Uniform(0, 1)
    flow out: A -> outside at rate
    event late at 0.9 { move A -> B fraction later }
    flow onward: B -> C at after
    observe "data.csv" { A ~ Normal(0.01) }
    """
    model = toy(body, "time,value\n0.5,0.8\n")
    found = best(model)
    assert list(found.index) == ["parent", "rate"]
    assert found["rate"] == pytest.approx(-2 * np.log(0.8), rel=1e-3)
    assert list(best(model.with_values({"parent": 1.5})).items())[1] == ("parent", 1.5)


def test_starts_that_meet_at_a_peak_have_all_reached_it(write):
    """A later start stops once it is beside a known peak, and may then be a hair higher than that."""
    times = np.arange(1, 11)
    left = 100 * np.exp(-0.3 * times + 0.05 * np.random.default_rng(0).normal(size=10))
    write("time,value\n" + "".join(f"{t},{y:.4f}\n" for t, y in zip(times, left, strict=True)), "data.csv")
    spec = """
time 0 to 10 days
compartments A
param k ~ Uniform(0.01, 1)
init A = 100
flow decay: A -> outside at k
output y = people(A)
observe "data.csv" { y ~ LogNormal(0.1) }
"""
    model = hbvdsl.load(write(spec))
    for seed in range(10):
        fit = hbvdsl.fit(model, "laplace", seed=seed, draws=400)
        assert not any("stopped before" in fault for fault in fit.summary["faults"])
        assert fit.draws["k"].mean() == pytest.approx(-np.log(left / 100) @ times / (times @ times), abs=1e-3)
