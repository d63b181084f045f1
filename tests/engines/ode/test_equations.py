from math import exp, pi, sqrt

import diffrax
import jax
import numpy as np
import pytest

import hbvdsl


def solved(equations, solver, args=None):
    controller = diffrax.ClipStepSizeController(
        diffrax.PIDController(1e-9, 1e-9), equations.step_ts, equations.jump_ts
    )
    term, t, y = diffrax.ODETerm(equations.vector_field), equations.t0, equations.start(args)
    for stop in sorted({*equations.event_ts.tolist(), equations.t1}):
        ys = diffrax.diffeqsolve(term, solver, t, stop, None, y, args, stepsize_controller=controller).ys
        t, y = stop, equations.after_events(stop, {name: each[-1] for name, each in ys.items()}, args)
    return y


def test_diffrax_gets_the_same_answer_from_the_equations(write):
    spec = """
        time 0 to 1000 days
        axis sex = female, male
        compartments S, V by sex
        param first = 100; param people = 50; param day = 400
        init S = people each
        flow window: S -> V at if first <= mod(time, 365) < first + 2 then 0.01 else 0
        flow pulse: S -> V at exp(-((time - 777) / 0.1) ^ 2)
        event opening at 0 { move S[male] -> V fraction 0.5 }
        event later at day { move S -> V fraction 0.2 }
    """
    equations = hbvdsl.load(write(spec)).equations()
    left = 0.8 * exp(-0.06 - 0.1 * sqrt(pi))
    np.testing.assert_allclose(equations.jump_ts, [100, 102, 365, 465, 467, 730, 830, 832])
    np.testing.assert_allclose(solved(equations, hbvdsl.SSPRK104())["S"], [50 * left, 25 * left], rtol=1e-6)
    assert equations.axes == {"S": ("sex",), "V": ("sex",)}
    np.testing.assert_allclose(jax.jacfwd(lambda n: equations.start({"people": n})["V"])(50.0), [0, 0.5])


def test_ssprk_has_order_four_and_interpolates():
    term = diffrax.ODETerm(lambda t, y, _: -2 * t * y**2)
    times = np.array([0.33, 2.0])

    def errors(h):
        ys = diffrax.diffeqsolve(term, hbvdsl.SSPRK104(), 0, 2, h, 1.0, saveat=diffrax.SaveAt(ts=times)).ys
        return np.abs(ys - 1 / (1 + times**2))

    coarse, fine = errors(np.array(0.1)), errors(np.array(0.05))
    assert coarse[1] / fine[1] == pytest.approx(16, rel=0.15)
    assert fine[0] < 1e-6
