"""Restates a field's slopes for native code, with every number of the spec as an input."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hbvdsl.compiler.native import graph
from hbvdsl.compiler.switches import Switch
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import state_count

# With fewer states, XLA's one kernel for the whole loop beats a call out of it on every step.
LEAST_STATES = 300
# A step's time and length, and how far through it a stage is.
TIME, H, SHARE = map(graph.array, ["time", "h", "share"])


class NativeField(NamedTuple):
    """`inputs` stand for `leaves`. `places` says where those that depend on parameters are in a frame."""

    states: list[Expr]
    slopes: list[Expr]
    leaves: list[Expr]
    inputs: list[Expr]
    places: dict[int, int]


def native_field(
    states: Sequence[Expr],
    slopes: Sequence[Expr],
    varied: Sequence[Expr],
    passive: Sequence[Expr],
    switches: Sequence[Switch],
    frozen_until: float | None,
) -> NativeField | None:
    """None where native code cannot serve, or would not gain."""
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
        if expr.op == "const":
            for axis in set(expr.axes) - set(graph.varying_axes(expr)):
                expr = build.pick(expr, axis, 0)
        return own.get(expr) or inputs.setdefault(expr, graph.array(len(inputs), graph.varying_axes(expr)))

    try:
        restated = graph.simplified(slopes, leaf, {*own, *(s.mode for s in switches), *varied, *passive})
    except graph.UnsupportedError:
        return None
    places = {n: varied.index(expr) for n, expr in enumerate(inputs) if expr in varied}
    return NativeField([own[state] for state in states], restated, [*inputs], [*inputs.values()], places)
