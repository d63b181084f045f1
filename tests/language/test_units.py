"""Units and dates, against values worked out by hand. Nothing here needs a run."""

import math
from pathlib import Path

import numpy as np
import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.reading import measures_in

AGE = np.array([1.0, 2, 3])
HEAD = """
axis age = 1 to 4 step 1
compartments S, I by age
init S = 1 each
init I = 1 each
param weaning = 6 months
param waning = 2 per year
param two = 2
param prior_only ~ Gamma(mean = 6 months, sd = 0.001 months)
param logged ~ LogNormal(log(6 months), 0.1)
let half_lives by age = [6 months, 1 year, 18 months]
let decay(x, scale) = exp(-x / scale)
"""


def analysed(text, scenario=None):
    program = analyse(Path("m.hbv"), text=text)[scenario]
    return program, [each.code for each in program.warnings if each.code not in ("W0501", "W0502")]


def number(program, expr, time=0.0):
    known = {build.param(name): each.value for name, each in program.parameters.items()}
    settings = program.scenarios[program.scenario].settings if program.scenario else {}
    known |= {build.param(name): interpret(value, known) for name, value in settings.items()}
    known |= {each.state: interpret(each.initial, known) for each in program.compartments.values()}
    return interpret(expr, {**known, build.TIME: time})


@pytest.mark.parametrize("unit", ["day", "month", "year"])
@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        ("exp(-age / weaning)", np.exp(-2 * AGE)),
        ("exp(-age / prior_only)", np.exp(-2 * AGE)),
        ("exp(-age / logged)", np.exp(-2 * AGE)),
        ("exp(-two * waning * age)", np.exp(-4 * AGE)),
        ("exp(-age * log(2) / half_lives)", 0.25),
        ("decay(age + 6 months, 2 * weaning)", np.exp(-AGE - 0.5)),
        ("0.5 ^ (waning * (age - 1))", 0.25 ** (AGE - 1)),
        ("1 / (1 + waning * age)", 1 / (1 + 2 * AGE)),
        ("min(waning * age / 5, 1)", [0.4, 0.8, 1]),
        ("waning * age", 2 * AGE),
        ("age / 2 - weaning", AGE / 2 - 0.5),
        ("two * age + 1 - weaning", 2 * AGE + 0.5),
        ("exp(-(age - 2) ^ 2 / (2 * weaning ^ 2))", np.exp(-2 * (AGE - 2) ** 2)),
        ("age ^ two / (age ^ two + weaning ^ two)", AGE**2 / (AGE**2 + 0.25)),
        ("sqrt(age / weaning)", np.sqrt(2 * AGE)),
        ("sqrt(age * weaning) / 1 year", np.sqrt(AGE / 2)),
        ("floor(age) + weaning", AGE + 0.5),
        ("if age < 2 then weaning else age", [0.5, 2, 3]),
        ("age < 3 / waning", [0.5, 0, 0]),
        ("age < weaning + 1", [0.5, 0, 0]),
        ("age < (if time > 1 month then 18 months else 0)", [0.5, 0, 0]),
        # It is 18 months into the run.
        ("age < time", [0.5, 0, 0]),
        ("age + time >= 3.5", [0, 1, 1]),
        ("time - age > 0", [1, 0, 0]),
        ("(time - age) / 1 year", 1.5 - AGE),
        ("age + time / 1 year", AGE + 1.5),
        ("age + time * (1 / IN_A_YEAR)", AGE + 1.5),
        ("age + time / IN_A_YEAR", AGE + 1.5),
        ("age < time / IN_A_YEAR", [0.5, 0, 0]),
        ("age * IN_A_YEAR < time + weaning", [1, 0, 0]),
    ],
)
def test_a_weight_is_the_same_in_any_unit_of_time(unit, weight, expected):
    year = DAYS_IN["year"] / DAYS_IN[unit]
    weight = weight.replace("IN_A_YEAR", repr(year))
    program, said = analysed(f"time 0 to 900 {unit}s{HEAD}output x = people(S, {weight})")
    (measure,) = measures_in(program.outputs["x"].expr)
    np.testing.assert_allclose(number(program, measure.args[0], 1.5 * year), expected, rtol=1e-6)
    assert said == []


@pytest.mark.parametrize("unit", ["day", "month", "year"])
@pytest.mark.parametrize(
    ("rate", "yearly"),
    [
        ("0.1 per year * age", 0.1 * AGE),
        ("0.1 * age per year", 0.1 * AGE),
        ("waning + 0.1 per year * age", 2 + 0.1 * AGE),
        ("waning * (1 + 0.1 * age)", 2 + 0.2 * AGE),
        ("waning * exp(0.1 * age)", 2 * np.exp(0.1 * AGE)),
        ("waning * age / 10 years", 0.2 * AGE),
        ("waning * (age / 10) ^ 2", 0.02 * AGE**2),
        ("1 / (80 - age)", 1 / (80 - AGE)),
        ("1 / (age + weaning)", 1 / (AGE + 0.5)),
        ("two / (age + weaning)", 2 / (AGE + 0.5)),
        ("age / weaning ^ 2", 4 * AGE),
        ("two / weaning * (age / weaning) ^ (two - 1)", 8 * AGE),
        ("1 / (weaning * (1 + 0.1 * age))", 2 / (1 + 0.1 * AGE)),
        ("if age < 2 then waning * age else 0", [2, 0, 0]),
    ],
)
def test_a_rate_is_the_same_in_any_unit_of_time(unit, rate, yearly):
    program, said = analysed(f"time 0 to 900 {unit}s{HEAD}flow f: S -> I at {rate}")
    got = number(program, program.flows["f"].legs[0].size) * DAYS_IN["year"] / DAYS_IN[unit]
    np.testing.assert_allclose(got, yearly, rtol=1e-9)
    assert said == []


def test_a_plain_parameter_takes_its_unit_from_its_use():
    text = "param mu = 0.001\nflow f: S -> I at mu\noutput x = people(S, exp(-mu * age))"
    program, _ = analysed(f"time 0 to 900 days{HEAD}{text}")
    got = number(program, program.outputs["x"].expr.args[0])
    np.testing.assert_allclose(got, np.exp(-0.36525 * AGE))


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("a { limit = 18 months }", 0.5),
        ("a for w in 21 months { limit = w }", 0.75),
        ("a { limit = 1.25 }", 0.25),
    ],
)
def test_a_scenario_keeps_the_unit_of_its_setting(scenario, expected):
    text = f"time 0 to 900 days{HEAD}param limit = 3\nflow f: S[age < limit] -> I at 1\nscenario {scenario}"
    *_, program = analyse(Path("m.hbv"), text=text).values()
    np.testing.assert_allclose(number(program, program.flows["f"].legs[0].size), [expected, 0, 0], atol=1e-12)


@pytest.mark.parametrize("unit", ["month", "year"])
@pytest.mark.parametrize(
    ("probability", "in_a_year"),
    [
        ("10% per year", 0.1),
        ("risk", 0.2),
        ("risk * 0.5", 0.1),
        ("1% per month", 1 - 0.99**12),
        ("(0.1 * age) per year", 0.1 * AGE),
        ("if age < 2 then 1% per month else risk", [1 - 0.99**12, 0.2, 0.2]),
        ("if age < 2 then 0 else if age < 3 then risk else 1", [0, 0.2, 1]),
        ("by_age", [0.1, 1 - 0.99**12, 0]),
        ("by_age[age = 2]", 1 - 0.99**12),
        ("min(risk * age * 2, 100% per year)", [0.4, 0.8, 1]),
        ("1 - exp(-waning * 3 months)", 1 - math.exp(-2)),
    ],
)
def test_a_probability_with_a_period_suits_any_cycle(unit, probability, in_a_year):
    text = """engine markov, cycle 3 months; param risk = 20% per year
        let by_age by age = [10% per year, 1% per month, 0]"""
    program, said = analysed(f"time 0 to 12 {unit}s{HEAD}{text}\nflow f: S -> I probability {probability}")
    np.testing.assert_allclose(1 - (1 - number(program, program.flows["f"].legs[0].size)) ** 4, in_a_year)
    assert said == []


@pytest.mark.parametrize(
    ("cycle", "probability", "expected", "said"),
    [
        ("1 month", "1 - (1 - p) ^ (1 / 12)", 1 - 0.9 ** (1 / 12), []),
        ("1 month", "1 - (1 - p) ^ (half / 12)", 1 - 0.9 ** (1 / 24), []),
        ("1 month", "p / 12", 0.1 / 12, []),
        ("1 month", "(1 - p) * p", 1 - 0.91 ** (1 / 12), []),
        ("1 month", "(1 - (1 - p) ^ two) per year", 1 - 0.81 ** (1 / 12), []),
        ("1 month", "1 - (1 - p) ^ two", 0.19, ["W0521"]),
        ("1 month", "1 - p", 0.9, ["W0521"]),
        ("1 year", "1 - (1 - p) ^ two", 0.19, []),
        ("6 months", "half * p", 1 - 0.95**0.5, []),
        ("6 months", "p / 2", 0.05, ["W0521"]),
    ],
)
def test_a_probability_is_converted_only_once(cycle, probability, expected, said):
    text = f"engine markov, cycle {cycle}\nparam p = 10% per year\nparam half = 0.5"
    program, codes = analysed(f"time 0 to 2 years{HEAD}{text}\nflow f: S -> I probability {probability}")
    assert (number(program, program.flows["f"].legs[0].size), codes) == (pytest.approx(expected), said)


def test_a_probability_with_a_period_is_a_rate_to_the_ode_engine():
    program, _ = analysed(f"time 0 to 12 months{HEAD}flow f: S -> I probability 10% per year")
    (leg,) = program.flows["f"].legs
    assert leg.kind == "rate" and math.exp(-12 * number(program, leg.size)) == pytest.approx(0.9)


def test_a_discount_rate_per_year_is_for_a_year():
    text = f"time 0 to 24 months{HEAD}cost c = people(S)\neconomics {{ discount costs 3% per year }}"
    program, _ = analysed(text)
    np.testing.assert_allclose(number(program, program.outputs["c"].expr.args[0], 12), 1 / 1.03)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("flow f: S -> I at weaning", "W0520"),
        ("flow f: S -> I at 1 / waning", "W0520"),
        ("flow f: S -> I at waning + weaning", "W0520"),
        ("flow f: S -> I at waning / 12", "W0520"),
        ("flow f: S -> I at waning per year", "W0520"),
        ("flow f: S -> I at -log(1 - 10% per year)", "W0520"),
        ("flow f: S -> I at if time > waning then 1 else 0", "W0520"),
        ("flow f: S -> I at if age > waning then 1 else 0", "W0520"),
        ("flow f: S -> I at if age > 2 then waning else weaning", "W0520"),
        ("output x = people(S) + weaning", "W0520"),
        ("output x = people(S) + person_time(S)", "W0520"),
        ("cost x = 1000 per year * people(S)", "W0520"),
        ("event e at waning { move S -> I fraction 0.1 }", "W0520"),
        ("event e every 1 year { move S -> I fraction 10% per year }", "W0520"),
        ("engine markov, cycle 1 year\nflow f: S -> I probability 1 - exp(-waning)", "W0520"),
        ("engine markov\nflow f: S -> I probability if age < 2 then 0.1 else 10% per year", "W0521"),
        ("flow f: S -> I at 2 / age", "W0521"),
        ("flow f: S[age < 0.1 * time] -> I at 1", "W0521"),
        ("flow f: S -> I at waning\nscenario a { waning = 3 }", "W0521"),
        ("param r = 2 per year range 1 to 3", "W0521"),
        ("benefit qalys = person_time(S, 0.8)", "W0522"),
        ("benefit q = 0.8 * person_time(S)\neconomics { threshold 5 }", "W0522"),
        (
            "burden b = count(S ->, 20) + 0.05 * person_time(S)\nflow f: S -> I at 1\neconomics { threshold 5 }",
            "W0522",
        ),
        ("benefit q = person_time(S) / 1 year + person_time(I, 0.5)\neconomics { threshold 5 }", "W0522"),
        ("benefit q = person_time(S) / 1 year\neconomics { threshold 5 per year }", "W0522"),
        ("burden dalys = people(S, 20 years)", "W0522"),
        ("burden dalys = 0.2 * weaning * people(S)", "W0522"),
        ("burden dalys = people(S, 20 years) + person_time(I) / 12", "W0522"),
        ("burden dalys = (people(S, 20 years) + person_time(I)) / 1 year", None),
        ("burden dalys = people(S, 80 - age) + 0.2 * person_time(I)", None),
        ("flow f: S -> I at time > 2020-11-23", "W0523"),
        ("flow f: S -> I at time > 2020/03/01", "W0523"),
        ("flow f: S -> I at time > 23-03-2020", "W0523"),
        ("flow f: S -> I at 1/12/2000", None),
        ("benefit qalys = person_time(S, 0.8) / 1 year\neconomics { threshold 5 }", None),
        ("benefit qalys = person_time(S, 0.8 / 12)\neconomics { threshold 5 }", None),
        ("benefit qalys = person_time(S, 0.8 per year)\neconomics { threshold 5 }", None),
        ("burden dalys = person_time(S, 0.2) / 12\neconomics { threshold 5 }", None),
        ("benefit qalys = person_time(S, 0.8)\neconomics { threshold 5 per year }", None),
        (
            "cost c = person_time(S, 100 per year * age) + 5 * count(f)\nflow f: S -> I at waning * I / (S + I)",
            None,
        ),
        ("engine markov\nflow f: S -> I probability 1 - exp(-waning)", None),
        ("flow f: S -> I at waning * (1 + 0.2 * cos(2 * pi * time / 1 year))", None),
        ("flow f: S -> I at logistic(-3 + 0.1 * age + 0.01 * time)", None),
    ],
)
def test_what_is_said_in_a_model_that_counts_months(text, code):
    assert set(analysed(f"time 0 to 120 months{HEAD}{text}")[1]) == ({code} if code else set())


@pytest.mark.parametrize(
    ("clock", "date", "end"),
    [
        ('0 to 70 days starting "2020-03-02"', 21, 70),
        ("10 to 20 weeks starting 2020-03-02", 13, 20),
        ("2020-03-02 to 2020-04-01", 21, 30),
        ("2020-03-02 to 2020-03-30 weeks", 3, 4),
        ("2020-03-02 to 70 days", 21, 70),
        ("0 to 2020-04-01 starting 2020-03-02", 21, 30),
        ("2020 to 2030 years", 2020 + 82 / 366, 2030),
        ("2020-01-01 to 2030-01-01 years", 2020 + 82 / 366, 2030),
    ],
)
def test_a_date_is_a_time(clock, date, end):
    text = (
        "param t0 = 2020-03-23 ~ Normal(2020-03-23, 3 days)\nevent e at 2020-3-23, t0, 2020-03-16 + 1 week {}"
    )
    program, said = analysed(f"time {clock}{HEAD}{text}")
    times = [number(program, time) for time in program.events["e"].times]
    assert [*times, program.clock.end] == pytest.approx([date, date, date, end], abs=1e-4)
    assert said == []


def test_a_starting_value_may_read_a_date():
    program, _ = analysed("time 2020-11-10 to 9 days\ncompartments S\ninit S = (2 * time)[time = 2020-11-15]")
    assert number(program, program.compartments["S"].initial) == 10


def test_the_first_of_a_month_is_a_boundary_of_monthly_cycles():
    program, said = analysed(
        f"time 2021-01-01 to 2022-01-01 months\nengine markov{HEAD}event e at 2021-03-01 {{}}"
    )
    assert (number(program, program.events["e"].times[0]), program.clock.end, said) == (2, 12, [])


@pytest.mark.parametrize("clock", ["0 to 9 days", "2000 to 2010 years"])
def test_a_subtraction_is_not_a_date(clock):
    text = f"time {clock}\ncompartments S, I\ninit S = 2000-10-5\nlet n = 2*1000-1-1\ninit I = n"
    program, said = analysed(text)
    assert [number(program, each.initial) for each in program.compartments.values()] == [1985, 1998]
    assert said == []


@pytest.mark.parametrize(
    ("clock", "date", "code"),
    [("0 to 9 days", "2021-02-03", "E0207"), ("2000 to 2030 years", "2021-02-30", "E0208")],
)
def test_a_date_needs_a_calendar_that_has_it(clock, date, code, diagnose):
    assert diagnose(f"time {clock}\ncompartments S\ninit S = 1\nevent e at {date} {{}}")[0].code == code


MONTHS = """
time 0 to 120 months
engine markov, cycle 1 month
compartments well, ill, dead
init well = 1
flow other: well -> ill at 0.001
flow last: ill -> dead at 0.001
"""
AN_AGE = "param start_age = 60 years\nlet age = {}\nflow f: well -> dead at {}"
SPLIT = "param p = {}\nflow f {{ well -> dead {} * 0.3; well -> ill {} * (1 - 0.3) }}"


@pytest.mark.parametrize(
    ("doubtful", "code", "cured"),
    [
        *(
            (AN_AGE.format(age, rate), "W0521", AN_AGE.format("(start_age + time) / 1 year", rate))
            for age in ("start_age + time", "start_age + time / 12")
            for rate in ("if age >= 65 then 0.01 else 0", "1e-5 * exp(0.005 * age)")
        ),
        (
            AN_AGE.format("time + start_age", "(age > 65) / 100"),
            "W0521",
            AN_AGE.format("time + start_age", "(age > 65 years) / 100"),
        ),
        (
            "param r = 0.1 per year ~ Uniform(0, 0.2)\nflow f: well -> dead at r",
            "W0521",
            "param r = 0.1 ~ Uniform(0, 0.2)\nflow f: well -> dead at r per year",
        ),
        (
            SPLIT.format("60% per year", *["probability p"] * 2),
            "W0521",
            SPLIT.format("60%", *["at (-log(1 - p)) per year"] * 2),
        ),
        (
            "param p = 30% per year\nflow f: well -> dead at -log(1 - p)",
            "W0520",
            "param p = 30%\nflow f: well -> dead at (-log(1 - p)) per year",
        ),
        ("cost care = 3000 * ill", "W0527", "cost care = 3000 * person_time(ill) + 50 * dead"),
        (
            "event e every 1 year from 0 { move well -> ill fraction 0.1 }\ncost c = count(e)",
            "W0528",
            "event e every 1 year from 0 to 108 { move well -> ill fraction 0.1 }\ncost c = count(e)",
        ),
    ],
)
def test_a_doubt_is_voiced_and_its_hint_settles_it(doubtful, code, cured):
    assert code in analysed(MONTHS + doubtful)[1]
    assert analysed(MONTHS + cured)[1] == []


def test_a_probability_may_be_for_several_units_of_time():
    program, warnings = analysed(MONTHS + "flow f: well -> dead probability 20% per 10 years")
    assert (1 - number(program, program.flows["f"].legs[0].size)) ** 120 == pytest.approx(0.8)
    assert warnings == []


REGIONS = """
time 0 to 10 days
axis region = north, south
compartments S, I by region
let pop by region = [9000, 1000]
init S = pop
flow infection: S -> I at 0.1
event survey at 5 { move S -> I fraction 0.1 }
output o = """


@pytest.mark.parametrize(
    ("doubtful", "cured"),
    [
        ("over_time(I / everyone)", "over_time(people(I) / people(everyone))"),
        ("at_event(survey, I / (S + I))", "at_event(survey, I)"),
        ("over_time(I > 150)", "over_time(sum(I > 150))"),
        ("over_time(max(I - 150, 0))", "over_time(max(I - 0.1 * pop, 0))"),
        ("over_time(1000 + 2 * I)", "over_time(1000) + over_time(0.3 * S * I / everyone)"),
        ("100000 / pop * count(infection)", "100000 / sum(pop) * count(infection)"),
    ],
)
def test_a_sum_over_strata_of_what_is_not_people_is_flagged(doubtful, cured):
    assert analysed(REGIONS + doubtful)[1] == ["W0529"]
    assert analysed(REGIONS + cured)[1] == []


def test_a_count_can_be_narrowed_to_where_people_land():
    program, _ = analysed("""
        time 0 to 10
        axis strain = wild, alpha
        compartments S
        compartments I by strain
        init S = 1000
        flow infection { S -> I[wild] at 0.01; S -> I[alpha] at 0.03 }
        output o = count(infection[alpha])
    """)
    assert number(program, measures_in(program.outputs["o"].expr)[0].args[0]) == pytest.approx(30)


def test_time_may_end_before_zero():
    clock = analysed("time -30 to -2 days\ncompartments A\ninit A = 1")[0].clock
    assert (clock.start, clock.end, clock.unit) == (-30, -2, "day")


YEARS = """
time 2020 to 2030 years
axis age = 0 to 20 step 5
compartments A, B by age
init A = 1 each
flow g: B -> A at 1
"""
FLOW = "flow f: A -> B at {}"


@pytest.mark.parametrize(
    ("head", "doubtful", "code", "cured"),
    [
        (YEARS, FLOW.format("time < 2 years"), "W0523", FLOW.format("(time - 2020) < 2 years")),
        (YEARS, FLOW.format("0.5 ^ (time / 3)"), "W0523", FLOW.format("0.5 ^ ((time - 2020) / 3)")),
        (
            YEARS + FLOW.format("own_age / 1e3"),
            "\nlet own_age = 60 + time",
            "W0523",
            "\nlet own_age = 60 + time - 2020",
        ),
        (
            MONTHS + "flow f: well -> dead at age / 1e5\n",
            "let age = (60 + time) / 1 year",
            "W0521",
            "let age = (60 years + time) / 1 year",
        ),
        (
            MONTHS + "let age = 60 + time / 12\noutput o = ",
            "age > 65 years",
            "W0521",
            "age > 65",
        ),
        (
            MONTHS + "flow f: well -> dead survival ",
            "Gompertz(0.1, 0.05 per year)",
            "W0521",
            "Gompertz(0.1 per year, 0.05 per year)",
        ),
        (YEARS, "flow f: A[age = 12] -> B at 1", "W0525", "flow f: A[age = 12 to 13] -> B at 1"),
        (
            YEARS,
            "param r = 0.1 per 2 years ~ Gamma(4, 40)\n" + FLOW.format("r"),
            "W0521",
            "param r = 0.1 ~ Gamma(4, 40)\n" + FLOW.format("r per 2 years"),
        ),
        (
            YEARS + "param r = 30% per 5 years\n" + FLOW.format("r"),
            "\nscenario s { r = 20% }",
            "W0521",
            "\nscenario s { r = 20% per 5 years }",
        ),
        (
            YEARS + FLOW.format(1),
            "\ncost c = count(f) * 5 days * 400",
            "W0521",
            "\ncost c = count(f) * 5 days * 400 per day",
        ),
        (
            MONTHS,
            "flow f: well -> dead at 0.1 + 0.2 per year",
            "W0521",
            "flow f: well -> dead at (0.1 + 0.2) per year",
        ),
        (
            MONTHS + "flow f: well -> dead at age / 1e5\n",
            "let age = 60 + time",
            "W0521",
            "let age = 60 + time / 1 year",
        ),
        (
            MONTHS + "benefit q = person_time(well) / 1 year - ",
            "0.1 * 2 weeks * count(other)",
            "W0520",
            "0.1 * 2 weeks * count(other) / 1 year",
        ),
        (
            MONTHS + "flow f: well -> dead probability if time < 1 year then 30% per year else ",
            "0.02",
            "W0521",
            "2% per month",
        ),
    ],
)
def test_a_slip_is_flagged_and_its_hint_settles_it(head, doubtful, code, cured):
    assert code in analysed(head + doubtful)[1]
    assert analysed(head + cured)[1] == []


@pytest.mark.parametrize(
    ("clock", "schedule", "count", "last"),
    [
        ("2021-01-01 to 2022-01-01", "1 month from 2021-01-01 to 2021-12-01", 12, 334),
        ("2021-01-01 to 2025-01-01", "1 year from 2021-06-01 to 2023-06-01", 3, 151 + 730),
        ("2020 to 2030 years", "6 months from 2021-01-01 to 2023-07-01", 6, 2023 + 181 / 365),
        ("2021-01-01 to 2022-01-01", "1 month from 0 to 2021-12-01", 12, 11 * 365.25 / 12),
    ],
)
def test_an_event_that_repeats_from_a_date_keeps_to_the_calendar(clock, schedule, count, last):
    program, _ = analysed(
        f"time {clock}\ncompartments A\nevent e every {schedule} {{ move outside -> A total 1 }}"
    )
    times = [float(time.value) for time in program.events["e"].times]
    assert (len(times), times[-1]) == (count, pytest.approx(last))


@pytest.mark.parametrize(
    "years",
    [
        "count(other, stream(25))",
        "count(other, stream(25)) / 1 year",
        "count(other, stream(25 years)) / 1 year",
    ],
)
def test_a_stream_of_plain_years_is_years_in_any_model(years):
    program, warnings = analysed(MONTHS + f"burden dalys = {years}")
    output = program.outputs["dalys"].undiscounted
    (measure,) = measures_in(output)
    assert float(interpret(output, {measure: number(program, measure.args[0])})) == pytest.approx(25 * 0.001)
    assert warnings == []


def test_logistic_keeps_its_digits_far_into_its_tail():
    program, _ = analysed("time 0 to 100\ncompartments A\nflow f: outside -> A total logistic(time - 50)")
    assert number(program, program.flows["f"].legs[0].size) == pytest.approx(math.exp(-50), rel=1e-12, abs=0)
