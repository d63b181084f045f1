import re

import pytest

import hbvdsl


def test_an_absent_gpu_is_a_clear_error(run, specs):
    from hbvdsl.execution.batches import jax

    if jax.default_backend() != "cpu":
        pytest.skip("this machine has a GPU")
    for device, words in (("gpu", "no GPU was found"), ("tpu", "there is no device `tpu`")):
        status, out, err = run("targets", specs / "examples" / "outbreak.hbv", "--device", device)
        assert (status, out) == (2, "")
        assert f"error[E0901]: {words}" in err


def calls_out(lowered):
    """Everything that is not plain StableHLO. A host callback is one of these."""
    return set(re.findall(r"custom_call @(\w+)|stablehlo\.(?:send|recv|infeed|outfeed)", lowered.as_text()))


@pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
def test_the_gambia_objective_and_gradient_lower_for_cuda_with_no_host_callbacks(specs, monkeypatch):
    from hbvdsl.inference.posterior.problem import Problem  # isort: skip

    import jax
    import jax.numpy as jnp
    import numpy as np

    from hbvdsl.execution.programs import SideBySide

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = Problem(hbvdsl.load(specs / "gambia.hbv"), "likelihood", smooth=True)
    base = problem.base

    def objective(scores):
        theta = problem.prior.thetas(scores, base, jnp)
        return problem.loss(problem.evaluator(theta).values, theta, jnp)

    batched = SideBySide(jax.value_and_grad(objective), jax.devices()[:1]).jitted
    lowered = batched.trace(np.zeros((32, problem.size))).lower(lowering_platforms=("cuda",))
    assert calls_out(lowered) == set()
    assert "32x9x2x200xf64" in lowered.as_text()
    assert calls_out(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(np.zeros(2)))
