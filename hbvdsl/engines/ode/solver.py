"""What solvers share: the walk from stop to stop, and derivatives in either mode."""

from __future__ import annotations

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvdsl.compiler.both_modes import in_both_modes
from hbvdsl.compiler.native.fusing import Unfused
from hbvdsl.compiler.runtime import on_a_cpu
from hbvdsl.compiler.trees import either, noted
from hbvdsl.engines.ode.control import Control, Progress, Stretch
from hbvdsl.engines.ode.field import Steady
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.lockstep import Lockstep, in_lockstep
from hbvdsl.engines.ode.outcome import OK, Ending, Solution
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.engines.ode.timeline import NOTHING, RESTART, Stops

Purpose = Literal["value", "forward", "reverse"]


class State(NamedTuple):
    """`memory` is the solver's own."""

    y: Arrays
    totals: Arrays
    progress: Progress
    memory: Any


class _Walk(NamedTuple):
    """`time` is how far the run has come, and `culprit` the action that did harm, if any has.

    `saved` are the rows of states and of totals, and for a tape the state before each action.
    """

    state: State
    time: Scalar
    culprit: Array
    saved: tuple[Arrays, Arrays, Arrays]


def in_rows(solution: Solution, stops: Stops, row_counts: tuple[int, int]) -> Solution:
    """From a solution that has a row for every stop."""
    y, totals = (
        [jnp.zeros((count, *each.shape[1:])).at[stops.rows[:, n]].add(each) for each in part]
        for n, (part, count) in enumerate(zip((solution.y, solution.totals), row_counts, strict=True))
    )
    return Solution(y, totals, solution.ending)


def in_turn(function: Callable[..., Any]) -> Any:
    """A batch of runs on a CPU is fastest one after another, where each takes only its own steps."""
    return jax.custom_batching.sequential_vmap(function) if on_a_cpu() else function


class Solver(abc.ABC):
    def __init__(self, control: Control, stops_move: bool, row_counts: tuple[int, int]) -> None:
        """`row_counts` are how many states, and how many totals, are saved."""
        self.field, self.control, self.stops_move = control.field, control, stops_move
        self.row_counts, self.lockstep = row_counts, None if on_a_cpu() else Lockstep(False)

    def batched(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """`method` takes a solver and then the arguments. Under `vmap`, runs go in turn or in lockstep."""
        if not self.lockstep:
            return in_turn(functools.partial(method, self))

        def run(lockstep: Lockstep, *args: Any) -> Any:
            solver = copy.copy(self)
            solver.lockstep = lockstep
            return method(solver, *args)

        return in_lockstep(run)

    def steps_taped(self, memory: Any) -> Array | None:
        """None unless the solver keeps a tape, in which case the walk leaves a trail too."""
        return None

    def memory(self, y: Arrays, purpose: Purpose) -> Any:
        return None

    def fusing(self, purpose: Purpose) -> Unfused:
        return Unfused()

    @abc.abstractmethod
    def advance(self, stretch: Stretch, state: State, purpose: Purpose) -> State:
        """Steps until the stretch is done or the run has failed."""

    @abc.abstractmethod
    def record(self, steady: Steady, stops: Stops, direction: Steady | None) -> tuple[Solution, Any]:
        """The solution, and what `pull_back` needs."""

    @abc.abstractmethod
    def pull_back(self, saved: Any, cotangents: tuple[Arrays, Arrays]) -> tuple[Steady, Array, Array]:
        """From gradients for the states and totals that were saved, those for `steady` and each stretch's ends."""

    def solve(self, steady: Steady, stops: Stops, direction: Steady | None) -> Solution:
        """`direction` is the change in `steady` that the probe follows, when a derivative is taken."""

        def walked(purpose: Purpose, solver: Solver, inputs: Any, fixed: Any) -> Any:
            stops = fixed[0]._replace(start=inputs[1], end=inputs[2])
            solution = solver.walk(inputs[0], stops, None if purpose == "value" else fixed[1], purpose)[0]
            return solution[:2], solution.ending

        def recorded(inputs: Any, fixed: Any) -> Any:
            solution, saved = self.record(
                inputs[0], fixed[0]._replace(start=inputs[1], end=inputs[2]), fixed[1]
            )
            return (solution[:2], solution.ending), saved

        plain, forwards = (
            self.batched(functools.partial(walked, "value")),
            functools.partial(walked, "forward", self),
        )
        stops = jax.tree.map(jnp.asarray, stops)
        (y, totals), ending = in_both_modes(plain, forwards, recorded, self.pull_back)(
            (steady, stops.start, stops.end), jax.lax.stop_gradient((stops, direction))
        )
        return Solution(y, totals, ending)

    def walk(
        self, steady: Steady, stops: Stops, direction: Steady | None, purpose: Purpose
    ) -> tuple[Solution, Any, Any]:
        """The solution, the solver's memory, and for each stop the steps taped and the states around its action."""
        field, fusing = self.field, self.fusing(purpose)

        def set_out(carry: _Walk, row: tuple[Array, Stops]) -> tuple[_Walk, Any]:
            state, stop, is_moving = carry.state, row[1], self.stops_move and purpose != "value"
            # A stretch of no length still has a gradient, if a parameter could lengthen it.
            skipped = stop.action == RESTART if is_moving else stop.end == stop.start
            state = state._replace(progress=state.progress._replace(done=jnp.where(skipped, 1.0, 0.0)))
            return carry._replace(state=state), (
                self._stretch(steady, stop, direction),
                state.progress.status == OK,
            )

        def travel(carry: _Walk, handed: Any) -> tuple[_Walk, Any]:
            stretch, was_ok = handed
            stretch = stretch._replace(frame=stretch.frame._replace(values=steady.values))
            return carry._replace(state=self.advance(stretch, carry.state, purpose)), was_ok

        def arrive(carry: _Walk, row: tuple[Array, Stops], was_ok: Array) -> tuple[_Walk, Any]:
            (state, time, culprit, (ys, sums, arrivals)), (index, stop) = carry, row
            progress, length = state.progress, stop.end - stop.start
            time = jax.lax.stop_gradient(jnp.where(was_ok, stop.start + progress.done * length, time))
            action = jnp.where(progress.status == OK, stop.action, NOTHING)

            def act(steady: Steady, y: Arrays, totals: Arrays) -> tuple[Arrays, Arrays]:
                return field.act(steady, stop.action, stop.segment, stop.end, y, totals)

            def acted(old: tuple[Any, Arrays]) -> tuple[Any, Arrays]:
                before, arrivals = old
                y, totals = act(steady, *before[:2])
                after = either(action == NOTHING, before, (y, totals, self.control.harm(before[0], y)))
                return after, noted(arrivals, index, before[0][: len(arrivals)])

            # The stop's own action is the same for a whole batch, so only that one is computed.
            unharmed = (state.y, state.totals, jnp.array(OK, int))
            (y, totals, harm), arrivals = fusing.when(stop.action != NOTHING, acted, (unharmed, arrivals))
            if progress.probe is not None:
                primals = jax.lax.stop_gradient((steady, state.y, state.totals))
                progress = progress._replace(
                    probe=jax.lax.stop_gradient(jax.jvp(act, primals, (direction, *progress.probe))[1])
                )
            progress = progress._replace(
                h=jnp.where(action == RESTART, jnp.inf, progress.h),
                size=jnp.where(action == RESTART, 0.0, progress.size),
                status=jnp.maximum(progress.status, harm),
            )
            ys = fusing.if_needed(stop.rows[0] > 0, lambda old: noted(old, stop.rows[0], y), ys)
            sums = fusing.if_needed(stop.rows[1] > 0, lambda old: noted(old, stop.rows[1], totals), sums)
            culprit = jnp.where(harm != OK, action, culprit)
            state = State(y, totals, progress, state.memory)
            return _Walk(state, time, culprit, (ys, sums, arrivals)), trail(state)

        def trail(state: State) -> tuple[Array | None, Arrays]:
            steps = self.steps_taped(state.memory)
            return steps, [] if steps is None else state.y

        y, totals = [jnp.zeros_like(start[0]) for start in steady.starts], field.zero_totals()
        zero, count = jnp.zeros(()), jnp.zeros((), int)
        probe = None if direction is None else (y, totals)
        first = State(
            y,
            totals,
            Progress(zero, zero, zero + jnp.inf, zero, count, count, count, probe),
            self.memory(y, purpose),
        )
        indices = jnp.arange(len(stops.end))
        saved = (
            fusing.blank(y, self.row_counts[0]),
            fusing.blank(totals, self.row_counts[1]),
            fusing.blank(trail(first)[1], len(indices)),
        )
        (last, time, culprit, (ys, totals, arrivals)), (steps, departures) = fusing.scan(
            set_out, travel, arrive, _Walk(first, zero, count, saved), (indices, stops), trail(first)
        )
        ending = Ending(last.progress.status, time, last.y, culprit, last.progress.steps)
        return Solution(ys, totals, ending), last.memory, (steps, arrivals, departures)

    def _stretch(self, steady: Steady, stop: Stops, direction: Steady | None) -> Stretch:
        """Its frame lacks the steady values, which a kernel would copy."""
        frame_at = functools.partial(self.field.frame, piece=stop.piece)
        frame, length, nudge = frame_at(steady.values), stop.end - stop.start, None
        if direction is not None:
            nudge = jax.jvp(frame_at, (jax.lax.stop_gradient(steady.values),), (direction.values,))[1]
        stable = self.control.stable_step(frame, stop.start + length / 2)
        return Stretch(frame._replace(values=[]), stop.start, length, stable, nudge)
