"""Splits each compartment that has a gamma stay along hidden axes of stages: the linear chain trick.

Each stay has a clock of its own, so stays from one compartment compete as independent risks do.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from hbvdsl import limits
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis, in_order
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import Cohort, Compartment, Flow, Leg, Program, state_count
from hbvdsl.ir.reading import counted, over_stages


def with_stages(program: Program) -> Program:
    """Every expression keeps its meaning, since it reads a compartment's sum over its stages."""
    if not any(leg.stay for flow in program.flows.values() for leg in flow.legs):
        return program
    return _Stages(program).restated(program)


def _is_one_stay(a: Leg, b: Leg) -> bool:
    return bool(a.stay and a.stay.shared and a.stay == b.stay)


def _clocks(program: Program) -> dict[Leg, Axis]:
    """Stays of one shape in different strata share a clock, which people keep if they change stratum."""
    clocks: dict[Leg, Axis] = {}
    for leg in (leg for flow in program.flows.values() for leg in flow.legs):
        if not (leg.stay and leg.source):
            continue
        own = {axis: True for other, axis in clocks.items() if other.source == leg.source}
        for other, axis in clocks.items():
            if other.stay and axis in own:
                is_apart = build.mul(other.stay.among, leg.stay.among).equals(0)
                own[axis] &= is_apart and axis.size == leg.stay.stages
        partners = (
            axis for other, axis in clocks.items() if other.source == leg.source and _is_one_stay(leg, other)
        )
        name = f"stage of {leg.source.name}" + f" ({len(own) + 1})" * bool(own)
        new = Axis(name, tuple(str(n + 1) for n in range(leg.stay.stages)), is_stages=True)
        clocks[leg] = next(partners, None) or next((axis for axis, is_free in own.items() if is_free), new)
    return clocks


class _Stages:
    def __init__(self, program: Program) -> None:
        self._clocks = _clocks(program)
        self._legs = {name: flow.legs for name, flow in program.flows.items()}
        self._legs |= {name: event.moves for name, event in program.events.items()}
        self._homes: dict[str, Compartment] = {}
        for name, each in program.compartments.items():
            own = [axis for leg, axis in self._clocks.items() if leg.source == each]
            home = replace(each, axes=in_order([*each.axes, *own]))
            if state_count([home, *self._homes.values()]) > limits.STATES:
                message = f"with the stages of its stays, the model has over {limits.STATES:,} states"
                raise error("E0103", message, each.span)
            self._homes[name] = replace(home, initial=_newcomers(home, each.initial))
        self._expr = functools.cache(self._restated_expr)

    def restated(self, part: Any) -> Any:
        match part:
            case Expr():
                return self._expr(part)
            case Axis():
                return part
            case Compartment():
                return self._homes[part.name]
            case Leg():
                return self._leg(part)
            case Flow():
                # A measure knows its legs by their places, so the new ones go last.
                return replace(part, legs=(*map(self._leg, part.legs), *self._progress(part)))
            case Cohort():
                return replace(part, initial={n: self._recruits(n, each) for n, each in part.initial.items()})
            case Mapping():
                return {key: self.restated(value) for key, value in part.items()}
            case tuple() if type(part) is tuple:
                return tuple(map(self.restated, part))
        if dataclasses.is_dataclass(part) and not isinstance(part, type):
            fields = (field.name for field in dataclasses.fields(part) if field.init)
            return replace(part, **{name: self.restated(getattr(part, name)) for name in fields})
        return part

    def _restated_expr(self, expr: Expr) -> Expr:
        def rule(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if old.op == "state" and old.value in self._homes:
                return over_stages(self._homes[old.value].state)
            if old.op != "measure" or not old.value.legs:
                return None
            legs = tuple((name, index, self._expr(weight)) for name, index, weight in old.value.legs)
            moved = (counted(self._leg(self._legs[name][index]), weight) for name, index, weight in legs)
            return build.measure(
                build.widen(build.add(*moved), old.args[0].axes), replace(old.value, legs=legs)
            )

        return build.rewrite(expr, rule, lambda each: each.level >= Level.STATE)

    def _leg(self, leg: Leg) -> Leg:
        source, target = (end and self._homes[end.name] for end in (leg.source, leg.target))
        size, clock = self._expr(leg.size), self._clocks.get(leg)
        restarted = [
            a for a in (target.axes if target else ()) if a.is_stages and (target is not source or a == clock)
        ]
        if clock:
            size = build.mul(size, build.one_hot(clock, clock.size - 1))
        if source and leg.kind == "total" and any(axis.is_stages for axis in source.axes):
            size = build.mul(size, build.div(source.state, over_stages(source.state)))
        pins = (*leg.pins, *((axis, 0) for axis in restarted))
        return replace(leg, source=source, target=target, size=size, pins=pins)

    def _progress(self, flow: Flow) -> Iterator[Leg]:
        together: dict[Axis, list[Leg]] = {}
        for leg in (leg for leg in flow.legs if leg.stay):
            together.setdefault(self._clocks[leg], []).append(leg)
        for axis, legs in together.items():
            home, rate = self.restated(legs[0].source), build.add(*(leg.size for leg in legs))
            for stage in range(1, axis.size):
                size = build.mul(rate, build.one_hot(axis, stage - 1))
                yield Leg(home, home, "rate", size, ((axis, stage),), legs[0].span, ways=((axis, "next"),))

    def _recruits(self, name: str, people: Expr) -> Expr:
        """Those who are taken from the population keep their stage, and those who are made start the first."""
        home, people = self._homes[name], self._expr(people)
        if not any(axis.is_stages for axis in home.axes):
            return people
        made = build.substitute(people, {home.state: build.ZERO})
        share = build.div(home.state, over_stages(home.state))
        return build.add(_newcomers(home, made), build.mul(build.sub(people, made), share))


def _newcomers(home: Compartment, people: Expr) -> Expr:
    return build.mul(people, *(build.one_hot(axis, 0) for axis in home.axes if axis.is_stages))
