"""The lean adaptive loop.

diffrax's loop serves every solver, and pays for that on each step. This one serves two, and records what
`adjoint.py` needs in order to differentiate the same steps backwards.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvdsl.compiler.native import linking
from hbvdsl.compiler.trees import always, either, noted, when
from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.adjoint import backward
from hbvdsl.engines.ode.control import Control, Progress, Stretch
from hbvdsl.engines.ode.field import Frame, Steady
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.native.stepper import fastest
from hbvdsl.engines.ode.outcome import OK, TOO_MANY_STEPS, Solution
from hbvdsl.engines.ode.solver import Purpose, Solver, State
from hbvdsl.engines.ode.stepper import Problem, Step, Stepper
from hbvdsl.engines.ode.tape import Tape, blank_tape
from hbvdsl.engines.ode.timeline import RowCounts, Stops


def _is_unfinished(progress: Progress) -> Bool[Array, ""]:
    return (progress.done < 1) & (progress.status == OK)


class FastSolver(Solver):
    def __init__(self, stepper: Stepper, control: Control, stops_move: bool, row_counts: RowCounts) -> None:
        super().__init__(control, stops_move, row_counts)
        self.stepper = fastest(stepper, control.gauge, stops_move=stops_move)
        self.is_native = linking.serves()

    def memory(self, y: Arrays, stop_count: int, purpose: Purpose) -> Any:
        sizes, tape = (stop_count, self.row_counts.events, self.control.most_steps), None
        if purpose == "reverse":
            tape = blank_tape(y, *sizes, in_lockstep=bool(self.lockstep), is_native=self.is_native)
        return tape, self.stepper.scratch(y)

    def arrived(self, state: State, stop: Stops) -> Any:
        (tape, scratch), row, if_needed = state.memory, stop.rows[2], when if self.is_native else always
        if tape:
            tape = tape._replace(
                arrivals=if_needed(row > 0, lambda old: noted(old, row, state.y), tape.arrivals)
            )
        return tape, scratch

    def advance(self, stretch: Stretch, state: State, purpose: Purpose) -> State:
        def attempt(state: State) -> State:
            y, totals, progress, (tape, scratch) = state
            plan, done = self.control.plan(stretch, progress, y), progress.done
            time, h = stretch.start + done * stretch.length, (plan.reached - done) * stretch.length
            problem, tape = Problem(stretch.frame, plan.regime, time, h), tape and tape.starting(y)
            take = functools.partial(self._take, problem, stretch.length > 0, purpose, scratch)
            if progress.probe is None:
                (step, scratch), tangent = take(stretch.frame, y), None
            else:
                changes = (stretch.nudge, progress.probe[0])
                step, tangent, scratch = jax.jvp(take, (stretch.frame, y), changes, has_aux=True)
            step = step._replace(y=self.field.landed(stretch.frame, plan.regime, time + h, step.y))
            good, further = self.control.judge(stretch, progress, plan, y, totals, step, tangent)
            if self.lockstep:
                if tape:
                    further = further._replace(status=jnp.where(tape.is_full, TOO_MANY_STEPS, further.status))
                takes_part = _is_unfinished(progress)
                good, further = good & takes_part, either(takes_part, further, progress)
            y, totals = either(good, (step.y, added(totals, step.growth)), (y, totals))
            return State(
                y, totals, further, (tape and tape.ending(further.done, good, self._anyone(good)), scratch)
            )

        tape, scratch = state.memory
        state = state._replace(memory=(tape and tape.opening(), scratch))
        return jax.lax.while_loop(lambda s: self._anyone(_is_unfinished(s.progress)), attempt, state)

    def _anyone(self, condition: Bool[Array, ""]) -> Bool[Array, ""]:
        return self.lockstep.anyone(condition) if self.lockstep else condition

    def _take(
        self, problem: Problem, is_open: Any, purpose: Purpose, scratch: Arrays, frame: Frame, y: Arrays
    ) -> tuple[Step, Arrays]:
        (_, regime, time, h), is_forward, more = problem, purpose == "forward", None
        if entering.is_needed(self.field, differentiated=is_forward):
            y, more = entering.entered(
                self.field, regime, frame, time, h, y, is_open=is_open, differentiated=is_forward
            )
        step, scratch = self.stepper.step(problem._replace(frame=frame), y, scratch)
        return step if more is None else step._replace(growth=added(step.growth, more)), scratch

    def record(self, steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Any]:
        def forward(solver: Solver, steady: Steady, stops: Stops, direction: Any) -> tuple[Solution, Tape]:
            solution, (tape, _) = solver.walk(steady, stops, direction, "reverse")
            return solution, tape.only_if(solution.ending.status == OK)

        solution, tape = self.batched(forward)(steady, stops, direction)
        return solution, (steady, stops, tape)

    def pull_back(self, saved: Any, cotangents: tuple[Arrays, Arrays]) -> tuple[Steady, Array, Array]:
        def reverse(solver: Solver, steady: Steady, stops: Stops, tape: Tape, cotangents: Any) -> Any:
            if lockstep := solver.lockstep:
                tape = tape._replace(firsts=lockstep.most(tape.firsts), steps=lockstep.most(tape.steps))
            return backward(
                self.stepper,
                steady,
                stops,
                tape,
                cotangents,
                stops_move=self.stops_move,
                is_native=self.is_native,
            )

        return self.batched(reverse)(*saved, cotangents)
