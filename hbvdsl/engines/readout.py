"""Turns saved states and running totals into the values of windows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.algebra import frontier
from hbvdsl.engines.convolution import Convolved, Lagged
from hbvdsl.ir import build
from hbvdsl.ir.delays import delays_in
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.reading import is_above_measures
from hbvdsl.ir.windows import Strata, Window, mask_over

_MANY_STRATA = 8


@dataclass
class Request:
    """All the readings of one measure in one run: each of `periods`, in each of `strata`.

    A period is a pair of places in the saved series. A stock is read at the second, and a total from the first
    to the second. `time` is when the second is.
    """

    expr: Expr
    is_total: bool
    periods: dict[tuple[int, int, float], int] = field(default_factory=dict)
    strata: dict[Strata, int] = field(default_factory=dict)

    def add(self, period: tuple[int, int, float], strata: Strata) -> tuple[int, int]:
        relevant = tuple(each for each in strata if any(axis.name == each[0] for axis in self.expr.axes))
        return self.periods.setdefault(period, len(self.periods)), self.strata.setdefault(
            relevant, len(self.strata)
        )

    @property
    def places(self) -> Int[np.ndarray, "period 2"]:
        return np.array([period[:2] for period in self.periods])

    @property
    def times(self) -> Float[np.ndarray, " period"]:
        return np.array([period[2] for period in self.periods], float)


class TimedRequest(Request):
    """One that `answer` reads. A stored program takes its places and times as arguments."""

    def for_tracing(self) -> _Asked:
        return _Asked(self.expr, self.is_total, self.strata, self.places, self.times)


@dataclass
class _Asked:
    expr: Expr
    is_total: bool
    strata: dict[Strata, int]
    places: Int[np.ndarray, "period 2"]
    times: Float[np.ndarray, " period"]

    run_time = ("places", "times")


def answer(
    requests: Sequence[Request],
    saved: Mapping[Expr, Float[Array, "place *strata"]],
    parameters: Values,
) -> list[Float[Array, "period strata"]]:
    """The places that requests name are rows of `saved`."""
    # One gather for each series keeps the gradient to one scatter for each.
    readers: dict[Expr, list[int]] = {}
    for i, request in enumerate(requests):
        for leaf in (expr for expr in walk([request.expr]) if expr.op == "state"):
            readers.setdefault(leaf, []).append(i)
    leaves: list[dict[Expr, Any]] = [{} for _ in requests]
    for leaf, indices in readers.items():
        parts = [requests[i].places for i in indices]
        places: Any = (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts)
        rows = saved[leaf][places[:, 1]]
        if requests[indices[0]].is_total:
            rows = rows - saved[leaf][places[:, 0]]
        for i, part in zip(indices, jax.lax.split(rows, [len(each) for each in parts]), strict=True):
            leaves[i][leaf] = part
    steady = frontier([request.expr for request in requests], Level.PARAM)
    known = dict(zip(steady, evaluate(steady, parameters), strict=True))
    series = [_series(request, own, known) for request, own in zip(requests, leaves, strict=True)]
    answers: dict[int, Array] = {}
    # One product for all measures with the same axes compiles much faster than one for each. But it reads every
    # measure in all of their strata, so one with many strata has its own.
    groups: dict[tuple[Any, int | None], list[int]] = {}
    for i, request in enumerate(requests):
        groups.setdefault((request.expr.axes, i if len(request.strata) > _MANY_STRATA else None), []).append(
            i
        )
    for (axes, _), alike in groups.items():
        columns = {
            each: n for n, each in enumerate(dict.fromkeys(s for i in alike for s in requests[i].strata))
        }
        masks = np.array([mask_over(strata, axes).ravel() for strata in columns]).T
        sums = (jnp.concatenate([series[i] for i in alike]) @ masks).ravel()
        cells, row = [], 0
        for request in (requests[i] for i in alike):
            rows_used = np.arange(row, row := row + len(request.times))
            cells.append((rows_used[:, None] * len(columns) + [columns[s] for s in request.strata]).ravel())
        answers |= zip(
            alike, jax.lax.split(sums[np.concatenate(cells)], [len(c) for c in cells]), strict=True
        )
    return [answers[i].reshape(len(request.times), -1) for i, request in enumerate(requests)]


def _series(request: Request, leaves: Values, known: Values) -> Float[Array, "period cell"]:
    def at(time: Array, states: list[Array]) -> Array:
        return evaluate(
            [request.expr], {**known, build.TIME: time, **dict(zip(leaves, states, strict=True))}
        )[0]

    values = jax.vmap(at)(jnp.asarray(request.times), list(leaves.values()))
    return values.reshape(len(request.times), -1)


def _undelayed_measures(output: Expr) -> list[Expr]:
    parts = walk([output], lambda each: is_above_measures(each) and each.op != "delayed")
    return [each for each in parts if each.op == "measure"]


class Assembly:
    """Combines the answers to requests into the windows' values."""

    def __init__(
        self, windows: Sequence[Window], ask: Callable[[Expr, Window], tuple[Request, int, int]]
    ) -> None:
        """`ask` files a request for one measure in one window, and gives its period's and its strata's indices."""
        self._rows: dict[Expr, list[int]] = {}
        for i, window in enumerate(windows):
            self._rows.setdefault(window.output, []).append(i)
        self._measures = {output: _undelayed_measures(output) for output in self._rows}
        self._delays: dict[Expr, list[tuple[Expr, list[int], Lagged | Convolved, Assembly]]] = {}
        for output, rows in self._rows.items():
            self._delays[output] = []
            for expr in delays_in([output]):
                for cohort in dict.fromkeys(windows[i].cohort for i in rows):
                    own = [n for n, i in enumerate(rows) if windows[i].cohort == cohort]
                    reader = (Convolved if expr.value.step else Lagged)(expr, [windows[rows[n]] for n in own])
                    self._delays[output].append((expr, own, reader, Assembly(reader.windows, ask)))
        cells = [
            ask(measure, windows[i])
            for output, rows in self._rows.items()
            for measure in self._measures[output]
            for i in rows
        ]
        self._requests = list({id(request): request for request, _, _ in cells}.values())
        numbers = {id(request): n for n, request in enumerate(self._requests)}
        self._cells = np.array([(numbers[id(request)], *cell) for request, *cell in cells], int).reshape(
            -1, 3
        )

    def values(self, answers: Sequence[tuple[Request, Array]], parameters: Values) -> Float[Array, " window"]:
        if not self._rows:
            return jnp.zeros(0)
        starts = np.cumsum([0, *(each.size for _, each in answers)])
        offsets = {id(request): start for (request, _), start in zip(answers, starts, strict=False)}
        number, period, strata = self._cells.T
        first = np.array([offsets[id(request)] for request in self._requests], int)
        cells = (
            first[number]
            + period * np.array([len(each.strata) for each in self._requests], int)[number]
            + strata
        )
        sizes = [len(rows) for output, rows in self._rows.items() for _ in self._measures[output]]
        flat = jnp.concatenate([each.ravel() for _, each in answers])[cells] if sizes else None
        parts = iter(jax.lax.split(flat, sizes) if flat is not None else ())
        results = []
        for output, rows in self._rows.items():
            measured = {measure: next(parts) for measure in self._measures[output]}
            for expr, own, reader, earlier in self._delays[output]:
                values = reader.combined(earlier.values(answers, parameters), parameters)
                measured[expr] = measured.get(expr, jnp.zeros(len(rows))).at[np.array(own)].set(values)
            results.append(jnp.broadcast_to(evaluate([output], {**parameters, **measured})[0], (len(rows),)))
        return jnp.concatenate(results)[np.argsort(np.concatenate(list(self._rows.values())))]
