"""When things happen, counted in cycles."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.ir import build
from hbvdsl.ir.build import PIECE, TIME
from hbvdsl.ir.cycles import JUMPING, Cycles, correction_of, cycles_of
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.individuals import ENTERED_AT_A_BOUNDARY, TIME_IN_STATE, is_summed
from hbvdsl.ir.program import Program

Index = Int[Array, ""]

# Shares of a cycle. Times closer than the first are equal. The second is "just before" a boundary.
_SAME, _JUST_BEFORE = 1e-6, 1e-4
_FEW_TIMES = 16


class Timetable(NamedTuple):
    """A cycle's person-time is `opening` times the state at its start, plus `closing` times the last."""

    opening: Float[Array, " boundary"]
    closing: Float[Array, " boundary"]
    occurrences: dict[str, Int[Array, " boundary"]]


class Calendar:
    def __init__(self, program: Program) -> None:
        cycles = cycles_of(program)
        assert cycles is not None
        self.cycles: Cycles = cycles
        self._program = program
        self._correction = correction_of(program)
        self.is_corrected = self._correction != "none"
        ageing = program.ageing
        # The share of a bin that people age through in one cycle.
        rate = ageing.rate if ageing else build.ZERO
        self.ageing_share = build.const(np.minimum(1.0, np.round(cycles.length * rate.value, 14)), rate.axes)

    def is_birthday(self, k: Index) -> Any:
        return (k > 0) & (k % round(1 / float(self.ageing_share.value)) == 0)

    def at_start(self, k: Index) -> Values:
        time = self.cycles.start + k * self.cycles.length
        return {TIME: time, PIECE: time}

    def at_end(self, k: Index) -> Values:
        """A value that jumps at the boundary still has the cycle's own value there."""
        time = self.cycles.start + (k + 1) * self.cycles.length
        return {TIME: time, PIECE: time - _JUST_BEFORE * self.cycles.length}

    def snapped(self, expr: Expr) -> Expr:
        """Makes conditions on time proof against rounding, so that 12 monthly cycles reach `1 year`."""
        return self._with_jumps(expr, lambda _: {TIME: PIECE})

    def over_the_cycle(self, weight: Expr, *, is_a_count: bool = False) -> Expr:
        """Like `snapped`, but a weight that jumps at a boundary is read on the side of the cycle that is counted.

        Someone who arrives in a cycle has half a cycle more behind them than their `time_in_state` says. So
        theirs is read just after each boundary, and each of its values lasts one cycle for them too.
        """
        if self._correction in ("none", "weights"):
            return self.snapped(weight)
        length, nudge = build.const(self.cycles.length), build.const(_JUST_BEFORE * self.cycles.length)
        closing = build.ZERO if is_a_count else build.operate("lt", PIECE, TIME)
        ends_a_stay = build.mul(closing, ENTERED_AT_A_BOUNDARY)
        stay_at_start = build.sub(TIME_IN_STATE, build.mul(length, ends_a_stay))
        at_start = {TIME: build.sub(TIME, build.mul(length, closing)), TIME_IN_STATE: stay_at_start}
        inside = {TIME: build.add(PIECE, build.mul(nudge, build.sub(build.ONE, closing)))}
        if not is_a_count:
            side = build.sub(build.ONE, build.mul(build.const(2), ends_a_stay))
            inside[TIME_IN_STATE] = build.add(TIME_IN_STATE, build.mul(nudge, side))

        def readings(jump: Expr) -> Mapping[Expr, Expr]:
            # `time == 3` and `time_in_state <= 0` can only name the cycle that starts then.
            names_a_cycle = jump.op == "eq" or set(jump.args) == {TIME_IN_STATE, build.ZERO}
            return at_start if names_a_cycle else inside

        return self._with_jumps(weight, readings)

    def count_weight(self, weight: Expr, *, in_event: bool) -> Expr:
        return self.snapped(weight) if in_event else self.over_the_cycle(weight, is_a_count=True)

    def _with_jumps(self, expr: Expr, readings: Callable[[Expr], Mapping[Expr, Expr]]) -> Expr:
        """`readings` gives the times that a jumping operation reads."""
        slack = build.const(_SAME * self.cycles.length)

        def is_smooth(each: Expr) -> bool:
            return each.level >= Level.TIME and each.op not in JUMPING and not is_summed(each)

        def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if old.op not in JUMPING or old.level < Level.TIME:
                return None
            times = readings(old)
            read = tuple(build.rewrite(arg, lambda leaf, _: times.get(leaf), is_smooth) for arg in args)
            if not any(map(_is_a_time, args)):
                return build.rebuild(old, read)
            a, b = read[0], read[-1]
            if old.op == "eq":
                return build.operate("le", build.operate("abs", build.sub(a, b)), slack)
            if old.op == "le":
                return build.operate("le", a, build.add(b, slack))
            if old.op == "floor":
                return build.operate("floor", build.add(a, build.const(1e-9)))
            return build.rebuild(old, (build.add(a, slack), b)[: len(args)])

        return build.rewrite(expr, rule, lambda each: each.level >= Level.TIME)

    def timetable(self, parameters: Values) -> Timetable:
        cycles = self.cycles
        occurrences = {}
        for event in self._program.events.values():
            # A few times are arguments of a stored program, so that moving one compiles nothing.
            listed = [time for time in event.times if time.op == "const" and len(event.times) > _FEW_TIMES]
            fixed, others = np.array([time.value for time in listed], float), set(listed)
            moving = evaluate([time for time in event.times if time not in others], parameters)
            places = (jnp.concatenate([fixed, jnp.array(moving, float)]) - cycles.start) / cycles.length
            boundaries = jnp.where(places >= -_SAME, jnp.ceil(places - _SAME), cycles.count + 1).astype(int)
            occurrences[event.name] = jnp.zeros(cycles.count + 1, int).at[boundaries].add(1, mode="drop")
        opening, closing = self._weights(parameters)
        return Timetable(opening * cycles.length, closing * cycles.length, occurrences)

    def _weights(self, parameters: Values) -> tuple[Array, Array]:
        """A boundary's own weight is shared between the cycles on either side, so that periods add up."""
        count, stated = self.cycles.count, self._program.engine.options.get("weights")
        if not isinstance(stated, Expr):
            opening = jnp.full(count + 1, {"none": 1.0, "end": 0.0}.get(self._correction, 0.5))
            return opening, 1 - opening
        rule = self.snapped(stated)
        own = jax.vmap(lambda k: evaluate([rule], {**parameters, **self.at_start(k)})[0])(
            jnp.arange(count + 1)
        )
        shared = own * np.array([1, *[0.5] * (count - 1), 1])
        return shared, jnp.append(shared[1:], 0)


def _is_a_time(expr: Expr) -> bool:
    """Whether it is plain arithmetic on the time or the time in state."""
    nodes = walk([expr], lambda each: each.op in ("add", "mul", "div"))
    return any(each in (TIME, PIECE, TIME_IN_STATE) for each in nodes) and all(
        each.op != "state" for each in nodes
    )
