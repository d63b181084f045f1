"""A model's differential equations, for users to hand to diffrax themselves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from hbvdsl.compiler.lower import Values, evaluate, parameter_values  # isort: skip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.compiler.system import system_for
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.engines.ode.engine import OdeEngine
from hbvdsl.engines.ode.landmarks import landmarks
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.pasts import looking_back
from hbvdsl.ir.program import Program
from hbvdsl.model.evaluator import in_scenario

State = dict[str, Float[Array, "*strata"]]
Settings = Mapping[str, Any] | None


class Equations:
    """Made by `Model.equations`. A state has an array for each compartment, over the axes that `axes` names.

    `args` is None, or values for some parameters. The three lists of times are for the model's own values.
    """

    def __init__(self, program: Program, accuracy: Accuracy, theta: Callable[[Settings], Array]) -> None:
        if program.engine.name != "ode":
            message = f"the `{program.engine.name}` engine has no differential equations"
            raise error("E1208", message, program.engine.span, 'load the spec with `engine="ode"`')
        for event in (event for event in program.events.values() if event.trigger):
            message = f"the state sets `{event.name}` off, so it has no times to hand to diffrax"
            raise error("E1208", message, event.span, 'use `read`, with `solver="tsit5"`')
        for name in looking_back(program):
            message = f"`{name}` needs the run's history, which diffrax does not keep"
            raise error("E1208", message, hint="use `read` or `simulate`")
        self._program, self._theta = program, theta
        self.t0, self.t1 = program.clock.start, program.clock.end
        compartments = program.compartments
        self.axes = {name: tuple(axis.name for axis in each.axes) for name, each in compartments.items()}
        self._states = {name: each.state for name, each in compartments.items()}
        self._system = system = system_for(program, [], compartments, self.t0, self.t1, self._states.values())
        tight = replace(accuracy, controls_gradient=True)
        self._opening = OdeEngine(program, [], tight, until=self.t0, after_events=True)

        own, tie = self._parameters(None), system.tie
        self._times = [np.array(evaluate(action.times, own)) for action in system.actions]
        events = np.sort(np.concatenate([[self.t0], *self._times]))
        events = events[(events >= self.t0) & (events <= self.t1 + tie)]
        self.event_ts = jnp.minimum(events[1:][np.diff(events) > tie], self.t1)
        # diffrax takes None, but not an empty list.
        self.jump_ts, self.step_ts = (
            jnp.array(ts) if ts else None for ts in landmarks(system, own, self.t0, self.t1)
        )
        reading, self.y0 = self._started(None)
        if reading.status:
            raise HbvError(self._opening.explain(in_scenario(program, theta(None)), reading))

    def _parameters(self, args: Settings) -> Values:
        return parameter_values(self._program, in_scenario(self._program, self._theta(args)))

    def _known(self, t: Any, y: State, args: Settings) -> dict[Any, Any]:
        states = {state: jnp.asarray(y[name], float) for name, state in self._states.items()}
        return {**self._parameters(args), **states, build.TIME: t, build.PIECE: t}

    def _started(self, args: Settings) -> tuple[Any, State]:
        reading, y = self._opening.run_from(in_scenario(self._program, self._theta(args)), None)
        empty = {name: jnp.zeros(shape_of(state.axes)) for name, state in self._states.items()}
        return reading, {
            name: jnp.where(reading.status == 0, value, jnp.nan) for name, value in (empty | y).items()
        }

    def start(self, args: Settings = None) -> State:
        """The state at `t0`, once it has settled and any events then have happened. `y0` is `start()`."""
        return self._started(args)[1]

    def vector_field(self, t: Any, y: State, args: Settings = None) -> State:
        slopes = [self._system.slopes[state] for state in self._states.values()]
        return dict(zip(self._states, evaluate(slopes, self._known(t, y, args)), strict=True))

    def after_events(self, t: Any, y: State, args: Settings = None) -> State:
        """The state once the events at `t` have happened, which is `y` unless `t` is among `event_ts`."""
        known = self._known(t, y, args)
        for action, times in zip(self._system.actions, self._times, strict=True):
            is_due = (jnp.abs(times - t) <= self._system.tie).any()
            for step in action.steps:
                values = zip(step, evaluate(step.values(), known), strict=True)
                known |= {state: jnp.where(is_due, value, known[state]) for state, value in values}
        return {name: known[state] for name, state in self._states.items()}
