"""Lagged and convolved outputs, against quadrature."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import lognorm

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError

DELAYS = """
    time 100 to 130 days starting 2024-01-01
    axis group = a, b
    compartments E, I by group
    param middle = 6 days
    let size by group = [1, 2]
    init E = 1000 * size
    flow onset: E -> I at 0.2
    event cull at 100 { move E[b] -> outside fraction 0.5 }
    cohort late from 104 { take E }
    output reported = delayed(count(onset), LogNormal(median = middle, sdlog = 0.4))
    output posted = by_weekday(saturday = 0, sunday = 0, otherwise = 1) * reported
    output priced = size * reported
    output lagged = delayed(count(onset), middle)
    output before = delayed(people(E), 7 days)
    output culled = delayed(count(cull), 7 days)
    output weekly = by_weekday(monday = 1, otherwise = 0) * delayed(count(onset), 3 days)
"""


def onsets(time):
    return 1000 * (1 - np.exp(-0.2 * max(time, 0)))


def reported(time, median=6):
    return quad(lambda lag: onsets(time - lag) * lognorm.pdf(lag, 0.4, scale=median), 0, time)[0]


def test_delays_by_stratum_weekday_and_cohort(write):
    model = hbvdsl.load(write(DELAYS), solver="fast")
    found = model.simulate(times=[103, 110.3], by=["group"]).isel(draw=0)
    wanted = {
        "reported": [reported(3), reported(10.3)],
        "posted": [reported(3), reported(10.3) - reported(7) + reported(5)],
        "priced": [2 * reported(3), 2 * reported(10.3)],
        "lagged": [0, onsets(4.3)],
        "before": [1000, 1000 - onsets(3.3)],
        "culled": [0, 1000],
        "weekly": [0, onsets(5) - onsets(4)],
    }
    for name, values in wanted.items():
        assert found[name].values[:, 1] == pytest.approx(values, rel=3e-4), name
    cohort = model.simulate(times=[112], cohort="late")
    assert cohort["reported"].item() == pytest.approx(2 * np.exp(-0.8) * reported(8), rel=1e-4)


def test_a_log_normal_delay_by_its_own_mean_and_sd(write):
    mean, sd = lognorm.mean(0.4, scale=6), lognorm.std(0.4, scale=6)
    text = DELAYS.replace("median = middle, sdlog = 0.4", f"mean = {mean / 7} weeks, sd = {sd} days")
    assert hbvdsl.load(write(text + "    engine markov")).read("reported", [110])[0] == pytest.approx(
        hbvdsl.load(write(DELAYS + "    engine markov")).read("reported", [110])[0]
    )


def test_a_cycles_count_is_spread_through_it(write):
    found = hbvdsl.load(write(DELAYS + "    engine markov")).read("reported", [110])
    shares = [quad(lognorm(0.4, scale=6).cdf, 9 - day, 10 - day)[0] for day in range(10)]
    assert found[0] == pytest.approx(2 * np.diff([onsets(day) for day in range(11)]) @ shares)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("output x = delayed(count(onset) + 1, middle)", "E0320"),
        ("output x = delayed(count(onset) / people(E), middle)", "E0320"),
        ("output x = delayed(count(cull), Exponential(1))", "E0320"),
        ("output x = delayed(count(onset), Exponential(size))", "E0320"),
        ("output x = delayed(reported, 1)", "E0320"),
        ("output x = delayed(count(onset), LogNormal(mean = log(6), sd = 0.4))", "E0206"),
        ("output x = delayed(count(onset), -1)", "E0320"),
        ("output x = discounted(reported, 3%)", "E0320"),
        ("cost x = reported; economics { discount costs 3% }", "E1001"),
        ("flow back: I -> E at delayed(count(onset), 1)", "E0209"),
        ("engine individuals", "E1201"),
    ],
)
def test_refusals(line, code):
    with pytest.raises(HbvError, match=code):
        analyse(Path("m.hbv"), text=DELAYS + line)
