"""Weights and prices that change with time or stratum, in each engine."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import hbvdsl
from hbvdsl.analysis.program import analyse

PRICED = """
    time 0 to 4 years
    axis risk = low, high
    compartments A, B by risk
    let start by risk = [900, 100]
    init A = start
    let unit by risk = [10, 1000]
    let price = if time <= 2 then 5 else 1
    flow go: A -> B at 0
    event sweep at 1, 3 { move A[high] -> B fraction 1; move B[high] -> A fraction 1 }
    cohort late from 1 { take A[low] }
    output tariff = price
    output lived = price * unit * person_time(A + B)
    output nested = 2 * (person_time(A[low]) + person_time(B, 0)) * tariff / at_start(A)
    output real = person_time(A[low]) / price
    output swept = price * unit * count(sweep)
    output stock = unit * people(A + B) / people(A + B)
    output fixed = price * over_time(1)
"""


@pytest.mark.parametrize(
    "engine", ["ode", "markov, correction end", "stochastic", "individuals, people 1000"]
)
def test_a_factor_applies_to_each_person_at_each_moment(load, read, engine):
    high = (("risk", (0.0, 1.0)),)
    expected = {
        ("lived", 0, 4): 109_000 * 12,
        ("lived", 1, 3, high): 100_000 * 6,
        ("lived", 1, 4, (), "late"): 9_000 * 7,
        ("nested", 0, 4): 2 * 0.9 * 12,
        ("real", 0, 4): 900 * 2.4,
        ("swept", 0, 4): 100_000 * 6,
        ("stock", 0, 4): 109,
        ("fixed", 0, 4): 12,
    }
    model = load(PRICED, engine)
    assert model.program.warnings == ()
    assert read(model, *expected)[0] == approx(list(expected.values()), rel=1e-6)


@pytest.mark.parametrize(
    ("output", "is_flagged"),
    [
        ("output x = person_time(A) / time", True),
        ("output x = person_time(A) + price", True),
        ("output x = price * (person_time(A) + 5)", True),
        ("output x = min(person_time(A), price)", True),
        ("output x = people(A) / unit", True),
        ("output x = unit * over_time(1)", True),
        ("output x = sum(B) / sum(A) * person_time(A)", True),
        ("output x = (if people(B) > 5 then 2 else 1) * person_time(A)", True),
        ("cost x = price", True),
        ("cost x = unit", True),
        ("output x = unit", False),
        ("output x = price * people(A) / people(everyone)", False),
        ("output x = 1e5 / sum(A) * count(go)", False),
        ("output x = sum(unit) * person_time(A) / over_time(1)", False),
    ],
)
def test_any_other_use_outside_a_measure_is_flagged(output, is_flagged):
    warnings = analyse(Path("m.hbv"), text=PRICED + output)[None].warnings
    assert [each.code for each in warnings] == ["W0524"] * is_flagged


STAYS = """
    time 0 to 8 years
    compartments well, waiting, ill
    init well = 100
    init waiting = 10
    init ill = 1
    flow onset: well -> ill probability time == 1
    event call at 3 { move waiting -> ill fraction 1 }
    output first = person_time(ill, time_in_state < 1)
    output up_to = person_time(ill[time_in_state <= 2])
    output named = person_time(ill, time_in_state == 0)
    output second = person_time(ill, floor(time_in_state) == 1)
    output third_cycle = person_time(everyone, time == 2)
    output around = person_time(everyone, abs(time - 4) < 2)
    output later = count(onset, time > 1)
"""


@pytest.mark.parametrize("engine", ["markov", "markov, correction end", "individuals, people 111"])
def test_each_year_of_a_stay_lasts_a_year_however_it_began(load, read, engine):
    expected = {
        "first": 111,
        "up_to": 222,
        "named": 111,
        "second": 111,
        "third_cycle": 111,
        "around": 444,
        "later": 100,
    }
    model = load(STAYS, engine)
    assert model.program.warnings == ()
    assert read(model, *((name, 0, 8) for name in expected))[0] == approx(list(expected.values()))


def test_correction_end_suits_any_horizon_and_budget_year(load):
    text = """
        time 0 to 10 years
        engine markov, correction end
        compartments alive
        init alive = 1
        flow death: alive -> outside probability 0.1
        cost care = person_time(alive, if time < 3 then 100 else 10)
        benefit years = person_time(alive)
        economics { horizon 1 to 5; base 0; discount costs 3%, health 3% }
        scenario usual {}
    """
    results, ends = hbvdsl.compare(load(text)), np.arange(2, 6)
    spent = np.array([100, 100, 10, 10]) * 0.9**ends
    assert results.totals["care"].item() == approx((spent / 1.03**ends).sum())
    assert results.totals["years"].item() == approx(((0.9 / 1.03) ** ends).sum())
    assert results.budget().query("category == 'care'").spending.tolist() == approx(spent)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("flow f: A -> outside at 0.5 * time_in_state", "W1209"),
        ("flow f: A -> outside at if time > 5 then 0.5 else 0", "W1209"),
        ("flow f: A -> outside at if time >= 5.5 then 0.5 else 0", "W1209"),
        ("flow f: A -> outside at 0.001 * (1 + cos(2 * pi * time))", "W1209"),
        ("param on = 0\nflow f: A -> outside at on * time\nscenario s { on = 1 }", "W1209"),
        ("flow f: A -> outside at 0.01 * exp(0.09 * time)", None),
        ("flow f: A -> outside at if time >= 5 then 0.5 else 0", None),
        ("flow f: A -> outside probability 1 - exp((time / 3) ^ 2 - ((time + 1) / 3) ^ 2)", None),
        ("cost c = person_time(A, if time_in_state < 3 months then 9 else 1)", "W1210"),
        ("cost c = person_time(A, time <= 1)\nengine markov, correction none", "W1210"),
        ("cost c = person_time(A, time < 1)\nengine markov, correction none", None),
        ("cost c = person_time(A, time < 7 months)\nengine markov, cycle 1 month", None),
        ("economics { horizon 0 to 5 }\nengine markov, weights time > 0", "W1211"),
    ],
)
def test_a_change_within_a_cycle_is_flagged(text, code):
    spec = f"time 0 to 10 years\ncompartments A\ninit A = 1\n{text}" + "\nengine markov" * (
        "engine" not in text
    )
    assert [each.code for each in analyse(Path("m.hbv"), text=spec)[None].warnings] == [code] * bool(code)


def test_times_may_be_asked_for_as_dates(write, run):
    spec = write("""
        time 2020-03-02 to 70 days
        engine markov
        compartments S, V
        param start = 2020-04-01
        init S = 1000
        flow jab: S -> V probability if time >= start then 0.1 else 0
    """)
    status, out, _ = run("simulate", spec, "--times", "2020-03-25", "--set", "start=2020-03-23")
    *_, time, name, value = out.splitlines()[-1].split(",")
    assert (status, time, name, float(value)) == (0, "23", "V", approx(190))
