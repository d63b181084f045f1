"""The lean adaptive loop.

diffrax's loop serves every solver, and pays for that on each step. This one serves two, and records what
`adjoint.py` needs in order to differentiate the same steps backwards.
"""

from __future__ import annotations

import functools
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
from hbvdsl.engines.ode.native import fastest
from hbvdsl.engines.ode.outcome import OK, Solution
from hbvdsl.engines.ode.solver import Purpose, Solver, State, in_turn
from hbvdsl.engines.ode.stepper import Problem, Step, Stepper
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.engines.ode.timeline import Stops


class FastSolver(Solver):
    def __init__(self, stepper: Stepper, control: Control, stops_move: bool) -> None:
        super().__init__(control, stops_move)
        self.stepper = fastest(stepper, control.gauge, stops_move=stops_move)

    def fusing(self, purpose: Purpose) -> Unfused:
        return Unfused() if purpose == "forward" else self.stepper.fusing

    def memory(self, y: Arrays, purpose: Purpose) -> Any:
        tape = blank_tape(y, self.control.most_steps, self.fusing(purpose)) if purpose == "reverse" else None
        return tape, self.stepper.scratch(y)

    def advance(self, stretch: Stretch, state: State, purpose: Purpose) -> State:
        field, frame, kernel = self.field, stretch.frame, self.fusing(purpose).kernel

        def attempt(state: State) -> State:
            y, totals, progress, (tape, scratch) = state

            def planned(old: tuple[Progress, Tape | None]) -> tuple[Any, tuple[Plan, Scalar, Scalar]]:
                progress, tape = old
                plan = self.control.plan(stretch, progress, y)
                h = (plan.reached - progress.done) * stretch.length
                time = stretch.start + progress.done * stretch.length
                return (progress, tape and tape.noting(progress.steps, y, plan.reached)), (plan, time, h)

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

            def judged(old: tuple[Arrays, Arrays, Progress]) -> tuple[tuple[Arrays, Arrays, Progress], None]:
                y, totals, progress = old
                landed = step._replace(y=field.landed(frame, plan.regime, time + h, step.y))
                good, further = self.control.judge(stretch, progress, plan, y, totals, landed, tangent)
                return (*either(good, (landed.y, added(totals, step.growth)), (y, totals)), further), None

            return State(*kernel(judged, (y, totals, progress))[0], (tape, scratch))

        return jax.lax.while_loop(lambda s: (s.progress.done < 1) & (s.progress.status == OK), attempt, state)

    def record(self, steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Any]:
        @in_turn
        def forward(steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Record]:
            solution, (tape, _), (counts, arrivals) = self.walk(steady, stops, direction, "reverse")
            # A failed run has no gradient, so there is nothing to walk back through.
            return solution, Record(
                tape, jnp.where(solution.ending.status == OK, counts, 0), arrivals, solution.y
            )

        solution, record = forward(steady, stops, direction)
        return solution, (steady, stops, record)

    def pull_back(self, saved: Any, cotangents: tuple[Arrays, Arrays]) -> tuple[Steady, Array, Array]:
        return in_turn(functools.partial(backward, self.stepper, self.stops_move))(*saved, *cotangents)
