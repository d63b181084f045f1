from math import exp

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvdsl
from hbvdsl.engines.ode import tape

EVERYTHING = """
    time 0 to 8 years
    axis age = 0 to 4 step 1, ageing continuous
    compartments S, I, R by age
    param beta = 1.3; param power = 0.6; param edge = 1.4; param switch = 2.7; param day = 3.3; param reach = 0.4
    param seed = 3
    init S = 50 each
    init I[age = 1] = seed
    let cut = if time < switch then 1 else 0.3
    flow infection: S -> I at beta * cut * people(I) / people(everyone)
    flow recovery: I[age >= edge] -> R at 0.3 + age ^ power + (if age > 0 then log(age * beta) ^ 2 else 0)
    flow waning: R -> S total R * sqrt(R / (R + I))
    event campaign at day { move S -> R fraction reach }
    event census at 5 { scale everyone to 200 }
    cohort ill from 2 { take I }
    output risk = count(recovery) / at_start(I)
    output doses = count(campaign)
    output cases = count(infection)
    observe "rows.csv"
"""
ROWS = "outcome,cohort,time,time_end,value\nrisk,ill,2,6,1\ndoses,,8,,1\ncases,,1,7.5,1\nI,,4,,1\nR,,8,,1"


@pytest.mark.parametrize(("solver", "tolerance"), [("fast", 1e-9), ("fast", 4e-5)])
def test_gradients_match_finite_differences(write, monkeypatch, solver, tolerance):
    # A short tape makes the reverse pass solve for the states that it has lost.
    monkeypatch.setattr(tape, "RING_STEPS", (3, 3))
    write(ROWS, "rows.csv")
    model = hbvdsl.load(write(EVERYTHING), solver=solver, tolerance=tolerance)
    exact = hbvdsl.load(write(EVERYTHING), tolerance=1e-12)
    weights = np.array([50, 1, 0.7, 2, 0.4])
    gradient = jax.jit(jax.grad(lambda p: weights @ model.predict(p)))(model.parameters)
    value = jax.jit(lambda p: weights @ exact.predict(p))
    for name, at in model.parameters.items():
        up, down = (value(model.parameters | {name: at + step}) for step in (1e-5, -1e-5))
        assert abs(up - down) > 1e-8
        assert float(gradient[name]) == pytest.approx(
            float(up - down) / 2e-5, rel=max(1e-5, 30 * tolerance)
        ), name


@pytest.mark.parametrize("solver", ["fast", "tsit5"])
def test_switches_that_coincide_with_each_other_and_a_table_keep_their_gradients(write, solver):
    spec = """
        time 0 to 4
        compartments A
        param first = 2; param second = 2
        table base by time = "base.csv"
        init A = 1
        flow death: A -> outside at base + (if time >= first then 0.5 else 0) + (if time > second then 0.2 else 0)
    """
    write("time,value\n0,0.1\n2,0.3", "base.csv")
    model = hbvdsl.load(write(spec), solver=solver)
    value, gradient = jax.jit(jax.value_and_grad(lambda p: model.read("A", [2, 4], p)[1]))(model.parameters)
    left = exp(-0.8 - 1.0 - 0.4)
    np.testing.assert_allclose(
        [value, gradient["first"], gradient["second"]], [left, 0.5 * left, 0.2 * left], rtol=1e-5
    )


def test_a_model_is_an_equinox_module_under_jit_vmap_and_grad(write):
    spec = """
        time 0 to 2
        compartments A
        param k = 0.5
        init A = 3
        flow death: A -> outside at k
    """
    model = hbvdsl.load(write(spec))
    slope = eqx.filter_jit(eqx.filter_grad(lambda m: m.read("A", [2])[0]))(model).parameters["k"]
    assert slope == pytest.approx(-6 * exp(-1), rel=1e-6)
    rates = jnp.array([0.1, 0.5, 4.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda k: model.read("A", [2], {"k": k})[0])))(rates)
    np.testing.assert_allclose(slopes, -6 * np.exp(-2 * rates), rtol=1e-5)
