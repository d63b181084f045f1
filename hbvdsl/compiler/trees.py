"""Operations on whole trees of JAX arrays."""

from __future__ import annotations

from typing import Any, TypeVar

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def either(condition: Bool[Array, "..."] | bool, first: Tree, second: Tree) -> Tree:
    """`first` where the condition holds, and `second` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def noted(series: Any, index: Any, values: Any) -> Any:
    """`series` with `values` in one row of each of its arrays."""
    return jax.tree.map(
        lambda rows, value: jax.lax.dynamic_update_index_in_dim(rows, value, index, 0), series, values
    )
