import jax
import numpy as np
import pytest
from scipy import stats

import hbvdsl
from benchmarks import calibration_checks

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
# A dependent prior, a truncated one, a hard bound, and a region where the solver fails.
AWKWARD = """
param top ~ Normal(1, 1) above 0.5
param p ~ Uniform(0, top)
flow spoil: A -> outside at sqrt(1.2 - p)
output x = p
output y = top
observe "data.csv" { x ~ Normal(0.3); A ~ Normal(1000) }
require y at 1 between 0 and 2.5
"""
DATA = "outcome,time,value\nx,1,0.9\nA,1,0.5\n"


def test_awkward_priors_and_failed_solves_give_the_posterior_of_importance_sampling(toy, monkeypatch):
    rng = np.random.default_rng(0)
    top = stats.truncnorm.rvs(-0.5, np.inf, 1, size=400_000, random_state=rng)
    p = rng.uniform(0, top)
    weights = stats.norm.pdf(p, 0.9, 0.3) * (p < 1.2) * (top < 2.5)
    means = np.average([top, p], 1, weights)
    sds = np.diag(np.cov([top, p], aweights=weights)) ** 0.5
    model = toy(AWKWARD, DATA)
    quick = hbvdsl.fit(model)
    assert quick.converged and quick.summary["method"] == "importance"
    assert (np.abs(quick.draws[["top", "p"]].mean() - means) < 0.1 * sds).all()
    monkeypatch.setattr("hbvdsl.inference.methods.adaptive_importance._MOST_PARAMETERS", 0)
    fit = hbvdsl.fit(model)
    # Steps that the solver fails on are divergences, and the `require` does not excuse them.
    assert "diverged" in " ".join(fit.summary["steps"]) and fit.summary["method"] == "smc"
    assert fit.converged and fit.draws["p"].max() < 1.2 and fit.draws["top"].max() < 2.5
    assert (np.abs(fit.draws.mean() - means) < 0.15 * sds).all()
    np.testing.assert_allclose(fit.draws.std(), sds, rtol=0.1)


def test_a_step_across_a_requirement_is_no_divergence(toy):
    body = 'param m ~ Normal(0, 1)\noutput x = m\nobserve "data.csv" { x ~ Normal(1) }\n'
    fit = hbvdsl.fit(
        toy(body + "require x at 1 between 0 and 9", "value\n0\n"), "nuts", draws=1500, warmup=60
    )
    assert fit.converged and fit.summary["diagnostics"]["divergences"] == 0
    assert stats.kstest(fit.draws["m"], stats.halfnorm(0, 0.5**0.5).cdf).statistic < 0.05
    assert fit.summary["simulations"] > fit.groups["sample_stats"]["n_steps"].sum()


def test_the_numpyro_model_has_the_right_density(toy):
    from numpyro.infer.util import log_density

    model = toy(AWKWARD, DATA).numpyro_model()
    density = jax.jit(lambda score, p: log_density(model, (), {}, {"top.score": score, "p": p})[0])
    top = stats.truncnorm.ppf(stats.norm.cdf(0.2), -0.5, np.inf, 1)
    expected = stats.norm.logpdf([0.2, 0.6, 0], [0, 0.9, 0], [1, 0.3, 1000]).sum() - np.log(top)
    assert density(0.2, 0.6) == pytest.approx(expected)
    assert density(0.2, 1.3) == density(3.0, 0.6) == -np.inf


def test_lynx_and_hare_match_the_published_posterior(shared):
    found = calibration_checks.lynx_and_hare([9]).iloc[0]
    assert found["converged"] and found["gap in sds"] < 0.15 and found["gap in sd"] < 0.15


def test_simulation_based_calibration_gives_uniform_ranks(outbreak):
    options = {"method": "nuts", "starts": 2, "chains": 1, "warmup": 30, "draws": 36}
    ranks = calibration_checks.ranks(outbreak, 25, kept=9, **options).to_numpy()
    assert stats.chisquare(np.bincount(ranks.ravel() // 2, minlength=5)).pvalue > 0.005
    assert (np.abs(ranks.mean(0) - 4.5) < 3 * (99 / 12 / 25) ** 0.5).all()


def test_chains_side_by_side_take_the_steps_that_they_take_alone(outbreak, monkeypatch):
    options = {"starts": 1, "chains": 3, "warmup": 10, "draws": 10}
    alone = hbvdsl.fit(outbreak, "nuts", **options)
    monkeypatch.setattr("hbvdsl.inference.methods.nuts.kernel.Kernel.is_on_a_gpu", lambda self, chains: True)
    monkeypatch.setattr("hbvdsl.inference.methods.nuts.kernel.run_tasks", None)
    monkeypatch.setattr("hbvdsl.engines.ode.solver.on_a_cpu", lambda: False)
    together = hbvdsl.fit(hbvdsl.load(next(iter(outbreak.program.spec_files))), "nuts", **options)
    np.testing.assert_allclose(together.draws, alone.draws, rtol=1e-4)
    assert together.summary["simulations"] == alone.summary["simulations"]
    assert len(together.draws.drop_duplicates()) > 20
