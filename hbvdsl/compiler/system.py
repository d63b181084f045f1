"""Reduces a program to the differential equations that some measures need, and no more."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hbvdsl.compiler.algebra import product, regrouped, terms_of
from hbvdsl.compiler.echoes import Echoes, Lookback
from hbvdsl.compiler.growth import cancelled, regrowing
from hbvdsl.ir import build
from hbvdsl.ir.ageing import aged, growing_older
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.calculus import derivative
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.jumps import declare_jumps, extent_of, tie_of, with_ties
from hbvdsl.ir.program import Flow, Leg, Program, latch_of
from hbvdsl.ir.records import Memory, memories_in, recalled

Updates = Mapping[Expr, Expr]
# Where the state sets events off, it also holds the number of the one that has just happened, and its delay.
JUST_SET_OFF, DELAY = build.state("event just set off", ()), build.state("its delay", ())
_RELEASE = "end of a stay"


@dataclass(frozen=True)
class Action:
    """An event. Each step gives states, or running totals, new values from the results of the step before."""

    name: str
    times: tuple[Expr, ...]
    steps: tuple[Updates, ...]
    # Whether it is part of settling a start. Those come first, and are not counted.
    settles: bool = False
    # For one with no times: it happens as soon as this is above 0, and its steps make that 0.
    guard: Expr = build.ZERO


@dataclass(frozen=True)
class System:
    """States and running totals are `state` nodes. `readings` restates each measure in terms of them."""

    slopes: Updates
    totals: Updates
    # The rate at which each state is left, which bounds the step of an explicit solver.
    exits: tuple[Expr, ...]
    actions: tuple[Action, ...]
    triggers: tuple[Action, ...]
    readings: Mapping[Expr, Expr]
    # The parts of the slopes, for saying which flow is to blame for a failure.
    flows: tuple[Flow, ...]
    # The whole run's length, and how close two times must be to count as one. Neither depends on what is read.
    span: float
    tie: float
    ageing_axis: Axis | None
    # The states that matter however small they are, and those whose start a parameter sets.
    regrowing: frozenset[Expr]
    seeded: frozenset[Expr]
    # The states in which records are kept.
    notes: frozenset[Expr]
    lookback: Lookback | None


def changes(legs: Iterable[Leg]) -> dict[Expr, Expr]:
    """What the legs add to each state."""
    parts: dict[Expr, list[Expr]] = {}
    for leg in legs:
        if leg.source:
            parts.setdefault(leg.source.state, []).append(build.neg(leg.amount))
        if leg.target:
            parts.setdefault(leg.target.state, []).append(leg.arriving(leg.amount))
    return {state: build.add(*terms) for state, terms in parts.items()}


def _actions(echoes: Echoes, start: float, end: float) -> list[Action]:
    actions, program = [], echoes.program
    ageing, origin, tie = program.ageing, program.clock.start, tie_of(program)

    def every(period: float, last: float) -> tuple[Expr, ...]:
        """The start itself is among these times only if the run began earlier, to settle."""
        counts = range(int(np.floor((start - origin) / period)), int((last + tie - origin) / period) + 1)
        return tuple(build.const(origin + n * period) for n in counts if n or start < origin)

    if ageing and ageing.exact:
        times = every(1 / float(ageing.rate.value), end)
        states = [c.state for c in program.compartments.values() if ageing.axis in c.axes]
        actions.append(Action("ageing", times, ({s: build.add(s, aged(s, ageing)) for s in states},), True))
    for event in program.events.values():
        moved = {state: build.add(state, change) for state, change in changes(event.moves).items()}
        moved |= echoes.moved(event.moves)
        scaled = [
            {c.state: build.mul(c.state, factor) for c, factor in each.factors} | echoes.scaled(each.factors)
            for each in event.rescales
        ]
        actions.append(Action(event.name, event.times, (moved, *scaled)))
        if event.trigger:
            latch, off = latch_of(event.name), build.sub(build.ONE, latch_of(event.name))
            steps = (moved | {latch: build.ONE}, *scaled)
            actions[-1] = Action(event.name, (), steps, guard=build.mul(event.trigger.when, off))
            actions.append(
                Action(
                    f"end of {event.name}",
                    (),
                    ({latch: build.ZERO},),
                    guard=build.mul(event.trigger.until, latch),
                )
            )
        if event.period:
            actions.append(replace(actions[-1], times=every(event.period, origin), settles=True))
    timely = [
        replace(
            action,
            times=tuple(t for t in action.times if t.op != "const" or start - tie <= t.value <= end + tie),
        )
        for action in sorted(actions, key=lambda action: not action.settles)
    ]
    return [action for action in timely if action.times or not action.guard.equals(0)]


def _noting(memory: Memory, slopes: Updates, span: float) -> Action:
    """A condition is noted when it first holds. A value is noted at the start, and at each higher peak."""
    guard = memory.is_beaten
    if not memory.is_a_condition:
        speed = derivative(memory.value, {**slopes, build.TIME: build.ONE})
        # A value at rest falls and rises by rounding errors.
        falls = build.operate(
            "lt", speed, build.mul(build.const(-1e-9 / span), build.operate("abs", memory.value))
        )
        guard = build.operate("select", memory.is_set, build.mul(falls, guard), build.ONE)
    return Action("record", (), (memory.noting(build.ONE),), guard=guard)


def _states_in(exprs: Iterable[Expr]) -> set[Expr]:
    return {expr for expr in walk(exprs) if expr.op == "state"}


def system_for(
    program: Program,
    measures: Sequence[Expr],
    occupied: Iterable[str],
    start: float,
    end: float,
    kept: Iterable[Expr] = (),
) -> System:
    """`occupied` names the compartments that hold anyone at `start`. The states in `kept` are solved regardless."""
    echoes, asked = Echoes(program, measures), measures
    program, measures, actions = echoes.program, echoes.measures, _actions(echoes, start, end)
    happening = {action.name for action in actions}
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    moves = [leg for event in program.events.values() if event.name in happening for leg in event.moves]
    empty = {c.state: build.ZERO for c in program.compartments.values() if c.name not in set(occupied)}
    while filled := {
        end.state
        for leg in legs + moves
        for end in (leg.source, leg.target)
        if end and end.state in empty and not build.substitute(leg.amount, empty).equals(0)
    }:
        empty = {state: zero for state, zero in empty.items() if state not in filled}

    def lean(expr: Expr) -> Expr:
        return build.substitute(expr, empty) if empty else expr

    (first, last), tie = extent_of(program), tie_of(program)

    def flowing(expr: Expr) -> Expr:
        return declare_jumps(cancelled(lean(expr)), last - first)

    def instant(expr: Expr) -> Expr:
        return with_ties(lean(expr), tie)

    states = [c.state for c in program.compartments.values() if c.state not in empty]
    slopes = dict.fromkeys(states, build.ZERO) | changes(legs) | echoes.slopes
    ageing = program.ageing
    for state in states:
        if ageing and not ageing.exact and ageing.axis in state.axes:
            slopes[state] = build.add(slopes[state], growing_older(state, ageing))
    slopes = {
        state: build.widen(regrouped(flowing(slopes[state])), state.axes)
        for state in [*states, *echoes.slopes]
    }
    slopes |= {latch_of(name): build.ZERO for name, event in program.events.items() if event.trigger}

    totals: dict[Expr, Expr] = {}
    tallies: dict[str, dict[Expr, Expr]] = {}
    readings = {}
    for key, m in zip(asked, measures, strict=True):
        prepared = flowing if m.value.kind in ("integral", "flux") else instant
        readings[key] = _reading(m, prepared(recalled(m.args[0])), totals, tallies, happening)
    releases = [echoes.released(lag, slopes | totals) for lag in echoes.lags]
    actions += [Action(_RELEASE, (), (step,)) for step in releases]
    for memory in memories_in(measures):
        # An event may end a peak, so the moment before each is noted.
        noted = memory.noting(build.mul(memory.is_set, memory.is_beaten))
        actions = [replace(action, steps=(noted, *action.steps)) for action in actions]
        actions.insert(0, _noting(memory, slopes, last - first))
        slopes |= dict.fromkeys(noted, build.ZERO)
    actions = [
        replace(
            a,
            guard=flowing(a.guard),
            steps=(
                {} if a.settles else tallies.get(a.name, {}),
                *({s: instant(v) for s, v in step.items() if s not in empty} for step in a.steps),
            ),
        )
        for a in actions
    ]

    needed = _states_in([*readings.values(), *totals.values(), *map(lean, kept), *echoes.slopes])
    lookback = echoes.lookback(instant)
    needed |= {own.people for own in lookback.stays} if lookback else set()
    definitions = [slopes, *(step for action in actions for step in action.steps)]
    definitions += [dict.fromkeys(step, action.guard) for action in actions for step in action.steps]
    while (
        more := _states_in(each[state] for each in definitions for state in each if state in needed) - needed
    ):
        needed |= more
    actions = [
        replace(
            a, steps=tuple(filter(None, ({s: v for s, v in step.items() if s in needed} for step in a.steps)))
        )
        for a in actions
    ]
    slopes = {state: slope for state, slope in slopes.items() if state in needed}
    triggers = tuple(a for a in actions if a.steps and not a.times and a.name != _RELEASE)
    slopes |= dict.fromkeys([JUST_SET_OFF, DELAY] if triggers else [], build.ZERO)
    return System(
        slopes,
        totals,
        tuple(_exit_rate(program, state, flowing) for state in slopes),
        tuple(action for action in actions if action.steps and action.times or action.name == _RELEASE),
        triggers,
        readings,
        tuple(program.flows.values()),
        last - first,
        tie,
        ageing.axis if ageing else None,
        regrowing(legs),
        frozenset(c.state for c in program.compartments.values() if names_in([c.initial], "param")),
        frozenset(state for memory in memories_in(measures) for state in memory.noting(build.ONE)),
        lookback,
    )


def _exit_rate(program: Program, state: Expr, flowing: Callable[[Expr], Expr]) -> Expr:
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    rates = [
        flowing(leg.size) for leg in legs if leg.source and leg.source.state is state and leg.kind == "rate"
    ]
    ageing = program.ageing
    if ageing and not ageing.exact and ageing.axis in state.axes:
        # Ageing counts twice: its eigenvalues reach twice as far as its rate.
        rates.append(build.mul(build.const(2), ageing.rate))
    return regrouped(build.add(*(rate for rate in rates if rate.level < Level.STATE)))


def _reading(
    measure: Expr,
    integrand: Expr,
    totals: dict[Expr, Expr],
    tallies: dict[str, dict[Expr, Expr]],
    happening: set[str],
) -> Expr:
    """A stock is read from the states. The rest are read from how much some running totals grow."""
    kind, axes = measure.value.kind, measure.args[0].axes

    def total_of(slope: Expr) -> Expr:
        known = next((total for total, each in totals.items() if each is slope and not slope.equals(0)), None)
        total = known or build.state(f"total {len(totals)}", slope.axes)
        totals[total] = slope
        return total

    if kind in ("end", "start") or integrand.equals(0):
        return build.widen(integrand, axes)
    if kind == "event":
        if measure.value.event not in happening:
            return build.widen(build.ZERO, axes)
        total = total_of(build.widen(build.ZERO, axes))
        tallies.setdefault(measure.value.event, {})[total] = build.add(total, integrand)
        return total
    # A steady rate times person-time needs no total of its own, and person-time serves many measures.
    terms = terms_of(integrand, Level.PARAM)
    own = {
        factors: weight for factors, weight in terms.items() if len(factors) != 1 or factors[0].op != "state"
    }
    shared = {factors: weight for factors, weight in terms.items() if factors not in own or len(own) == 1}
    parts = [build.mul(weight, total_of(product(factors))) for factors, weight in shared.items()]
    if len(own) > 1:
        parts.append(total_of(regrouped(build.add(*(product([w, *factors]) for factors, w in own.items())))))
    return build.widen(build.add(*parts), axes)
