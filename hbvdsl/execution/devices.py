"""Chooses where to compute."""

from __future__ import annotations

import contextlib
import os
from typing import Any

from hbvdsl.diagnostics import error

# Each evaluation of a model is several launches on a GPU, at some microseconds each, however little they do. In that
# time a core gets through about 10,000 states. This allows for 25 cores. It is an estimate, and not a measurement.
_STATES_FOR_A_GPU = 250_000
# What JAX takes of a card by default.
_USUAL_SHARE = 0.75


def use_device(kind: str | None) -> None:
    """Call it before a model is loaded: once JAX has started, it holds memory on every card.

    None leaves the choice to `wants_a_gpu`.
    """
    share_the_cards()
    if kind is None:
        return
    if kind not in ("cpu", "gpu"):
        raise error("E0901", f"there is no device `{kind}`", hint="choose `cpu` or `gpu`")
    from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

    import jax

    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")
    try:
        jax.config.update("jax_default_device", jax.devices(kind)[0])
    except RuntimeError:
        raise error(
            "E0901", "no GPU was found", hint="install the `cuda` extra, or use `--device cpu`"
        ) from None


def share_the_cards(processes: int = 1) -> None:
    """Has JAX take a card's memory only as it is needed, up to one process's share. Users' settings stand."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if processes > 1 and "XLA_CLIENT_MEM_FRACTION" not in os.environ:
        os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{_USUAL_SHARE / processes:.4f}")


def wants_a_gpu(states: float) -> bool:
    """Whether work on so many states at once, over all draws, should go to a GPU if there is one."""
    import jax

    stated = jax.default_device.value
    return states >= _STATES_FOR_A_GPU if stated is None else getattr(stated, "platform", stated) != "cpu"


def chosen_devices(*, on_gpus: bool = True) -> list[Any]:
    """Every device of one kind. A device that was asked for is used, whatever `on_gpus` says."""
    import jax

    stated = jax.default_device.value
    if stated is None and not on_gpus:
        # JAX_PLATFORMS may leave the CPU out.
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")
    return jax.local_devices(backend=getattr(stated, "platform", stated))
