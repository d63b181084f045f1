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
from hbvdsl.engines.ode.layout import Arrays, Layout
from hbvdsl.engines.ode.timeline import nudged
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level, names_in, walk

Scalar = Float[Array, ""]


class Steady(NamedTuple):
    """What is fixed for a whole run: values that depend on parameters, and each segment's starting state."""

    values: Arrays
    starts: list[Float[Array, "segment compartment *strata"]]


class Field:
    """The state is a list of stacks. The running totals are a list too: first person-time, stacked as the state
    is, and then the other totals, one by one.
    """

    def __init__(self, system: System, frozen_until: float | None = None, floor: float = 1e-9) -> None:
        """Time stands still before `frozen_until`. A compartment under `floor` of everyone counts as empty."""
        self.system, self.floor, self._frozen_until = system, floor, frozen_until
        self.layout = Layout(list(system.slopes))
        self.states = self.layout.states
        self._person_time = {slope: total for total, slope in system.totals.items() if slope.op == "state"}
        self.timed_stacks = [
            i for i, stack in enumerate(self.layout.stacks) if self._person_time.keys() & stack
        ]
        self._others = [total for total, slope in system.totals.items() if slope.op != "state"]
        self._slopes = [*(system.slopes[s] for s in self.states), *(system.totals[t] for t in self._others)]
        updates = [value for action in system.actions for step in action.steps for value in step.values()]
        self._steady = frontier([*self._slopes, *system.exits, *updates], Level.PARAM)
        pieces = frontier([*self._slopes, *system.exits], Level.PIECE)
        # Only what depends on parameters needs a gradient.
        self._active = [expr for expr in pieces if names_in([expr], "param")]
        self._passive = [expr for expr in pieces if expr not in self._active]
        self._switches = [
            expr
            for expr in walk(self._active)
            if expr.op in ("lt", "le", "eq", "lookup")
            and expr.level == Level.PIECE
            and names_in([expr], "param")
        ]
        self._switch_inputs = frontier(self._switches, Level.PARAM)

    def steady(self, parameters: Values) -> Arrays:
        values = evaluate(self._steady, parameters)
        if self._switches:
            values += jax.lax.stop_gradient(evaluate(self._switch_inputs, nudged(parameters)))
        return values

    def zero_totals(self) -> Arrays:
        stacks = [self.layout.stacks[i] for i in self.timed_stacks]
        shapes = [(len(stack), *shape_of(stack[0].axes)) for stack in stacks]
        return [jnp.zeros(shape) for shape in [*shapes, *(shape_of(total.axes) for total in self._others)]]

    def named_totals(
        self, series: list[Float[Array, "stop ..."]]
    ) -> dict[Expr, Float[Array, "stop *strata"]]:
        count = len(self.timed_stacks)
        states = [state for i in self.timed_stacks for state in self.layout.stacks[i]]
        lived = dict(zip(states, self.layout.unpack(series[:count], axis=1), strict=True))
        named = {total: lived[state] for state, total in self._person_time.items()}
        return named | dict(zip(self._others, series[count:], strict=True))

    def _clock(self, time: Scalar, margin: float = 0.0) -> Scalar:
        if self._frozen_until is None:
            return time
        return jnp.where(time > self._frozen_until, time, self._frozen_until + margin)

    def pieces(self, steady: Arrays, middle: Scalar) -> tuple[Arrays, Arrays]:
        """What is fixed between two stops: first the values that depend on parameters, then the rest."""
        known: dict[Expr, Array] = {build.PIECE: self._clock(middle, 1e-7)}
        inputs = dict(zip(self._switch_inputs, steady[len(self._steady) :], strict=True))
        known |= zip(self._switches, evaluate(self._switches, known | inputs), strict=True)
        known |= zip(self._steady, steady, strict=False)
        return evaluate(self._active, known), evaluate(self._passive, known)

    def _known(self, steady: Arrays, active: Arrays, passive: Arrays, time: Scalar) -> dict[Expr, Array]:
        known = dict(zip(self._steady, steady, strict=False))
        known |= zip([*self._active, *self._passive], [*active, *passive], strict=True)
        return known | {build.TIME: self._clock(time)}

    def slopes(
        self, steady: Arrays, active: Arrays, passive: Arrays, time: Scalar, y: Arrays
    ) -> tuple[Arrays, Arrays]:
        """From unpacked states: how fast each changes, and how fast the totals other than person-time grow."""
        known = self._known(steady, active, passive, time) | dict(zip(self.states, y, strict=True))
        values = evaluate(self._slopes, known)
        return values[: len(y)], values[len(y) :]

    def fastest_exit(self, steady: Arrays, active: Arrays, passive: Arrays, time: Scalar) -> Scalar:
        by_shape: dict[tuple[int, ...], Arrays] = {}
        for rate in evaluate(self.system.exits, self._known(steady, active, passive, time)):
            by_shape.setdefault(rate.shape, []).append(rate)
        peaks = [functools.reduce(jnp.maximum, rates).max() for rates in by_shape.values()]
        return functools.reduce(jnp.maximum, peaks, jnp.zeros(()))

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
            count = len(self.timed_stacks)
            known = dict(zip(self._steady, steady.values, strict=False)) | {build.TIME: self._clock(time)}
            known |= zip(
                [*self.states, *self._others], [*self.layout.unpack(y), *totals[count:]], strict=True
            )
            for step in event.steps:
                known |= zip(step, evaluate(step.values(), known), strict=True)
            return self.layout.pack_known(known), [*totals[:count], *(known[total] for total in self._others)]

        branches = [lambda: (y, totals), lambda: ([start[segment] for start in steady.starts], totals)]
        return jax.lax.switch(
            action, [*branches, *(functools.partial(happen, e) for e in self.system.actions)]
        )
