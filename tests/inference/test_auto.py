"""The default method and its verdicts, against posteriors that are known."""

import shutil

import numpy as np
import pytest
from scipy import integrate, stats

import hbvdsl
from hbvdsl.inference.diagnostics.importance import resampled, weigh
from hbvdsl.report.fit import fit_report

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
# The peak at 2 is lower than that at -1, but is wider and holds more of the mass.
PEAKS = """
param m ~ Normal(0, 1.5)
output x = if m < 0 then 2 * m ^ 6 else m
observe "data.csv" { x ~ Normal(0.1) }
"""
FUNNEL = """
param mu ~ Normal(10, 10)
param sd ~ HalfNormal(10)
output y = mu
observe "data.csv" { y ~ Normal(sd) }
"""
FIVE_ROWS = "value\n9\n11\n10\n12\n8\n"


@pytest.mark.parametrize("is_costly", [False, True])
def test_peaks_are_weighted_by_their_mass_and_give_the_evidence(toy, monkeypatch, is_costly):
    def density(m):
        return stats.norm.pdf(m, 0, 1.5) * stats.norm.pdf(2, 2 * m**6 if m < 0 else m, 0.1)

    left, right = (
        integrate.quad(density, centre - 0.9, centre + 0.9, points=[centre])[0] for centre in (-1, 2)
    )
    monkeypatch.setattr("hbvdsl.inference.cost._COSTLY", 0 if is_costly else 1)
    fit = hbvdsl.fit(toy(PEAKS, "value\n2\n"))
    assert fit.converged and fit.summary["method"] == "smc" and "2 peaks" in fit.summary["steps"][0]
    assert (fit.draws["m"] < 0).mean() == pytest.approx(left / (left + right), abs=0.03)
    assert fit.summary["diagnostics"]["log_evidence"] == pytest.approx(np.log(left + right), abs=0.15)


def test_nuts_alone_does_not_pass_over_a_second_peak(toy):
    fit = hbvdsl.fit(toy(PEAKS, "value\n2\n"), "nuts", warmup=20, draws=100)
    assert not fit.converged and "--method smc`" in " ".join(fit.summary["faults"])


def test_a_rough_fit_is_never_green(toy):
    model = toy(FUNNEL, FIVE_ROWS)
    rough, few = hbvdsl.fit(model, "laplace"), hbvdsl.fit(model, "rejection", simulations=2000, keep=30)
    assert not rough.converged and "Pareto k" in rough.summary["faults"][0]
    assert few.converged and few.summary["rough"]
    assert not any('class="notice good"' in fit_report(fit, model.program) for fit in (rough, few))


def test_the_shared_cases_with_few_parameters_hold(shared):
    """The answers are from grids."""
    for case, name, limits, shares in (
        ("noise_from_five_rows", "sd", [1.259, 2.019, 3.886], [0.105, 0.496, 0.899]),
        ("season_at_new_year", "peak", [0.5], [0.383]),
    ):
        fit = hbvdsl.fit(hbvdsl.load(shared / "cases/posteriors" / f"{case}.hbv"), draws=1000)
        assert fit.converged and len(fit.draws) == 1000
        np.testing.assert_allclose((fit.draws[[name]].to_numpy() < limits).mean(0), shares, atol=0.06)


def test_a_random_walk_that_the_data_fix_closely_is_sampled_rightly_and_cheaply(toy):
    """Given the size of its steps the model is linear and normal, so that size's posterior is known."""
    count, noise = 10, 0.01
    data = np.random.default_rng(0).normal(0, 0.5, count).cumsum()
    body = "param step ~ HalfNormal(1)\n" + "".join(
        f"param b{i} ~ Normal({f'b{i - 1}' if i else 0}, step)\noutput o{i} = b{i}\n" for i in range(count)
    )
    rows = "outcome,value\n" + "".join(f"o{i},{value}\n" for i, value in enumerate(data))
    fit = hbvdsl.fit(toy(body + f'observe "data.csv" {{ otherwise ~ Normal({noise}) }}', rows))
    grid, walk = np.linspace(0.02, 3, 600), np.minimum.outer(*2 * [np.arange(1, count + 1)])
    density = [
        stats.norm.pdf(s) * stats.multivariate_normal.pdf(data, None, s**2 * walk + noise**2 * np.eye(count))
        for s in grid
    ]
    shares = np.cumsum(density) / np.sum(density)
    assert fit.converged and fit.groups["sample_stats"]["n_steps"].mean() < 12
    assert stats.kstest(fit.draws["step"], lambda x: np.interp(x, grid, shares)).statistic < 0.05


def test_a_budget_ends_the_fit_and_says_so(toy):
    fit = hbvdsl.fit(toy(PEAKS, "value\n2\n"), budget=10)
    assert not fit.converged and "Raise `--budget`" in fit.summary["faults"][-1]


def test_a_distance_alone_goes_to_abc(toy, tmp_path, monkeypatch):
    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "")
    model = toy('param m ~ Uniform(0, 5)\noutput x = m\nobserve "data.csv"', "outcome,value\nx,2\n")
    fit = hbvdsl.fit(model, "auto", tolerance=0.1, particles=200, out=tmp_path / "fit")
    assert fit.summary["method"] == "smc-abc" and "no likelihood" in fit.summary["steps"][0]
    assert hbvdsl.fit(model, "auto", out=tmp_path / "fit", resume=True).draws.equals(fit.draws)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_is_that_of_the_weights_tail(k):
    weights = weigh(np.log(stats.genpareto.rvs(k, size=50_000, random_state=0)))
    assert weights.pareto_k == pytest.approx(k, abs=0.12) and weights.shares.sum() == pytest.approx(1)


def test_weights_that_cannot_be_smoothed_are_not_called_reliable():
    spread = np.random.default_rng(0).normal(size=500)
    for logs in (1000 * spread, np.where(spread > 2.5, spread, -np.inf), np.full(9, -np.inf)):
        weights = weigh(logs)
        assert (weights.pareto_k > 0.7 or weights.efficiency < 0.05) and np.isfinite(weights.shares).all()
    assert weigh(1e-9 * spread**3).pareto_k == 0


def test_resampling_keeps_each_share_to_within_one_copy():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(50)) * (np.arange(50) % 3 > 0)
    copies = np.bincount(resampled(shares, 200, rng), minlength=50)
    assert (np.abs(copies - 200 * shares / shares.sum()) < 1).all()


def test_many_parameters_are_searched_by_gradients(toy, monkeypatch):
    count = 60
    data = np.random.default_rng(0).normal(size=count)
    body = "".join(f"param b{i} ~ Normal(0, 1)\noutput o{i} = exp(b{i})\n" for i in range(count))
    rows = "outcome,value\n" + "".join(f"o{i},{np.exp(value)}\n" for i, value in enumerate(data))
    model = toy(body + 'observe "data.csv" { otherwise ~ LogNormal(0.5) }', rows)
    by_runs = hbvdsl.fit(model, "laplace", draws=500)
    monkeypatch.setattr("hbvdsl.inference.cost._COMPILING_SECONDS", 0)
    monkeypatch.setattr("hbvdsl.inference.cost._COMPILING_RUNS", 0)
    fit = hbvdsl.fit(model, "laplace", draws=500)
    assert fit.converged and fit.summary["simulations"] < by_runs.summary["simulations"] / 3
    np.testing.assert_allclose(fit.draws.mean(), 0.8 * data, atol=0.08)
    np.testing.assert_allclose(fit.draws, by_runs.draws, atol=0.02)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_loo_matches_the_closed_form_and_arviz(toy, tmp_path, run, monkeypatch):
    import arviz

    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "")
    data, exact = np.random.default_rng(0).normal(1, 1, 30), {}
    for sd in (1, 3):
        body = f'param m ~ Normal(0, 2)\noutput x = m\nobserve "data.csv" {{ x ~ Normal({sd}) }}'
        model = toy(body, "value\n" + "\n".join(map(str, data[::-1] if sd > 1 else data)))
        hbvdsl.fit(model, "importance", draws=4000, out=tmp_path / f"sd{sd}")
        variance = 1 / (1 / 4 + 29 / sd**2)
        exact[sd] = stats.norm.logpdf(data, variance * (data.sum() - data) / sd**2, (variance + sd**2) ** 0.5)
    fits = {sd: hbvdsl.load_fit(tmp_path / f"sd{sd}") for sd in (3, 1)}
    table = hbvdsl.loo(fits)
    np.testing.assert_allclose(table["elpd_loo"], [exact[1].sum(), exact[3].sum()], atol=0.1)
    assert table["difference_se"][3] == pytest.approx(30**0.5 * (exact[1] - exact[3]).std(), rel=0.02)
    stored = arviz.from_netcdf(tmp_path / "sd1/posterior.nc")
    theirs = arviz.loo(stored)
    assert table["elpd_loo"][1] == pytest.approx(getattr(theirs, "elpd_loo", None) or theirs.elpd, abs=0.01)
    np.testing.assert_allclose(stored.posterior_predictive["predicted"][..., 0], stored.posterior["m"])
    status, out, err = run("loo", tmp_path / "sd3", tmp_path / "sd1")
    assert status == 0 and "sd1" in out.splitlines()[1] and "sd1` predicts best." in err

    hbvdsl.fit(toy(body, "value\n1\n2\n"), "importance", out=tmp_path / "other")
    assert "not fitted to the same data" in run("loo", tmp_path / "sd1", tmp_path / "other")[2]
    shutil.copytree(__file__.replace("test_auto.py", "version_1/finished"), tmp_path / "old")
    assert "no log likelihoods" in run("loo", tmp_path / "old")[2]
