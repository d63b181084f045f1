"""When things happen, counted in cycles."""

from __future__ import annotations

from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.ir import build
from hbvdsl.ir.build import PIECE, TIME
from hbvdsl.ir.cycles import Cycles, cycles_of
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.individuals import TIME_IN_STATE
from hbvdsl.ir.program import Program

Index = Int[Array, ""]

# Shares of a cycle. Times closer than the first are equal. The second is "just before" a boundary.
_SAME, _JUST_BEFORE = 1e-6, 1e-4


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
        self.is_corrected = program.engine.options.get("correction") != "none"
        ageing = program.ageing
        # The share of a bin that people age through in one cycle.
        self.ageing_share = (
            min(1.0, round(cycles.length * ageing.speed / (ageing.axis.edges[1] - ageing.axis.edges[0]), 14))
            if ageing
            else 0.0
        )

    def is_birthday(self, k: Index) -> Any:
        return (k > 0) & (k % round(1 / self.ageing_share) == 0)

    def at_start(self, k: Index) -> Values:
        time = self.cycles.start + k * self.cycles.length
        return {TIME: time, PIECE: time}

    def at_end(self, k: Index) -> Values:
        """A value that jumps at the boundary still has the cycle's own value there."""
        time = self.cycles.start + (k + 1) * self.cycles.length
        return {TIME: time, PIECE: time - _JUST_BEFORE * self.cycles.length}

    def snapped(self, expr: Expr) -> Expr:
        """Makes conditions on time proof against rounding, so that 12 monthly cycles reach `1 year`."""
        slack = build.const(_SAME * self.cycles.length)

        def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if old.op not in ("lt", "le", "eq", "floor", "lookup") or not any(map(_is_a_time, args)):
                return None
            a, b = (build.substitute(arg, {TIME: PIECE}) for arg in (args[0], args[-1]))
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
            fixed = np.array([time.value for time in event.times if time.op == "const"], float)
            moving = evaluate([time for time in event.times if time.op != "const"], parameters)
            places = (jnp.concatenate([fixed, jnp.array(moving, float)]) - cycles.start) / cycles.length
            boundaries = jnp.where(places >= -_SAME, jnp.ceil(places - _SAME), cycles.count + 1).astype(int)
            occurrences[event.name] = jnp.zeros(cycles.count + 1, int).at[boundaries].add(1, mode="drop")
        opening, closing = self._weights(parameters)
        return Timetable(opening * cycles.length, closing * cycles.length, occurrences)

    def _weights(self, parameters: Values) -> tuple[Array, Array]:
        """A boundary's own weight is shared between the cycles on either side, so that periods add up."""
        count, stated = self.cycles.count, self._program.engine.options.get("weights")
        if not isinstance(stated, Expr):
            opening = jnp.full(count + 1, 0.5 if self.is_corrected else 1.0)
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
