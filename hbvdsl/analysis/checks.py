"""Checks of a whole program for the field's classic slips."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hbvdsl.analysis import histories
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.individuals import personal_in
from hbvdsl.ir.jumps import (
    declare_jumps,
    extent_of,
    gap_of,
    holds_for_instants,
    line_of,
    tie_of,
)
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.pasts import pasts_in
from hbvdsl.ir.program import Event, Leg, Program, latch_of
from hbvdsl.ir.reading import measures_in

_ROUNDING = 1e-9


def check(program: Program) -> Iterator[Diagnostic]:
    known = {build.param(name): parameter.value for name, parameter in program.parameters.items()}
    if program.scenario:
        settings = program.scenarios[program.scenario].settings
        known |= {build.param(name): float(interpret(value, known)) for name, value in settings.items()}
    yield from histories.check(program, known)
    for flow in program.flows.values():
        for leg in flow.legs:
            yield from _check_leg(flow.name, leg, flow.legs)
            if _traps_newborns(program, leg):
                message = f"`{flow.name}` flows into the first bin of an axis that ages in steps"
                hint = "they stay there half a step on average: add them with `event ... every`, at each step"
                yield Diagnostic("W0510", message, leg.span, hint)
    if program.engine.name == "ode":
        yield from _check_conditions(program, known)
    for event in program.events.values():
        yield from _check_fractions(event.name, event.moves, known)
        yield from _check_trigger(program, event, known)
    for compartment in program.compartments.values():
        start = interpret(compartment.initial, {**known, build.TIME: program.clock.start})
        if (wrong := ~(np.isfinite(start) & (start >= 0))).any():
            message = f"`{compartment.name}` starts with {start[wrong][0]:g} people"
            yield Diagnostic("E0313", message, compartment.span, "see its `init`")


def _traps_newborns(program: Program, leg: Leg) -> bool:
    ageing = program.ageing
    if not (ageing and ageing.exact and program.engine.name == "ode"):
        return False
    return leg.source is None and (ageing.axis, 0) in leg.pins


def _is_multiplied_by(expr: Expr, factor: Expr) -> bool:
    stack, seen = [expr], set()
    while stack:
        if (each := stack.pop()) is factor:
            return True
        if each not in seen:
            seen.add(each)
            stack += {"mul": each.args, "div": each.args[:1], "select": each.args[1:]}.get(each.op, ())
    return False


def _check_leg(name: str, leg: Leg, legs: tuple[Leg, ...]) -> Iterator[Diagnostic]:
    source = leg.source
    if leg.size.op == "const":
        sizes = leg.size.value
        # A negative flow to or from outside is net migration.
        wrong = ~np.isfinite(sizes) | ((sizes < 0) & bool(source and leg.target))
        if wrong.any():
            yield Diagnostic("E0317", f"the {leg.kind} of `{name}` comes to {sizes[wrong][0]:g}", leg.span)
    if source and leg.kind != "total" and _is_multiplied_by(leg.size, source.state):
        message = f"the rate of `{name}` is already multiplied by its source `{source.name}`"
        hint = f"`at` is per person in `{source.name}`: drop `{source.name}`, or write `total`"
        yield Diagnostic("W0506", message, leg.span, hint)
    if (
        source
        and leg.kind == "total"
        and not leg.size.equals(0)
        and source.name not in names_in([leg.size], "state")
    ):
        message = f"the total of `{name}` ignores its source `{source.name}`, which it can drain below zero"
        if (count := len({each.source for each in legs if each.span == leg.span})) > 1:
            message += f". Each of its {count} sources gives the whole total"
        hint = (
            "for a fixed stay, write `after`" if pasts_in([leg.size]) else "for a rate per person, write `at`"
        )
        yield Diagnostic("W0507", message, leg.span, hint)


def _check_conditions(program: Program, known: Mapping[Expr, float]) -> Iterator[Diagnostic]:
    """Conditions that do not mean in continuous time what they would in steps."""
    first, last = extent_of(program)
    flowing = [(flow.name, leg.size, leg.span) for flow in program.flows.values() for leg in flow.legs]
    for name, size, span in flowing:
        if any(expr.op == "floor" and expr.level == Level.STATE for expr in walk([size])):
            message = f"`{name}` rounds a number of people, so gradients leave out its jumps"
            yield Diagnostic("W0508", message, span, "people are not whole numbers here: drop the rounding")
        if program.equilibrium and any(_starts_with_the_run(e, program, known) for e in walk([size])):
            message = f"`{name}` switches at the start, and is already switched while the start settles"
            hint = "to switch once it has settled, write `time >` for `time >=`, or `time <=` for `time <`"
            yield Diagnostic("W0604", message, span, hint)
    flowing += [
        (output.name, measure.args[0], output.span)
        for output in program.outputs.values()
        for measure in measures_in(output.undiscounted)
        if measure.value.kind in ("integral", "flux")
    ]
    yield from _check_queues(program)
    said: set[Expr] = set()
    for name, size, span in flowing:
        if found := set(filter(holds_for_instants, walk([declare_jumps(size, last - first)]))) - said:
            said |= found
            message = f"an equality in `{name}` holds only for instants, in which nothing flows or adds up"
            yield Diagnostic(
                "W0603", message, span, "give a period, as in `5 <= time < 6`, or use an `event`"
            )


def _check_queues(program: Program) -> Iterator[Diagnostic]:
    """A compartment that is emptied as fast as it fills is above 0 for the share of time that its flow runs."""
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    filled = {leg.target.state for leg in legs if leg.target}
    tests = {
        build.operate("lt", build.ZERO, leg.source.state): leg.source.name
        for leg in legs
        if leg.source and leg.kind == "total" and leg.source.state in filled
    }
    used = set(walk(leg.size for leg in legs))
    for output in program.outputs.values():
        spans = [m for m in measures_in(output.undiscounted) if m.value.kind == "integral"]
        for name in [tests[each] for each in walk(spans) if each in tests and each in used][:1]:
            message = f"once `{name}` is emptied as fast as it fills, `{name} > 0` holds for part of the time"
            hint = f"for the time with a backlog, test `{name} > 0.5`. For the work done, count the flow"
            yield Diagnostic("W0605", message, output.span, hint)


def _starts_with_the_run(expr: Expr, program: Program, known: Mapping[Expr, float]) -> bool:
    """Whether a condition says at the start what it says after it, and not what it said before."""
    if expr.op not in ("lt", "le") or expr.level != Level.TIME:
        return False
    if (line := line_of(gap := gap_of(expr.op, expr.args), Level.PARAM)) is None:
        return False
    slope = interpret(build.widen(line[0], gap.axes), known)
    at_start = np.abs(interpret(gap, {**known, build.TIME: program.clock.start})) <= tie_of(program) * np.abs(
        slope
    )
    return bool((at_start & ((slope > 0) if expr.op == "le" else (slope < 0))).any())


def _check_trigger(program: Program, event: Event, known: Mapping[Expr, float]) -> Iterator[Diagnostic]:
    if not (event.trigger and event.trigger.until.equals(0)) or program.equilibrium:
        return
    start: dict[Expr, Any] = {**known, build.TIME: program.clock.start}
    start |= {each.state: interpret(each.initial, start) for each in program.compartments.values()}
    start |= dict.fromkeys(map(latch_of, program.events), 0.0)
    when = build.rewrite(event.trigger.when, lambda old, args: args[0] if old.op == "past" else None)
    if not personal_in([when]) and interpret(when, start) > 0:
        message = f"the condition of `{event.name}` holds from the start, so it happens then and never again"
        hint = "say what must come first, as in `once when lockdown and I < 1000`, or write `at` and the first time"
        yield Diagnostic("W0606", message, event.span, hint)


def _check_fractions(name: str, moves: tuple[Leg, ...], known: Mapping[Expr, float]) -> Iterator[Diagnostic]:
    moved: dict[tuple[str, Axes], Expr] = {}
    for leg in moves:
        if leg.source is None or leg.kind != "fraction" or leg.size.level > Level.PARAM:
            continue
        key = (leg.source.name, leg.source.axes)
        moved[key] = build.add(moved.get(key, build.ZERO), leg.size)
        if not (least := interpret(leg.size, known).min()) >= 0:
            yield Diagnostic(
                "E0314", f"`{name}` moves a fraction of {least:g} of `{leg.source.name}`", leg.span
            )
        elif (most := interpret(moved[key], known).max()) > 1 + _ROUNDING:
            message = f"the fractions that `{name}` moves from `{leg.source.name}` sum to {most:g}, past 1"
            yield Diagnostic("E0314", message, leg.span, "an event's moves all happen together")


def reached(program: Program) -> set[str]:
    """The compartments that can ever hold anyone."""
    found = {name for name, compartment in program.compartments.items() if not compartment.initial.equals(0)}
    found |= {name for cohort in program.cohorts.values() for name in cohort.initial}
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    legs += [leg for event in program.events.values() for leg in event.moves]
    while (
        new := {
            leg.target.name for leg in legs if leg.target and (not leg.source or leg.source.name in found)
        }
        - found
    ):
        found |= new
    return found
