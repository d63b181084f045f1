"""What each particle remembers of its past, and how windows are read from that.

A ledger's row is kept only until the last window that reads it, so weekly counts need two rows in all.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Sequence

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.engines.convolution import Convolved, Lagged
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.ir.cycles import Cycles
from hbvdsl.ir.delays import delays_in
from hbvdsl.ir.expr import walk
from hbvdsl.ir.reading import is_above_measures
from hbvdsl.ir.windows import Window

Memory = Float[Array, "cell particle"]
ByWindow = Int[np.ndarray, " window"]
Read = Callable[[Memory, Int[Array, " chosen"]], Float[Array, "chosen particle"]]


class Recall:
    """Reads windows that have one output and one cohort. Only making it adds to the ledger."""

    def __init__(self, windows: Sequence[Window], ledger: Ledger, cycles: Cycles) -> None:
        self._output, self._ledger = windows[0].output, ledger
        self._ends = np.array([cycles.required_boundary(window.end) for window in windows])
        parts = walk([self._output], lambda each: is_above_measures(each) and each.op != "delayed")
        self._asked = {
            part: [ledger.ask(part, window, 0) for window in windows]
            for part in parts
            if part.op == "measure"
        }
        self._delays = []
        for expr in delays_in([self._output]):
            delay = (Convolved if expr.value.step else Lagged)(expr, windows)
            self._delays.append((expr, delay, Recall(delay.windows, ledger, cycles)))

    def _cells(self) -> Iterator[Int[np.ndarray, "2 window"]]:
        for asked in self._asked.values():
            requests, periods, strata = zip(*asked, strict=True)
            yield self._ledger.cells(requests[0])[:, periods, strata]

    def due(self) -> ByWindow:
        """The boundary at which each window's value is known. A fixed lag brings that forward."""
        known = [self._ledger.boundaries[cells[1] // self._ledger.width] for cells in self._cells()]
        known += [
            inner.due() if isinstance(delay, Lagged) else self._ends for _, delay, inner in self._delays
        ]
        return np.max(known, 0) if known else self._ends

    def keep(self, until: Int[np.ndarray, " row"], read_at: ByWindow) -> None:
        """Raises `until` to the last boundary at which each of the ledger's rows is read."""
        for cells in self._cells():
            for side in cells:
                np.maximum.at(until, side // self._ledger.width, read_at)
        for _, delay, inner in self._delays:
            inner.keep(
                until, read_at if isinstance(delay, Lagged) else np.full(len(delay.windows), read_at.max())
            )

    def reader(self, slots: Int[np.ndarray, " row"], parameters: Values) -> Read:
        width = self._ledger.width
        places = [jnp.asarray(slots[cells // width] * width + cells % width) for cells in self._cells()]
        delayed = {
            expr: _through(delay, inner.reader(slots, parameters), parameters)
            for expr, delay, inner in self._delays
        }

        def read(memory: Memory, chosen: Int[Array, " chosen"]) -> Float[Array, "chosen particle"]:
            known = {expr: earlier(memory, chosen) for expr, earlier in delayed.items()}
            for (measure, asked), (opening, closing) in zip(self._asked.items(), places, strict=True):
                known[measure] = memory[closing[chosen]] - (
                    memory[opening[chosen]] if asked[0][0].is_total else 0
                )
            (values,) = evaluate([self._output], {**parameters, **known})
            return jnp.broadcast_to(values, (len(chosen), memory.shape[1]))

        return read


def _through(delay: Lagged | Convolved, earlier: Read, parameters: Values) -> Read:
    if isinstance(delay, Lagged):
        return earlier
    # A convolution is linear, and gives no weight to cells that are yet to come.
    count = len(delay.windows)
    shares = jax.vmap(lambda cells: delay.combined(cells, parameters), out_axes=1)(jnp.eye(count))
    return lambda memory, chosen: shares[chosen] @ earlier(memory, jnp.arange(count))


def slots_for(written: Int[np.ndarray, " row"], until: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """A place in the memory for each row, which no other has from when it is written until it is last read."""
    slots, taken = np.empty(len(written), int), list[tuple[int, int]]()
    for row in np.argsort(written):
        slots[row] = heapq.heappop(taken)[1] if taken and taken[0][0] < written[row] else len(taken)
        heapq.heappush(taken, (max(until[row], written[row]), slots[row]))
    return slots
