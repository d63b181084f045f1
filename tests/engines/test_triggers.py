"""Events that the state sets off, against closed forms and SciPy's own location of events."""

from math import exp, log

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbvdsl

LOCKDOWN = """
    time 0 to 300 days
    compartments S, I
    param high = 5000; param low = 1000; param beta = 0.4
    init S = 1e6
    init I = 10
    flow infection: S -> I at (if lockdown then 0.1 else beta) * I / 1e6
    flow recovery: I -> outside at 0.2
    event lockdown when people(I) > high until people(I) < low { move S -> outside fraction 0.01 }
    output score = over_time(lockdown) + count(infection) / 1000 + count(lockdown) / 1000
"""


def score(high, low, beta):
    t, y, is_on = 0.0, np.array([1e6, 10, 0]), False
    while t < 300:
        rate, level = (0.1, low) if is_on else (beta, high)

        def slopes(t, y, rate=rate, is_on=is_on):
            new = rate * y[0] * y[1] / 1e6
            return [-new, new - 0.2 * y[1], is_on + new / 1000]

        def gap(t, y, level=level):
            return y[1] - level

        gap.terminal = True
        run = solve_ivp(slopes, (t, 300), y, "DOP853", events=gap, rtol=1e-12, atol=1e-12)
        t, y, is_on = run.t[-1], run.y[:, -1], not is_on
        y = y + np.array([-1, 0, 1e-3]) * 0.01 * y[0] * (is_on and t < 300)
    return y[2]


@pytest.mark.parametrize(("solver", "mode"), [("fast", jax.grad), ("ssprk", jax.jacfwd)])
def test_a_lockdown_that_starts_and_stops_has_scipys_value_and_gradient(write, solver, mode):
    model, at = hbvdsl.load(write(LOCKDOWN), solver=solver), np.array([5000, 1000, 0.4])

    def read(x):
        return (model.read("score", [300], dict(zip(["high", "low", "beta"], x, strict=True)))[0],) * 2

    gradient, value = jax.jit(mode(read, has_aux=True))(at)
    steps = np.diag(1e-6 * at)
    assert value == pytest.approx(score(*at), rel=1e-5)
    np.testing.assert_allclose(
        gradient, [(score(*at + h) - score(*at - h)) / 2 / h.sum() for h in steps], rtol=1e-3
    )


GROWTH = """
    time 0 to 10
    {engine}
    compartments A, B
    param p = 200
    init A = 100
    flow growth: outside -> A total {growth}
    {events}
"""


@pytest.mark.parametrize(
    ("events", "name", "value", "slope"),
    [
        # A is cut to a quarter at 200, at times log 2, 3 log 2, ..., 13 log 2.
        ("event cull when A > p { move A -> B fraction 0.75 }", "B", 7 * 150, 7 * 0.75),
        ("event cull once when A >= p { move A -> B total 150 }", "A", 25 * exp(10), 0.375 * exp(10)),
        (
            "event first once when A > p\n event second when first { move outside -> B total time }",
            "B",
            log(2),
            1 / 200,
        ),
        ("event late when time > p / 100 and A > 1 { move A -> B fraction 1 }", "B", 100 * exp(2), exp(2)),
        ("event early when A < p { move A -> B total p / 10 }", "B", 20, 0.1),
    ],
)
def test_events_repeat_or_not_and_set_each_other_off(write, events, name, value, slope):
    model = hbvdsl.load(write(GROWTH.format(engine="", growth="A", events=events)))
    found = jax.jit(jax.value_and_grad(lambda p: model.read(name, [10], {"p": p})[0]))(200.0)
    np.testing.assert_allclose(found, [value, slope], rtol=1e-5)


def test_an_event_at_a_source_that_runs_empty_has_a_gradient(write):
    spec = """
        time 0 to 20
        compartments S, B
        param p = 20
        init S = 100
        flow arrive: outside -> S total 10
        flow jab: S -> outside total if S > 0 then p else 0
        event done once when S == 0 { move outside -> B total time }
    """
    model = hbvdsl.load(write(spec))
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(lambda p: model.read("B", [20], {"p": p})[0]))(20.0), [10, -1]
    )


@pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
@pytest.mark.parametrize("engine", ["markov", "stochastic"])
def test_cycles_look_at_each_boundary(write, engine):
    events = """
        event tick every 1 { move outside -> A total 60 }
        event cull when A > p until A < 150 { move A -> B total 100 }
    """
    model = hbvdsl.load(write(GROWTH.format(engine=f"engine {engine}", growth="0", events=events)))
    # A is 220 and is cut at time 2, and again at 4 from 240. At 6 it is cut to 160, so the event stays on.
    assert model.simulate([1, 2, 4, 6, 10]).B.values.ravel().tolist() == [0, 100, 200, 300, 300]


def test_scenarios_and_cohorts_see_the_event(write):
    spec = """
        time 0 to 10 years
        compartments A, B
        param p = 50
        init A = 100
        flow loss: A -> outside at 0.2
        event rescue once when A < p { move A -> B fraction 1 }
        cohort later from 1 { take A }
        benefit saved = people(B)
        cost spent = over_time(if rescue then 1 else 0)
        economics { horizon 5 to 10 }
        scenario usual {}
        scenario early { p = 80 }
    """
    model = hbvdsl.load(write(spec))
    assert model.simulate([10], cohort="later").B.item() == pytest.approx(50, rel=1e-6)
    totals = hbvdsl.compare(model).totals.sel(scenario=["usual", "early"])
    np.testing.assert_allclose(
        [totals.saved.values.ravel(), totals.spent.values.ravel()], [[50, 80], [5, 5]], rtol=1e-6
    )


def test_an_event_that_takes_too_many_is_named(write):
    events = "event cull when A > p { move A -> B total 500 }"
    with pytest.raises(hbvdsl.HbvError, match="after the event `cull` at time 0.693"):
        hbvdsl.load(write(GROWTH.format(engine="", growth="A", events=events)), solver="fast").simulate([10])


def test_r0_leaves_the_event_off(write):
    assert hbvdsl.r0(hbvdsl.load(write(LOCKDOWN))).r0.item() == pytest.approx(2, rel=1e-4)
