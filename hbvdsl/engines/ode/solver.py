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
from hbvdsl.compiler.native.translation.call import as_native_code
from hbvdsl.compiler.runtime import on_a_cpu
from hbvdsl.compiler.trees import always, blank, either, noted, when
from hbvdsl.engines.ode.control import Control, Progress, Stretch
from hbvdsl.engines.ode.field import Steady
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.lockstep import Lockstep, in_lockstep
from hbvdsl.engines.ode.outcome import OK, Ending, Solution
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.engines.ode.timeline import NOTHING, RESTART, RowCounts, Stops

Purpose = Literal["value", "forward", "reverse"]


class State(NamedTuple):
    """`memory` is the solver's own."""

    y: Arrays
    totals: Arrays
    progress: Progress
    memory: Any


class _Walk(NamedTuple):
    """`time` is how far the run has come, and `culprit` the action that did harm, if any has.

    `saved` are the rows of states and of totals.
    """

    state: State
    time: Scalar
    culprit: Array
    saved: tuple[Arrays, Arrays]


def in_rows(solution: Solution, stops: Stops, row_counts: RowCounts) -> Solution:
    """From a solution that has a row for every stop."""
    y, totals = (
        [jnp.zeros((count, *each.shape[1:])).at[stops.rows[:, n]].add(each) for each in part]
        for n, (part, count) in enumerate(zip((solution.y, solution.totals), row_counts, strict=False))
    )
    return Solution(y, totals, solution.ending)


def in_turn(function: Callable[..., Any]) -> Any:
    """A batch of runs on a CPU is fastest one after another, where each takes only its own steps."""
    return jax.custom_batching.sequential_vmap(function) if on_a_cpu() else function


class Solver(abc.ABC):
    # Whether its loops are compiled whole to native code.
    is_native = False

    def __init__(self, control: Control, stops_move: bool, row_counts: RowCounts) -> None:
        self.field, self.control, self.stops_move = control.field, control, stops_move
        self.row_counts, self.lockstep = row_counts, None if on_a_cpu() else Lockstep(False)

    def batched(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """`method` takes a solver and then the arguments. Under `vmap`, runs go in turn or in lockstep."""
        if not self.lockstep:
            function = functools.partial(method, self)
            return (as_native_code if self.is_native else in_turn)(function)

        def run(lockstep: Lockstep, *args: Any) -> Any:
            solver = copy.copy(self)
            solver.lockstep = lockstep
            return method(solver, *args)

        return in_lockstep(run)

    def memory(self, y: Arrays, stop_count: int, purpose: Purpose) -> Any:
        return None

    def arrived(self, state: State, stop: Stops) -> Any:
        """Its memory, once it has seen the state before a stop's action."""
        return state.memory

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
    ) -> tuple[Solution, Any]:
        """The solution, and the solver's memory."""
        field, is_native = self.field, self.is_native and purpose != "forward"
        if_needed, room = when if is_native else always, functools.partial(blank, is_native=is_native)

        def visit(carry: _Walk, stop: Stops) -> tuple[_Walk, None]:
            state, time, culprit, (ys, sums) = carry
            # A stretch of no length still has a gradient, if a parameter could lengthen it.
            is_moving = self.stops_move and purpose != "value"
            skipped = stop.action == RESTART if is_moving else stop.end == stop.start
            was_ok = state.progress.status == OK
            state = state._replace(progress=state.progress._replace(done=jnp.where(skipped, 1.0, 0.0)))
            state = self.advance(self._stretch(steady, stop, direction), state, purpose)
            progress, length = state.progress, stop.end - stop.start
            time = jax.lax.stop_gradient(jnp.where(was_ok, stop.start + progress.done * length, time))
            action = jnp.where(progress.status == OK, stop.action, NOTHING)

            def act(steady: Steady, y: Arrays, totals: Arrays) -> tuple[Arrays, Arrays]:
                return field.act(steady, stop.action, stop.segment, stop.end, y, totals)

            def acted(before: Any) -> Any:
                y, totals = act(steady, *before[:2])
                return either(action == NOTHING, before, (y, totals, self.control.harm(before[0], y)))

            # The stop's own action is the same for a whole batch, so only that one is computed.
            memory, unharmed = self.arrived(state, stop), (state.y, state.totals, jnp.array(OK, int))
            y, totals, harm = when(stop.action != NOTHING, acted, unharmed)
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
            ys = if_needed(stop.rows[0] > 0, lambda old: noted(old, stop.rows[0], y), ys)
            sums = if_needed(stop.rows[1] > 0, lambda old: noted(old, stop.rows[1], totals), sums)
            culprit = jnp.where(harm != OK, action, culprit)
            return _Walk(State(y, totals, progress, memory), time, culprit, (ys, sums)), None

        y, totals = [jnp.zeros_like(start[0]) for start in steady.starts], field.zero_totals()
        zero, count = jnp.zeros(()), jnp.zeros((), int)
        probe = None if direction is None else (y, totals)
        first = State(
            y,
            totals,
            Progress(zero, zero, zero + jnp.inf, zero, count, count, count, probe),
            self.memory(y, len(stops.end), purpose),
        )
        saved = (room(y, self.row_counts.states), room(totals, self.row_counts.totals))
        (last, time, culprit, (ys, totals)), _ = jax.lax.scan(visit, _Walk(first, zero, count, saved), stops)
        ending = Ending(last.progress.status, time, last.y, culprit, last.progress.steps)
        return Solution(ys, totals, ending), last.memory

    def _stretch(self, steady: Steady, stop: Stops, direction: Steady | None) -> Stretch:
        frame_at = functools.partial(self.field.frame, piece=stop.piece)
        frame, length, nudge = frame_at(steady.values), stop.end - stop.start, None
        if direction is not None:
            nudge = jax.jvp(frame_at, (jax.lax.stop_gradient(steady.values),), (direction.values,))[1]
        stable = self.control.stable_step(frame, stop.start + length / 2)
        return Stretch(frame, stop.start, length, stable, nudge)
