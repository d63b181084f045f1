"""The emulator proposes and the model decides, so a good one saves runs and a bad one changes nothing."""

import numpy as np
import pytest
from scipy import stats

import hbvdsl
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.emulation import training

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
# Across the ridge the flat prior of `a` integrates to 1 / b, which leaves `b` a Gamma(3, 1.5) below 3.
RIDGE = """
param a ~ Uniform(0, 40)
param b ~ Gamma(4, 1.5)
output ab = a * b
output only_b = b
observe "data.csv" { ab ~ LogNormal(0.1) }
require only_b at 1 between 0 and 3
"""


@pytest.fixture(autouse=True)
def costly(monkeypatch):
    monkeypatch.setattr("hbvdsl.inference.cost._COSTLY", 0)
    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "")
    monkeypatch.setattr(training, "_RUNS_A_STEP", 150)


def is_right(fit):
    exact = stats.gamma(3, scale=1 / 1.5)
    gap = stats.kstest(fit.draws["b"], lambda b: exact.cdf(b) / exact.cdf(3)).statistic
    return fit.converged and gap < 0.06 and fit.draws["b"].max() < 3


def spoil(monkeypatch, change):
    honest = training.trained_apart

    def spoilt(*args):
        return [change(each) for each in honest(*args)]

    monkeypatch.setattr(training, "trained_apart", spoilt)
    monkeypatch.setattr("hbvdsl.inference.methods.smc_abc.screen.trained_apart", spoilt)


def test_a_slightly_wrong_emulator_is_corrected_even_after_an_interruption(toy, tmp_path, monkeypatch):
    spoil(monkeypatch, lambda emulator: emulator._replace(mean=emulator.mean + 0.05))
    model, put, copies = toy(RIDGE, "outcome,value\nab,2\n"), Checkpoint.put, []

    def put_and_copy(self, stage, state, **header):
        put(self, stage, state, **header)
        if "proposals0" in stage and not copies:
            self.write()
            copies.append(self.path.read_bytes())

    monkeypatch.setattr(Checkpoint, "put", put_and_copy)
    fit = hbvdsl.fit(model, out=tmp_path / "whole")
    assert fit.summary["method"] == "emulator" and is_right(fit) and fit.summary["simulations"] < 5000
    # The flat prior of `a` adds one variance to the mean. The emulator alone would be 0.05 lower.
    assert np.log(fit.draws.prod(axis=1) / 2).mean() == pytest.approx(0.01, abs=0.015)
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut/checkpoint.npz").write_bytes(copies[0])
    resumed = hbvdsl.fit(model, out=tmp_path / "cut", resume=True)
    assert resumed.draws.equals(fit.draws) and resumed.summary["simulations"] == fit.summary["simulations"]


def test_a_useless_emulator_is_noticed_and_the_answer_is_still_right(toy, monkeypatch):
    spoil(monkeypatch, lambda emulator: emulator._replace(mean=emulator.mean + 0.5))
    fit = hbvdsl.fit(toy(RIDGE, "outcome,value\nab,2\n"))
    assert "emulator" in fit.summary["steps"][1] and "failed" in fit.summary["steps"][1]
    assert fit.summary["method"] == "nuts" and is_right(fit)


@pytest.mark.parametrize(("error", "most_runs"), [(0, 5000), (0.15, 60_000)])
def test_screened_abc_keeps_its_target(toy, monkeypatch, error, most_runs):
    """Four parameters lie in a ball, and the other four keep their priors."""
    spoil(monkeypatch, lambda emulator: emulator._replace(mean=emulator.mean + error))
    body = "".join(f"param p{i} ~ Normal(0, 1)\noutput o{i} = p{i}\n" for i in range(8))
    data = "outcome,value,weight\n" + "".join(f"o{i},1,{1 if i < 4 else 1e-12}\n" for i in range(8))
    model = toy(body + 'observe "data.csv"\ndistance = weight * (observed - predicted) ^ 2', data)
    fit = hbvdsl.fit(model, tolerance=0.5, particles=600)
    ball = np.random.default_rng(0).standard_normal((100_000, 6))
    ball = 1 + 0.5**0.5 * (ball / np.linalg.norm(ball, axis=1, keepdims=True))[:, :4]
    weights, draws = np.exp(-(ball**2).sum(1) / 2), fit.draws.to_numpy()
    assert fit.converged and fit.summary["diagnostics"]["screened"] and fit.summary["simulations"] < most_runs
    assert (((draws[:, :4] - 1) ** 2).sum(1) <= 0.5).all()
    assert draws[:, :4].mean() == pytest.approx(np.average(ball.mean(1), weights=weights), abs=0.025)
    assert draws[:, :4].std() == pytest.approx(np.cov(ball[:, 0], aweights=weights) ** 0.5, rel=0.05)
    assert draws[:, 4:].std() == pytest.approx(1, abs=0.07)


def test_the_gradient_of_the_marginal_likelihood_matches_differences():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 3))
    outputs = np.sin(inputs @ rng.normal(size=(3, 1)))
    kernel = {
        "log_scales": rng.normal(-1, 0.3, 3),
        "log_nugget": np.array(-5.0),
        "mixing": rng.normal(size=(3, 3)),
    }

    def loss(kernel):
        covariance = training._covariance(inputs @ training._metric(kernel), np.exp(kernel["log_nugget"]))[0]
        return (
            np.linalg.slogdet(covariance)[1] / 40
            + np.log(outputs.T @ np.linalg.solve(covariance, outputs)).item()
        )

    for name, gradient in training._gradient(kernel, inputs, outputs).items():
        move = 1e-6 * rng.normal(size=kernel[name].shape)
        up, down = (loss(kernel | {name: kernel[name] + sign * move}) for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx((gradient * move).sum(), rel=1e-4)
