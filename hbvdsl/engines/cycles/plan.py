"""What a run that counts people does at each boundary and in each cycle, as expressions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from hbvdsl.compiler.cohorts import followed, in_cohort, with_cohort
from hbvdsl.diagnostics import Span
from hbvdsl.engines.cycles.calendar import Calendar
from hbvdsl.engines.cycles.faults import Check
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.engines.cycles.tunnels import Tunnels
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, node, walk
from hbvdsl.ir.individuals import TIME_IN_STATE, weighted
from hbvdsl.ir.program import Cohort, Compartment, Leg, Program, Trigger
from hbvdsl.ir.reading import counted
from hbvdsl.ir.records import memories_in, recalled


@dataclass(frozen=True)
class Move:
    """`label` names its random numbers. `moved` stands for the people who take it."""

    name: str
    label: str
    leg: Leg
    moved: Expr

    @property
    def may_add(self) -> bool:
        is_signed = not self.leg.size.is_at_least(0)
        return self.leg.target is None and self.leg.kind in ("rate", "total") and is_signed


@dataclass(frozen=True)
class Step:
    """Moves that happen together: a stage, or an event. Numbers of checks are for `Plan.checks`."""

    leaving: tuple[tuple[Compartment, tuple[Move, ...], int], ...]
    entering: tuple[Move, ...]
    updates: Mapping[str, Expr]
    # What each measure gains, by its number in the ledger.
    counts: Mapping[int, Expr]
    in_event: bool
    # By label, what stands for each noise on the rates, and its intensity.
    noises: Mapping[str, tuple[Expr, Expr]]


@dataclass(frozen=True)
class Happening:
    name: str
    step: Step
    rescales: tuple[Mapping[str, Expr], ...]
    check: int
    trigger: Trigger | None


class Plan:
    """For the population, or for cohorts that are `without` the same things, each beside the population."""

    def __init__(
        self, program: Program, calendar: Calendar, ledger: Ledger, cohorts: Sequence[Cohort]
    ) -> None:
        self._calendar, self.checks = calendar, list[Check]()
        whole = with_cohort(program, cohorts[0].without) if cohorts else program
        self._legs = {name: flow.legs for name, flow in whole.flows.items()}
        self._legs |= {name: event.moves for name, event in whole.events.items()}
        self._counted: dict[tuple[str, int], list[tuple[int, Expr]]] = {}
        plain: dict[int, Expr] = {}
        for number, measure in enumerate(ledger.measures):
            for name, index, weight in measure.value.legs:
                own = index + (len(self._legs[name]) // 2 if cohorts else 0)
                self._counted.setdefault((name, own), []).append((number, weight))
            if not measure.value.legs:
                expr = (in_cohort(measure, program, whole) if cohorts else measure).args[0]
                is_lived = measure.value.kind == "integral"
                plain[number] = calendar.over_the_cycle(expr) if is_lived else calendar.snapped(expr)

        by_leg = [(leg, leg.size) for legs in self._legs.values() for leg in legs]
        by_leg += [(self._legs[n][i], w) for (n, i), weights in self._counted.items() for _, w in weights]
        others = [f for event in whole.events.values() for each in event.rescales for _, f in each.factors]
        others += [c for e in whole.events.values() if e.trigger for c in (e.trigger.when, e.trigger.until)]
        others += [*plain.values(), *(value for cohort in cohorts for value in cohort.initial.values())]
        if cohorts:
            others = [*others, *_in_population(program, by_leg, others)]
        self.tunnels = tunnels = Tunnels(whole, calendar.cycles, by_leg, others)
        self.compartments = homes = tunnels.compartments
        self.size_checks = {n: self._check(Check("size", n, c.axes, c.span)) for n, c in homes.items()}

        notes = [memory.noting(memory.is_beaten) for memory in memories_in(plain.values())]
        # What is noted at each boundary, both before and after its events.
        self.notes = {state: tunnels.restated(value) for note in notes for state, value in note.items()}
        read = {number: tunnels.restated(recalled(expr)) for number, expr in plain.items()}
        self.stocks = {number: read[number] for number in ledger.of_kind("end")}
        self.integrands = {number: read[number] for number in ledger.of_kind("integral")}
        self.stages = [self._step(stage.flows, {}, in_event=False) for stage in whole.stages if stage.flows]
        self.happenings = []
        for name, event in whole.events.items():
            seen = {i: read[i] for i in read if ledger.measures[i].value.event == name}
            rescales = tuple(
                {c.name: build.mul(homes[c.name].state, self._restated(factor)) for c, factor in each.factors}
                for each in event.rescales
            )
            if event.times or event.trigger:
                trigger = event.trigger and Trigger(
                    *map(self._restated, (event.trigger.when, event.trigger.until))
                )
                check = self._check(Check("timing", name, (), event.span))
                self.happenings.append(
                    Happening(name, self._step([name], seen, in_event=True), rescales, check, trigger)
                )
        self.recruits = [self._recruits(program, cohort) for cohort in cohorts]

    def _check(self, check: Check) -> int:
        self.checks.append(check)
        return len(self.checks)

    def _restated(self, expr: Expr) -> Expr:
        return self.tunnels.restated(self._calendar.snapped(expr))

    def _recruits(self, program: Program, cohort: Cohort) -> dict[str, Expr]:
        recruits = {}
        for name, people in cohort.initial.items():
            home = self.compartments[followed(program.compartments[name]).name]
            recruits[home.name] = self.tunnels.recruits(
                home, self.compartments[name], self._calendar.snapped(people)
            )
        return recruits

    def _step(self, names: Sequence[str], counts: dict[int, Expr], *, in_event: bool) -> Step:
        by_source: dict[str | None, list[Move]] = {}
        changes: dict[str, list[Expr]] = {}
        noises: dict[str, tuple[Expr, Expr]] = {}
        for name in names:
            draws = list(dict.fromkeys(leg.noise.draw for leg in self._legs[name] if leg.noise))
            for index, stated in enumerate(self._legs[name]):
                if stated.size.equals(0):
                    continue
                snapped = replace(stated, size=self._calendar.snapped(stated.size))
                leg = self.tunnels.leg(snapped, in_event=in_event)
                if noise := leg.noise:
                    label = f"{name}: noise {draws.index(noise.draw)}"
                    draw = node("input", (), noise.draw.axes, label)
                    noises[label] = draw, build.widen(self._restated(noise.intensity), draw.axes)
                    leg = replace(
                        leg, size=build.mul(leg.size, build.substitute(noise.factor, {noise.draw: draw}))
                    )
                source, target = (end.name if end else None for end in (leg.source, leg.target))
                moves = by_source.setdefault(source, [])
                label = f"{name}: {source} -> {target}"
                label += "'" * sum(move.label.startswith(label) for move in moves)
                moved = node("input", (), (leg.source or leg.size).axes, ("moved", name, index))
                moves.append(Move(name, label, leg, moved))
                if source:
                    changes.setdefault(source, []).append(build.neg(moved))
                if target:
                    changes.setdefault(target, []).append(leg.arriving(moved))
                for number, weight in self._counted.get((name, index), ()):
                    read = self._calendar.count_weight(weight, in_event=in_event)
                    gain = self.tunnels.pooled(counted(leg, self.tunnels.restated(read), moved))
                    counts[number] = build.add(counts.get(number, build.ZERO), gain)
        leaving = []
        for source, moves in by_source.items():
            if source:
                home = self.compartments[source]
                blame: tuple[tuple[str, Span], ...] = tuple((move.name, move.leg.span) for move in moves)
                leaving.append(
                    (home, tuple(moves), self._check(Check("moves", source, home.axes, home.span, blame)))
                )
        updates = {name: build.add(self.compartments[name].state, *parts) for name, parts in changes.items()}
        return Step(tuple(leaving), tuple(by_source.get(None, ())), updates, counts, in_event, noises)

    @property
    def _steps(self) -> list[Step]:
        return [*self.stages, *(each.step for each in self.happenings)]

    @property
    def moves(self) -> list[Move]:
        return [
            m
            for step in self._steps
            for m in (*step.entering, *(m for _, own, _ in step.leaving for m in own))
        ]

    @property
    def expressions(self) -> list[Expr]:
        steps, moves = self._steps, self.moves
        tables = [self.stocks, self.integrands, *(step.counts for step in steps)]
        return [
            *(move.leg.size for move in moves),
            *(intensity for step in steps for _, intensity in step.noises.values()),
            *(expr for table in tables for expr in table.values()),
        ]


def _in_population(program: Program, by_leg: list[tuple[Leg, Expr]], others: list[Expr]) -> list[Expr]:
    """If a cohort's time in state matters, so does that of the people from whom it is taken."""
    if not any(each.op == "input" for each in walk([*others, *(expr for _, expr in by_leg)])):
        return []
    return [weighted(TIME_IN_STATE, each.state) for each in program.compartments.values()]
