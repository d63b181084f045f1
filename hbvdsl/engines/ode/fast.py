"""The lean adaptive loop.

diffrax's loop serves every solver, and pays for that on each step. This one serves two, and records what
`adjoint.py` needs in order to differentiate the same steps backwards.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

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
        field, frame, kernel = self.field, stretch.frame, self.fusing(purpose).kernel

        lockstep = self.lockstep

        def is_unfinished(progress: Progress) -> Array:
            return (progress.done < 1) & (progress.status == OK)

        def attempt(state: State) -> State:
            y, totals, progress, (tape, scratch) = state

            def planned(old: tuple[Progress, Tape | None]) -> tuple[Any, tuple[Plan, Scalar, Scalar]]:
                progress, tape = old
                plan = self.control.plan(stretch, progress, y)
                h = (plan.reached - progress.done) * stretch.length
                return (progress, tape and tape.starting(y)), (
                    plan,
                    stretch.start + progress.done * stretch.length,
                    h,
                )

            (progress, tape), (plan, time, h) = kernel(planned, (progress, tape))

            def take(frame: Frame, y: Arrays) -> tuple[Step, Arrays]:
                more = None
                if entering.is_needed(field, differentiated=purpose == "forward"):
                    y, more = entering.entered(
                        field,
                        plan.regime,
                        frame,
                        time,
                        h,
                        y,
                        is_open=stretch.length > 0,
                        differentiated=purpose == "forward",
                    )
                step, used = self.stepper.step(Problem(frame, plan.regime, time, h), y, scratch)
                return step if more is None else step._replace(growth=added(step.growth, more)), used

            if progress.probe is None:
                (step, scratch), tangent = take(frame, y), None
            else:
                step, tangent, scratch = jax.jvp(
                    take, (frame, y), (stretch.nudge, progress.probe[0]), has_aux=True
                )

            def judged(old: Any) -> tuple[Any, None]:
                y, totals, progress, tape = old
                landed = step._replace(y=field.landed(frame, plan.regime, time + h, step.y))
                good, further = self.control.judge(stretch, progress, plan, y, totals, landed, tangent)
                if lockstep:
                    if tape:
                        further = further._replace(
                            status=jnp.where(tape.is_full, TOO_MANY_STEPS, further.status)
                        )
                    good, further = (
                        good & is_unfinished(progress),
                        either(is_unfinished(progress), further, progress),
                    )
                tape = tape and tape.ending(further.done, good, lockstep.anyone(good) if lockstep else good)
                return (
                    *either(good, (landed.y, added(totals, step.growth)), (y, totals)),
                    further,
                    tape,
                ), None

            y, totals, progress, tape = kernel(judged, (y, totals, progress, tape))[0]
            return State(y, totals, progress, (tape, scratch))

        def goes_on(state: State) -> Array:
            return (
                lockstep.anyone(is_unfinished(state.progress)) if lockstep else is_unfinished(state.progress)
            )

        return jax.lax.while_loop(goes_on, attempt, state)

    def record(self, steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Any]:
        def forward(solver: Solver, *inputs: Any) -> tuple[Solution, Record]:
            solution, (tape, _), (counts, *states) = solver.walk(inputs[0], inputs[1], inputs[2], "reverse")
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
