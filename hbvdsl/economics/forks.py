"""Runs that share their history: each distinct past is solved once, and the future for every run."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.compiler.divergence import History, Interval, history_of, turning_points
from hbvdsl.engines.base import Reading
from hbvdsl.engines.ode.engine import Fork, OdeEngine
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.delays import delays_in
from hbvdsl.ir.pasts import looking_back, pasts_in
from hbvdsl.ir.program import Program
from hbvdsl.ir.records import records_in
from hbvdsl.ir.windows import Window

Thetas = Float[np.ndarray, "run parameter"]

# A fork costs one more compiled program, so it must save a good share of the solving.
_WORTHWHILE = 0.8


def _shapes(program: Program, occupied: frozenset[str]) -> dict[str, tuple[int, ...]]:
    return {name: shape_of(program.compartments[name].axes) for name in sorted(occupied)}


class Past:
    """Solves a history, and gives the state at its end as one vector."""

    def __init__(self, history: History, accuracy: Accuracy) -> None:
        self.program = history.program
        self.engine = OdeEngine(history.program, [], accuracy, until=history.until)
        self.fork = Fork(history.until, self.engine.occupied)

    def __call__(self, theta: Float[Array, " parameter"]) -> Reading:
        reading, state = self.engine.run_from(theta, None)
        parts = [state[name].ravel() for name in _shapes(self.program, self.fork.occupied)]
        return reading._replace(values=jnp.concatenate([jnp.zeros(0), *parts]))


class Future:
    """Reads windows from a run that starts with a `Past`'s state."""

    def __init__(self, program: Program, windows: Sequence[Window], accuracy: Accuracy, fork: Fork) -> None:
        self.program = program
        self.engine = OdeEngine(program, windows, accuracy, since=fork)
        self._shapes = _shapes(program, fork.occupied)

    def __call__(self, theta: Float[Array, " parameter"], state: Float[Array, " state"]) -> Reading:
        parts = jnp.split(state, np.cumsum([math.prod(shape) for shape in self._shapes.values()], dtype=int))
        named = {
            name: part.reshape(shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=False)
        }
        return self.engine.run_from(theta, named)[0]


def ranges_of(program: Program, thetas: Thetas) -> dict[str, Interval]:
    return dict(zip(program.parameters, zip(thetas.min(0), thetas.max(0), strict=True), strict=True))


def past_inputs(history: History, thetas: Thetas) -> Float[np.ndarray, "run input"]:
    return thetas[:, [name in history.parameters for name in history.program.parameters]]


def fork_time(runs: Mapping[Program, Thetas]) -> float | None:
    """The time, up to the horizon's start, at which a split leaves least to solve. None if none helps."""
    first = next(iter(runs))
    start, latest, end = first.clock.start, first.economics.start, first.economics.end
    has_triggers = any(event.trigger for program in runs for event in program.events.values())
    has_records = any(records_in(each.expr for each in program.outputs.values()) for program in runs)
    has_delays = any(delays_in(each.expr for each in program.outputs.values()) for program in runs)
    has_delays |= any(looking_back(p) or pasts_in(each.expr for each in p.outputs.values()) for p in runs)
    if first.engine.name != "ode" or latest <= start or has_triggers or has_records or has_delays:
        return None
    ranges = {program: ranges_of(program, thetas) for program, thetas in runs.items()}
    whole = sum(len(thetas) * len(program.compartments) for program, thetas in runs.items())

    @functools.cache
    def width(time: float) -> int:
        """How many compartments must be solved before `time`, over all distinct histories."""
        inputs: dict[History, set[bytes]] = {}
        for program, thetas in runs.items():
            history = history_of(program, time, ranges[program])
            inputs.setdefault(history, set()).update(row.tobytes() for row in past_inputs(history, thetas))
        return sum(len(rows) * len(history.occupied) for history, rows in inputs.items())

    def work(time: float) -> float:
        return width(time) * (time - start) + whole * (end - time)

    def best(times: list[float]) -> float:
        # The width only grows with time, so where it is level the last time is the best.
        if width(times[0]) == width(times[-1]):
            return times[-1]
        middle = len(times) // 2
        return min(best(times[middle:]), best(times[:middle]), key=work)

    time = best(sorted({latest}.union(*(turning_points(p, latest, ranges[p]) for p in runs))))
    return time if work(time) < _WORTHWHILE * whole * (end - start) else None
