"""How a solver holds the state: compartments with the same axes are stacked in one array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvdsl.ir.axes import Axes, shape_of
from hbvdsl.ir.expr import Expr

Arrays = list[Float[Array, "..."]]


def added(a: Any, b: Any) -> Any:
    """The sum of two trees of arrays."""
    return jax.tree.map(jnp.add, a, b)


class Layout:
    """Flows are written for each compartment, but a solver's own sums are fastest on a few large arrays."""

    def __init__(self, states: Sequence[Expr]) -> None:
        by_axes: dict[Axes, list[Expr]] = {}
        for state in states:
            by_axes.setdefault(state.axes, []).append(state)
        self.stacks = list(by_axes.values())
        self.states = [state for stack in self.stacks for state in stack]

    def pack(self, values: Sequence[Array]) -> Arrays:
        """`values` are in the order of `states`."""
        rest = iter(values)
        return [jnp.stack([next(rest) for _ in stack]) for stack in self.stacks]

    def pack_known(self, values: Mapping[Expr, Any]) -> Arrays:
        """States that `values` leaves out are empty."""
        return self.pack([values.get(state, jnp.zeros(shape_of(state.axes))) for state in self.states])

    def unpack(self, stacks: Sequence[Array], axis: int = 0) -> Arrays:
        return [value for stack in stacks for value in jnp.unstack(stack, axis=axis)]
