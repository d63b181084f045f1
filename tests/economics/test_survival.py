from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import hbvdsl
from hbvdsl import HbvError
from hbvdsl.analysis.program import analyse

pytestmark = pytest.mark.filterwarnings("error::hbvdsl.HbvWarning")


def prentice(mu, sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q)).sf


CURVES = {
    "Exponential(0.3 per year)": stats.expon(scale=1 / 0.3).sf,
    "Exponential(median = 18 months)": lambda t: 0.5 ** (t / 1.5),
    "Weibull(shape = 1.6, scale = 3 years)": stats.weibull_min(1.6, scale=3).sf,
    "Weibull(0.6, 30, unit = 1 month)": stats.weibull_min(0.6, scale=2.5).sf,
    "Weibull(shape = 2, lambda = 0.04, unit = 1 year)": stats.weibull_min(2, scale=5).sf,
    "Gompertz(0.4 per year, 0.05 per year)": stats.gompertz(0.125, scale=2.5).sf,
    "Gompertz(-0.5, 0.2, unit = 1 year)": lambda t: np.exp(0.4 * np.expm1(-0.5 * t)),
    "Gompertz(0, 0.2 per year)": stats.expon(scale=5).sf,
    "LogNormal(log(two_years), 0.8, unit = 1 month)": stats.lognorm(0.8, scale=2).sf,
    "LogNormal(3, 1.2, unit = 1 month)": stats.lognorm(1.2, scale=np.exp(3) / 12).sf,
    "LogLogistic(1.8, 2 years)": stats.fisk(1.8, scale=2).sf,
    "Gamma(2.5, 0.7 per year)": stats.gamma(2.5, scale=1 / 0.7).sf,
    "Gamma(mean = 3 years, sd = 18 months)": stats.gamma(4, scale=0.75).sf,
    "GeneralisedGamma(1, 0.7, 0.6, unit = 1 year)": prentice(1, 0.7, 0.6),
    "GeneralizedGamma(0.5, 0.9, -0.8, unit = 1 year)": prentice(0.5, 0.9, -0.8),
    "GeneralisedGamma(1, 0.7, 0, unit = 1 year)": stats.lognorm(0.7, scale=np.e).sf,
    "GeneralisedGamma(1, 0.7, 0.002, unit = 1 year)": lambda t: stats.gamma(25e4).sf(
        25e4 * (t / np.e) ** (0.002 / 0.7)
    ),
    "Weibull(1.6, 3 years), hazard ratio 0.7": lambda t: stats.weibull_min(1.6, scale=3).sf(t) ** 0.7,
    "0.3 + 0.7 * LogLogistic(2, 1 year) ^ 2": lambda t: 0.3 + 0.7 / (1 + t**2) ** 2,
    "Weibull(2, 4 years), hazard ratio if time < start + 2 years then 0.5 else 1": (
        lambda t: np.exp(-(t**2 - 0.5 * np.minimum(t, 2) ** 2) / 16)
    ),
}


def at_times(model, times):
    return model.simulate(times).squeeze("draw")


@pytest.mark.parametrize(
    ("start", "year", "engine", "tolerance"),
    [
        (0, 1, "markov, cycle 2 years", 1e-7),
        (0, 12, "markov, cycle 1 month", 1e-7),
        (2020, 1, "markov, cycle 1 year / 52", 1e-7),
        (0, 1, "ode", 1e-5),
    ],
)
def test_each_curve_matches_scipy(write, start, year, engine, tolerance):
    lines = [f"time {start} to {start + 10 * year} {'years' if year == 1 else 'months'}", f"engine {engine}"]
    lines += [f"let start = {start}", "let two_years = 2 years", "output used = two_years"]
    # Each curve adds a second to compiling an ODE.
    curves = dict(list(CURVES.items())[3::4]) if engine == "ode" else CURVES
    for i, curve in enumerate(curves):
        lines += [f"compartments A{i}; init A{i} = 1; flow f{i}: A{i} -> outside survival {curve}"]
    years = np.array([0.0, 2, 4, 10])
    found = at_times(hbvdsl.load(write("\n".join(lines))), start + year * years)
    for i, (curve, expected) in enumerate(curves.items()):
        assert found[f"A{i}"].values == pytest.approx(expected(years), abs=tolerance), curve


@pytest.mark.parametrize(("engine", "tolerance"), [("markov", 1e-9), ("individuals, people 20000", 0.012)])
def test_the_clock_starts_with_the_run_or_on_entry_and_strata_differ(write, engine, tolerance):
    write("time,value\n0,1\n0.7,0.9\n1.5,0.6\n3,0.2\n4,0\n", "km.csv")
    spec = f"""
        time 0 to 6 years
        engine {engine}, cycle 6 months
        axis sex = female, male
        compartments waiting, A, B, C by sex
        init waiting = 1.5 each
        table km by time = "km.csv"
        let os = survival(Weibull(2, if sex == male then 2 else 4))
        event entry at 2 {{ move waiting, waiting, waiting -> A, B, C fraction 1/3 }}
        flow a: A -> outside survival os by time_in_state
        flow b: B -> outside survival os by time
        flow c: C -> outside survival km by time_in_state
    """
    found, t = at_times(hbvdsl.load(write(spec)), [3, 3.5, 6]), np.array([3, 3.5, 6])[:, None]
    scales, near = np.array([2, 4]), {"abs": 2 * tolerance}
    assert found.A.values == pytest.approx(np.exp(-(((t - 2) / scales) ** 2)).mean(1), **near)
    assert found.B.values == pytest.approx(np.exp((4 - t**2) / scales**2).mean(1), **near)
    assert found.C.values == pytest.approx([0.9, 0.6, 0], **near)


def test_gradients_reach_a_curves_arguments(write):
    spec = "time 0 to 3 years\nengine markov\ncompartments A\ninit A = 1\nparam mu = 1\nparam q = 0.6\n"
    model = hbvdsl.load(write(spec + "flow f: A -> outside survival GeneralisedGamma(mu, 0.7, q)"))
    found = jax.grad(lambda p: model.read("A", [3], p)[0])({"mu": 1.0, "q": 0.6})
    for name, step in {"mu": (1e-5, 0), "q": (0, 1e-5)}.items():
        up, down = (prentice(1 + sign * step[0], 0.7, 0.6 + sign * step[1])(3) for sign in (1, -1))
        assert found[name] == pytest.approx((up - down) / 2e-5, rel=1e-4)


PARTITION = """
time 0 to 12 years
engine markov, cycle 6 months
compartments stable, progressed, dead
init stable = 1
param scale = 2
flow course: stable -> progressed -> dead partitioned by Weibull(1.2, scale), Weibull(1.5, 4)
"""


def test_a_partition_holds_its_curves_and_a_draw_in_which_they_cross_fails_or_is_capped(write):
    t = np.arange(0.0, 13)
    os, pfs = np.exp(-((t / 4) ** 1.5)), np.exp(-((t / np.array([[2], [3.5]])) ** 1.2))
    with pytest.warns(hbvdsl.HbvWarning, match="1 of 2 draws failed"):
        found = hbvdsl.load(write(PARTITION)).simulate(t, {"scale": [2, 3.5]})
    np.testing.assert_allclose(
        [found.stable[0], found.progressed[0], found.dead[0]], [pfs[0], os - pfs[0], 1 - os], atol=1e-12
    )
    found = hbvdsl.load(write(PARTITION.rstrip() + " capped")).simulate(t, {"scale": 3.5})
    np.testing.assert_allclose([found.stable[0], found.dead[0]], [np.minimum(pfs[1], os), 1 - os], atol=1e-12)


ONE_STATE = "time 0 to 10 years\nengine markov\ncompartments A, B\ninit A = 1\nflow f: A -> B "


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (PARTITION + "scenario slow { scale = 3.5 }", "E0232.*cross in the cycle from time 6.5.*`slow`"),
        (PARTITION + "flow other: progressed -> dead at 0.1", "E0232.*only the partition"),
        (PARTITION + "init progressed = 1", "E0232.*starts in `stable`"),
        (PARTITION.replace("markov, cycle 6 months", "ode"), "E1201"),
        (ONE_STATE + "at Weibull(1, 2)", "E1203"),
        (ONE_STATE + "at Gompertz(1, 2)", "E0230"),
        (ONE_STATE + "survival Weibull(-1, 2)", "E0230"),
        (ONE_STATE + "survival Weibull(shape = 1, rate = 2)", "E0206"),
        (ONE_STATE + "survival Weibull(1, 2 + time)", "E0230"),
        (ONE_STATE + "survival 0.9", "E0231"),
        (ONE_STATE + "survival 100 * Weibull(1, 2)", "E0231.*start at 1"),
        (ONE_STATE + "survival cos(time) ^ 2", "E0231.*rises after time 2"),
        (ONE_STATE + "survival Weibull(1, 2) ^ (if time < 2 then 0.5 else 1)", "E0231.*jump"),
        (ONE_STATE + "survival if time < 2 then Weibull(1, 4) else Weibull(1, 2)", "E0231.*jump"),
        (ONE_STATE + "at 1\nflow g: B -> outside survival Weibull(2, 2)", "E0231.*on entry"),
        (ONE_STATE.replace("markov", "ode") + "survival Weibull(2, 2) by time_in_state", "E1201"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(HbvError, match=message):
        analyse(Path("m.hbv"), text=spec)


def test_tables_that_end_early_or_fall_in_steps(write):
    write("time,value\n0,1\n2,0.8\n4,0.5\n", "km.csv")
    spec = ONE_STATE + 'survival km\ntable km by time = "km.csv"'
    assert [each.code for each in analyse(write(spec))[None].warnings] == ["W0539"]
    with pytest.raises(HbvError, match="E1201.*steps"):
        analyse(write(spec.replace("markov", "ode")))
    joined = (
        spec.replace("A -> B", "A[time < 4] -> B")
        + ", linear in time\nflow g: A[time >= 4] -> B survival Weibull(2, 5)"
    )
    for engine in ("markov", "ode"):
        found = at_times(hbvdsl.load(write(joined), engine=engine), [3, 6]).A.values
        assert found == pytest.approx([0.65, 0.5 * np.exp(-20 / 25)], rel=1e-6)


def test_the_new_words_are_still_names():
    words = [
        "survival",
        "hazard",
        "ratio",
        "tree",
        "partitioned",
        "capped",
        "after",
        "currency",
        "perspective",
        "stream",
        "unit",
        "Weibull",
    ]
    spec = ONE_STATE + "at " + " * ".join(words) + "".join(f"\nparam {word} = 1" for word in words)
    assert not analyse(Path("m.hbv"), text=spec + "\nscenario s { tree = survival * after }")[None].warnings
