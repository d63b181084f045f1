"""The cycles of the Markov, stochastic and individuals engines."""

from __future__ import annotations

from dataclasses import dataclass

from hbvdsl.diagnostics import error
from hbvdsl.ir.program import Program

# How far from a boundary, in cycles, a time may lie and still be on it.
_ROUNDING = 1e-6
_BEYOND_COUNTING = 1e18
JUMPING = ("lt", "le", "eq", "floor", "lookup")


def whole_cycles(duration: float, length: float) -> int | None:
    count = max(-_BEYOND_COUNTING, min(duration / length, _BEYOND_COUNTING))
    return round(count) if abs(count - round(count)) <= _ROUNDING else None


@dataclass(frozen=True)
class Cycles:
    """Boundary k is at `start + k * length`, for k from 0 to `count`. Cycle k follows boundary k."""

    start: float
    length: float
    count: int

    def boundary_at(self, time: float) -> int | None:
        return whole_cycles(time - self.start, self.length)

    def required_boundary(self, time: float) -> int:
        boundary = self.boundary_at(time)
        if boundary is None:
            hint = f"cycles are {self.length:g} long, from {self.start:g}"
            raise error("E1202", f"the time {time:g} is inside a cycle", hint=hint)
        return boundary


def cycles_of(program: Program) -> Cycles | None:
    """None for the ODE engine."""
    if program.engine.name == "ode":
        return None
    clock, length = program.clock, number_option(program, "cycle", 1)
    return Cycles(clock.start, length, round(min((clock.end - clock.start) / length, _BEYOND_COUNTING)))


def correction_of(program: Program) -> str:
    """Where in a cycle person-time is counted. It is "weights" if the spec gives its own."""
    options = program.engine.options
    return "weights" if "weights" in options else str(options.get("correction", "half_cycle"))


def number_option(program: Program, name: str, default: float) -> float:
    stated = program.engine.options.get(name)
    return default if stated is None or isinstance(stated, str) else float(stated.value)
