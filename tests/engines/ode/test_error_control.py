"""Small numbers, states at rest, stiffness and exact times, against closed forms."""

from math import exp

import jax
import numpy as np
import pytest

import hbvdsl

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_one_stratum_grows_back_from_a_deep_trough(write, tolerance):
    spec = """
        time 0 to 800
        axis place = town, island
        compartments S, I by place
        let slow by place = [0.5, 0.0]
        let fast by place = [0.5, 1.0]
        init S = 1e12 each
        init I = 1 each
        flow infection: S -> I at (if time < 400 then slow else fast) * I / 1e12
        flow recovery: I -> outside at 0.5
        output island = people(I[island])
    """
    values = hbvdsl.load(write(spec), tolerance=tolerance).read("island", [400, 800])
    np.testing.assert_allclose(values, [exp(-200), 1], rtol=0.02 if tolerance else 1e-3)


@pytest.mark.parametrize(("solver", "mode"), [("fast", jax.grad), ("implicit", jax.grad)])
def test_the_gradient_by_a_seed_of_zero_follows_the_epidemic_that_it_would_start(write, solver, mode):
    spec = """
        time 0 to 20
        compartments S, I
        param seed = 0
        init S = 1000
        init I = seed
        flow infection: S -> I at 0.9 * I / 1000
        flow recovery: I -> outside at 0.1
    """
    model = hbvdsl.load(write(spec), solver=solver)
    slope = jax.jit(mode(lambda seed: model.read("I", [20], {"seed": seed})[0]))(0.0)
    assert slope == pytest.approx(exp(16), rel=1e-3)


def test_a_draw_that_is_very_stiff_is_solved(write):
    spec = """
        time 0 to 1000
        compartments A, B, C
        param k = 1
        init A = 1000
        flow on: A -> B at k * A / 1000
        flow off: B -> A at k * B / 1000
        flow loss: B -> C at if time < 500 then 0.002 else 0.004
    """
    values = hbvdsl.load(write(spec)).simulate([1000], {"k": [1e6, 1e9]}).C.values.ravel()
    np.testing.assert_allclose(values, 1000 * (1 - exp(-1.5)), rtol=1e-5)


def test_a_small_stratum_cannot_go_negative_behind_a_large_one(write):
    spec = """
        time 0 to 10
        axis place = big, small
        compartments A, B by place
        let start by place = [1e9, 5]
        init A = start
        flow f: A -> B total 1 each
    """
    with pytest.raises(hbvdsl.HbvError, match=r"`A\[place = small\]` goes negative at time 5"):
        hbvdsl.load(write(spec)).simulate([10])


@pytest.mark.parametrize("first", ["2020.1", "t0"])
def test_conditions_at_events_see_the_times_as_written(write, first):
    spec = f"""
        time 2020 to 2022 years
        compartments A, B, C
        param t0 = 2020.1
        event tick every 0.1 from {first} {{
            move outside -> A total if time >= 2020.7 then 1 else 0
            move outside -> B total if time > 2020.3 then 1 else 0
            move outside -> C total if mod(time, 0.5) == 0 then 1 else 0
        }}
    """
    end = hbvdsl.load(write(spec), solver="fast").simulate([2022])
    assert [end[name].item() for name in "ABC"] == [14, 17, 4]
