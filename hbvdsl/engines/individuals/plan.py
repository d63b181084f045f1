"""What happens to one person at each boundary and in each cycle, as expressions with no axes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from hbvdsl.engines.cycles.calendar import Calendar
from hbvdsl.engines.cycles.faults import Check
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.engines.individuals.people import by_compartment, compartment_axis, for_one_person
from hbvdsl.ir import build
from hbvdsl.ir.axes import in_order
from hbvdsl.ir.expr import Expr, walk
from hbvdsl.ir.individuals import (
    ENTERED_AT_A_BOUNDARY,
    TIME_IN_STATE,
    Attribute,
    Average,
    weights_by_compartment,
)
from hbvdsl.ir.program import Cohort, Leg, Program


@dataclass(frozen=True)
class Route:
    """Legs of one flow or event from different compartments, of which a person can have only one."""

    name: str
    label: str
    kind: str
    size: Expr
    # By axis, the stratum in which people from each compartment land, or -1 if they keep theirs.
    landings: Mapping[str, Int[np.ndarray, " compartment"]]
    # What each person who takes it adds to each measure, by the measure's number.
    counts: Mapping[int, Expr]
    remembered: Mapping[str, Expr]


@dataclass(frozen=True)
class Step:
    """Moves that happen together, and then updates of attributes. `check` is a number in `Plan.checks`."""

    routes: tuple[Route, ...]
    check: int
    updates: Mapping[str, Expr]


class Plan:
    def __init__(
        self, program: Program, calendar: Calendar, ledger: Ledger, cohorts: Sequence[Cohort | None]
    ) -> None:
        self.program, self._calendar, self._ledger = program, calendar, ledger
        self.compartment = compartment_axis(program)
        self.axes = (self.compartment, *in_order(a for c in program.compartments.values() for a in c.axes))
        self.checks: list[Check] = []
        self.expressions: list[Expr] = []
        self.size_checks = {
            n: self._check(Check("size", n, c.axes, c.span)) for n, c in program.compartments.items()
        }
        attributes = program.attributes
        self.attribute_checks = {
            n: self._check(Check("attribute", n, (), a.span)) for n, a in attributes.items()
        }
        self.starts = {name: self._for_anyone(attribute.start) for name, attribute in attributes.items()}
        # Measures other than counts of moves: sums over people, and those that read nobody.
        self.personal: dict[int, Expr] = {}
        self.ambient: dict[int, Expr] = {}
        for number, measure in enumerate(ledger.measures):
            if measure.value.legs:
                continue
            read = calendar.over_the_cycle if measure.value.kind == "integral" else calendar.snapped
            if weights := weights_by_compartment(measure.args[0]):
                self.personal[number] = self._for_anyone(weights, read=read)
            else:
                self.ambient[number] = read(measure.args[0])
        self.stages = [
            self._step({name: program.flows[name].legs for name in stage.flows}, stage.updates)
            for stage in program.stages
        ]
        happening = {name: event for name, event in program.events.items() if event.times}
        self.events = {name: self._step({name: event.moves}, ()) for name, event in happening.items()}
        self.timing_checks = {n: self._check(Check("timing", n, (), e.span)) for n, e in happening.items()}
        self.takes = {
            i: self._for_anyone(shares) for i, c in enumerate(cohorts) if c and (shares := _taken(c))
        }
        nodes = walk(self.expressions)
        self.averages = list(dict.fromkeys(each.value for each in nodes if isinstance(each.value, Average)))
        self.is_timed = TIME_IN_STATE in nodes
        self.reads_entry = ENTERED_AT_A_BOUNDARY in nodes

    def _check(self, check: Check) -> int:
        self.checks.append(check)
        return len(self.checks)

    def _for_anyone(
        self,
        values: Mapping[str, Expr],
        otherwise: Expr = build.ZERO,
        read: Callable[[Expr], Expr] | None = None,
    ) -> Expr:
        snapped = {name: (read or self._calendar.snapped)(value) for name, value in values.items()}
        self.expressions.append(for_one_person(by_compartment(self.compartment, snapped, otherwise)))
        return self.expressions[-1]

    def _step(self, legs: Mapping[str, Sequence[Leg]], updated: Sequence[str]) -> Step:
        routes, blame = [], []
        for name, own in legs.items():
            seen: list[str] = []
            grouped: dict[tuple[int, str], dict[int, Leg]] = {}
            for index, leg in enumerate(own):
                if leg.source and not leg.size.equals(0):
                    grouped.setdefault((seen.count(leg.source.name), leg.kind), {})[index] = leg
                seen.append(leg.source.name if leg.source else "")
            for (turn, _), together in grouped.items():
                routes.append(self._route(name, f"{name} {turn}", together))
                blame.append((name, next(iter(together.values())).span))
        check = self._check(Check("moves", "", (), blame[0][1], tuple(blame))) if blame else 0
        attributes: list[Attribute] = [self.program.attributes[name] for name in updated]
        return Step(
            tuple(routes), check, {a.name: self._for_anyone(a.each_cycle, a.value) for a in attributes}
        )

    def _route(self, name: str, label: str, legs: Mapping[int, Leg]) -> Route:
        sources = {index: leg.source.name for index, leg in legs.items() if leg.source}
        places = self.compartment.labels
        landings: dict[str, np.ndarray] = {}
        for index, leg in legs.items():
            pins = {axis.name: stratum for axis, stratum in leg.pins}
            if leg.target is None or leg.target.name != sources[index]:
                pins["compartment"] = places.index(leg.target.name if leg.target else "outside")
            for axis, stratum in pins.items():
                landings.setdefault(axis, np.full(len(places), -1, np.int32))[
                    places.index(sources[index])
                ] = stratum
        counts = {}
        for number, measure in enumerate(self._ledger.measures):
            weights: dict[str, Expr] = {}
            for flow, index, weight in measure.value.legs:
                if flow == name and index in legs:
                    weights[sources[index]] = build.add(weights.get(sources[index], build.ZERO), weight)
            if weights:
                read = functools.partial(self._calendar.count_weight, in_event=measure.value.kind == "event")
                counts[number] = self._for_anyone(weights, read=read)
        remembered = {
            a.name: self._for_anyone(a.on_move[name])
            for a in self.program.attributes.values()
            if name in a.on_move
        }
        size = self._for_anyone({sources[index]: leg.size for index, leg in legs.items()})
        return Route(name, label, next(iter(legs.values())).kind, size, landings, counts, remembered)


def _taken(cohort: Cohort) -> dict[str, Expr]:
    """The share that a cohort takes of each compartment. One that is made with `init` takes none."""
    return {
        name: share
        for value in cohort.initial.values()
        for name, share in (weights_by_compartment(value) or {}).items()
    }
