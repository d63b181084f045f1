"""Operations on whole trees of JAX arrays."""

from __future__ import annotations

from typing import TypeVar

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def either(condition: Bool[Array, "..."] | bool, first: Tree, second: Tree) -> Tree:
    """`first` where the condition holds, and `second` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
