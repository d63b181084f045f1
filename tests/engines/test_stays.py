"""Gamma and fixed stays, and values by day of the week, against SciPy's distributions."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import gamma

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError

STAYS = """
    time 0 to 10 days starting 2024-01-03
    axis group = a, b
    compartments E, I by group
    compartments H, home, dead, Q, out, W, J, K
    compartments L by group
    let mix by group = [0.1, 0.2]
    init J = 1000
    flow ending {
      J -> L after Gamma(mean = latent, shape = 3) fraction mix
      J -> K after Gamma(mean = latent, shape = 3) fraction 70%
    }
    param latent = 5 days
    let wait by group = [latent, 1 week]
    init E = 1000 each; init H = 1000
    flow onset: E -> I after Gamma(mean = wait, shape = 3)
    flow death: E -> outside at 0.05
    flow discharge: H -> home after Gamma(shape = 2, scale = 3 days)
    flow dying: H -> dead after Gamma(mean = 8 days, sd = 4 days)
    flow arrival: outside -> Q total 10
    flow release: Q -> out after Gamma(shape = 4, rate = 1 per day)
    flow work: outside -> W total by_weekday(saturday = 10, sunday = 100, otherwise = 1)
    event cull at 2 { move E[b] -> outside fraction 0.5; move outside -> Q total 100 }
    cohort ill from 3 { take E[a], H; init Q = 50 }
    output onsets = count(onset); output ended = count(onset[a] + discharge + dying); output entered = count(-> Q)
"""


def onsets(mean, until=10):
    return 1000 * quad(lambda t: gamma.pdf(t, 3, scale=mean / 3) * np.exp(-0.05 * t), 0, until)[0]


def in_hospital(t):
    return 1000 * gamma.sf(t, 2, scale=3) * gamma.sf(t, 4, scale=2)


def test_gamma_stays_beside_competing_exits_strata_events_and_cohorts(write):
    model = hbvdsl.load(write(STAYS), solver="fast")
    found = model.simulate(times=[10], by=["group"]).isel(draw=0, time=0)
    wanted = {
        "onsets": [onsets(5), (onsets(7) + onsets(7, 2)) / 2],
        "E": np.array([1000, 500]) * gamma.sf(10, 3, scale=[5 / 3, 7 / 3]) * np.exp(-0.5),
        "H": in_hospital(10),
        "dead": 1000 * quad(lambda t: gamma.pdf(t, 4, scale=2) * gamma.sf(t, 2, scale=3), 0, 10)[0],
        "out": 10 * quad(gamma(4).cdf, 0, 10)[0] + 100 * gamma.cdf(8, 4),
        "entered": 200,
        "W": 118,
        "L": np.array([100, 200]) * gamma.cdf(10, 3, scale=5 / 3),
        "J": 1000 * gamma.sf(10, 3, scale=5 / 3),
    }
    for name, values in wanted.items():
        assert found[name].values == pytest.approx(values, rel=1e-5), name
    cohort = model.simulate(times=[10], cohort="ill").isel(draw=0, time=0)
    assert cohort["ended"] == pytest.approx(
        onsets(5) - onsets(5, 3) + in_hospital(3) - in_hospital(10), rel=1e-5
    )
    assert cohort["out"] == pytest.approx(50 * gamma.cdf(7, 4), rel=1e-5)


def test_r0_follows_the_stages(write):
    spec = """
        time 0 to 10 days; compartments S, E, I, R; init S = 990; init I = 10
        flow infection: S -> E at 0.5 * I / everyone
        flow onset: E -> I after Gamma(mean = 4, shape = 3)
        flow recovery: I -> R after Gamma(mean = 5, shape = 2)
        flow death: everyone -> outside at 0.1
    """
    wanted = 0.5 * (1 + 0.4 / 3) ** -3 * (1 - 1.25**-2) / 0.1
    assert hbvdsl.r0(hbvdsl.load(write(spec))).r0.item() == pytest.approx(wanted)


def test_stays_with_cycles(write):
    spec = """
        time 0 to 8 days starting 2024-01-03; engine markov; compartments E, I, Q, out, W
        init E = 1000; init Q = 100
        flow onset {
          E -> I after Gamma(mean = 5 days, shape = 2.5) fraction 0.4
          E -> outside after Gamma(mean = 5 days, shape = 2.5) fraction 0.6
        }
        flow arrival: outside -> Q total 10
        flow release: Q -> out after 3 days
        flow work: outside -> W total by_weekday(1, 2, 3, 4, 5, 6, 7)
    """
    found, days = hbvdsl.load(write(spec)).simulate(times=range(9)).isel(draw=0), np.arange(9)
    assert found["I"].values == pytest.approx(400 * gamma.cdf(days, 2.5, scale=2))
    assert found["out"].values == pytest.approx((days >= 3) * (100 + 10 * (days - 3)))
    assert np.diff(found["W"]) == pytest.approx([3, 4, 5, 6, 7, 1, 2, 3])


@pytest.mark.parametrize(
    "line",
    [
        "flow f: W -> out after Gamma(2, 1) fraction 0.3",
        "flow f { W -> out after Gamma(2, 1) fraction 0.3; W -> Q after Gamma(2, 2) fraction 0.7 }",
        "flow f: W -> out after Weibull(2, 5)",
        "flow f: W -> out after Gamma(mean = 5, shape = latent)",
        "flow f: W -> out after Gamma(mean = 5 + time, shape = 2)",
        "flow f: W -> out after Gamma(mean = -5, shape = 2)",
        "flow f: W[time > 2] -> out after Gamma(mean = 5, shape = 2)",
        "flow f: W -> E after Gamma(mean = wait, shape = 2)",
        "flow f: W -> out after 2.5 days; engine markov",
    ],
)
def test_refusals(line):
    with pytest.raises(HbvError, match="E0319"):
        analyse(Path("m.hbv"), text=STAYS + line)
