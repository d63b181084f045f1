"""Named axes, and units of time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class Axis:
    """Categories such as sex, or bins such as age.

    Bins have `edges`, one more than their labels, and are half-open. Bands are coarser bins of a `parent`.
    A second copy of an axis, as in a mixing matrix, has the same name followed by an apostrophe.
    """

    name: str
    labels: tuple[str, ...] = field(repr=False, hash=False)
    edges: tuple[float, ...] = field(default=(), repr=False, hash=False)
    parent: Axis | None = field(default=None, repr=False, hash=False)
    unit: str | None = field(default=None, repr=False, hash=False)
    # The stages of a gamma stay, which no spec names.
    is_stages: bool = field(default=False, repr=False, hash=False)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def base_name(self) -> str:
        return self.name.split("'")[0]

    @property
    def widths(self) -> Float[np.ndarray, " bin"]:
        return np.diff(self.edges)

    @property
    def is_even(self) -> bool:
        return bool(np.allclose(self.widths, self.widths[0], rtol=1e-6, atol=0))

    def copy(self, suffix: str = "") -> Axis:
        return replace(self, name=f"{self.base_name}'{suffix}", parent=None)

    def share_between(self, low: float, high: float) -> Float[np.ndarray, " bin"]:
        """How much of each bin lies in [low, high)."""
        lower, upper = np.array(self.edges[:-1]), np.array(self.edges[1:])
        return np.round(
            np.clip((np.minimum(upper, high) - np.maximum(lower, low)) / (upper - lower), 0, 1), 9
        )

    def bin_at(self, value: float) -> int | None:
        index = int(np.searchsorted(self.edges, value + 1e-9, side="right")) - 1
        return index if 0 <= index < self.size else None

    def membership(self) -> Float[np.ndarray, "band bin"]:
        """For bands: 1 where a bin of the parent belongs to a band."""
        assert self.parent is not None
        return np.array([self.parent.share_between(*self.edges[i : i + 2]) for i in range(self.size)])


Axes = tuple[Axis, ...]


def in_order(axes: Iterable[Axis]) -> Axes:
    """The order of every array's dimensions. The longest axis is last, where loops vectorise."""
    return tuple(sorted(set(axes), key=lambda axis: (axis.size, axis.name)))


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(axis.size for axis in axes)
