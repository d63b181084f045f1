"""Solves each stretch between two stops with `diffrax.diffeqsolve`.

Time is rescaled to run from 0 to 1, so that a stop which a parameter moves gets its gradient. diffrax's own
controller sees neither switches nor negative numbers, so `Control` takes its place.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.control import Control, Plan, Progress, Stretch
from hbvdsl.engines.ode.errors import Gauge
from hbvdsl.engines.ode.field import Field, Frame, Steady
from hbvdsl.engines.ode.implicit import Implicit
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.outcome import OK, Solution
from hbvdsl.engines.ode.solver import Purpose, Solver, State
from hbvdsl.engines.ode.ssp import Ssp
from hbvdsl.engines.ode.ssprk import SSPRK104
from hbvdsl.engines.ode.stepper import Step
from hbvdsl.engines.ode.switching import Regime
from hbvdsl.engines.ode.timeline import RowCounts, Stops
from hbvdsl.engines.ode.tsit5 import Tsit5

# The state, and how much the totals have grown in the stretch.
_Y = tuple[Arrays, Arrays]
# For each method: the order of its error estimate, and its largest stable step.
_METHODS = {
    "tsit5": (Tsit5.error_order, Tsit5.reach),
    "ssprk": (Ssp.error_order, Ssp.reach),
    "implicit": (5, float("inf")),
}


class _Args(NamedTuple):
    stretch: Stretch
    totals: Arrays
    progress: Progress
    regime: Regime


def _slopes(field: Field, share: Any, y: _Y, args: _Args) -> _Y:
    frame, start, length = args.stretch[:3]
    dy, growth = field.slopes(frame, args.regime, start + share * length, field.layout.unpack(y[0]))
    rates = (field.layout.pack(dy), [*(y[0][i] for i in field.timed_stacks), *growth])
    return jax.tree.map(lambda rate: rate * length, rates)


class _Switched(diffrax.AbstractSolver):
    """Takes each of another solver's steps with the modes that hold at its start, after any event that is due."""

    solver: diffrax.AbstractSolver
    field: Field = eqx.field(static=True)
    is_differentiated: bool = eqx.field(static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def _in_force(self, share: Any, y: _Y, args: _Args) -> _Args:
        frame, start, length = args.stretch[:3]
        return args._replace(regime=self.field.regime(frame, start + share * length, y[0]))

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, self._in_force(t0, y0, args))

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, self._in_force(t0, y0, args))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        args, (frame, start, length) = self._in_force(t0, y0, args), args.stretch[:3]
        if entering.is_needed(self.field, differentiated=self.is_differentiated):
            when = (start + t0 * length, (t1 - t0) * length)
            y, more = entering.entered(
                self.field,
                args.regime,
                frame,
                *when,
                y0[0],
                is_open=length > 0,
                differentiated=self.is_differentiated,
            )
            y0 = (y, added(y0[1], more))
        y1, error, _, solver_state, result = self.solver.step(terms, t0, t1, y0, args, solver_state, True)
        y1 = (self.field.landed(frame, args.regime, start + t1 * length, y1[0]), y1[1])
        return y1, error, {"y0": y0, "y1": y1}, solver_state, result


class _Controller(diffrax.AbstractStepSizeController):
    """Its state is the progress so far, and the plan for the step in hand. `solver` steps the probe."""

    solver: diffrax.AbstractSolver
    term: diffrax.ODETerm
    control: Control = eqx.field(static=True)

    def wrap(self, direction: Any) -> _Controller:
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any
    ) -> Any:
        plan = self.control.plan(args.stretch, args.progress._replace(done=jnp.zeros(())), y0[0])
        return plan.reached, (args.progress, plan)

    def _as_step(self, y: _Y, error: Any) -> Step:
        return Step(y[0], y[1], error[0], error[1][len(self.control.field.timed_stacks) :])

    def _tangent(self, t0: Any, t1: Any, y0: _Y, args: _Args, progress: Progress, plan: Plan) -> Step | None:
        if progress.probe is None:
            return None
        y0, args = jax.lax.stop_gradient((y0, args))
        nothing = self.control.field.zero_totals()

        def take(frame: Frame, y: Arrays) -> Step:
            own = args._replace(stretch=args.stretch._replace(frame=frame), regime=plan.regime)
            state = self.solver.init(self.term, t0, t1, (y, nothing), own)
            return self._as_step(*self.solver.step(self.term, t0, t1, (y, nothing), own, state, True)[:2])

        return jax.jvp(take, (args.stretch.frame, y0[0]), (args.stretch.nudge, progress.probe[0]))[1]

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        progress, plan = controller_state
        plan = plan._replace(reached=t1)
        step, tangent = self._as_step(y1_candidate, y_error), self._tangent(t0, t1, y0, args, progress, plan)
        good, progress = self.control.judge(args.stretch, progress, plan, y0[0], args.totals, step, tangent)
        y = [jnp.where(good, new, old) for new, old in zip(step.y, y0[0], strict=True)]
        plan = self.control.plan(args.stretch, progress, y)
        result = diffrax.RESULTS.where(
            progress.status == OK, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        return good, progress.done, plan.reached, False, (progress, plan), result


class DiffraxSolver(Solver):
    def __init__(
        self, method: str, gauge: Gauge, most_steps: int, stops_move: bool, row_counts: RowCounts
    ) -> None:
        super().__init__(Control(gauge, *_METHODS[method], most_steps), stops_move, row_counts)
        self.method = method

    def _method(self, purpose: Purpose) -> diffrax.AbstractSolver:
        if self.method == "ssprk":
            return SSPRK104()
        # The plain loop over stages is the faster, and the one that forward mode can differentiate.
        stages: Any = "checkpointed" if purpose == "reverse" else "lax"
        if self.method == "tsit5":
            return diffrax.Tsit5(scan_kind=stages)
        tolerance = self.control.gauge.tolerance
        return Implicit(scan_kind=stages, root_finder=diffrax.VeryChord(0.0, 1.0), tolerance=tolerance)

    def advance(self, stretch: Stretch, state: State, purpose: Purpose) -> State:
        field, progress, method = self.field, state.progress, self._method(purpose)
        term = diffrax.ODETerm(lambda t, y, args: _slopes(field, t, y, args))
        solution = diffrax.diffeqsolve(
            term,
            _Switched(method, field, purpose != "value")
            if field.switching.switches or field.guards
            else method,
            0.0,
            jnp.where((progress.done < 1) & (progress.status == OK), 1.0, 0.0),
            None,
            (state.y, field.zero_totals()),
            _Args(stretch, state.totals, progress, field.regime(stretch.frame, stretch.start, state.y)),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=_Controller(self._method("forward"), term, self.control),
            adjoint=diffrax.RecursiveCheckpointAdjoint(32) if purpose == "reverse" else diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        y, growth = jax.tree.map(lambda saved: saved[0], solution.ys)
        return State(
            y, added(state.totals, growth), jax.lax.stop_gradient(solution.controller_state[0]), None
        )  # type: ignore[index]

    def record(self, steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Any]:
        def solve(steady: Steady, start: Array, end: Array) -> Any:
            solution = self.walk(steady, stops._replace(start=start, end=end), direction, "reverse")[0]
            return solution[:2], solution.ending

        (y, totals), pull_back, ending = jax.vjp(solve, steady, stops.start, stops.end, has_aux=True)
        return Solution(y, totals, ending), pull_back

    def pull_back(self, saved: Any, cotangents: tuple[Arrays, Arrays]) -> tuple[Steady, Array, Array]:
        return saved(cotangents)
