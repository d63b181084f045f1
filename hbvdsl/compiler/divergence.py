"""Works out what a program does before some time, so that runs which have not yet diverged can be one run."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.jumps import declare_jumps, jump_times, moving_jumps, tie_of
from hbvdsl.ir.program import Event, Leg, Program

Interval = tuple[float, float]

_ANYTHING = (-math.inf, math.inf)


@dataclass(frozen=True)
class History:
    """A program cut down to what acts before `until`. Equal histories agree if their `parameters` do."""

    until: float
    signature: Hashable = field(repr=False)
    program: Program = field(compare=False)
    occupied: frozenset[str] = field(compare=False)
    parameters: frozenset[str] = field(compare=False)


class _Past:
    """Simplifies expressions, given the least and the most that time and each parameter can be."""

    def __init__(self, start: float, until: float, ranges: Mapping[str, Interval]) -> None:
        self._until = until
        self._bounds = {build.param(name): bounds for name, bounds in ranges.items()}
        self._bounds[build.TIME] = (start, self._until)

    def bounds(self, expr: Expr) -> Interval:
        for each in walk([expr], lambda e: e not in self._bounds):
            if each not in self._bounds:
                with np.errstate(all="ignore"):
                    values = np.array(_extremes(each, [self._bounds[arg] for arg in each.args]))
                self._bounds[each] = _ANYTHING if np.isnan(values).any() else (values.min(), values.max())
        return self._bounds[expr]

    def includes(self, time: Expr) -> bool:
        return self.bounds(time)[0] < self._until

    def simplified(self, expr: Expr) -> Expr:
        return build.rewrite(expr, self._rule, lambda each: each.level > Level.PARAM)

    def _rule(self, old: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if old.level != Level.TIME:
            return None
        if old.op == "lookup":
            reached = int(np.searchsorted(old.value.knots, self.bounds(args[0])[1], side="right"))
            return build.lookup(args[0], old.value.knots[:reached], old.value.values[: reached + 1], old.axes)
        if old.op not in ("lt", "le", "min", "max"):
            return None
        (a_low, a_high), (b_low, b_high) = map(self.bounds, args)
        first_is_less = a_high < b_low or (a_high == b_low and old.op != "lt")
        if not (first_is_less or b_high < a_low or (b_high == a_low and old.op != "le")):
            return None
        if old.op in ("lt", "le"):
            return build.widen(build.const(first_is_less), old.axes)
        return build.widen(args[bool(first_is_less) == (old.op == "max")], old.axes)


def _extremes(expr: Expr, args: list[Interval]) -> list[float]:
    """Values among which are the least and the most that `expr` can be."""
    if expr.op in ("const", "lookup"):
        values = expr.value if expr.op == "const" else expr.value.values
        return [values.min(), values.max()]
    if expr.op in ("exp", "log", "sqrt", "floor", "tanh"):
        return list(getattr(np, expr.op)(args[0]))
    if expr.op == "logistic":
        return list(1 / (1 + np.exp(np.negative(args[0]))))
    if expr.op == "select":
        return [*args[1], *args[2]]
    monotone = {"add": np.add, "mul": np.multiply, "min": np.minimum, "max": np.maximum, "div": np.divide}
    if expr.op in monotone and not (expr.op == "div" and args[1][0] <= 0 <= args[1][1]):
        return list(monotone[expr.op].outer(*args).ravel())
    return [0, 1] if expr.op in ("lt", "le", "eq") else list(_ANYTHING)


def history_of(program: Program, until: float, ranges: Mapping[str, Interval]) -> History:
    """It holds for any parameter values within `ranges`."""
    settling = program.equilibrium.within if program.equilibrium else 0
    past = _Past(program.clock.start - settling, until - tie_of(program), ranges)

    def simplified(legs: Iterable[Leg]) -> tuple[Leg, ...]:
        return tuple(replace(leg, size=past.simplified(leg.size)) for leg in legs)

    flows = [replace(flow, legs=simplified(flow.legs)) for flow in program.flows.values()]
    events = [
        replace(event, times=times, moves=simplified(event.moves))
        for event in program.events.values()
        if (times := tuple(filter(past.includes, event.times))) or (settling and event.period)
    ]
    empty = _always_empty(
        program, [*(leg for f in flows for leg in f.legs), *(m for e in events for m in e.moves)]
    )

    def used(legs: Iterable[Leg]) -> tuple[Leg, ...]:
        lean = (replace(leg, size=build.substitute(leg.size, empty)) for leg in legs)
        return tuple(leg for leg in lean if not build.substitute(leg.amount, empty).equals(0))

    flows = [replace(flow, legs=used(flow.legs)) for flow in flows]
    events = [replace(event, moves=used(event.moves)) for event in events]
    events = [event for event in events if event.moves or event.rescales]
    occupied = [each for each in program.compartments.values() if each.state not in empty]
    legs = [leg for flow in flows for leg in flow.legs]
    signature = (
        (program.clock, program.ageing, program.equilibrium, tuple(program.parameters)),
        tuple((each.name, each.initial) for each in occupied),
        tuple(map(_leg_signature, legs)),
        tuple(map(_event_signature, events)),
    )
    read = [*(each.initial for each in occupied), *(leg.size for leg in legs)]
    for event in events:
        read += [*event.times, *(move.size for move in event.moves)]
        read += [factor for rescale in event.rescales for _, factor in rescale.factors]
    cut = replace(program, flows={f.name: f for f in flows}, events={e.name: e for e in events})
    names = frozenset(each.name for each in occupied)
    return History(until, signature, cut, names, frozenset(names_in(read, "param")))


def _always_empty(program: Program, legs: list[Leg]) -> dict[Expr, Expr]:
    empty = {each.state: build.ZERO for each in program.compartments.values() if each.initial.equals(0)}
    waiting = legs
    while waiting:
        waiting = [
            leg for leg in waiting if any(end and end.state in empty for end in (leg.source, leg.target))
        ]
        moving = [leg for leg in waiting if not build.substitute(leg.amount, empty).equals(0)]
        if not moving:
            break
        for end in (end for leg in moving for end in (leg.source, leg.target) if end):
            empty.pop(end.state, None)
    return empty


def _leg_signature(leg: Leg) -> Hashable:
    return leg.source and leg.source.name, leg.target and leg.target.name, leg.kind, leg.size, leg.pins


def _event_signature(event: Event) -> Hashable:
    factors = tuple(tuple((each.name, factor) for each, factor in r.factors) for r in event.rescales)
    return event.times, event.period, tuple(map(_leg_signature, event.moves)), factors


def turning_points(program: Program, until: float, ranges: Mapping[str, Interval]) -> set[float]:
    """The earliest time of each event and jump before `until`. These are where runs may start to differ."""
    start = program.clock.start
    sizes = [declare_jumps(leg.size, until - start) for flow in program.flows.values() for leg in flow.legs]
    fixed, moving = jump_times(sizes, start, until), moving_jumps(sizes)
    moving += [time for event in program.events.values() for time in event.times]
    past = _Past(start, until, ranges)
    return {
        time for time in [*fixed, *(float(past.bounds(each)[0]) for each in moving)] if start < time < until
    }
