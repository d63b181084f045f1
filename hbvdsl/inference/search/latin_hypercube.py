"""A Latin hypercube of any size, a slice at a time."""

from __future__ import annotations

import numpy as np
import scipy.special
from jaxtyping import Float, UInt64

_ROUNDS = 6


def _scrambled(x: UInt64[np.ndarray, "*shape"]) -> UInt64[np.ndarray, "*shape"]:
    """SplitMix64's finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


class LatinHypercube:
    """Each column's shuffle is a keyed cipher, so memory stays flat. SciPy's holds every point."""

    def __init__(self, count: int, dimensions: int, rng: np.random.Generator) -> None:
        self.count = count
        self._keys = rng.integers(2**64, size=(dimensions, _ROUNDS + 1), dtype=np.uint64)
        self._half = np.uint64(max(2, ((count - 1).bit_length() + 1) // 2))

    def _shuffled(self, rows: UInt64[np.ndarray, " row"], keys: UInt64[np.ndarray, " key"]) -> np.ndarray:
        """A Feistel network permutes a power of 4.

        Going round again until a value fits narrows that to `count`.
        """
        mask = (np.uint64(1) << self._half) - np.uint64(1)
        cells, waiting = rows.copy(), np.arange(len(rows))
        while len(waiting):
            left, right = cells[waiting] >> self._half, cells[waiting] & mask
            for key in keys:
                left, right = right, left ^ (_scrambled(right + key) & mask)
            cells[waiting] = (left << self._half) | right
            waiting = waiting[cells[waiting] >= self.count]
        return cells

    def scores(self, start: int = 0, stop: int | None = None) -> Float[np.ndarray, "row dimension"]:
        """These rows, as standard normals."""
        rows = np.arange(start, self.count if stop is None else min(stop, self.count), dtype=np.uint64)
        shares = np.empty((len(rows), len(self._keys)))
        for i, keys in enumerate(self._keys):
            within = ((_scrambled(rows + keys[0]) >> np.uint64(12)) + 0.5) / 2.0**52
            shares[:, i] = (self._shuffled(rows, keys[1:]) + within) / self.count
        return scipy.special.ndtri(np.minimum(shares, 1 - 1e-16))
