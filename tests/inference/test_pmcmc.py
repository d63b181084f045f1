"""Particle MCMC against the posterior on a grid, whose likelihood is the exact forward algorithm's."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import hbvdsl
from hbvdsl.diagnostics import HbvError
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.forecasting import LEVELS, forecast
from tests.inference import forward

SPEC = """
time 0 to 10 days
engine stochastic
compartments S, I, R
param beta ~ LogNormal(median = 0.5, sdlog = 0.7)
param reporting ~ Uniform(0.2, 1)
init S = 12
init I = 2
flow infection: S -> I at beta * I / everyone
flow recovery: I -> R at 0.25
output cases = reporting * count(infection) + 0.1
observe "cases.csv" { cases ~ Poisson() }
"""
CASES = (1, 4, 2, 3)
BETAS = 0.5 * np.exp(0.7 * stats.norm.ppf((np.arange(80) + 0.5) / 80))
SHARES = 0.2 + 0.8 * (np.arange(16) + 0.5) / 16
QUICK = {"particles": 40, "draws": 40, "warmup": 5, "budget": 1}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pmcmc")
    rows = "".join(f"{2 * i},{2 * i + 2},{cases}\n" for i, cases in enumerate(CASES))
    (folder / "cases.csv").write_text("time,time_end,cases\n" + rows)
    (folder / "model.hbv").write_text(SPEC)
    return hbvdsl.load(folder / "model.hbv")


@pytest.fixture(scope="module")
def fit(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    hbvdsl.fit(model, out=folder)
    assert "The filtered states" in (folder / "report.html").read_text()
    return hbvdsl.load_fit(folder)


@pytest.fixture(scope="module")
def exact():
    """By cell of the grid: the likelihood, that without each row, the filtered I, and the next period's infections."""
    reports = [[forward.counted(cases, share) for cases in CASES] for share in SHARES]
    cells = []
    for beta in BETAS:
        period = np.linalg.matrix_power(forward.day(beta, 0.25), 2)
        ahead = np.array([(period * (n == forward.INFECTED)).sum(1) for n in range(13)])
        for own in reports:
            steps = [period * each for each in own]
            log, beliefs = forward.filtered(steps)
            without = [forward.filtered([*steps[:i], period, *steps[i + 1 :]])[0] for i in range(len(CASES))]
            cells.append((np.exp(log), np.exp(without), beliefs, ahead @ beliefs[-1]))
    return [np.array(each) for each in zip(*cells, strict=True)]


def test_auto_gives_the_exact_posterior(fit, exact):
    assert fit.summary["method"] == "pmcmc" and fit.converged
    posterior = (exact[0] / exact[0].sum()).reshape(len(BETAS), -1)
    for draws, grid, shares in (
        (np.log(fit.draws["beta"]), np.log(BETAS), posterior.sum(1)),
        (fit.draws["reporting"], SHARES, posterior.sum(0)),
    ):
        mean = shares @ grid
        sd = np.sqrt(shares @ (grid - mean) ** 2)
        assert draws.mean() == approx(mean, abs=0.12 * sd) and draws.std() == approx(sd, rel=0.1)
    median = np.quantile(np.log(exact[0]), 0.5, weights=exact[0], method="inverted_cdf")
    assert fit.summary["log_likelihood"] == approx(median, abs=0.15)


def test_the_filtered_states_are_the_exact_ones(fit, exact):
    beliefs = np.einsum("c,cts->ts", exact[0], exact[2])
    levels = fit.groups["filtered"]["quantile"].values
    right = [np.quantile(forward.I, levels, weights=each, method="inverted_cdf") for each in beliefs]
    found = fit.groups["filtered"]["people"].sel(compartment="I", time=[2, 4, 6, 8]).values.T
    assert found == approx(np.array(right), abs=1) and np.abs(found - right).mean() < 0.4


@pytest.mark.filterwarnings("ignore:.*W0804")
def test_loo_is_the_exact_one(fit, exact):
    right = np.log(exact[0].sum() / exact[1].sum(0)).sum()
    assert hbvdsl.loo({"only": fit})["elpd_loo"].item() == approx(right, abs=0.6)


def test_a_forecast_goes_on_from_the_filtered_states(model, fit, exact):
    means = np.tile(SHARES, len(BETAS))[:, None] * np.arange(13) + 0.1
    chances = exact[0][:, None] * exact[3] / exact[0].sum()
    below = np.array([(chances * stats.poisson.cdf(count, means)).sum() for count in range(20)])
    (series,) = forecast(model, fit).series
    found, levels = series.quantiles[:, -1].astype(int), np.array(LEVELS)
    assert (below[found] > levels - 0.025).all() and (np.r_[0, below][found] < levels + 0.025).all()


@pytest.mark.filterwarnings("ignore:.*W0801")
def test_a_fit_that_is_cut_off_resumes_to_the_same_draws(model, tmp_path, monkeypatch):
    whole, put = hbvdsl.fit(model, "pmcmc", **QUICK), Checkpoint.put
    assert not whole.converged and whole.summary["diagnostics"]["particles"] == 40

    def dying(self, stage, state, **header):
        put(self, stage, state, **header)
        if stage == "warm-up":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "put", dying)
        hbvdsl.fit(model, "pmcmc", out=tmp_path, **QUICK)
    resumed = hbvdsl.fit(model, out=tmp_path, resume=True)
    assert (
        resumed.draws.equals(whole.draws) and resumed.summary["simulations"] == whole.summary["simulations"]
    )


def test_refusals(model, fit, write):
    write("time,time_end,cases\n0,2,1\n", "cases.csv")
    with pytest.raises(HbvError, match="E0805.*pmcmc"):
        hbvdsl.fit(hbvdsl.load(write(SPEC), engine="markov"), "pmcmc")
    with pytest.raises(HbvError, match="(?s)E0805.*pmcmc"):
        hbvdsl.fit(model, "nuts")
    with pytest.raises(HbvError, match="E1310"):
        hbvdsl.influence(model, fit, objective="likelihood")
    barren = SPEC.replace("init I = 2", "").replace(" + 0.1", "")
    with pytest.raises(HbvError, match="(?s)E0820.*draws from the priors.*cases.csv:2"):
        hbvdsl.fit(hbvdsl.load(write(barren)), "pmcmc", particles=10)
