"""Reads a delayed measure from earlier readings of the measure itself."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl import limits
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.delays import Delay
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.jumps import declare_jumps, jump_times, reads_time
from hbvdsl.ir.windows import Window

_ROUNDING = 1e-9


class Lagged:
    """A fixed lag. Nothing is counted before the start, and people are as they were at it."""

    def __init__(self, expr: Expr, windows: Sequence[Window]) -> None:
        lag, origins = float(expr.value.lag.value), dict(expr.value.origins)
        self.windows = [
            replace(
                each,
                output=expr.args[0],
                start=max(each.start - lag, origins[each.cohort]),
                end=max(each.end - lag, origins[each.cohort]),
                closed=each.closed and each.end - lag > origins[each.cohort] - _ROUNDING,
            )
            for each in windows
        ]

    def combined(self, values: Float[Array, " reading"], parameters: Values) -> Float[Array, " window"]:
        return values


class Convolved:
    """For windows of one cohort. Its cells do not depend on the windows, so neither does any answer."""

    def __init__(self, expr: Expr, windows: Sequence[Window]) -> None:
        self._delay: Delay = expr.value
        step, cohort = expr.value.step, windows[0].cohort
        origin, end = dict(self._delay.origins)[cohort], max(each.end for each in windows)
        edges = np.minimum(origin + step * np.arange(math.floor((end - origin) / step + _ROUNDING) + 1), end)
        # The times at which all arrivals so far are worked out. The weight has one value between each two.
        weight = declare_jumps(self._delay.weight, end - origin)
        wanted = [
            *(t for each in windows for t in (each.start, each.end)),
            *jump_times([weight], origin, end),
        ]
        self._times = times = np.unique([*wanted, *(edges if reads_time(weight) else ())])
        if len(times) * len(edges) > limits.ARRAY_CELLS:
            raise error(
                "E0320", f"a delayed output cannot be read at {len(times):,} times", hint="shorten the run"
            )
        whole = np.minimum(np.floor((times - origin) / step + _ROUNDING).astype(int), len(edges) - 1)
        rest = np.where(times - edges[whole] > _ROUNDING * step, times - edges[whole], 0)

        # Most pairs of a time and a cell are a whole number of steps apart, so few shares need working out.
        offsets, kind = np.unique(np.round(rest / step, 9), return_inverse=True)
        shortest = ((offsets[:, None] + np.arange(len(edges))) * step).ravel()
        self._shortest = np.r_[shortest, np.zeros(len(times))]
        self._widths = np.r_[np.full(len(shortest), step), np.where(rest > 0, rest, step)]
        self._rows = (kind * len(edges)).astype(np.int32), whole.astype(np.int32)
        self._cut = np.flatnonzero(rest)

        strata = {each: i for i, each in enumerate(dict.fromkeys(each.strata for each in windows))}
        periods = [*zip(edges, edges[1:], strict=False), *((edges[whole[i]], times[i]) for i in self._cut)]
        self.windows = [
            Window(expr.args[0], float(first), float(last), each, cohort)
            for first, last in periods
            for each in strata
        ]
        self._shape = len(periods), len(strata)
        self._ends = np.searchsorted(times, [[each.start, each.end] for each in windows]).T
        self._columns = np.array([strata[each.strata] for each in windows])

    def _shares(self, parameters: Values) -> Float[Array, " span"]:
        """The share that has arrived, as a mean over each span of lags."""
        if self._delay.lag:
            (lag,) = evaluate([self._delay.lag], parameters)
            past = (self._shortest + self._widths - lag) / self._widths
            # Where the lag is on an edge, exactly one of the two cells gives it a slope.
            return jnp.where(lag < 0, jnp.nan, jnp.where(past <= 0, 0, jnp.where(past > 1, 1, past)))
        assert self._delay.share
        points, weights = np.polynomial.legendre.leggauss(self._delay.points)
        lags = self._shortest[:, None] + self._widths[:, None] * (points + 1) / 2
        return _at(self._delay.share, lags.ravel(), parameters).reshape(lags.shape) @ (weights / 2)

    def combined(self, values: Float[Array, " reading"], parameters: Values) -> Float[Array, " window"]:
        cells, cut = jnp.split(values.reshape(self._shape), [self._shape[0] - len(self._cut)])
        shares, (row, whole) = self._shares(parameters), map(jnp.asarray, self._rows)
        apart = whole[:, None] - 1 - jnp.arange(len(cells))
        arrived = jnp.where(apart < 0, 0, shares[row[:, None] + jnp.maximum(apart, 0)]) @ cells
        arrived = arrived.at[self._cut].add(shares[self._cut - len(self._times), None] * cut)
        if not self._delay.weight.equals(1):
            weights = _at(self._delay.weight, (self._times[1:] + self._times[:-1]) / 2, parameters)
            arrived = jnp.pad(jnp.cumsum(weights[:, None] * jnp.diff(arrived, axis=0), 0), [(1, 0), (0, 0)])
        return arrived[self._ends[1], self._columns] - arrived[self._ends[0], self._columns]


def _at(expr: Expr, times: Float[np.ndarray, " time"], parameters: Values) -> Float[Array, " time"]:
    return jax.vmap(lambda time: evaluate([expr], {**parameters, build.TIME: time})[0])(jnp.asarray(times))
