import numpy as np
import pytest

from hbvdsl import HbvError
from hbvdsl.analysis.program import analyse
from hbvdsl.ir import build
from hbvdsl.ir.operations import interpret

BASE = """
time 0 to 10 years
compartments A, B
param a = 1
param b = 2
param twice = 2 * a
let half = a / 2
let k = 3
init A = 100
flow f: A -> B at a + b + k
flow g: B -> A at twice + half
"""
OWN = {build.param("a"): 1.0, build.param("b"): 2.0}


def scenarios(write, text):
    return analyse(write(BASE + text))


def values_in(program):
    settings = program.scenarios[program.scenario].settings
    return OWN | {build.param(name): float(interpret(value, OWN)) for name, value in settings.items()}


def rate(program, flow="f"):
    known = values_in(program) | {build.TIME: 9.0}
    return sum(float(interpret(leg.size, known)) for leg in program.flows[flow].legs)


@pytest.mark.parametrize(
    ("text", "f", "g", "structural"),
    [
        ("scenario s { a = 4 }", 9, 10, False),
        ("scenario s { a = 3 * a }", 8, 7.5, False),
        ("scenario s { b = a; a = 4 }", 11, 10, False),
        ("scenario s { b = half + twice; a = 4 }", 17, 10, False),
        ("scenario p { a = 4 }\nscenario s extends p { a = 2 * a }", 13, 20, False),
        ("scenario p { b = a }\nscenario s extends p { a = 4 }", 11, 10, False),
        ("scenario s { k = 5; b = k }", 11, 2.5, True),
        ("scenario s { k = 2 * k; twice = 0 }", 9, 0.5, True),
        ("scenario s { b = if time > 5 then 7 else b }", 11, 2.5, True),
        ("scenario p { k = 2 * k }\nscenario s extends p { k = k + 1 }", 10, 2.5, True),
        ("scenario p { k = 9 }\nscenario s extends p { let k = 4 }", 7, 2.5, True),
        ("scenario s { without f }", 0, 2.5, True),
        ("scenario p { without f, g }\nscenario s extends p { flow f: A -> B at 8 }", 8, 0, True),
    ],
)
def test_what_a_change_means(write, text, f, g, structural):
    program = scenarios(write, text)["s"]
    assert (rate(program), rate(program, "g")) == (f, g)
    assert program.scenarios["s"].structural == structural


def test_a_setting_follows_a_parameter_that_now_varies_in_time(write):
    text = "param c = 0\nparam d = 0\nflow h: A -> B at c + d\nscenario s { c = d; d = time }"
    program = scenarios(write, text)["s"]
    assert float(interpret(program.flows["h"].legs[0].size, {build.TIME: 4.0})) == 8


def test_sweeps_make_a_grid_and_reach_every_kind_of_change(write):
    programs = scenarios(
        write, "scenario s for a in 1, 2.5 for x in 10%, 7 { a = a; flow g: B -> A at x; init B = x }"
    )
    assert list(programs) == [None, "s_1_0.1", "s_1_7", "s_2.5_0.1", "s_2.5_7"]
    last = programs["s_2.5_7"]
    assert (rate(last), rate(last, "g"), last.compartments["B"].initial.value) == (7.5, 7, 7)


def test_a_scenario_replaces_a_table(write):
    write("time,value\n0,1\n5,2\n", "old.csv")
    write("time,value\n0,1\n5,6\n", "new.csv")
    text = 'table t by time = "old.csv"\nflow h: A -> B at t\nscenario s { table t by time = "new.csv" }'
    programs = scenarios(write, text + "\nscenario n {}")
    assert (rate(programs["n"], "h"), rate(programs["s"], "h")) == (2, 6)


def test_an_output_may_count_what_only_a_scenario_declares(write):
    text = "scenario s { event e at 2 { move A -> B fraction 1 }; flow h: A -> B at 1 }"
    programs = scenarios(write, text + "\ncost c = count(e) + count(h)")
    assert programs[None].outputs["c"].expr.equals(0) and programs["s"].outputs["c"].expr.op == "add"
    assert not programs[None].warnings


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("scenario s { a = typo }", "E0204"),
        ("scenario s { typo = 1 }", "E0204"),
        ("scenario s { without typo }", "E0204"),
        ("scenario s extends typo {}", "E0204"),
        ("scenario s extends s {}", "E0205"),
        ("scenario s { a = b; b = a }", "E0205"),
        ("scenario s { a = b; b = half }", "E0205"),
        ("scenario s { a = 1; a = 2 }", "E0201"),
        ("scenario s { let a = 1 }", "E0201"),
        ("scenario s { A = 1 }", "E0203"),
        ("scenario s for x in 1, 1 { a = x }", "E0201"),
        ("scenario s for x in 1 for x in 2 { a = x }", "E0201"),
        ("economics { reference typo }", "E0204"),
        ("economics { horizon 5 to 11 }", "E0208"),
        ("economics { discount costs 3 }", "E0208"),
        ("economics { discount costs 3%, costs 4% }", "E0201"),
        ("cost c = count(f) ^ 2\neconomics { discount costs 3% }", "E1001"),
        ("cost c = count(f) * count(g)\neconomics { discount costs 3% }", "E1001"),
    ],
)
def test_slips_are_errors(write, text, code):
    with pytest.raises(HbvError, match=code):
        scenarios(write, text)


def test_a_yearly_rate_is_converted_for_a_model_in_days(write):
    text = (
        BASE.replace("10 years", "800 days")
        + "cost c = 100\neconomics { horizon 730.5 to 800; base 0; discount costs 10% }"
    )
    assert analyse(write(text))[None].outputs["c"].expr.value == pytest.approx(100 / 1.1**2)
    assert np.isclose(analyse(write(text))[None].outputs["c"].undiscounted.value, 100)
