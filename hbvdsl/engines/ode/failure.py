"""Says where a solution failed: the time, the compartment and the flow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hbvdsl.compiler.system import JUST_SET_OFF, System, changes
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.ode.layout import Layout
from hbvdsl.engines.ode.outcome import NEGATIVE, TOO_MANY_STEPS, Ending
from hbvdsl.engines.ode.timeline import FIRST_ACTION, RESTART
from hbvdsl.ir import build, pasts
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.jumps import declare_jumps, extent_of, reads_time
from hbvdsl.ir.operations import interpret, spread
from hbvdsl.ir.program import Event, Leg, Program

STIFF = "E0603"
_NOT_FINITE = "look for a division by 0, the log of a negative number, or runaway growth"
# An explicit solver takes at least one step for every few mean stays in a compartment.
_STAYS_IN_A_STEP = 3.3


def is_plainly_stiff(program: Program, fixed: Mapping[str, float], max_steps: int) -> bool:
    """Whether some steady rate, at the spec's own values, would use up an explicit solver's steps."""
    known = {build.param(name): fixed.get(name, each.value) for name, each in program.parameters.items()}
    legs = [leg for flow in program.flows.values() for leg in flow.legs if leg.source and leg.kind == "rate"]
    rates = [interpret(leg.size, known).max() for leg in legs if leg.size.level <= Level.PARAM]
    first, last = extent_of(program)
    return max(rates, default=0.0) * (last - first) > _STAYS_IN_A_STEP * max_steps / 2


def _stratum(state: Expr, cell: int) -> str:
    index = np.unravel_index(cell, shape_of(state.axes))
    labels = ", ".join(f"{axis.name} = {axis.labels[i]}" for axis, i in zip(state.axes, index, strict=True))
    return f"`{state.value}[{labels}]`" if labels else f"`{state.value}`"


def _worst(values: Mapping[Any, np.ndarray]) -> tuple[Any, int]:
    """The key and the cell with the highest score, where NaN is highest of all."""
    scores = {key: np.nan_to_num(np.ravel(value), nan=np.inf, posinf=1e308) for key, value in values.items()}
    key = max(scores, key=lambda each: scores[each].max())
    return key, int(scores[key].argmax())


def _impossible_delay(program: Program, parameters: Mapping[Expr, Any]) -> Diagnostic | None:
    for leg in pasts.flowing(program):
        if (end := pasts.ending_of(leg)) and (length := interpret(end.args[0], parameters).min()) <= 0:
            hint = "for no stay at all, use a variant of the spec whose flow goes straight on"
            return Diagnostic(
                "E0319", f"a stay must be longer than 0, and this is {length:g}", leg.span, hint
            )
        for past in pasts.pasts_in([leg.size]):
            if (lag := interpret(past.args[1], parameters).min()) < 0:
                return Diagnostic("E0320", f"a delay cannot be negative, and this is {lag:g}", leg.span)
    return None


def explain_ending(
    program: Program, system: System, parameters: Mapping[Expr, Any], ending: Ending
) -> Diagnostic:
    if system.lookback and (impossible := _impossible_delay(program, parameters)):
        return impossible
    time = float(ending.time)
    when = f"at time {time:.6g}"
    states = Layout(list(system.slopes)).states
    y = dict(zip(states, (value for stack in ending.y for value in np.asarray(stack)), strict=True))
    y = {state: value for state, value in y.items() if state not in system.notes}
    hidden = {state: y.pop(state) for state in system.lookback.hidden} if system.lookback else {}
    negative = ending.status == NEGATIVE
    code, fault = ("E0601", "is negative") if negative else ("E0602", "is not a finite number")
    set_off = int(y.get(JUST_SET_OFF, 0))
    if ending.action >= RESTART or (set_off and negative):
        state, cell = _worst({s: -value if negative else np.abs(value) for s, value in y.items()})
        if ending.action == RESTART:
            home = program.compartments.get(state.value)
            return Diagnostic(
                code, f"{_stratum(state, cell)} {fault} from its start {when}", home.span if home else None
            )
        name = (
            system.actions[int(ending.action) - FIRST_ACTION]
            if ending.action
            else system.triggers[set_off - 1]
        ).name
        hint = "the event takes more people than there are" if negative else ""
        span = program.events[name].span if name in program.events else None
        return Diagnostic(
            code, f"{_stratum(state, cell)} {fault} after the event `{name}` {when}", span, hint
        )

    legs = [(flow.name, leg) for flow in system.flows for leg in flow.legs]
    empty = {e: np.zeros(shape_of(e.axes)) for e in walk(leg.amount for _, leg in legs) if e.op == "state"}
    empty |= {each.state: np.zeros(shape_of(each.axes)) for each in program.compartments.values()}
    # Just after the last good time, so that a rate which jumps to nonsense there is seen.
    known = {**parameters, **empty, **y, **hidden, build.TIME: time + system.tie}
    effects = {
        (i, state): spread(interpret(change, known), change.axes, state.axes)
        for i, (_, leg) in enumerate(legs)
        for state, change in changes([leg]).items()
        if state in y
    }
    if not effects:
        return Diagnostic("E0602", f"an output's running total is not a finite number {when}")
    if negative:
        state, cell = _worst({s: -value for s, value in y.items()})
        leg_index, _ = _worst({i: -effect.ravel()[cell] for (i, s), effect in effects.items() if s is state})
        name, leg = legs[leg_index]
        if effects[leg_index, state].ravel()[cell] >= 0 and (held := _held_at_threshold(legs, known, when)):
            return held
        # A long step may have ended well past zero.
        slope = sum(effect.ravel()[cell] for (_, s), effect in effects.items() if s is state)
        if slope < 0:
            when = f"at time {max(time - y[state].ravel()[cell] / slope, program.clock.start):.6g}"
        hint = "it takes people who are not there" if leg.kind == "total" else "its rate is below zero"
        if leg.kind == "total" and hidden.keys() & walk([leg.size]):
            hint += ". Until the delay has passed, a delayed value is that at the start: give `before = 0`"
        return Diagnostic(
            code, f"{_stratum(state, cell)} goes negative {when}, through the flow `{name}`", leg.span, hint
        )
    largest = max(np.abs(value).max() for value in y.values())
    with np.errstate(all="ignore"):
        speeds = {
            (i, s): np.abs(effect) / (np.abs(y[s]) + 1e-12 * largest + 1e-300)
            for (i, s), effect in effects.items()
        }
    (leg_index, state), cell = _worst(speeds)
    name, leg = legs[leg_index]
    if ending.status == TOO_MANY_STEPS and (events := _recurring(program, known)):
        message = (
            f"the event `{events[0].name}` keeps happening {when}, since its condition switches on and off"
        )
        return Diagnostic(
            "E0605", message, events[0].span, "give it a separate threshold to end at, with `until`"
        )
    if ending.status == TOO_MANY_STEPS and system.lookback:
        message = f"the solver ran out of steps {when}"
        hint = (
            "with a fixed delay, no step is longer than it or than a few mean stays: allow more with `steps`"
        )
        return Diagnostic(STIFF, message, leg.span, hint)
    if ending.status == TOO_MANY_STEPS:
        culprit = f"the flow `{name}` changes {_stratum(state, cell)} very fast"
        return _out_of_steps(system, legs, known, int(ending.steps), when, (culprit, leg))
    if all(np.isfinite(effect).all() for effect in effects.values()):
        growths = [
            interpret(slope, known | {build.PIECE: known[build.TIME]}) for slope in system.totals.values()
        ]
        if not all(np.isfinite(growth).all() for growth in growths):
            return Diagnostic(
                "E0602", f"an output's running total is not a finite number {when}", hint=_NOT_FINITE
            )
        if held := _held_at_threshold(legs, known, when):
            return held
    message = (
        f"the solution fails {when}: the flow `{name}` is not a finite number in {_stratum(state, cell)}"
    )
    return Diagnostic(code, message, leg.span, _NOT_FINITE)


def _out_of_steps(
    system: System,
    legs: list[tuple[str, Leg]],
    known: Mapping[Expr, Any],
    steps: int,
    when: str,
    fastest: tuple[str, Leg],
) -> Diagnostic:
    rates = [interpret(leg.size, known).max() for _, leg in legs if leg.source and leg.kind == "rate"]
    is_stiff = max(rates, default=0.0) * system.span > steps
    if not is_stiff and (held := _held_at_threshold(legs, known, when)):
        return held
    varying = [(name, leg) for name, leg in legs if reads_time(declare_jumps(leg.size, system.span))]
    if varying and not is_stiff:
        name, leg = varying[0]
        message = (
            f"the solver ran out of steps {when}, following the changes with time of flows such as `{name}`"
        )
        return Diagnostic(
            STIFF,
            message,
            leg.span,
            f"check their units, or allow more: `engine ode, steps {10 ** len(str(steps * 2))}`",
        )
    hint = "try `engine ode, solver implicit`, or allow more with `steps`"
    return Diagnostic(STIFF, f"the solver ran out of steps {when}: {fastest[0]}", fastest[1].span, hint)


def _recurring(program: Program, known: Mapping[Expr, Any]) -> list[Event]:
    return [
        event
        for event in program.events.values()
        if event.trigger and any(_is_at_threshold(expr, known) for expr in walk([event.trigger.when]))
    ]


def _held_at_threshold(
    legs: list[tuple[str, Leg]], known: Mapping[Expr, Any], when: str
) -> Diagnostic | None:
    for name, leg in legs:
        if any(_is_at_threshold(expr, known) for expr in walk([leg.size])):
            message = (
                f"the flow `{name}` keeps switching on and off {when}, where its condition holds the state"
            )
            hint = "make the switch gradual: `logistic((I - 5000) / 50)` for `I > 5000`, or `S / (S + 1)` for `S > 0`"
            return Diagnostic("E0605", f"{message} at a threshold", leg.span, hint)
    return None


def _is_at_threshold(expr: Expr, known: Mapping[Expr, Any]) -> bool:
    if expr.op not in ("lt", "le", "floor") or expr.level != Level.STATE:
        return False
    sides = [spread(interpret(arg, known), arg.axes, expr.axes) for arg in expr.args]
    a, b = sides if len(sides) == 2 else (sides[0], np.round(sides[0]))
    largest = max(np.abs(value).max() for leaf, value in known.items() if leaf.op == "state")
    return bool((np.abs(a - b) <= 1e-3 * np.abs(a) + 1e-9 * largest * (a * b == 0)).any())


def explain_unsettled(program: Program, system: System, drift: Any) -> Diagnostic:
    assert program.equilibrium is not None
    name = Layout(list(system.slopes)).states[int(np.argmax(drift))].value
    change = f"{float(np.max(drift)):.2%}"
    message = f"the start has not settled: `{name}` still changed by {change} in the last tenth of the time"
    return Diagnostic("E0604", message, program.equilibrium.span, "allow longer with `within`")
