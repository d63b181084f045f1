"""What expressions come to, against values worked out by hand."""

from pathlib import Path

import numpy as np
import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.ir import build
from hbvdsl.ir.operations import interpret
from hbvdsl.report.describe import prior_text

HEAD = """
time 0 to 100 days
axis age = 0 to 3 step 1
axis sex = female, male
bands stage of age = young: 0, old: 1
compartments S, I by age
init S = 1 each
param weaning = 6 months
param wait ~ Uniform(3 months, 9 months)
let twice = 2 * weaning
let under(limit) = age < limit
let past(a) = a - 1 year
let inner(b) = sum(b * (o + 1) for o in age)
let outer(a) = sum(inner(o) for o in age)
let m by sex, sex = [[1, 2], [3, 4]]
let doubled = 2 * m
let v by sex = [10, 100]
let by_stage by stage = [5, 7]
"""


def program_of(text):
    return analyse(Path("m.hbv"), text=HEAD + text)[None]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2 ^ 2", -4),
        ("2 ^ 3 ^ 2", 512),
        ("2 ^ -1 * 4", 2),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("not 1 > 2 and 0 or 1", 1),
        ("0 / 0", 0),
        ("mod(-1, 3) + ceil(1.2) + clamp(5, 0, 1)", 5),
        ("logistic(logit(30%))", 0.3),
        ("1 / 2 weeks", 1 / 14),
        ("(1/70) per year", 1 / 70 / 365.25),
        ("1 / (0.2 per year)", 5 * 365.25),
        ("1/7 per day", 1 / 7),
        ("0.1 per year * age", np.array([0, 0.1, 0.2]) / 365.25),
        # The model counts days and the axis counts years.
        ("age < 6 months", [0.5, 0, 0]),
        ("age < weaning", [0.5, 0, 0]),
        ("age < wait", [0.5, 0, 0]),
        ("age >= twice + 6 months", [0, 0.5, 1]),
        ("under(18 months)", [1, 0.5, 0]),
        ("under(1.5)", [1, 0.5, 0]),
        ("past(age)", [-1, 0, 1]),
        ("max(age - weaning, 0)", [0, 0.5, 1.5]),
        ("min(age, 18 months)", [0, 1, 1.5]),
        ("(age + 1) / 10 years", [0.1, 0.2, 0.3]),
        ("age + 1 < 2 years", [1, 0, 0]),
        ("age == twice", [0, 1, 0]),
        ("(1 + 0 * age)[age = weaning to twice]", [0.5, 0, 0]),
        # Two thresholds in one bin.
        ("0.25 <= age < 0.75", [0.5, 0, 0]),
        ("age < 0.25 or age >= 0.75", [0.5, 1, 1]),
        ("age < 0.25 and age < 0.75", [0.25, 0, 0]),
        ("age < 0.25 and not age < 0.75", [0, 0, 0]),
        ("(1 + 0 * age)[age >= 0.25, age < 0.75]", [0.5, 0, 0]),
        ("if age < 1.5 then 10 else 20", [10, 15, 20]),
        ("age > 1", [0, 0, 1]),
        ("outer(1)", 18),
        ("sum(m[sex, other] * v[other] for other in sex)", [210, 430]),
        ("sum(m[other, sex] * v[other] for other in sex)", [310, 420]),
        ("m[female, male]", 2),
        ("sum((2 * m)[sex, other] * v[other] for other in sex)", [420, 860]),
        ("sum(doubled[other, sex] * v[other] for other in sex)", [620, 840]),
        ("doubled[male, female]", 6),
        ("by_stage + age", [5, 8, 9]),
        ("sum(age by stage)", [0, 3]),
        ("sum(v * age over sex)", [0, 110, 220]),
        ("match stage { young: 1; else: 2 } * (age + 1)", [1, 4, 6]),
        ("(2 * time)[time = 1 week]", 14),
    ],
)
def test_value(expression, expected):
    program = program_of(f"let x = {expression}")
    known = {build.param(name): parameter.value for name, parameter in program.parameters.items()}
    np.testing.assert_allclose(interpret(program.definitions["x"], known), expected, atol=1e-12)


@pytest.mark.parametrize("first", [-95, -30, 0, 25])
def test_a_repeated_event_fills_the_run_wherever_a_parameter_starts_it(first):
    event = program_of("param t0 = 5\nevent e every 30 from t0 { move S -> I fraction 0.1 }").events["e"]
    times = [float(interpret(time, {build.param("t0"): first})) for time in event.times]
    assert [t for t in times if 0 <= t <= 100] == [t for t in range(first, 101, 30) if t >= 0]


def test_a_name_that_is_both_a_column_and_a_parameter_is_refused(write, diagnose):
    write("time,value,sd\n1,2,3\n", "rows.csv")
    found = diagnose(write(HEAD + 'param sd = 1\nobserve "rows.csv" { S ~ Normal(sd) }'))
    assert found[0].code == "E0201" and "both a column" in found[0].message


def test_people_beyond_the_axis_are_not_dropped_in_silence(write, diagnose):
    write("age,people\n0-4,50\n", "people.csv")
    spec = write(HEAD + 'table start by age = "people.csv" column people, counts\ninit I = start')
    assert "W0422" in [each.code for each in diagnose(spec)]


@pytest.mark.parametrize(
    "outcome", ["people(I)", "count(f) / person_time(S)", "count(f) - 9 * person_time(I)"]
)
def test_only_running_totals_are_expected_not_to_fall(outcome, write, diagnose):
    write("time,value\n1,9\n2,4\n3,1\n", "rows.csv")
    spec = write(
        HEAD + f'flow f: S -> I at 1\noutput o = {outcome}\nobserve "rows.csv" cumulative {{ o ~ Normal(1) }}'
    )
    assert {each.code for each in diagnose(spec)} == {"W0501"}


def test_a_prior_is_shown_as_it_was_written():
    assert prior_text(program_of("").parameters["wait"]) == "Uniform(3 months, 9 months)"
    split = program_of("param p ~ Gamma(mean = 5,\n sd = 1) above weaning / 90").parameters["p"]
    assert prior_text(split) == "Gamma(25, 5) above (weaning / 90)"


def test_a_cohort_that_scales_an_empty_compartment_keeps_its_axes():
    program = program_of("cohort c from 1 { take S; scale I by 2 }")
    assert program.cohorts["c"].initial["I"].axes == program.compartments["I"].axes
