"""Conditions on time and on the state, against closed forms. Slopes are checked in both modes of differentiation."""

from math import acos, exp, log, pi, sqrt

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import hbvdsl

INFLOW = """
    time {start} to {end}
    compartments A
    param p = {p}
    flow f: outside -> A total {rate}
"""
# Each is a start, an end, the parameter, an inflow, what that adds up to, and its slope by the parameter.
IN_TIME = {
    "window": (0, 100, 10, "if p <= time < 2 * p then time else 0", 150, 30),
    "empty window": (0, 100, 0, "if 10 <= time < 10 + p then 3 else 0", 0, 3),
    "yearly window": (0, 3650, 100, "if p <= mod(time, 365) < 114 then 1 else 0", 140, -10),
    "moving year": (0, 10.2, 0.5, "if mod(time - p, 1) < 0.25 then time else 0", 12.8125, 2.5),
    "staircase": (0, 10, 3, "floor(time / p)", 12, -6),
    "ramp": (2000, 2010, 2004, "clamp((time - p) / 2, 0, 1)", 5, -1),
    "ramp that is tested": (0, 10, 4, "if max(0, p - time) > 0 then 3 else 0", 12, 3),
    "tent": (0, 1000, 1e-3, "max(0, 1 - abs(time - 777) / p)", 1e-3, 1),
    "parabola": (0, 1000, 1e-4, "if (time - 333) ^ 2 < p then 1 else 0", 0.02, 100),
    "tip of a wave": (
        0,
        10,
        0.9999,
        "if sin(2 * pi * time) > p then 1 else 0",
        10 * acos(0.9999) / pi,
        -10 / pi / sqrt(1 - 0.9999**2),
    ),
    "root": (2020, 2030, 2021.1, "max(0, time - p) ^ 1.5", 8.9**2.5 / 2.5, -(8.9**1.5)),
    "bell": (0, 1000, 1e-3, "exp(-((time - 400.3) / p) ^ 2)", 1e-3 * sqrt(pi), sqrt(pi)),
    "lorentzian": (0, 1e4, 1e-3, "1 / (1 + ((time - 3000) / p) ^ 2)", 1e-3 * pi, pi),
    "logistic pair": (
        0,
        1e3,
        0.01,
        "1 / (1 + exp(-(time - 500) * 1e3)) - logistic((time - 500 - p) * 1e3)",
        0.01,
        1,
    ),
    "sharp season": (0, 10, 1, "p * sin(pi * time) ^ 200", 0.5634847900925642, 0.5634847900925642),
}


def value_and_slope(model, name, time, differentiate=jax.grad):
    read = lambda p: (lambda v: (v, v))(model.read(name, [time], {"p": p})[0])  # noqa: E731
    slope, value = jax.jit(differentiate(read, has_aux=True))(model.parameters["p"])
    return float(value), float(slope)


@pytest.mark.parametrize("name", IN_TIME)
def test_nothing_that_varies_with_time_is_stepped_over(write, name):
    start, end, p, rate, *right = IN_TIME[name]
    model = hbvdsl.load(write(INFLOW.format(start=start, end=end, p=p, rate=rate)))
    np.testing.assert_allclose(value_and_slope(model, "A", end), right, rtol=2e-4, atol=1e-9)


DOSES = """
    time 0 to 400
    compartments S, V
    param p = 5000
    init S = 1e6
    flow births: outside -> S total {births}
    flow jab: S -> V {jab}
    output waiting = person_time(S)
"""


@pytest.mark.parametrize(
    ("jab", "births"),
    [
        ("total if S > 0 then p else 0", 0),
        ("total p * (S >= 0)", 1000),
        ("total if S == 0 then 0 else p", 1000),
        ("at if S > 0 then p / S else 0", 1000),
    ],
)
def test_a_flow_stops_when_its_source_is_empty(write, jab, births):
    model = hbvdsl.load(write(DOSES.format(jab=jab, births=births)))
    net = 5000 - births
    np.testing.assert_allclose(
        value_and_slope(model, "waiting", 400), [1e12 / 2 / net, -1e12 / 2 / net**2], rtol=1e-6
    )
    left = model.simulate([200, 400])
    assert left.S.values[0, 1] == 0
    assert left.V.values[0, 1] == pytest.approx(1e6 + 400 * births, rel=1e-9)


HELD = """
    time 0 to 30
    axis place = a, b
    compartments I by place
    param p = 100
    let growth by place = [0.5, 0.25]
    init I = 1 each
    flow spread: outside -> I total (if I > p then -0.1 else growth) * I
    flow leave: I -> outside at if time > 25 then 1 else 0
    output locked = over_time(sum(if I > p then 1 else 0))
"""


@pytest.mark.parametrize(
    ("solver", "mode"), [("fast", jax.grad), ("fast", jax.jacfwd), ("ssprk", jax.grad), ("tsit5", jax.jacfwd)]
)
def test_a_policy_holds_each_stratum_at_its_threshold_for_a_share_of_the_time(write, solver, mode):
    model = hbvdsl.load(write(HELD), solver=solver)
    rates = np.array([0.5, 0.25])
    duty = rates / (rates + 0.1)
    right = [duty @ (25 - log(100) / rates), -duty @ (1 / (100 * rates))]
    np.testing.assert_allclose(value_and_slope(model, "locked", 30, mode), right, rtol=1e-5)


@pytest.mark.parametrize("left", ["older < 1e-3", "older == 0"])
def test_doses_go_to_the_oldest_who_are_left(write, left):
    spec = f"""
        time 0 to 100
        axis age = 0 to 60 step 20
        compartments S, V by age
        param p = 1000
        init S = 25000 each
        let older = sum(S[other] * (other > age) for other in age)
        flow jab: S -> V total if {left} and S > 0 then p else 0
        output young = people(V[age < 20])
    """
    np.testing.assert_allclose(value_and_slope(hbvdsl.load(write(spec)), "young", 60), [10000, 60], rtol=1e-5)


def test_a_threshold_that_is_only_just_passed_is_seen(write):
    spec = """
        time 0 to 1000
        compartments A, B
        param p = 0.3678
        init A = 1
        flow f: A -> B at 1
        flow g: B -> outside at 1
        output above = over_time(B > p)
    """
    first, last = (brentq(lambda t: t * exp(-t) - 0.3678, *ends) for ends in [(0, 1), (1, 2)])
    slope = sum(-1 / abs((1 - t) * exp(-t)) for t in (first, last))
    model = hbvdsl.load(write(spec), tolerance=1e-10)
    np.testing.assert_allclose(value_and_slope(model, "above", 1000), [last - first, slope], rtol=1e-4)


def test_a_policy_that_acts_with_a_lag_is_named_if_it_chatters(write):
    spec = """
        time 0 to 400
        engine ode, steps 2000
        compartments S, E, I
        init S = 1e8
        init I = 10
        flow infection: S -> E at (if I > 5000 then 0.1 else 0.5) * I / everyone
        flow onset: E -> I at 0.5
        flow recovery: I -> outside at 0.2
    """
    with pytest.raises(hbvdsl.HbvError, match="`infection` keeps switching"):
        hbvdsl.load(write(spec)).simulate([400])


def test_a_supply_shared_in_proportion_has_a_gradient_when_it_runs_out(write):
    spec = """
        time 0 to 100
        compartments S, R, V
        param p = 1000
        init S = 30000
        init R = 20000
        flow jab: S -> V total if S + R > 0 then p * S / (S + R) else 0
        flow wasted: R -> outside total if S + R > 0 then p * R / (S + R) else 0
        output protected = person_time(V)
    """
    np.testing.assert_allclose(
        value_and_slope(hbvdsl.load(write(spec)), "protected", 100), [2.25e6, 750], rtol=1e-3
    )


def test_a_source_empties_and_fills_again_with_the_seasons(write):
    spec = """
        time 0 to 40 years
        compartments S, V
        param p = 940
        init V = 10000
        flow jab: S -> V total if S > 0 then p * (1 + 0.5 * cos(2 * pi * time / 20)) else 0
        flow wane: V -> S at 0.07
    """
    supplies, h, S, waiting = np.linspace(900, 1000, 51), 1e-3, 0.0, 0.0
    for t in np.arange(h / 2, 40, h):
        S = np.maximum(S + h * (0.07 * (10000 - S) - supplies * (1 + 0.5 * np.cos(pi * t / 10))), 0)
        waiting += h * S
    model = hbvdsl.load(write(spec + "output waiting = person_time(S)"), solver="fast")
    np.testing.assert_allclose(
        model.simulate([40], {"p": supplies}).waiting.values.ravel(), waiting, rtol=1e-3
    )
