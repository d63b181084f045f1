"""Restates a field's slopes for native code, with every number of the spec as an input."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvdsl.compiler.native import graph
from hbvdsl.compiler.native.loops import rounded_up
from hbvdsl.compiler.switches import Switch
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import state_count

# With fewer states, a run is too quick to repay the second that a step of its own takes to compile.
LEAST_STATES = 300
# A step's time and length, and how far through it a stage is.
TIME, H, SHARE = map(graph.array, ["time", "h", "share"])


class NativeField(NamedTuple):
    """`inputs` stand for `leaves`, and `active` says where a frame has those that vary by parameter and by piece.

    What is fixed for a run is packed in one array, at `offsets`, so that a loop needs one pointer for all of it.
    """

    states: list[Expr]
    slopes: list[Expr]
    leaves: list[Expr]
    inputs: list[Expr]
    offsets: dict[int, int]
    packed_size: int
    active: dict[int, int]

    def packed(self, known: Values) -> Float[Array, " cell"]:
        parts = [jnp.zeros(0)]
        for n, value in zip(
            self.offsets, evaluate([self.leaves[n] for n in self.offsets], known), strict=True
        ):
            cells = value[
                tuple(slice(None) if a in self.inputs[n].axes else 0 for a in self.leaves[n].axes)
            ].ravel()
            parts.append(jnp.pad(cells, (0, rounded_up(cells.size) - cells.size)))
        return jnp.concatenate(parts)

    @property
    def unpacked(self) -> list[int]:
        return [n for n in range(len(self.leaves)) if n not in self.offsets]


def native_field(
    states: Sequence[Expr],
    slopes: Sequence[Expr],
    active: Sequence[Expr],
    fixed: Sequence[Expr],
    switches: Sequence[Switch],
    frozen_until: float | None,
) -> NativeField | None:
    """`active` and `fixed` are all that a frame holds. None where native code cannot serve, or would not gain."""
    if state_count(states) < LEAST_STATES or any(switch.feeds_back or switch.pin for switch in switches):
        return None
    time = graph.add(TIME, graph.mul(SHARE, H))
    if frozen_until is not None:
        start = build.const(frozen_until)
        time = graph.operate("select", graph.operate("le", start, time), time, start)
    own = {state: graph.array(("state", n), state.axes) for n, state in enumerate(states)} | {
        build.TIME: time
    }
    inputs: dict[Expr, Expr] = {}

    def leaf(expr: Expr) -> Expr:
        return own.get(expr) or inputs.setdefault(expr, graph.array(len(inputs), graph.varying_axes(expr)))

    try:
        restated = graph.simplified(slopes, leaf, {*own, *(s.mode for s in switches), *active, *fixed})
    except graph.UnsupportedError:
        return None
    offsets, size = {}, 0
    for n, (expr, each) in enumerate(inputs.items()):
        if expr.level <= Level.PARAM:
            offsets[n], size = size, size + rounded_up(state_count([each]))
    places = {n: active.index(expr) for n, expr in enumerate(inputs) if expr in active}
    return NativeField(
        [own[state] for state in states], restated, [*inputs], [*inputs.values()], offsets, size, places
    )
