"""Keeps a large loop from being compiled as one kernel."""

from __future__ import annotations

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp

from hbvdsl.engines.cycles.calendar import Index


def is_on_cpu() -> bool:
    return (getattr(jax.config.jax_default_device, "platform", None) or jax.default_backend()) == "cpu"


def in_many_kernels(k: Index) -> Index:
    """Gives back a loop's counter unchanged.

    Our XLA flags fuse every loop into one kernel, which suits small arrays, but takes minutes to compile
    for a long body. XLA leaves a loop alone if it holds a sort.
    """
    return jnp.sort(jnp.stack([k, k + 1]))[0]
