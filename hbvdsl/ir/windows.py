"""Windows: what to read from a run, when, and in whom."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.operations import align

# For each axis that is narrowed, by name, the share of each of its bins that is read.
Strata = tuple[tuple[str, tuple[float, ...]], ...]


@dataclass(frozen=True)
class Window:
    """One number to read: `output` over the period from `start` to `end`.

    People are counted at `end`, after any event then. An event belongs to the period if it falls at or after
    `start` and before `end`, or at `end` too if the window is `closed`.
    """

    output: Expr
    start: float
    end: float
    strata: Strata = ()
    cohort: str | None = None
    closed: bool = True


def mask_over(strata: Strata, axes: Axes) -> Float[np.ndarray, "*strata"]:
    """The share of each stratum that is read. Axes that `axes` lacks are ignored."""
    shares = dict(strata)
    mask = np.ones(shape_of(axes))
    for axis in axes:
        if axis.name in shares:
            mask = mask * align(np.array(shares[axis.name]), (axis,), axes)
    return mask


def on_bins(strata: Strata, axes: Mapping[str, Axis]) -> Strata:
    """Restates any choice of bands as a choice of their bins, and merges choices on one axis."""
    merged: dict[str, Float[np.ndarray, " bin"]] = {}
    for name, shares in strata:
        axis, chosen = axes[name], np.array(shares)
        if axis.parent:
            axis, chosen = axis.parent, chosen @ axis.membership()
        merged[axis.name] = merged.get(axis.name, 1.0) * chosen
    return tuple((name, tuple(shares.tolist())) for name, shares in sorted(merged.items()))
