import csv
import io

import numpy as np
import pytest

import hbvdsl

pytestmark = pytest.mark.filterwarnings("ignore:warning.W05")

SIR = """
model sir
time 0 to 100 days
compartments S, I, R
param beta = 0.4
param gamma = 0.1
init S = 700
init I = 100
init R = 200
let N = everyone
flow infection: S -> I at beta * I / N
flow recovery: I -> R at gamma
"""
SEIR = """
model seir
time 0 to 100 years
compartments S, E, I, R
group ill = E, I
param beta = 30
param sigma = 8
param gamma = 10
param mu = 0.5
param p = 0
init S = 999
init E = 1
flow births {
  outside -> S total mu * (everyone - p * I)
  outside -> E total mu * p * I
}
flow infection: S -> E at beta * I / everyone
flow onset: E -> I at sigma
flow recovery: I -> R at gamma
flow death: everyone -> outside at mu
"""


@pytest.fixture
def r0(write):
    return lambda text, *args, **options: hbvdsl.r0(hbvdsl.load(write(text)), *args, **options)


def sir(infection, more=""):
    return SIR.replace("S -> I at beta * I / N", infection) + more


def test_sir_is_beta_over_gamma_whoever_is_immune_at_the_start(r0):
    beta, gamma = np.random.default_rng(0).uniform(0.05, 2, (2, 5))
    beta[0] = 0
    result = r0(SIR, {"beta": beta, "gamma": gamma})
    np.testing.assert_allclose(result.r0[:, 0], beta / gamma, rtol=1e-12)
    assert "People who start in `I`, `R` start in `S` instead" in result.assumptions


def test_no_transmission_gives_zero(r0):
    assert r0(SIR, {"beta": 0}).r0.item() == 0


def test_seir_with_and_without_transmission_at_birth(r0):
    beta, sigma, gamma, mu, p = np.random.default_rng(1).uniform(0.1, 1, (5, 4))
    p[0] = 0
    result = r0(SEIR, {"beta": beta, "sigma": sigma, "gamma": gamma, "mu": mu, "p": p}).squeeze()
    time_infectious = sigma / (sigma + mu) / (gamma + mu)
    np.testing.assert_allclose(result.r0, (beta + mu * p) * time_infectious, rtol=1e-12)
    np.testing.assert_allclose(result.contribution.sel(flow="births"), mu * p * time_infectious, atol=1e-6)


def test_births_can_be_counted_as_the_same_infection(r0):
    result = r0(SEIR, {"p": 0.6}, infected="ill", new_infections="infection")
    assert result.r0.item() == pytest.approx(30 * 8 / (8.5 * 10.5 - 8 * 0.5 * 0.6), rel=1e-12)


def test_two_groups(r0):
    result = r0("""
        model groups
        time 0 to 10 days
        axis risk = low, high
        compartments S, I, R by risk
        let contacts by risk, risk = [[0.2, 0.1], [0.9, 1.5]]
        let gamma by risk = [0.25, 0.5]
        let size by risk = [900, 100]
        init S = size
        init I[low] = 50
        flow infection: S -> I at sum(contacts[risk, other] * (I / everyone)[other] for other in risk)
        flow recovery: I -> R at gamma
    """)
    a, b, c, d = 0.2 / 0.25, 0.1 * 950 / 100 / 0.5, 0.9 * 100 / 950 / 0.25, 1.5 / 0.5
    assert result.r0.item() == pytest.approx((a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2, rel=1e-12)


def test_host_and_vector_each_get_their_own_people_back(r0):
    result = r0("""
        model ross
        time 0 to 10 days
        compartments Sh, Ih, Sv, Iv
        init Sh = 60
        init Ih = 40
        init Sv = 300
        init Iv = 200
        flow bites: Sh -> Ih at 0.3 * Iv / (Sh + Ih)
        flow meals: Sv -> Iv at 0.2 * Ih / (Sh + Ih)
        flow recovery: Ih -> Sh at 0.05
        flow turnover: Iv -> Sv at 0.1
    """)
    expected = np.sqrt(0.3 * 0.2 * 5 / 0.05 / 0.1)
    assert result.r0.item() == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(result.contribution.squeeze(), expected / 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("infection", "more", "expected"),
    [
        ("S -> I total beta * S * I / 2000", "", 2),
        ("S -> I at if I > 0 then beta * max(I, 0) / N else 0", "", 4),
        ("S -> I at 1 - exp(-beta * (N - S - R) / N)", "", 4),
        ("S -> I at beta * I / N", "flow relapse: R -> I at 0.1\nflow death: R -> outside at 0.3", 4 / 0.75),
        ("S -> I at beta * I / N", "flow again: R -> I at 0.5 * beta * I / N", 4),
        ("S -> I at beta * I / N", "flow waning: R -> S at 0.1\nflow imports: outside -> I total 2", 4),
        ("S -> I at beta * I / N", "compartments V\ninit V = 1000\nflow fear: S -> V at R / N", 2),
    ],
    ids=["density", "guards", "by subtraction", "relapse", "reinfection", "imports", "vaccinated"],
)
def test_other_ways_to_write_an_infection(r0, infection, more, expected):
    assert r0(sir(infection, more)).r0.item() == pytest.approx(expected, rel=1e-10)


def test_a_later_time_sees_vaccination_and_that_times_rates(r0):
    more = """
        compartments V
        flow jabs: S -> V at 0.01
        event campaign at 50 { move S -> V fraction 0.5; move S -> I total 5 }
    """
    result = r0(sir("S -> I at (if time < 30 then beta else beta / 2) * I / N", more), times=[0, 30, 50])
    np.testing.assert_allclose(result.r0[0], [4, 2 * np.exp(-0.3), np.exp(-0.5)], rtol=1e-6)
    assert "the effect of `campaign` on the infected" in result.assumptions


AGED = """
model aged
time 0 to 10 years
axis age = 0 to 50 step 0.25, ageing continuous
compartments S, I by age
init S = 1 each
flow infection: S -> I at 0.3 * sum(I) / sum(everyone)
flow births: outside -> I[age = 0] total 0.1 * sum(I[age >= 20])
flow recovery: I -> S at 0.2
"""


def test_ageing_against_a_sum_over_paths(r0):
    # From bin i, a case reaches bin j with probability q^(j - i), and stays there 1 / 4.2 years.
    gap = np.arange(200) - np.arange(200)[:, None]
    years = np.where(gap >= 0, (4 / 4.2) ** gap, 0) / 4.2
    caused = np.array([0.3 * years.sum(1), 0.1 * years[:, 80:].sum(1)])
    two_kinds = np.array([caused.mean(1), caused[:, 0]])
    result = r0(AGED)
    assert result.r0.item() == pytest.approx(np.linalg.eigvals(two_kinds).max(), rel=1e-10)
    (a, b), (c, d), root = *two_kinds, result.r0.item()
    by_births = (d * (root - a) + b * c) / (2 * root - a - d)
    assert result.contribution.sel(flow="births").item() == pytest.approx(by_births, rel=1e-5)


def test_ages_that_never_meet_have_a_single_bins_value(r0):
    text = (
        AGED.replace("by age", "by sex, age").split("flow")[0]
        + """
        axis sex = female, male
        flow infection: S -> I at 0.3 * sum(I by age) / sum(everyone by age)
        flow recovery: I -> S at 0.2
    """
    )
    assert r0(text).r0.item() == pytest.approx(0.3 / 4.2, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "options", "code"),
    [
        (sir("S -> I at beta"), {}, "E1301"),
        (SIR, {"infected": ["J"]}, "E1302"),
        (SIR, {"new_infections": ["recovery"]}, "E1302"),
        (SEIR, {"infected": ["I"]}, "E1303"),
        (sir("S -> I at beta * I / N + 0.001"), {"infected": ["I"]}, "E1303"),
        (AGED.replace("continuous", "exact"), {}, "E1304"),
        (SIR + "event party at 5 { move S -> I fraction I / N }", {}, "E1304"),
        (SIR + "flow relapse: R -> I at 0.3", {}, "E1305"),
        (sir("S -> I at beta * (I / N) ^ 0.9"), {}, "E1306"),
        (SIR, {"times": 101}, "E0705"),
    ],
)
def test_what_has_no_answer_is_an_error(r0, text, options, code):
    with pytest.raises(hbvdsl.HbvError, match=code):
        r0(text, **options)


def test_a_draw_with_no_answer_fails_alone(r0):
    with pytest.warns(hbvdsl.HbvWarning, match="1 of 2 draws failed"):
        result = r0(SIR, {"gamma": [0, 0.2]})
    np.testing.assert_allclose(result.r0[:, 0], [np.nan, 2])


def test_the_command(write, run):
    spec = write(SEIR + "scenario half { beta = beta / 2 }")
    draws = write("draw,beta\nlow,20\nhigh,40\n", "draws.csv")
    status, out, err = run(
        "r0", spec, "--params", draws, "--set", "p=0.6", "--scenario", "half", "--time", "5"
    )
    assert status == 0 and "Infected: `E`, `I`" in err
    found = {(row["draw"], row["name"]): float(row["value"]) for row in csv.DictReader(io.StringIO(out))}
    assert found["high", "r0"] == pytest.approx(20.3 * 8 / 8.5 / 10.5)
    assert found["low", "r0[infection]"] == pytest.approx(10 * 8 / 8.5 / 10.5)
    assert run("r0", spec, "--time", "soon")[0] == 2


def test_the_effective_number_follows_immunity_and_a_lockdown(write):
    spec = """
        time 0 to 40 days; compartments S, I, R; init S = 990; init I = 10
        event lockdown once when I > 200
        flow infection: S -> I at (if lockdown then 0.3 else 0.6) * I / everyone
        flow recovery: I -> R after Gamma(mean = 5, shape = 2)
    """
    model, times = hbvdsl.load(write(spec), solver="fast"), [0, 4, 12, 40]
    wanted = np.array([3, 3, 1.5, 1.5]) * np.asarray(model.read("S", times)) / 1000
    assert hbvdsl.r0(model, times=times, effective=True).rt.values[0] == pytest.approx(wanted, rel=1e-5)


def test_the_effective_number_as_an_output(write):
    spec = """
        time 0 to 60 days
        axis age = 0, 20 to 80, ageing continuous
        compartments S, E, I, R by age
        param beta = 0.3; param silent = 0
        let contacts by age, age = [[2, 1], [0.3, 1]]
        init S = 1000 each; init I = 5 each
        event lockdown once when people(R) > 100
        let force = sum(contacts[age, other] * (I + silent * E)[other] for other in age) / sum(everyone)
        flow infection: S -> E at (if lockdown then 0.5 else 1) * beta * force
        flow onset: E -> I after Gamma(mean = 3, shape = 2)
        flow recovery: I -> R at 0.2
        output Rt = reproduction_number()
    """
    model = hbvdsl.load(write(spec), solver="fast")
    found = model.simulate(times=[0, 60], params={"silent": 0.5}, by=["age"]).isel(draw=0)
    # Almost nobody ages during an infection.
    for time, factor in ((0, 1), (60, 0.5)):
        now = found.sel(time=time)
        everyone = sum(now[name].sum().item() for name in "SEIR")
        matrix = factor * 0.3 * (5 + 0.5 * 3) * now["S"].values[:, None] * [[2, 1], [0.3, 1]] / everyone
        assert now["Rt"].values == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-3)
    exact = hbvdsl.r0(model, {"silent": 0.5}, times=[0, 60], effective=True).rt.values[0]
    assert found["Rt"].values == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("engine markov", "E1304"),
        ("cohort c from 0 { take S }", "E1304"),
        ("event alarm when Rt > 1", "E0209"),
        ("output x = first_time(Rt < 1)", "E0209"),
        ("output x = over_time(Rt)", "E0209"),
    ],
)
def test_where_the_effective_number_cannot_be_an_output(write, line, code):
    spec = (
        "time 0 to 9; compartments S, I; init S, I = 9 each; flow a: S -> I at I / 99; flow b: I -> S at 0.1"
    )
    with pytest.raises(hbvdsl.HbvError, match=code):
        hbvdsl.load(write(f"{spec}; output Rt = reproduction_number(); {line}"))
