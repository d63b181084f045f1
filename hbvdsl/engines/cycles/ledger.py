"""Records measures at the boundaries that windows name, and reads the windows back from those records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.engines.readout import Request
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.cycles import Cycles
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.windows import Window, mask_over

Amounts = dict[int, Float[Array, " strata"]]


class Ledger:
    """Each measure has a number, and a value in each of the sets of strata that its windows ask for.

    A run has one or more segments, such as cohorts. It writes a row at each boundary that is read: the stocks
    and running totals after the events then, followed by the events' tallies as they were before.
    """

    def __init__(self, cycles: Cycles) -> None:
        self._cycles = cycles
        self._numbers: dict[Expr, int] = {}
        self.measures: list[Expr] = []
        self.requests: list[Request] = []
        # By segment and boundary.
        self._rows: dict[tuple[int, int], int] = {}

    def ask(self, measure: Expr, window: Window, segment: int) -> tuple[Request, int, int]:
        kind = measure.value.kind
        if kind == "start":
            measure = build.measure(measure.args[0], replace(measure.value, kind="end"))
        number = self._numbers.setdefault(measure, len(self.measures))
        if number == len(self.measures):
            self.measures.append(measure)
            self.requests.append(Request(measure.args[0], kind not in ("end", "start")))
        request = self.requests[number]
        last = self._place(segment, window.start if kind == "start" else window.end)
        first = self._place(segment, window.start) if request.is_total else last
        # A place is twice its row, plus 1 if it comes before the boundary's events.
        is_event = kind == "event"
        return request, *request.add(
            (first + is_event, last + (is_event and not window.closed), 0), window.strata
        )

    def _place(self, segment: int, time: float) -> int:
        return 2 * self._rows.setdefault((segment, self._cycles.required_boundary(time)), len(self._rows))

    def of_kind(self, kind: str) -> dict[int, Expr]:
        return {i: measure for i, measure in enumerate(self.measures) if measure.value.kind == kind}

    def last_boundary(self, segment: int) -> int:
        return max((boundary for each, boundary in self._rows if each == segment), default=0)

    def rows_by_boundary(self, segments: int) -> Int[np.ndarray, "segment boundary"]:
        """A boundary that nothing reads has the spare row, which is `self.spare`."""
        rows = np.full((segments, self._cycles.count + 1), self.spare)
        for place, row in self._rows.items():
            rows[place] = row
        return rows

    @property
    def spare(self) -> int:
        return len(self._rows)

    def narrowed(self, number: int) -> Axes:
        """The axes on which some window narrows a measure."""
        request = self.requests[number]
        names = {name for strata in request.strata for name, _ in strata}
        return tuple(axis for axis in request.expr.axes if axis.name in names)

    def gathered(self, number: int, value: Float[Array, "*strata"], axes: Axes) -> Float[Array, " strata"]:
        """Sums a value over `axes` within each of a measure's sets of strata."""
        narrowed = self.narrowed(number)
        value = value.sum(tuple(i for i, axis in enumerate(axes) if axis not in narrowed)).ravel()
        if not narrowed:
            return value
        return np.array([mask_over(each, narrowed).ravel() for each in self.requests[number].strata]) @ value

    def zeros(self) -> Amounts:
        return {i: jnp.zeros(len(each.strata)) for i, each in enumerate(self.requests) if each.is_total}

    def _starts(self) -> tuple[list[int], dict[int, int], int]:
        """Where each measure starts in a row, where its earlier tally does, and the width of a row."""
        events = list(self.of_kind("event"))
        sizes = [len(self.requests[i].strata) for i in [*range(len(self.requests)), *events]]
        starts = np.cumsum([0, *sizes]).tolist()
        return starts, dict(zip(events, starts[len(self.requests) :], strict=False)), starts[-1]

    def blank(self) -> Float[Array, "row column"]:
        return jnp.zeros((self.spare + 1, self._starts()[2]))

    def row(self, after: Mapping[int, Array], before: Mapping[int, Array]) -> Float[Array, " column"]:
        parts = [*(after[i] for i in range(len(self.measures))), *(before[i] for i in self.of_kind("event"))]
        return jnp.concatenate([jnp.zeros(0), *parts])

    @property
    def width(self) -> int:
        return self._starts()[2]

    @property
    def boundaries(self) -> Int[np.ndarray, " row"]:
        return np.array([boundary for _, boundary in self._rows], int)

    def cells(self, request: Request) -> Int[np.ndarray, "2 period strata"]:
        """Where each reading opens and closes, in the flattened table. It holds once all have been asked for."""
        starts, earlier, width = self._starts()
        i = next(i for i, each in enumerate(self.requests) if each is request)
        places = np.array([period[:2] for period in request.periods]).T
        first = places // 2 * width + np.where(places % 2, earlier.get(i, 0), starts[i])
        return first[:, :, None] + np.arange(len(request.strata))

    def answers(
        self, table: Float[Array, "row column"]
    ) -> list[tuple[Request, Float[Array, "period strata"]]]:
        if not self.requests:
            return []
        cells = [self.cells(request).reshape(2, -1) for request in self.requests]
        counted = [np.full(own.shape[1], r.is_total) for r, own in zip(self.requests, cells, strict=True)]
        opening, closing = table.ravel()[np.concatenate(cells, 1)]
        values = closing - jnp.where(np.concatenate(counted), opening, 0)
        parts = jax.lax.split(values, [len(each) for each in counted])
        return [(r, part.reshape(len(r.periods), -1)) for r, part in zip(self.requests, parts, strict=True)]


def added(totals: Amounts, more: Sequence[tuple[int, Array]]) -> Amounts:
    totals = dict(totals)
    for number, amount in more:
        totals[number] = totals[number] + amount
    return totals
