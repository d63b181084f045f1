"""Batches of runs on a GPU, which step together.

Plain `vmap` gives each run its own count of steps. Every write to the tape is then a scatter, and every loop
selects between two copies of all that it holds. Here all runs share one count, and one that has finished a
stretch, or whose step was refused, sits the round out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Int

_AXIS = "run"


class Lockstep(NamedTuple):
    is_batched: bool

    def most(self, counts: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The greatest in the batch, which all runs then share."""
        return jax.lax.pmax(counts, _AXIS) if self.is_batched else counts

    def anyone(self, condition: Bool[Array, ""]) -> Bool[Array, ""]:
        return self.most(condition.astype(int)) > 0


def in_lockstep(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` takes a `Lockstep`, and then the arguments."""
    alone = jax.custom_batching.custom_vmap(lambda *args: function(Lockstep(False), *args))

    @alone.def_vmap
    def together(size: int, are_batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(are_batched))
        batched = jax.vmap(
            lambda *args: function(Lockstep(True), *args), axes, axis_name=_AXIS, axis_size=size
        )
        results = batched(*args)
        return results, jax.tree.map(lambda _: True, results)

    return alone
