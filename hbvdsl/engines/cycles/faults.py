"""Keeps the first thing that goes wrong in a run, and puts it into words."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.compiler.trees import either
from hbvdsl.diagnostics import Diagnostic, Span
from hbvdsl.engines.cycles.chances import TOGETHER
from hbvdsl.ir.axes import Axes, shape_of
from hbvdsl.ir.cycles import Cycles


class Fault(NamedTuple):
    """`check` is a place in the run's list of checks, counted from 1, or 0 while all is well."""

    check: Int[Array, ""]
    boundary: Int[Array, ""]
    cell: Int[Array, ""]
    culprit: Int[Array, ""]
    value: Float[Array, ""]


def no_fault() -> Fault:
    zero = jnp.zeros((), int)
    return Fault(zero, zero, zero, zero, jnp.zeros(()))


def earlier(first: Fault, second: Fault) -> Fault:
    return either(first.check > 0, first, second)


def noted(
    fault: Fault, check: int, boundary: Any, bad: Bool[Array, "*strata"], value: Any, culprit: Any = TOGETHER
) -> Fault:
    cell = jnp.argmax(bad.ravel())
    who, what = (jnp.broadcast_to(each, bad.shape).ravel()[cell] for each in (culprit, value))
    found = jnp.where(bad.ravel()[cell], check, 0)
    return earlier(fault, Fault(found, jnp.asarray(boundary, int), cell, who, jax.lax.stop_gradient(what)))


def flagged(fault: Fault, check: int, boundary: Any, bad: Bool[Array, "*strata"], *details: Any) -> Fault:
    """Like `noted`, but says only that something failed, which is quicker to compile and to run."""
    return fault._replace(check=fault.check | bad.any())


@dataclass(frozen=True)
class Check:
    """Of the moves from a compartment, of its size, of an attribute's value, or of an event's timing."""

    kind: Literal["moves", "size", "attribute", "timing"]
    name: str
    axes: Axes
    span: Span
    moves: tuple[tuple[str, Span], ...] = ()


def place_of(name: str, axes: Axes, cell: int) -> str:
    index = np.unravel_index(cell, shape_of(axes)) if axes else ()
    labels = ", ".join(f"{axis.name} = {axis.labels[i]}" for axis, i in zip(axes, index, strict=True))
    return f"`{name}[{labels}]`" if labels else f"`{name}`"


def explained(check: Check, fault: Fault, cycles: Cycles, place: str | None = None) -> Diagnostic:
    k, value = int(fault.boundary), float(fault.value)
    when = f"in cycle {k + 1} (from time {cycles.start + k * cycles.length:.8g})"
    place = place or place_of(check.name, check.axes, int(fault.cell))
    if check.kind == "timing":
        message = f"`{check.name}` falls {value:g} times {when}"
        return Diagnostic("E1202", message, check.span, "use shorter cycles")
    if check.kind == "size":
        return Diagnostic("E1207", f"{place} holds {value:.6g} people {when}", check.span)
    if check.kind == "attribute":
        hint = "check the arguments of its draws, and look for a division by 0"
        return Diagnostic(
            "E1207", f"`{check.name}` is {value} for someone in {place} {when}", check.span, hint
        )
    if fault.culprit == TOGETHER:
        names = ", ".join(dict.fromkeys(f"`{name}`" for name, _ in check.moves))
        message = f"the probabilities of leaving {place} sum to {value:.10g} {when}, through {names}"
        return Diagnostic(
            "E1206", message, check.moves[-1][1], "lower them, or put them in stages with `order`"
        )
    name, span = check.moves[int(fault.culprit)]
    hint = (
        "it must lie between 0 and 1"
        if math.isfinite(value)
        else "look for a division by 0, or nobody to move"
    )
    return Diagnostic("E1206", f"the probability of `{name}` from {place} is {value:.10g} {when}", span, hint)
