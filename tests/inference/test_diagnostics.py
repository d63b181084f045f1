"""R-hat, ESS and Pareto smoothing against ArviZ's, and posterior.nc against xarray's."""

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal, stats

import hbvdsl
from hbvdsl.inference.diagnostics.chain_statistics import bulk_ess, r_hat, tail_ess
from hbvdsl.inference.diagnostics.pareto import smoothed


@pytest.mark.filterwarnings("ignore")
def test_chain_statistics_are_arvizs():
    """Chains that are short, odd, sticky, antithetic, apart, of unequal widths or full of ties."""
    rng = np.random.default_rng(0)
    for _ in range(400):
        shape = rng.choice([2, 3, 4, 9]), rng.choice([3, 4, 5, 7, 8, 11, 30, 101, 500])
        chains = signal.lfilter([1], [1, -rng.choice([-0.9, -0.3, 0, 0.5, 0.99])], rng.normal(size=shape))
        chains[0] = rng.choice([1, 1, 4]) * chains[0] + rng.choice([0, 0, 2])
        chains = chains.round(rng.choice([0, 12]))
        theirs = [
            array_stats.rhat(chains),
            array_stats.ess(chains, method="bulk"),
            array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
        ]
        np.testing.assert_allclose([r_hat(chains), bulk_ess(chains), tail_ess(chains)], theirs, rtol=1e-9)


@pytest.mark.parametrize("count", [30, 31, 224, 227, 1000, 8000])
@pytest.mark.parametrize("shape", [-0.5, 0.1, 0.7, 3])
def test_smoothed_weights_are_arvizs(count, shape):
    logs = np.log(stats.genpareto.rvs(shape, size=count, random_state=count))
    (weights, k), (their_logs, their_k) = smoothed(logs), array_stats.psislw(-logs)
    assert k == pytest.approx(their_k, abs=1e-9)
    np.testing.assert_allclose(weights / weights.sum(), np.exp(their_logs), rtol=1e-8)


def test_the_stored_groups_are_those_that_xarray_would_store(toy, tmp_path, monkeypatch):
    from hbvdsl.inference.storage.netcdf import Group, Groups

    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "")
    body = 'param m ~ Normal(0, 1)\noutput x = m\nobserve "data.csv" { x ~ Normal(1) }'
    fit = hbvdsl.fit(toy(body, "id,value\nBasse Santa Su,1\nSão Tomé / 2,2\n"), out=tmp_path / "fit")
    stored = hbvdsl.load_fit(tmp_path / "fit")
    assert list(stored.groups) == list(fit.groups)
    for name, group in fit.groups.items():
        xr.testing.assert_identical(stored.groups[name], group)

    flags = Group({"diverging": (("draw",), np.array([True, False]))}, {"draw": (("draw",), [0, 1])})
    groups = Groups({"plain": flags, "made": xr.Dataset({"x": ("time", [1.0, np.nan])})})
    groups.write(tmp_path / "mixed.nc")
    with xr.open_datatree(tmp_path / "mixed.nc") as tree:
        assert tree["plain"]["diverging"].dtype == bool
        for name, group in groups.items():
            xr.testing.assert_identical(tree[name].to_dataset(), group)
