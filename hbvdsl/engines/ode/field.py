"""A system as JAX functions, with each subexpression computed at the outermost level that it allows."""

from __future__ import annotations

import functools
from typing import NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.algebra import frontier
from hbvdsl.compiler.switches import located
from hbvdsl.compiler.system import Action, System
from hbvdsl.engines.ode.layout import Arrays, Layout
from hbvdsl.engines.ode.native.field import native_field
from hbvdsl.engines.ode.resolution import Resolution
from hbvdsl.engines.ode.switching import Regime, Scalar, Switching
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level, names_in
from hbvdsl.ir.jumps import line_of


class Steady(NamedTuple):
    """What is fixed for a whole run: values that depend on parameters, and each segment's starting state."""

    values: Arrays
    starts: list[Float[Array, "segment compartment *strata"]]


class Frame(NamedTuple):
    """What is fixed between two stops. Only `values` and `active` depend on parameters."""

    values: Arrays
    active: Arrays
    passive: Arrays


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
        self.others = [total for total, slope in system.totals.items() if slope.op != "state"]
        self._pace = (
            build.ONE if frozen_until is None else build.operate("lt", build.const(frozen_until), build.PIECE)
        )
        written = {s: system.slopes[s] for s in self.states} | {t: system.totals[t] for t in self.others}
        # No event is set off while a start settles.
        guards = {
            build.state(f"guard {n}", ()): build.mul(self._pace, a.guard)
            for n, a in enumerate(system.triggers)
        }
        slopes, switches = located(written | guards, self._pace, system.tie)
        self._slopes, self.guards = [slopes[each] for each in written], [slopes[each] for each in guards]
        self.moment = system.tie / 4
        self.switching = Switching(switches, slopes, self.moment)
        self.resolution = Resolution(list(slopes.values()), switches, self.moment, system.span)
        # Where every exit is a straight line between stops, its middle stands for it.
        self.exits_bend = not all(line_of(rate, Level.PIECE) for rate in system.exits)
        flowing = [*slopes.values(), *system.exits, self._pace]
        flowing += [expr for s in switches for expr in (s.gap, s.speed, s.size, *(s.pin or ()))]
        updates = [
            value
            for action in (*system.actions, *system.triggers)
            for step in action.steps
            for value in step.values()
        ]
        self._steady = frontier([*flowing, *updates], Level.PARAM)
        pieces = frontier(flowing, Level.PIECE)
        self._active = [expr for expr in pieces if names_in([expr], "param")]
        self._passive = [expr for expr in pieces if expr not in self._active]
        fixed = [*self._steady, *self._passive]
        self.native = native_field(self.states, self._slopes, self._active, fixed, switches, frozen_until)

    def steady(self, parameters: Values) -> Arrays:
        """The last is what native code reads, if there is any."""
        values = evaluate(self._steady, parameters)
        return [*values, self.native.packed(self._named(values))] if self.native else values

    def _named(self, values: Arrays) -> dict[Expr, Array]:
        return dict(zip(self._steady, values, strict=False))

    def zero_totals(self) -> Arrays:
        stacks = [self.layout.stacks[i] for i in self.timed_stacks]
        shapes = [(len(stack), *shape_of(stack[0].axes)) for stack in stacks]
        return [jnp.zeros(shape) for shape in [*shapes, *(shape_of(total.axes) for total in self.others)]]

    def named_totals(
        self, series: list[Float[Array, "stop ..."]]
    ) -> dict[Expr, Float[Array, "stop *strata"]]:
        count = len(self.timed_stacks)
        states = [state for i in self.timed_stacks for state in self.layout.stacks[i]]
        lived = dict(zip(states, self.layout.unpack(series[:count], axis=1), strict=True))
        named = {total: lived[state] for state, total in self._person_time.items()}
        return named | dict(zip(self.others, series[count:], strict=True))

    def _clock(self, time: Scalar) -> Scalar:
        return (
            time
            if self._frozen_until is None
            else jnp.where(time >= self._frozen_until, time, self._frozen_until)
        )

    def frame(self, values: Arrays, piece: Scalar) -> Frame:
        known = self._named(values) | {build.PIECE: self._clock(piece)}
        return Frame(values, evaluate(self._active, known), evaluate(self._passive, known))

    def known(self, frame: Frame, time: Scalar, states: Arrays) -> dict[Expr, Array]:
        """Everything that the slopes read but the modes, from unpacked states."""
        leaves = [*self._active, *self._passive, build.TIME, *self.states]
        values = [*frame.active, *frame.passive, self._clock(time), *states]
        return self._named(frame.values) | dict(zip(leaves, values, strict=False))

    def regime(self, frame: Frame, time: Scalar, y: Arrays) -> Regime:
        return self.switching.regime(self.known(frame, time, self.layout.unpack(y)))

    def slopes(self, frame: Frame, regime: Regime, time: Scalar, states: Arrays) -> tuple[Arrays, Arrays]:
        """From unpacked states: how fast each changes, and how fast the totals other than person-time grow."""
        values = evaluate(self._slopes, self.switching.in_force(self.known(frame, time, states), regime))
        return values[: len(states)], values[len(states) :]

    def resolved(self, frame: Frame, regime: Regime, time: Scalar, y: Arrays, h: Scalar) -> Scalar:
        """`h`, or less if such a step could miss something that varies with time."""
        known = self.switching.in_force(self.known(frame, time, self.layout.unpack(y)), regime)
        return self.resolution.shortened(known, h, evaluate([self._pace], known)[0])

    def landed(self, frame: Frame, regime: Regime, time: Scalar, y: Arrays) -> Arrays:
        """The state at the end of a step, put exactly on any threshold that it has reached."""
        known = self.known(frame, time, self.layout.unpack(y))
        exact = self.switching.landed(known, regime)
        return self.layout.pack_known({**known, **exact}) if exact else y

    def rates(self, known: Values) -> tuple[Arrays, Arrays]:
        """From the modes and the rest: how fast the stacks and all of the totals grow."""
        values, y = evaluate(self._slopes, known), self.layout.pack_known(known)
        count = len(self.states)
        return self.layout.pack(values[:count]), [*(y[i] for i in self.timed_stacks), *values[count:]]

    def fastest_exit(self, frame: Frame, time: Scalar) -> Scalar:
        by_shape: dict[tuple[int, ...], Arrays] = {}
        for rate in evaluate(self.system.exits, self.known(frame, time, [])):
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
        branches = [lambda: (y, totals), lambda: ([start[segment] for start in steady.starts], totals)]
        events = [
            functools.partial(self.happen, each, steady.values, time, y, totals)
            for each in self.system.actions
        ]
        return jax.lax.switch(action, [*branches, *events])

    def happen(
        self, event: Action, values: Arrays, time: Scalar, y: Arrays, totals: Arrays
    ) -> tuple[Arrays, Arrays]:
        count = len(self.timed_stacks)
        known = self._named(values) | {build.TIME: self._clock(time)}
        known |= zip([*self.states, *self.others], [*self.layout.unpack(y), *totals[count:]], strict=True)
        for step in event.steps:
            known |= zip(step, evaluate(step.values(), known), strict=True)
        return self.layout.pack_known(known), [*totals[:count], *(known[total] for total in self.others)]
