"""Operations on whole trees of JAX arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def either(condition: Bool[Array, "..."] | bool, first: Tree, second: Tree) -> Tree:
    """`first` where the condition holds, and `second` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def when(condition: Bool[Array, ""], work: Callable[[Tree], Tree], state: Tree) -> Tree:
    return jax.lax.cond(condition, work, lambda same: same, state)


def always(_: Bool[Array, ""], work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """In place of `when`, for a little work that does no harm. To skip it, XLA would copy the state."""
    return work(state)


def blank(like: Tree, count: int, *, is_native: bool) -> Tree:
    """Room for `count` of each array, to be written before it is read. Only native code leaves it uncleared.

    `jax.vmap` takes any uncleared array to vary across its batch, and with it a run's value under `jax.jacfwd`.
    """
    make: Any = jax.lax.empty if is_native else jnp.zeros
    return jax.tree.map(lambda each: make((count, *each.shape), each.dtype), like)


def noted(series: Any, index: Any, values: Any) -> Any:
    """`series` with `values` in one row of each of its arrays."""
    return jax.tree.map(
        lambda rows, value: jax.lax.dynamic_update_index_in_dim(rows, value, index, 0), series, values
    )
