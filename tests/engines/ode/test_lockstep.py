"""The path for GPUs, run on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvdsl

SPEC = """
    time 0 to 60 days
    compartments S, I, R, shut
    param beta = 0.5; param day = 20; param level = 60; param drain = 0
    init S = 990
    init I = 10
    flow infection: S -> I at beta * (if shut > 0.5 then 0.3 else 1) * I / 1000
    flow recovery: I -> R at 0.15
    flow leaving: R -> outside total drain * time
    event campaign at day { move S -> R fraction 0.2 }
    event lockdown when people(I) > level { move outside -> shut total 1 }
    output cases = count(infection)
"""


@pytest.mark.parametrize("tolerance", [1e-7, 1e-4])
def test_runs_in_lockstep_have_the_gradients_that_they_have_alone(write, monkeypatch, tolerance):
    monkeypatch.setattr("hbvdsl.engines.ode.tape.RING_STEPS", (4, 4))
    model = hbvdsl.load(write(SPEC), solver="fast", tolerance=tolerance)
    # They take different steps, meet their events in different orders or never, and one fails.
    thetas = np.array(
        [[0.5, 20, 60, 0], [2.5, 3, 300, 0], [0.4, 45, 60, 90], [0.1, 70, 60, 0], [0.9, 30, 20, 0]]
    )

    def lowered():
        def objective(theta):
            values = dict(zip(model.parameters, theta, strict=True))
            return jnp.log(model.read("cases", [10, 30, 60], values)).sum()

        return jax.jit(jax.vmap(jax.value_and_grad(objective))).lower(thetas)

    values, gradients = lowered().compile()(thetas)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    together = lowered()
    found = together.compile()(thetas)
    is_ok = np.array([True, True, False, True, True])
    assert list(np.isfinite(found[0])) == list(is_ok)
    assert np.all(np.abs(gradients[0, :3]) > 1e-4)
    np.testing.assert_allclose(found[0], values, rtol=1e-9)
    np.testing.assert_allclose(found[1][is_ok], gradients[is_ok], rtol=1e-6, atol=1e-10)
    # One count of steps for the batch means that no loop chooses between two copies of the tape.
    tape = "5x4x"
    assert tape in together.as_text()
    assert not [
        line for line in together.as_text().splitlines() if "select" in line and f"<{tape}7xf64" in line
    ]
