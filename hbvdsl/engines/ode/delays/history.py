"""What a run remembers: a polynomial for each step, and the breaks at which it is not smooth."""

from __future__ import annotations

from typing import NamedTuple

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.engines.ode.switching import Scalar

# Where in a step the signals are sampled: Chebyshev's points, with both ends.
NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1, increasing=True))
# A row has the time of its break, if it has one, its start, its length, and then the coefficients.
BREAK, _START, _LENGTH, _HEAD = range(4)
Row = Float[Array, " column"]
Count = Int[Array, ""]


def width(signals: int) -> int:
    return _HEAD + len(NODES) * signals


def row_of(
    break_time: Scalar,
    start: Scalar,
    h: Scalar,
    samples: Float[Array, "node signal"],
    is_brief: Bool[Array, ""],
) -> tuple[Row, Float[Array, " signal"]]:
    """The row, and its error. A brief step is taken as level, since its slope would be rounding errors."""
    powers = jnp.where(is_brief, 0.0, _TO_POWERS @ (samples - samples[0]))
    head = jnp.stack([break_time, start, jnp.where(is_brief, 1.0, h)])
    # The last Chebyshev coefficient.
    return jnp.concatenate([head, powers[0] + samples[0], powers[1:].ravel()]), powers[-1] / 16


def read(row: Row, time: Scalar) -> tuple[Float[Array, " signal"], Float[Array, " signal"]]:
    """The signals at a time, and how fast they change."""
    x = 2 * (time - row[_START]) / row[_LENGTH] - 1
    value, speed = jnp.zeros(()), jnp.zeros(())
    for power in jnp.unstack(row[_HEAD:].reshape(len(NODES), -1))[::-1]:
        value, speed = value * x + power, speed * x + value
    return value, speed * 2 / row[_LENGTH]


class Entry(NamedTuple):
    row: Row
    key: Scalar
    level: Count
    is_kept: Bool[Array, ""]
    is_a_break: Bool[Array, ""]


class History(NamedTuple):
    """Row 0 is what came before the start. `keys` are the rows' starts, made to rise from one segment to the next.

    A break has a row, and a level: 0 for a jump, 1 for a kink, and so on. Each lag reads only the rows between the
    last break that it crossed and the `next`, so no step sees both sides of one.
    """

    rows: Float[Array, "row column"]
    keys: Float[Array, " row"]
    size: Count
    breaks: Int[Array, " row"]
    levels: Int[Array, " row"]
    break_count: Count
    first_break: Count
    next: Int[Array, " lag"]

    @classmethod
    def blank(cls, capacity: int, signals: int, lags: int) -> History:
        rows, zero = jnp.zeros((capacity, width(signals))).at[0, _LENGTH].set(1.0), jnp.zeros((), int)
        keys, indices = jnp.full(capacity, jnp.inf).at[0].set(-jnp.inf), jnp.zeros(capacity, int)
        return cls(rows, keys, zero + 1, indices, indices, zero, zero, jnp.zeros(lags, int))

    @property
    def next_breaks(self) -> Float[Array, " lag"]:
        return jnp.where(self.next < self.break_count, self.rows[self.breaks[self.next], BREAK], jnp.inf)

    def find(self, keys: Float[Array, "time lag"]) -> Int[Array, "time lag"]:
        last = jnp.where(self.next < self.break_count, self.breaks[self.next], self.size) - 1
        found = jnp.clip(
            jnp.searchsorted(self.keys, keys, side="right") - 1, self.breaks[self.next - 1], last
        )
        return jnp.where(self.next == self.first_break, 0, found)

    def noting(self, entry: Entry) -> History:
        """A row that is not kept is written all the same, and the next one replaces it."""
        put = jax.lax.dynamic_update_index_in_dim
        return self._replace(
            rows=put(self.rows, entry.row, self.size, 0),
            keys=put(self.keys, jnp.where(entry.is_kept, entry.key, jnp.inf), self.size, 0),
            size=self.size + entry.is_kept,
            breaks=put(self.breaks, self.size, self.break_count, 0),
            levels=put(self.levels, entry.level, self.break_count, 0),
            break_count=self.break_count + entry.is_a_break,
        )
