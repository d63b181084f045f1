"""Takes one chunk of people through boundaries and cycles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvdsl.compiler.algebra import frontier
from hbvdsl.engines.cycles.calendar import Calendar, Index
from hbvdsl.engines.cycles.chances import TOGETHER, chances, unsound
from hbvdsl.engines.cycles.faults import Fault, noted
from hbvdsl.engines.cycles.ledger import Amounts, Ledger, added
from hbvdsl.engines.cycles.streams import Seeds, branch, uniform
from hbvdsl.engines.individuals.entry import Segment, strata_at
from hbvdsl.engines.individuals.people import Each, Indices, People, PersonValues, cell_of, stream, take
from hbvdsl.engines.individuals.plan import Plan, Route, Step
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level


class State(NamedTuple):
    people: People
    # A total that no window narrows is kept for each person, and summed only when it is read.
    totals: dict[int, Array]
    fault: Fault


class Lives:
    """One traced run of `count` people."""

    def __init__(
        self, plan: Plan, calendar: Calendar, ledger: Ledger, parameters: Values, seed: Seeds, count: int
    ) -> None:
        self.plan, self.calendar, self.ledger, self._seed, self._count = plan, calendar, ledger, seed, count
        steady = frontier(plan.expressions, Level.PARAM)
        self.known = {**parameters, **dict(zip(steady, evaluate(steady, parameters), strict=True))}
        self.values = PersonValues(self.known, calendar.cycles.length, plan.averages)
        self.timetable = calendar.timetable(parameters)
        self._outside = plan.compartment.size - 1

    def enter(self, segment: Segment, numbers: Indices) -> State:
        """People are numbered from 0, and numbers beyond the last stand for nobody."""
        seeds = branch(self._seed, numbers)
        ranks = (numbers + uniform(seeds, stream("entry", 0))) / self._count
        weight = jnp.full(numbers.shape, jnp.where(segment.is_taken, 0.0, 1.0))
        people = People(
            seeds,
            strata_at(self.plan, segment, ranks),
            jnp.zeros_like(numbers, jnp.int32),
            {},
            (),
            (),
            weight,
            jnp.ones(numbers.shape, bool) if self.plan.reads_entry else None,
        )
        totals = {
            i: zero if self._is_pooled(i) else jnp.zeros(numbers.shape)
            for i, zero in self.ledger.zeros().items()
        }
        state, when = State(people, totals, segment.fault), self.calendar.at_start(segment.first)
        for name, rule in self.plan.starts.items():
            (value,) = self.values([rule], self._unchanging(state.people), when, (f"{name} at entry", 0))
            state = self._assign(state, name, value, segment.first)
        people = self._unchanging(state.people)
        spans = [round(each.duration / self.calendar.cycles.length) for each in self.plan.averages]
        histories = tuple(jnp.tile(value, (n, 1)) for value, n in zip(people.averages, spans, strict=True))
        return state._replace(people=people._replace(histories=histories))

    def _unchanging(self, people: People) -> People:
        return people._replace(
            averages=tuple(people.attributes.get(a.attribute, people.weight) for a in self.plan.averages)
        )

    def _is_pooled(self, number: int) -> bool:
        return number in self.plan.ambient or bool(self.ledger.narrowed(number))

    def _gain(self, number: int, value: Each, people: People) -> tuple[int, Array]:
        value = value * people.weight if self.plan.takes else value
        if not (axes := self.ledger.narrowed(number)):
            return number, value
        summed = jax.ops.segment_sum(value, cell_of(people, axes), math.prod(shape_of(axes)))
        return number, self.ledger.gathered(number, summed.reshape(shape_of(axes)), axes)

    def _read(self, measures: Mapping[int, Expr], people: People, when: Values) -> list[tuple[int, Array]]:
        own = {number: expr for number, expr in self.plan.personal.items() if number in measures}
        gains = [
            self._gain(i, value, people)
            for i, value in zip(own, self.values(own.values(), people, when), strict=True)
        ]
        for number, expr in self.plan.ambient.items():
            if number in measures:
                (value,) = evaluate([expr], {**self.known, **when})
                gains.append((number, self.ledger.gathered(number, value, expr.axes)))
        return gains

    def row(
        self, before: State, after: State, k: Index, each: Array, share: Array
    ) -> Float[Array, " column"]:
        """The chunk's part of a row. A person stands for `each`, and the chunk is `share` of the run."""

        def scaled(amounts: Mapping[int, Array]) -> Amounts:
            pooled = {
                i: value if self._is_pooled(i) else value.sum(keepdims=True) for i, value in amounts.items()
            }
            return {i: value * (share if i in self.plan.ambient else each) for i, value in pooled.items()}

        stocks = self._read(self.ledger.of_kind("end"), after.people, self.calendar.at_start(k))
        return self.ledger.row(scaled(after.totals | dict(stocks)), scaled(before.totals))

    def _noted(
        self, state: State, check: int, k: Index, bad: Bool[Array, " person"], value: Each, culprit: Any
    ) -> State:
        def note() -> Fault:
            fault = noted(state.fault, check, k, bad, value, culprit)
            return fault._replace(cell=cell_of(state.people, self.plan.axes)[fault.cell].astype(int))

        return state._replace(
            fault=jax.lax.cond(bad.any() & (state.fault.check == 0), note, lambda: state.fault)
        )

    def _assign(self, state: State, name: str, value: Each, k: Index) -> State:
        state = self._noted(state, self.plan.attribute_checks[name], k, ~jnp.isfinite(value), value, TOGETHER)
        return state._replace(
            people=state.people._replace(attributes=state.people.attributes | {name: value})
        )

    def boundary(self, state: State, segment: Segment, k: Index) -> State:
        # A cohort that is made with `init` appears after whatever happens at its start.
        is_there = (k > segment.first) | (segment.joined != segment.first) | segment.is_taken
        ageing = self.plan.program.ageing
        if ageing and ageing.exact:
            due = is_there & self.calendar.is_birthday(k)
            older = jax.lax.cond(due, lambda p: self._aged(p, True).strata, lambda p: p.strata, state.people)
            state = state._replace(people=state.people._replace(strata=older))
        for name, step in self.plan.events.items():

            def happen(s: State, name: str = name, step: Step = step) -> State:
                seen = {i: m for i, m in self.ledger.of_kind("event").items() if m.value.event == name}
                totals = added(s.totals, self._read(seen, s.people, self.calendar.at_start(k)))
                return self._move(s._replace(totals=totals), step, segment, k, in_event=True)

            times = self.timetable.occurrences[name][k]
            state = state._replace(
                fault=noted(state.fault, self.plan.timing_checks[name], k, times > 1, times * 1.0)
            )
            state = jax.lax.cond(is_there & (times > 0), happen, lambda s: s, state)
        for number, share in self.plan.takes.items():

            def taken(people: People, share: Expr = share) -> Each:
                return self.values([share], people, self.calendar.at_start(k))[0]

            due = (segment.number == number) & (k == segment.joined)
            weight = jax.lax.cond(due, taken, lambda people: people.weight, state.people)
            state = state._replace(people=state.people._replace(weight=weight))
        return state

    def cycle(self, state: State, segment: Segment, k: Index) -> State:
        when = self.calendar.at_start(k)
        state = self.accrue(state, when, self.timetable.opening[k])
        for step in self.plan.stages:
            state = self._move(state, step, segment, k)
            for name, rule in step.updates.items():
                (value,) = self.values([rule], state.people, when, (f"{name} each cycle", k))
                state = self._assign(state, name, value, k)
        return self.close(state._replace(people=self._grown(state.people, k)), k)

    def _grown(self, people: People, k: Index) -> People:
        ageing = self.plan.program.ageing
        return self._aged(people, self.grows(people, k)) if ageing and not ageing.exact else people

    def grows(self, people: People, k: Index) -> Bool[Array, " person"]:
        share = self.calendar.ageing_share
        bins = people.strata.get(share.axes[0].name, 0) if share.axes else ()
        return uniform(people.seeds, stream("ageing", k)) < jnp.asarray(share.value)[bins]

    def close(self, state: State, k: Index, counts: Any = True) -> State:
        people = self._averaged(state.people, k, counts)
        state = state._replace(
            people=people._replace(waited=people.waited + 1) if self.plan.is_timed else people
        )
        if self.calendar.is_corrected:
            state = self.accrue(state, self.calendar.at_end(k), self.timetable.closing[k])
        return state

    def accrue(self, state: State, when: Values, weight: Array) -> State:
        gains = self._read(self.ledger.of_kind("integral"), state.people, when)
        return state._replace(totals=added(state.totals, [(number, weight * gain) for number, gain in gains]))

    def _averaged(self, people: People, k: Index, counts: Any) -> People:
        averages, histories = [], []
        for each, mean, history in zip(self.plan.averages, people.averages, people.histories, strict=True):
            value, oldest = people.attributes[each.attribute], k % len(history)
            averages.append(mean + (value - history[oldest]) / len(history))
            histories.append(history.at[oldest].set(jnp.where(counts, value, history[oldest])))
        return people._replace(averages=tuple(averages), histories=tuple(histories))

    def _aged(self, people: People, older: Any) -> People:
        program, strata = self.plan.program, dict(people.strata)
        assert program.ageing is not None
        axis = program.ageing.axis
        if axis.name not in strata:
            return people
        has_age = np.array([*(axis in each.axes for each in program.compartments.values()), False])
        age = strata[axis.name] + (older & take(has_age, strata["compartment"]))
        strata[axis.name] = jnp.minimum(age, axis.size - 1)
        if not program.ageing.last_bin_keeps:
            strata["compartment"] = jnp.where(age == axis.size, self._outside, strata["compartment"])
        return people._replace(strata=strata)

    def sizes(
        self, people: People, step: Step, segment: Segment, k: Index, *, in_event: bool = False
    ) -> list[Each]:
        sizes = self.values([route.size for route in step.routes], people, self.calendar.at_start(k))
        has_joined = k > segment.joined if in_event else k >= segment.joined
        return [
            jnp.where(segment.without[route.name] & has_joined, 0, size)
            if route.name in segment.without
            else size
            for route, size in zip(step.routes, sizes, strict=True)
        ]

    def _move(self, state: State, step: Step, segment: Segment, k: Index, *, in_event: bool = False) -> State:
        if not step.routes:
            return state
        before = state.people
        sizes = self.sizes(before, step, segment, k, in_event=in_event)
        shares = chances([route.kind for route in step.routes], sizes, self.calendar.cycles.length)
        bad, culprit, value = unsound(shares, [False] * len(shares))
        state = self._noted(state, step.check, k, bad, value, culprit)
        # Each route has its own random number, so a change to one disturbs the others very little.
        unspent, undecided = jnp.ones(()), jnp.ones((), bool)
        for route, share in zip(step.routes, shares, strict=True):
            goes = undecided & (uniform(before.seeds, stream(route.label, k)) * unspent < share)
            unspent, undecided = unspent - share, undecided & ~goes
            state = self._land(state, before, route, goes, k, in_event=in_event)
        return state

    def _land(
        self, state: State, before: People, route: Route, goes: Array, k: Index, *, in_event: bool
    ) -> State:
        when = self.calendar.at_start(k)
        weights = self.values(route.counts.values(), before, when)
        gains = [
            self._gain(i, jnp.where(goes, w, 0), before) for i, w in zip(route.counts, weights, strict=True)
        ]
        for name, rule in route.remembered.items():
            (value,) = self.values([rule], before, when, (f"{name} on {route.name}", k))
            state = self._assign(state, name, jnp.where(goes, value, state.people.attributes[name]), k)
        strata, waited, entry = dict(state.people.strata), state.people.waited, state.people.at_a_boundary
        for axis, landings in route.landings.items():
            landing = take(landings, before.strata["compartment"])
            changes = goes & (landing >= 0)
            strata[axis] = jnp.where(changes, landing, strata[axis])
            if axis == "compartment" and self.plan.is_timed:
                waited = jnp.where(changes, 0 if in_event else -1, waited)
                entry = None if entry is None else jnp.where(changes, in_event, entry)
        return State(
            state.people._replace(strata=strata, waited=waited, at_a_boundary=entry),
            added(state.totals, gains),
            state.fault,
        )
