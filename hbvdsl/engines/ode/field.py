"""A system as JAX functions, with each subexpression computed at the outermost level that it allows."""

from __future__ import annotations

import functools
from typing import NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.algebra import frontier
from hbvdsl.compiler.system import Action, System
from hbvdsl.engines.ode.timeline import nudged
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level, names_in, walk

Arrays = list[Float[Array, "..."]]
Scalar = Float[Array, ""]


class Steady(NamedTuple):
    """What is fixed for a whole run: values that depend on parameters, and each segment's starting state."""

    values: Arrays
    starts: list[Float[Array, "segment *strata"]]


class Field:
    def __init__(self, system: System, frozen_until: float | None = None, floor: float = 1e-9) -> None:
        """Time stands still before `frozen_until`. A compartment under `floor` of everyone counts as empty."""
        self.system = system
        self.floor = floor
        self._frozen_until = frozen_until
        self.states, self.totals = list(system.slopes), list(system.totals)
        slopes = [*system.slopes.values(), *system.totals.values()]
        updates = [value for action in system.actions for step in action.steps for value in step.values()]
        pieces = frontier([*slopes, *system.exits], Level.PIECE)
        # Only what depends on parameters needs a gradient.
        self._active = [expr for expr in pieces if names_in([expr], "param")]
        self._passive = [expr for expr in pieces if expr not in self._active]
        self._switches = [
            e for e in walk(self._active) if e.op in ("lt", "le", "eq", "lookup") and e.level == Level.PIECE
        ]
        self._switches = [expr for expr in self._switches if names_in([expr], "param")]
        self._switch_inputs = frontier(self._switches, Level.PARAM)
        self._steady = frontier([*slopes, *system.exits, *updates], Level.PARAM)
        # A total of states is as accurate as they are. Others need watching themselves.
        self.watched = [
            i for i, slope in enumerate(system.totals.values())
            if not self.states or any(e is build.TIME for e in walk([slope])) or slope.level > Level.PARAM and slope.op != "state"
        ]  # fmt: skip

    def steady(self, parameters: Values) -> Arrays:
        values = evaluate(self._steady, parameters)
        if self._switches:
            values += jax.lax.stop_gradient(evaluate(self._switch_inputs, nudged(parameters)))
        return values

    def zero_totals(self) -> Arrays:
        return [jnp.zeros(shape_of(total.axes)) for total in self.totals]

    def _clock(self, time: Scalar, margin: float = 0.0) -> Scalar:
        return (
            time
            if self._frozen_until is None
            else jnp.where(time > self._frozen_until, time, self._frozen_until + margin)
        )

    def pieces(self, steady: Arrays, middle: Scalar) -> tuple[Arrays, Arrays]:
        """What is fixed between two stops: first the values that depend on parameters, then the rest."""
        known: dict[Expr, Array] = {build.PIECE: self._clock(middle, 1e-7)}
        inputs = dict(zip(self._switch_inputs, steady[len(self._steady) :], strict=True))
        known |= zip(self._switches, evaluate(self._switches, known | inputs), strict=True)
        known |= zip(self._steady, steady, strict=False)
        return evaluate(self._active, known), evaluate(self._passive, known)

    def _known(self, steady: Arrays, active: Arrays, passive: Arrays, time: Scalar) -> dict[Expr, Array]:
        known = dict(zip(self._steady, steady, strict=False))
        return known | dict(
            zip(
                [*self._active, *self._passive, build.TIME],
                [*active, *passive, self._clock(time)],
                strict=True,
            )
        )

    def slopes(
        self, steady: Arrays, active: Arrays, passive: Arrays, time: Scalar, y: Arrays
    ) -> tuple[Arrays, Arrays]:
        """How fast the states change, and how fast the running totals grow."""
        known = self._known(steady, active, passive, time) | dict(zip(self.states, y, strict=True))
        values = evaluate([*self.system.slopes.values(), *self.system.totals.values()], known)
        return values[: len(y)], values[len(y) :]

    def fastest_exit(self, steady: Arrays, active: Arrays, passive: Arrays, time: Scalar) -> Scalar:
        rates = evaluate(self.system.exits, self._known(steady, active, passive, time))
        return (
            functools.reduce(jnp.maximum, rates, jnp.zeros(())).max()
            if _broadcastable(rates)
            else jnp.max(jnp.array([r.max() for r in rates]))
        )

    def act(
        self,
        steady: Steady,
        action: Int[Array, ""],
        segment: Int[Array, ""],
        time: Scalar,
        y: Arrays,
        totals: Arrays,
    ) -> tuple[Arrays, Arrays]:
        def happen(event: Action) -> tuple[Arrays, Arrays]:
            known = dict(zip(self._steady, steady.values, strict=False)) | {build.TIME: time}
            known |= zip([*self.states, *self.totals], [*y, *totals], strict=True)
            for step in event.steps:
                known |= zip(step, evaluate(step.values(), known), strict=True)
            return [known[state] for state in self.states], [known[total] for total in self.totals]

        branches = [lambda: (y, totals), lambda: ([start[segment] for start in steady.starts], totals)]
        return jax.lax.switch(
            action, [*branches, *(functools.partial(happen, event) for event in self.system.actions)]
        )


def _broadcastable(arrays: Arrays) -> bool:
    longest = max((array.shape for array in arrays), key=len, default=())
    return all(array.shape == longest[len(longest) - array.ndim :] for array in arrays)
