"""Peaks and first times, against closed forms."""

from math import exp, inf, log

import jax
import numpy as np
import pytest

import hbvdsl

CHAIN = """
    time 0 to 50
    {engine}
    compartments A, B
    param a = 1; param day = 40
    init A = 1000
    flow onset: A -> B at a
    flow recovery: B -> outside at 0.5
    event clear at day {{ move B -> outside fraction 1 }}
    cohort late from 1 {{ take A }}
    output most = peak(B)
    output when = peak_time(B)
    output half = first_time(A < 500)
    output never = first_time(B > 600)
    output trough = -peak(-A - 5)
    output all = most + 100 * when + 10 * half
"""


def exact(a):
    when = log(a / 0.5) / (a - 0.5)
    return 1000 * a / (a - 0.5) * (exp(-0.5 * when) - exp(-a * when)), when, log(2) / a


def test_a_peak_its_time_and_a_first_time_have_their_values_and_gradients(write):
    model = hbvdsl.load(write(CHAIN.format(engine="")), solver="fast")
    run = model.simulate([0, 0.5, 50], {"day": [40, 1]})
    rising = 2000 * (exp(-0.25) - exp(-0.5))
    np.testing.assert_allclose(
        run.most, [[0, rising, 500], [0, rising, 2000 * (exp(-0.5) - exp(-1))]], rtol=1e-6
    )
    np.testing.assert_allclose(run.when, [[0, 0.5, 2 * log(2)], [0, 0.5, 1]], rtol=1e-6)
    np.testing.assert_allclose([run.half[0], run.never[0]], [[inf, inf, log(2)], [inf] * 3], rtol=1e-6)
    np.testing.assert_allclose(run.trough, run.A + 5)
    slope = jax.jit(jax.grad(lambda a: model.read("all", [50], {"a": a})[0]))(1.0)
    assert slope == pytest.approx(
        (np.subtract(exact(1 + 1e-6), exact(1 - 1e-6)) / 2e-6) @ [1, 100, 10], rel=1e-4
    )
    late = model.simulate([50], cohort="late")
    assert [late.most.item(), late.when.item()] == pytest.approx([500 * exp(-1), 1 + 2 * log(2)], rel=1e-6)


@pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
def test_cycles_note_each_boundary(write):
    model = hbvdsl.load(write(CHAIN.format(engine="engine markov, cycle 0.25")))
    run = model.simulate(np.arange(0, 50, 0.25)).squeeze()
    np.testing.assert_allclose(run.most, np.maximum.accumulate(run.B.values))
    assert [run.when[-1], run.half[-1], run.never[-1]] == [run.time[run.B.values.argmax()], 0.75, inf]
    assert model.simulate([50], cohort="late").half.item() == 1
