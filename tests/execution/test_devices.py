import os
import re
import subprocess
import sys
import types

import numpy as np
import pytest

import hbvdsl
from hbvdsl.execution import devices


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


@pytest.fixture
def with_a_card(monkeypatch):
    """JAX as it would be with one GPU beside the CPU."""
    from hbvdsl.execution.batches import jax

    cpus, card = jax.local_devices(backend="cpu"), types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else [card])
    with jax.default_device(None):
        yield jax


def test_only_large_batches_go_to_a_gpu_unless_a_device_was_named(with_a_card):
    def platform(states):
        return devices.chosen_devices(on_gpus=devices.wants_a_gpu(states))[0].platform

    assert [platform(states) for states in (3, 4 * 3600, 1000 * 3600)] == ["cpu", "cpu", "gpu"]
    for named in ("cpu", "gpu"):
        with with_a_card.default_device(named):
            assert platform(3) == platform(1e9) == named


def test_a_small_batch_never_touches_the_card(with_a_card):
    from hbvdsl.execution.batches import Batched

    assert Batched(lambda x: 2 * x, states=3600)(np.arange(4.0)).tolist() == [0, 2, 4, 6]


def test_the_device_is_chosen_before_jax_starts(specs):
    """A plug-in that is started leaves its mark, as CUDA's does by taking the card's memory."""
    code = """
import sys
from hbvdsl.compiler import runtime
from jax.extend import backend
from hbvdsl.cli.main import main
backend.register_backend_factory("card", lambda: print("STARTED", file=sys.stderr), priority=-1)
main(sys.argv[1:])
"""
    variables = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    command = [sys.executable, "-c", code, "targets", specs / "examples" / "outbreak.hbv"]
    for options, is_started in (([], True), (["--device", "cpu"], False)):
        done = subprocess.run([*command, *options], env=variables, capture_output=True, text=True, check=True)
        assert ("STARTED" in done.stderr) == is_started


def test_a_users_own_share_of_a_card_stands(monkeypatch):
    own = {"XLA_CLIENT_MEM_FRACTION": "0.1", "XLA_PYTHON_CLIENT_PREALLOCATE": "true"}
    monkeypatch.setattr(os, "environ", dict(own))
    devices.share_the_cards(4)
    assert os.environ == own
