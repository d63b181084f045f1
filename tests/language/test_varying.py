"""Parameters by axis and by time, against answers worked out by hand or with SciPy."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import hbvdsl
from benchmarks.swiss_walk import shortened
from hbvdsl.analysis.loading import load_declarations
from hbvdsl.analysis.program import analyse
from hbvdsl.editor.document import Document
from hbvdsl.export.equations import equations
from hbvdsl.inference.posterior.priors import Prior, sample_priors
from hbvdsl.ir import build
from hbvdsl.ir.expr import names_in
from hbvdsl.ir.operations import interpret
from hbvdsl.model.draws import draws_from
from hbvdsl.syntax.formatting import format_source

FRAME = """time 0 to 28 days
axis age = child, adult, old
axis sex = f, m
compartments A, B by age, sex
init A = 1 each
"""


def spec(text):
    return f"{FRAME}{text}\nflow f: A -> B at x\n"


def programs(text):
    return analyse(Path("m.hbv"), text=spec(text))


def rate(program, time=0.0, **values):
    known = {build.param(name): values.get(name, p.value) for name, p in program.parameters.items()}
    size = program.flows["f"].legs[0].size
    return np.ravel(interpret(size, {**known, build.TIME: time}))


def values_of(text):
    return {name: each.value for name, each in programs(text)[None].parameters.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("param x by age = [1, 2, 3]", [1, 2, 3]),
        ("param x by age = [7 per week, 2 per day, 0]", [1, 2, 0]),
        ("param x by age = if age == old then 5 else 1", [1, 1, 5]),
        ("param x by age ~ Uniform([0, 1, 2], 4)", [2, 2.5, 3]),
        ("param x by age ~ Normal([1, 2, 3], [1, 0, 1]) above -100", [1, 2, 3]),
        ("let top by age = [4, 9, 16]\nparam x by age ~ LogNormal(ci_low = 1, ci_high = top)", [2, 3, 4]),
        ("param x by age, sex = [[1, 2], [3, 4], [5, 6]]", [1, 2, 3, 4, 5, 6]),
        ("param x by sex, age = [[1, 2, 3], [4, 5, 6]]", [1, 2, 3, 4, 5, 6]),
        ("param x every 1 week = 1 + time / (7 days)", [1, 2, 3, 4]),
        ("param x every 10 days = [1, 2, 3, 4], linear in time", [1, 2, 3, 4]),
        ("param x every 7 days ~ RandomWalk(start = 14 per week, step = 1)", [2, 2, 2, 2]),
    ],
)
def test_each_member_has_its_own_value(text, expected):
    assert list(values_of(text).values()) == pytest.approx(expected)


def test_members_reach_their_own_strata():
    program = programs("param x by age, sex = [[1, 2], [3, 4], [5, 6]]")[None]
    assert list(program.parameters)[:3] == ["x[child,f]", "x[child,m]", "x[adult,f]"]
    assert rate(program, **{"x[adult,m]": 9}).tolist() == [1, 3, 5, 2, 9, 6]
    followed = programs("param y by age = [1, 2, 3]\nparam x by age = 2 * y")[None]
    assert len(followed.parameters) == 3 and rate(followed, **{"y[old]": 10}).tolist()[:3] == [2, 4, 20]


def test_a_probability_for_a_period_is_converted_as_one_number_is():
    frame = FRAME + "engine markov, cycle 1 day\nflow f: A -> B probability x\n"
    alone, members = (
        rate(analyse(Path("m.hbv"), text=frame + text)[None])[0]
        for text in ("param x = 50% per week", "param x by age = [50% per week, 1% per day, 2% per year]")
    )
    assert members == pytest.approx(alone) == pytest.approx(1 - 0.5 ** (1 / 7))


def test_a_hierarchy_has_the_density_that_it_states():
    text = "param x by sex, age ~ LogNormal(mu, k)\nparam mu by age ~ Normal(0, 2)\nparam k ~ HalfCauchy(1)"
    program = programs(text)[None]
    assert names_in(program.parameters["x[m,old]"].prior.expressions, "param") == {"mu[old]", "k"}
    prior = Prior(program, program.parameters)
    theta = prior.thetas(np.random.default_rng(0).standard_normal(10), np.zeros(10))
    at = dict(zip(program.parameters, theta, strict=True))
    expected = stats.halfcauchy.logpdf(at["k"])
    for age in ("child", "adult", "old"):
        mu, xs = at[f"mu[{age}]"], [at[f"x[{sex},{age}]"] for sex in "fm"]
        expected += stats.norm.logpdf(mu, 0, 2) + stats.lognorm.logpdf(xs, at["k"], scale=np.exp(mu)).sum()
    assert prior.log_densities(theta).sum() == pytest.approx(expected)


def test_a_scenario_changes_strata_and_times_but_not_the_parameters():
    found = programs(
        "param x by age ~ Normal(mu, 1)\nparam mu by age = [1, 2, 3]\n"
        "scenario a { x = if age == old and time > 5 then x / 2 else x }\nscenario b { mu = 0 }"
    )
    assert list(found["b"].parameters) == list(found[None].parameters)
    assert rate(found["a"], 6, **{"x[old]": 8}).tolist()[:3] == [1, 2, 4]


@pytest.mark.parametrize("curve", ["", ", linear in time", ", cubic in time"])
def test_curves_match_scipy_and_are_level_beyond_their_knots(curve):
    knots, values = np.array([3, 8, 13, 18]), np.array([1, 4, 2, 3.5])
    program = programs(f"param x every 5 days from 3 to 20 = {values.tolist()}{curve}")[None]
    reference = {
        "": interpolate.make_interp_spline(knots, values, 0),
        ", linear in time": interpolate.make_interp_spline(knots, values, 1),
        ", cubic in time": interpolate.CubicHermiteSpline(knots, values, np.gradient(values, 5)),
    }[curve]
    times = np.linspace(0, 28, 57)
    np.testing.assert_allclose([rate(program, t)[0] for t in times], reference(np.clip(times, 3, 18)))


@pytest.mark.parametrize("curve", ["", ", linear in time", ", cubic in time"])
def test_a_longer_run_leaves_the_past_as_it_was(curve):
    text = spec(f"param x every 5 days = 2 + sin(time / (1 day)){curve}")
    short, long = (analyse(Path("m.hbv"), text=each)[None] for each in (text, text.replace("28", "50")))
    for time in np.linspace(0, 28, 29):
        assert rate(short, time) == pytest.approx(rate(long, time))


@pytest.mark.parametrize(
    ("prior", "covariance"),
    [
        ("RandomWalk(start = Normal(3, 2), step = 0.5)", lambda i, j: 4 + 0.25 * np.minimum(i, j)),
        ("Autoregressive(mean = 3, correlation = 0.6, step = 0.8)", lambda i, j: 0.6 ** abs(i - j)),
    ],
)
def test_each_stratum_has_a_process_of_its_own(prior, covariance):
    program = programs(f"param x by sex every 7 days ~ {prior}")[None]
    assert list(program.parameters)[3:5] == ["x[f,21]", "x[m,0]"]
    theta = sample_priors(program, np.zeros((1, 8)), program.parameters, 0)[0]
    reference = stats.multivariate_normal([3] * 4, np.fromfunction(covariance, (4, 4)))
    found = Prior(program, program.parameters).log_densities(theta).sum()
    assert found == pytest.approx(reference.logpdf(theta.reshape(2, 4)).sum())


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("param x by age", "E0210"),
        ("param x by age = [1, 2]", "E0303"),
        ("param x by age = if sex == f then 1 else 2", "E0302"),
        ("param x by age ~ Normal(time, 1)", "E0208"),
        ("param x by age ~ Normal(x, 1)", "E0205"),
        ("param x by age ~ Normal(0, [1, -1, 1])", "E0210"),
        ("param x by age = 1, linear in time", "E1501"),
        ("param x ~ RandomWalk(0, 1)", "E1501"),
        ("param x every 0 days = 1", "E1501"),
        ("param x every 7 days from 2020 = 1", "E1501"),
        ("param x every 7 days = 1, wavy in time", "E1501"),
        ("param x every 1e-300 days = 1", "E0103"),
        ("param x every 7 days ~ Autoregressive(0, 1, 1)", "E1501"),
        ("param y = 1\nparam x every 7 days ~ RandomWalk(y, 1)", "E1501"),
    ],
)
def test_slips_are_refused(text, code, diagnose):
    assert diagnose(spec(text))[0].code == code


def test_files_name_each_member(write):
    program = programs("param x by sex every 10.5 days ~ RandomWalk(Normal(1, 1), 1)")[None]
    with pytest.warns(hbvdsl.diagnostics.HbvWarning, match=re.escape("but not `x[m,21]`")):
        draws = draws_from(program, write('"x[M, 10.5]","x[f,21]"\n5,6\n', "p.csv"), {})
    assert draws.thetas.tolist() == [[1, 1, 6, 1, 5, 1]]
    for header in ("x", '"x[f,7]"'):
        with pytest.raises(hbvdsl.HbvError, match="there is no parameter"):
            draws_from(program, write(f'"x[f,0]",{header}\n5,6\n', "p.csv"), {})


def test_the_tools_know_them(write):
    line = "param x by sex every 7 days to 14 ~ RandomWalk(start = Normal(1, 1), step = 1), cubic in time"
    assert format_source(line.replace(" = ", "=").replace(", ", " ,"), "m.hbv") == line + "\n"
    path = write(spec(line))
    assert "6 parameters, `x[f,0]` to `x[m,14]`" in Document(path, spec(line)).hover(5, 6)
    latex = equations(analyse(path)[None], load_declarations(path))
    assert r"by $\mathrm{sex}$ every $7\text{ days}$ to $14$ (cubic)" in latex and "RandomWalk" in latex


def test_the_report_draws_a_curve_through_fitted_and_fixed_knots():
    from hbvdsl.report.fit_figures import parameters_figure

    program = programs(
        "param x every 14 days ~ Normal(y[old], 1), linear in time\nparam y by age ~ Normal(0, 1)"
    )[None]
    draws = {
        name: i + np.array([-1.0, 0, 1]) for i, name in enumerate(["x[0]", "y[child]", "y[old]", "x[28]"])
    }
    curve, strata = parameters_figure(draws, draws, program=program, fixed={"x[14]": 9}).axes
    times, medians = curve.lines[0].get_data()
    np.testing.assert_allclose(medians, np.interp(times, [0, 14, 28], [0, 9, 3]))
    assert [each.get_text() for each in strata.get_xticklabels()] == ["child", "old"]
    assert strata.lines[0].get_ydata().tolist() == [1, 2]


def test_set_takes_one_member_or_all(write, run):
    path = write(spec("param x by age every 14 days = 0.1, linear in time"))
    status, out, _ = run("simulate", path, "--times", 28, "--set", "x[old, 14]=0.05", "--set", "x=0.01")
    left = next(float(line.split(",")[-1]) for line in out.splitlines() if ",A," in line)
    old = integrate.trapezoid([0.01, 0.05, 0.01], dx=14)
    assert status == 0 and left == pytest.approx(4 * np.exp(-0.28) + 2 * np.exp(-old))


def test_the_swiss_walk_in_18_lines_has_the_same_posterior(shared, write):
    from hbvdsl.inference.posterior.problem import Problem

    folder, short = shared / "cases/posteriors", shortened(shared)
    models = hbvdsl.load(write(short), data=folder), hbvdsl.load(folder / "swiss_random_walk.hbv")
    scores, logs = 0.5 * np.random.default_rng(0).standard_normal((10, 15)), []
    for problem in (Problem(model, "likelihood", smooth=True) for model in models):
        thetas = problem.thetas(scores)
        logs.append(
            problem.prior.log_densities(thetas).sum(1) - problem.loss(problem.simulate(thetas), thetas)
        )
    assert len(short.splitlines()) == 18 and np.isfinite(logs).all()
    np.testing.assert_allclose(*logs, rtol=1e-9)


@pytest.mark.parametrize(
    ("prior", "is_doubtful"),
    [
        ("every 7 days ~ RandomWalk(start = 1 per week, step = 0.1)", True),
        ("every 7 days ~ RandomWalk(start = Normal(1 per week, 0.2), step = 0.1 per week)", True),
        ("~ Normal(1 per week, 0.1)", True),
        ("~ Gamma(ci_low = 0.1, ci_high = 3 per week)", True),
        ("every 7 days ~ RandomWalk(start = 1 per day, step = 0.1)", False),
        ("~ StudentT(4, 1 per week, 0.1 per week) above 0", False),
        ("~ LogNormal(median = 1 per week, sdlog = 0.1)", False),
        ("~ Weibull(2, 1 per week)", False),
    ],
)
def test_a_plain_number_beside_another_unit_in_a_prior_gets_a_warning(prior, is_doubtful):
    codes = [each.code for each in programs(f"param x {prior}")[None].warnings]
    assert ("W0521" in codes) == is_doubtful


@pytest.mark.parametrize(("setting", "count"), [("x=3", 1), ("x[child]=3", 1), ("x=0.4", 0), ("x=0", 0)])
def test_a_setting_that_seems_to_be_in_the_specs_unit_gets_one_warning(write, run, setting, count):
    text = spec("param x by age = 2 per week")
    status, _, err = run("compile", write(text), "--set", setting, "--emit", "ir")
    assert status == 0 and err.count("W0706") == count and err.count("give 0.428571") == count
