"""The route that `auto` takes for cheap models with few parameters, against posteriors that are known."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import hbvdsl

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")


def gap(draws, grid, density):
    return stats.kstest(draws, lambda x: np.interp(x, grid, np.cumsum(density) / density.sum())).statistic


def test_a_spike_on_a_wide_plateau_keeps_its_tails(toy):
    model = toy(
        'param m ~ Normal(0, 30)\noutput x = m\nobserve "data.csv" { x ~ StudentT(0.05, 0.5) }', "value\n1\n"
    )
    fit, grid = hbvdsl.fit(model), np.linspace(-150, 150, 600_000)
    assert fit.converged and fit.summary["method"] == "importance"
    assert gap(fit.draws["m"], grid, stats.norm.pdf(grid, 0, 30) * stats.t.pdf(grid, 0.5, 1, 0.05)) < 0.04


@pytest.mark.parametrize("is_costly", [False, True])
def test_a_require_cuts_the_posterior_off(toy, monkeypatch, is_costly):
    monkeypatch.setattr("hbvdsl.inference.cost._COSTLY", 0 if is_costly else 1)
    body = 'param m ~ Normal(0, 1)\noutput x = m\nobserve "data.csv" { x ~ Normal(1) }\nrequire x at 1 between -1 and 9'
    fit, grid = hbvdsl.fit(toy(body, "value\n0\n"), "importance", draws=3000), np.linspace(-1, 6, 5000)
    assert fit.converged and fit.draws["m"].min() >= -1
    assert gap(fit.draws["m"], grid, np.exp(-(grid**2))) < 0.04


@pytest.mark.parametrize("bend", ["max(a - 1.5, 0)", "exp(3 * (a - 1.5))"])
def test_a_thin_ridge_that_bends_far_from_the_peak_is_not_passed(toy, monkeypatch, bend):
    """Normals cover the straight part well, so the weights look sound while the end is missed."""
    body = f"param a ~ Normal(0, 1)\nparam b ~ Normal(0, 1)\noutput x = b - {bend}\n"
    model = toy(body + 'observe "data.csv" { x ~ Normal(0.005) }', "value\n0\n")
    assert "bent ridge" in hbvdsl.fit(model, "importance").summary["faults"][-1]

    def stop(*args):
        raise InterruptedError

    monkeypatch.setattr("hbvdsl.inference.methods.auto.fit_importance", None)
    monkeypatch.setattr("hbvdsl.inference.methods.nuts.sampler.fit_nuts", stop)
    monkeypatch.setattr("hbvdsl.inference.methods.auto.fit_smc", stop)
    with pytest.raises(InterruptedError):
        hbvdsl.fit(model)


def test_the_boarding_school_matches_stan_with_no_slow_import(shared, specs):
    spec = specs.parent / "benchmarks/baselines/specs/boarding_school.hbv"
    code = f"""
import sys, hbvdsl
fit = hbvdsl.fit(hbvdsl.load({str(spec)!r}, data={str(shared / "reference")!r}))
assert fit.converged and not {{"numpyro", "optax", "matplotlib", "arviz_stats", "xarray"}} & set(sys.modules)
print(*fit.draws[["beta", "gamma"]].quantile([0.025, 0.5, 0.975]).T.to_numpy().ravel())
"""
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(
        np.array(out.split(), float), [1.63, 1.735, 1.85, 0.46, 0.541, 0.64], atol=0.02
    )
