"""The lean adaptive loop.

diffrax's loop serves every solver, and pays for that on each step. This one serves two, and records what
`adjoint.py` needs in order to differentiate the same steps backwards.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvdsl.compiler.native.fusing import Unfused
from hbvdsl.compiler.trees import either
from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.adjoint import Record, Tape, backward, blank_tape
from hbvdsl.engines.ode.control import Control, Plan, Progress, Stretch
from hbvdsl.engines.ode.field import Frame, Steady
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.native.stepper import fastest
from hbvdsl.engines.ode.outcome import OK, TOO_MANY_STEPS, Solution
from hbvdsl.engines.ode.solver import Purpose, Solver, State
from hbvdsl.engines.ode.stepper import Problem, Step, Stepper
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.engines.ode.timeline import Stops


class _Aim(NamedTuple):
    plan: Plan
    time: Scalar
    h: Scalar


def _is_unfinished(progress: Progress) -> Bool[Array, ""]:
    return (progress.done < 1) & (progress.status == OK)


class FastSolver(Solver):
    def __init__(
        self, stepper: Stepper, control: Control, stops_move: bool, row_counts: tuple[int, int]
    ) -> None:
        super().__init__(control, stops_move, row_counts)
        self.stepper = fastest(stepper, control.gauge, stops_move=stops_move)

    def fusing(self, purpose: Purpose) -> Unfused:
        return Unfused() if purpose == "forward" else self.stepper.fusing

    def memory(self, y: Arrays, purpose: Purpose) -> Any:
        tape = None
        if purpose == "reverse":
            tape = blank_tape(
                y, self.control.most_steps, self.stepper.fusing, in_lockstep=bool(self.lockstep)
            )
        return tape, self.stepper.scratch(y)

    def steps_taped(self, memory: Any) -> Array | None:
        return None if memory[0] is None else memory[0].steps

    def advance(self, stretch: Stretch, state: State, purpose: Purpose) -> State:
        kernel = self.fusing(purpose).kernel

        def attempt(state: State) -> State:
            y, totals, progress, (tape, scratch) = state
            (progress, tape), aim = kernel(functools.partial(self._planned, stretch, y), (progress, tape))
            take = functools.partial(self._take, aim, stretch.length > 0, purpose, scratch)
            if progress.probe is None:
                (step, scratch), tangent = take(stretch.frame, y), None
            else:
                changes = (stretch.nudge, progress.probe[0])
                step, tangent, scratch = jax.jvp(take, (stretch.frame, y), changes, has_aux=True)
            judged = functools.partial(self._judged, stretch, aim, step, tangent)
            state = kernel(judged, State(y, totals, progress, tape))[0]
            return state._replace(memory=(state.memory, scratch))

        return jax.lax.while_loop(lambda s: self._anyone(_is_unfinished(s.progress)), attempt, state)

    def _anyone(self, condition: Bool[Array, ""]) -> Bool[Array, ""]:
        return self.lockstep.anyone(condition) if self.lockstep else condition

    def _planned(self, stretch: Stretch, y: Arrays, old: tuple[Progress, Tape | None]) -> tuple[Any, _Aim]:
        progress, tape = old
        plan, done = self.control.plan(stretch, progress, y), progress.done
        aim = _Aim(plan, stretch.start + done * stretch.length, (plan.reached - done) * stretch.length)
        return (progress, tape and tape.starting(y)), aim

    def _take(
        self, aim: _Aim, is_open: Any, purpose: Purpose, scratch: Arrays, frame: Frame, y: Arrays
    ) -> tuple[Step, Arrays]:
        (plan, time, h), is_forward, more = aim, purpose == "forward", None
        if entering.is_needed(self.field, differentiated=is_forward):
            y, more = entering.entered(
                self.field, plan.regime, frame, time, h, y, is_open=is_open, differentiated=is_forward
            )
        step, scratch = self.stepper.step(Problem(frame, plan.regime, time, h), y, scratch)
        return step if more is None else step._replace(growth=added(step.growth, more)), scratch

    def _judged(
        self, stretch: Stretch, aim: _Aim, step: Step, tangent: Step | None, old: State
    ) -> tuple[State, None]:
        """Here the state's memory is its tape alone."""
        (plan, time, h), (y, totals, progress, tape) = aim, old
        step = step._replace(y=self.field.landed(stretch.frame, plan.regime, time + h, step.y))
        good, further = self.control.judge(stretch, progress, plan, y, totals, step, tangent)
        if self.lockstep:
            if tape:
                further = further._replace(status=jnp.where(tape.is_full, TOO_MANY_STEPS, further.status))
            takes_part = _is_unfinished(progress)
            good, further = good & takes_part, either(takes_part, further, progress)
        y, totals = either(good, (step.y, added(totals, step.growth)), (y, totals))
        return State(y, totals, further, tape and tape.ending(further.done, good, self._anyone(good))), None

    def record(self, steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Any]:
        def forward(solver: Solver, steady: Steady, stops: Stops, direction: Any) -> tuple[Solution, Record]:
            solution, (tape, _), (counts, *states) = solver.walk(steady, stops, direction, "reverse")
            # A failed run has no gradient, so there is nothing to walk back through.
            is_ok = solution.ending.status == OK
            if tape.taken is None:
                return solution, Record(tape, jnp.where(is_ok, counts, 0), *states)
            return solution, Record(tape._replace(taken=tape.taken & is_ok), counts, *states)

        solution, record = self.batched(forward)(steady, stops, direction)
        return solution, (steady, stops, record)

    def pull_back(self, saved: Any, cotangents: tuple[Arrays, Arrays]) -> tuple[Steady, Array, Array]:
        def reverse(solver: Solver, steady: Steady, stops: Stops, record: Record, cotangents: Any) -> Any:
            if solver.lockstep:
                record = record._replace(counts=solver.lockstep.most(record.counts))
            return backward(self.stepper, self.stops_move, steady, stops, record, cotangents)

        return self.batched(reverse)(*saved, cotangents)
