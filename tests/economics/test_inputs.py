"""Joint priors, life tables, decision trees and discounting."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import hbvdsl
from hbvdsl import HbvError, HbvWarning
from hbvdsl.analysis.loading import load_declarations
from hbvdsl.analysis.program import analyse
from hbvdsl.economics.sensitivity import usual_range
from hbvdsl.economics.study import study_of
from hbvdsl.export.equations import equations
from hbvdsl.inference.posterior.priors import Prior, sample_priors

pytestmark = pytest.mark.filterwarnings("error::hbvdsl.HbvWarning")

PLAIN = "time 0 to 10 years\ncompartments A\ninit A = 1\n"
COVARIANCE = np.array([[4, 1.8, -0.5], [1.8, 1, -0.2], [-0.5, -0.2, 0.25]])


def drawn(program, count=40_000):
    base = np.tile([p.value for p in program.parameters.values()], (count, 1))
    return sample_priors(program, base, program.parameters, 0)


def test_a_dirichlet_has_its_density_and_its_margins(write):
    model = hbvdsl.load(write(PLAIN + "param a, b, c, d, e ~ Dirichlet(3, 9, 0, 2, 0.7)\noutput rest = b"))
    program, counts = model.program, np.array([3, 2, 0.7, 9])
    assert list(program.parameters) == ["a", "c", "d", "e"]
    assert model.read("rest", [0])[0] == pytest.approx(9 / 14.7)
    thetas = drawn(program)
    shares = np.c_[thetas[:, [0, 2, 3]], 1 - thetas.sum(1)]
    for column, count in zip(shares.T, counts, strict=True):
        assert stats.kstest(column, stats.beta(count, 14.7 - count).cdf).pvalue > 0.001
    prior = Prior(program, program.parameters)
    assert prior.log_densities(thetas[:5]).sum(1) == pytest.approx(
        stats.dirichlet(counts).logpdf(shares[:5].T)
    )
    again = prior.thetas(jnp.asarray(prior.scores(thetas[:5])), jnp.asarray(thetas[:5]), jnp)
    np.testing.assert_allclose(again, thetas[:5], rtol=1e-6)
    study = study_of(model, None, None, None, None, None, None, 0)
    assert usual_range(study, "d") == pytest.approx(stats.beta(2, 12.7).ppf([0.025, 0.975]))


@pytest.mark.parametrize(
    ("matrix", "file"),
    [
        ("covariance = [[4], [1.8, 1], [-0.5, -0.2, 0.25]]", ""),
        ("sd = [2, 1, 0.5], correlation = [[1, 0.9, -0.5], [0.9, 1, -0.4], [-0.5, -0.4, 1]]", ""),
        (f"cholesky = {np.linalg.cholesky(COVARIANCE).tolist()}", ""),
        ('covariance = "v.csv"', "4,1.8,-0.5\n1.8,1,-0.2\n-0.5,-0.2,0.25\n"),
        ('covariance = "v.csv"', ",c,a,b,z\nc,0.25,,,\na,-0.5,4,,\nb,-0.2,1.8,1,\nz,0,0,0,1\n"),
        (
            'covariance = "v.csv"',
            '"","(Intercept)","x","y"\n"(Intercept)",4,1.8,-0.5\n"x",1.8,1,-0.2\n"y",-0.5,-0.2,0.25\n',
        ),
        ('covariance = "v.csv"', "a;b;c\n4;1,8;-0,5\n1,8;1;-0,2\n-0,5;-0,2;0,25\n"),
    ],
)
def test_a_multivariate_normal_has_its_density(write, matrix, file):
    write(file, "v.csv")
    program = analyse(write(PLAIN + f"param a, b, c ~ MultivariateNormal(mean = [1, -2, 0], {matrix})"))[None]
    thetas = drawn(program)
    np.testing.assert_allclose(np.cov(thetas.T), COVARIANCE, rtol=0.04)
    expected = stats.multivariate_normal([1, -2, 0], COVARIANCE).logpdf(thetas[:5])
    assert Prior(program, "abc").log_densities(thetas[:5]).sum(1) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["covariance", "cholesky"])
def test_a_blank_on_the_diagonal_is_not_read_as_zero(write, form):
    write("a,b\n1,\n0.5,\n", "v.csv")
    with pytest.raises(HbvError, match="E0235.*diagonal"):
        analyse(write(PLAIN + f'param a, b ~ MultivariateNormal([0, 0], {form} = "v.csv")'))


def test_drawing_part_of_a_joint_prior_out_of_order_is_warned_of(write):
    model = hbvdsl.load(write(PLAIN + "param a, b ~ MultivariateNormal([0, 0], [[1], [0.5, 1]])"))
    assert study_of(model, {"a": 2}, None, None, 4000, None, None, 0).column("b").mean() == pytest.approx(
        1, abs=0.05
    )
    with pytest.warns(HbvWarning, match="W1008"):
        study_of(model, {"b": 2}, None, None, 10, None, None, 0)


@pytest.mark.parametrize(
    ("prior", "value"),
    [
        ("Normal(3, 0)", 3),
        ("Gamma(mean = 0, sd = 0.2 * 0)", 0),
        ("Beta(mean = 1, sd = 0)", 1),
        ("Beta(0, 40)", 0),
        ("LogNormal(1, 0)", np.e),
        ("LogNormal(median = 2, sdlog = 0)", 2),
        ("Uniform(5, 5)", 5),
        ("HalfNormal(0)", 0),
    ],
)
def test_a_prior_with_no_spread_is_a_constant(prior, value):
    found = analyse(Path("m.hbv"), text=PLAIN + f"param x ~ {prior}")[None].parameters["x"]
    assert (found.value, found.prior) == (pytest.approx(value), None)


LIFE_TABLE = "age,rate\n" + "".join(f"{age},{0.002 * (age - 49) ** 1.5}\n" for age in range(50, 101))


def hazard_between(first, last):
    ages = np.arange(50, 200)
    rates = 0.002 * (np.minimum(ages, 100) - 49) ** 1.5
    return rates @ (np.clip(last - ages, 0, 1) - np.clip(first - ages, 0, 1))


@pytest.mark.parametrize(
    ("unit", "engine"),
    [
        ("year", "markov, cycle 5 years"),
        ("month", "markov, cycle 3 months"),
        ("year", "markov"),
        ("year", "ode"),
    ],
)
def test_a_life_table_is_read_at_the_current_age(write, unit, engine):
    write(LIFE_TABLE, "rates.csv")
    write(
        "age,q\n" + "".join(f"{age},{-np.expm1(-hazard_between(age, age + 1))}\n" for age in range(50, 101)),
        "q.csv",
    )
    year = 12 if unit == "month" else 1
    spec = f"""
        time 0 to {45 * year} {unit}s
        engine {engine}
        compartments A, B
        init A, B = 1 each
        param entry = 60 years
        let age = entry + time
        table rate by age = "rates.csv" column rate, per year
        table q by age = "q.csv" column q, per year
        flow a: A -> outside at rate
        flow b: B -> outside probability q
    """
    entries, years = np.array([50, 60, 72.4]), np.array([5, 10, 45])
    found = hbvdsl.load(write(spec)).simulate(year * years, {"entry": year * entries})
    expected = np.exp([[-hazard_between(entry, entry + t) for t in years] for entry in entries])
    for name in "AB":
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-8)


def test_a_life_table_by_time_and_strata_with_ages_by_stratum_and_interpolation(write):
    write("year,age,value\n2020,40,0.1\n2020,60,0.3\n2022,40,0.05\n2022,60,0.15\n", "m.csv")
    spec = """
        time 2020 to 2024 years
        engine markov, cycle 2 years
        axis group_of = young, old
        compartments A by group_of
        init A = 1 each
        let entry by group_of = [41, 50.5]
        let age = entry + time - 2020
        table m by time, age = "m.csv", linear in age
        flow a: A -> outside at m
    """
    found = hbvdsl.load(write(spec)).simulate([2024], by=["group_of"]).A.values.ravel()
    middle = 0.1 + 0.01 * (np.array([1, 10.5]) + 1)
    assert found == pytest.approx(np.exp(-2 * middle - (middle + 0.02)))


def test_a_life_table_refuses_ages_that_it_lacks_and_doubts_a_yearly_probability(write):
    write(LIFE_TABLE, "m.csv")
    spec = PLAIN + 'table m by age = "m.csv"\nflow f: A -> outside probability m\nlet age = 60 + time\n'
    assert [w.code for w in analyse(write(spec + "engine markov, cycle 1 month"))[None].warnings] == ["W0521"]
    monthly = (
        spec.replace("10 years", "120 months").replace("60 +", "60 years +").replace("probability", "at")
    )
    assert [w.code for w in analyse(write(monthly))[None].warnings] == ["W0521"]
    assert not analyse(write(monthly.replace("at m", "at m / 12")))[None].warnings
    with pytest.raises(HbvError, match="E0233.*time 0"):
        analyse(write(spec.replace("60", "45") + "engine markov"))
    with pytest.raises(HbvError, match="E0233"):
        analyse(write(spec.replace("10 years", "10 months") + "engine markov"))


TREE = """
time 0 to 2 years
engine markov
axis sex = female, male
compartments treated, untreated, healthy by sex
param sensitivity = 0.9
let offered by sex = [600, 400]
tree screening of offered {
  ill: if sex == male then 20% else 10% {
    positive: sensitivity {
      dies: 1% -> outside
      survives: else -> treated
    }
    missed: 1 - sensitivity -> untreated
  }
  well: else {
    positive: 5% -> healthy
    cleared: else -> healthy
  }
}
cost tests = (if sex == male then 13 else 8) * count(screening) + count(positive, 100)
output lost = count(dies + missed[male])
benefit lived = person_time(treated)
economics { discount costs 50% }
scenario better { sensitivity = 1 }
"""


def test_nobody_in_a_later_cohort_passes_through_the_tree(write):
    model = hbvdsl.load(write(TREE + "cohort late from 1 { take treated }"))
    assert model.simulate(times=[2], cohort="late")["tests"].item() == 0


@pytest.mark.parametrize("engine", ["markov", "ode", "individuals, people 2000"])
def test_a_tree_shares_people_out_and_its_branches_are_counted_once(write, engine):
    results = hbvdsl.compare(hbvdsl.load(write(TREE), engine=engine))
    totals, found = results.totals.squeeze("draw"), np.array([126, 140])
    assert totals.tests.values == pytest.approx(10_000 + 100 * (found + 43))
    assert totals.lost.values == pytest.approx(0.01 * found + [8, 0])
    assert totals.lived.values == pytest.approx(2 * 0.99 * found, rel=0.01)
    assert results.budget().query(
        "category == 'tests' and scenario == 'base'"
    ).spending.tolist() == pytest.approx([26_900, 0])
    assert results.projections.lost.values[0, 0].cumsum() == pytest.approx(9.26)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (TREE.replace("1 - sensitivity", "0.1"), "E0234.*sum to 1"),
        (TREE.replace("sensitivity = 1", "sensitivity = 1.2"), "E0234.*below 0, in `better`"),
        (TREE.replace("of offered", "of 1000"), "E0302"),
        (TREE + "cohort ill from 0 { take treated }", "E0234.*cannot be counted in `ill`"),
        (PLAIN + "param a, b ~ MultivariateNormal([0, 0], [[1, 2], [2, 1]])", "E0235.*positive definite"),
        (PLAIN + "param a, b ~ MultivariateNormal([0, 0], [[1, 0], [0.5, 1]])", "E0235.*symmetric"),
        (PLAIN + "param a, b ~ MultivariateNormal([0], [[1], [0, 1]])", "E0235.*2 numbers"),
        (PLAIN + "param a, b ~ Dirichlet(1, 2, 3)", "E0206"),
        (PLAIN + "param a, b ~ Normal(1, 2)", "E0210"),
        (PLAIN + "param a ~ Dirichlet(1, 2)", "E0210"),
        (PLAIN + "param a = 2 ~ Normal(1, 0)", "E0210"),
        (PLAIN + "economics { discount costs 3% then 2% after 2050 }", "E0208"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(HbvError, match=message):
        analyse(Path("m.hbv"), text=spec)


def declining(t):
    return 1.035 ** -min(t, 30) * 1.03 ** -np.clip(t - 30, 0, 45) * 1.025 ** -max(t - 75, 0)


@pytest.mark.parametrize("year", [1, 12])
def test_declining_rates_and_streams(write, year):
    spec = f"""
        time 0 to {90 * year} {"years" if year == 1 else "months"}
        compartments A
        init A = 1
        param rate = 2%
        flow death: A -> outside at 0.02 per year
        cost care = person_time(A) / 1 year
        cost earnings = count(death, stream(20 years)) / 1 year
        burden lost = count(death) * stream(60)
        output plain = discounted(lost, 0)
        economics {{ discount costs rate, health 3.5% then 3% after 30 years then 2.5% after 75 years }}
    """

    def integral(function, low, high):
        return integrate.quad(
            function, low, high, points=[x for x in (15, 30, 75) if low < x < high] or None
        )[0]

    results = hbvdsl.compare(hbvdsl.load(write(spec)), {"rate": [0.02, 0]})
    totals, deaths = results.totals.squeeze("scenario"), -np.expm1(-1.8)
    lost = integral(lambda t: 0.02 * np.exp(-0.02 * t) * integral(declining, t, t + 60), 0, 90)
    assert (totals.lost[0], totals.plain[0]) == pytest.approx((lost, 60 * deaths), rel=1e-5)
    annuities = np.array([integral(lambda t: 1.02**-t, 0, 20), 20])
    assert totals.earnings.values == pytest.approx(0.02 * totals.care.values * annuities, rel=1e-5)
    assert results.projections.lost[0].sum() == pytest.approx(60 * deaths, rel=1e-5)


def test_the_equations_show_the_new_statements(write):
    spec = (
        TREE
        + """
        param a, b ~ Dirichlet(1, 2)
        flow f: treated -> outside survival Weibull(a, b) by time, hazard ratio 2
        compartments X, Y
        init X = 1
        flow g: X -> Y -> outside partitioned by Weibull(1, 1), Weibull(1, 2) capped
    """
    )
    page = equations(analyse(write(spec))[None], load_declarations(write(spec)))
    assert all(word in page for word in ("Dirichlet", "hazard", "partition", "the rest", "{b} &= 1 - {a}"))
