"""Runs a plan on numbers of people. An `Arithmetic` says whether those are expected or drawn."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.compiler.algebra import frontier
from hbvdsl.compiler.runtime import in_many_kernels
from hbvdsl.compiler.trees import either
from hbvdsl.engines.cycles.calendar import Calendar, Index, Timetable
from hbvdsl.engines.cycles.chances import ROUNDING, chances, unsound
from hbvdsl.engines.cycles.faults import Fault, earlier, no_fault
from hbvdsl.engines.cycles.ledger import Amounts, Ledger, added
from hbvdsl.engines.cycles.plan import Happening, Move, Plan, Step
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level, walk
from hbvdsl.ir.operations import align, spread
from hbvdsl.ir.program import Cohort, Compartment, Program, latch_of

People = Float[Array, "*strata"]
Note = Callable[..., Fault]

# Operations on arrays.
_MOST_IN_ONE_KERNEL, _IN_A_SAMPLER = 30, 14


class Arithmetic(abc.ABC):
    """Everything is given by a label, which names its random numbers in cycle `k`."""

    @abc.abstractmethod
    def split(self, k: Index, groups: Sequence[tuple[People, Mapping[str, People]]]) -> dict[str, People]:
        """How many of each group take each of its moves, given their chances."""

    @abc.abstractmethod
    def arrivals(self, k: Index, means: Mapping[str, People]) -> dict[str, People]:
        """How many come, when each comes independently."""

    @abc.abstractmethod
    def stated(self, k: Index, numbers: Mapping[str, People]) -> dict[str, People]:
        """Numbers that the spec fixes."""

    def with_returns(
        self, k: Index, means: Mapping[str, People], returns: Mapping[str, People], are_any: Any
    ) -> dict[str, People]:
        """`arrivals`, with those whom negative rates to outside add. There are seldom any."""
        return self.arrivals(k, {**means, **returns})

    def noise(self, k: Index, spreads: Mapping[str, People]) -> dict[str, People]:
        """Factors with a mean of 1, and these standard deviations. Only a random engine is asked for them."""
        raise NotImplementedError


class State(NamedTuple):
    people: dict[str, People]
    totals: Amounts
    fault: Fault
    # For each event that the state sets off, whether it is on.
    latches: dict[str, Float[Array, ""]]
    notes: Sequence[Float[Array, ""]]


class CountingRun:
    def __init__(
        self, program: Program, calendar: Calendar, ledger: Ledger, cohorts: Sequence[Cohort]
    ) -> None:
        self.program, self.calendar, self.ledger, self.cohorts = program, calendar, ledger, cohorts
        self.plan = Plan(program, calendar, ledger, cohorts)
        size = sum(bool(each.axes) for each in walk(self.plan.expressions))
        if program.engine.name == "stochastic":
            samplers = sum(1 + bool(step.noises) for step in self.plan.stages) + len(self.plan.happenings)
            size += _IN_A_SAMPLER * (samplers + bool(program.ageing))
        self._is_large = size > _MOST_IN_ONE_KERNEL

    def steady(self, parameters: Values) -> Values:
        """The parameters, and all that depends on them alone."""
        exprs = frontier(self.plan.expressions, Level.PARAM)
        return {**parameters, **dict(zip(exprs, evaluate(exprs, parameters), strict=True))}

    def solve(
        self, parameters: Values, initial: Mapping[str, People], arithmetic: Arithmetic, note: Note
    ) -> tuple[Float[Array, "row column"], Fault]:
        walker = Walker(self, self.steady(parameters), self.calendar.timetable(parameters), arithmetic, note)
        start = walker.start(initial)
        segments = max(1, len(self.cohorts))
        rows = jnp.asarray(self.ledger.rows_by_boundary(segments))
        lasts = np.array([self.ledger.last_boundary(segment) for segment in range(segments)])

        def follow(carried: tuple[Array, Fault], segment: Index) -> Any:
            def advance(carry: tuple[State, Array], k: Index) -> Any:
                before, table = carry
                k = in_many_kernels(k) if self._is_large else k
                state = walker.boundary(before, k, segment)
                table = table.at[rows[segment, k]].set(
                    self.ledger.row(state.totals | walker.stocks(state, k), before.totals)
                )
                after = walker.cycle(state, k)
                # The cycle after the last boundary is never read, so it cannot fail.
                fault = either(k < lasts.max(), after.fault, state.fault)
                return (after._replace(fault=fault), table), None

            (state, table), _ = jax.lax.scan(advance, (start, carried[0]), jnp.arange(lasts.max() + 1))
            return (table, earlier(carried[1], state.fault)), None

        nothing = (self.ledger.blank(), no_fault())
        return (
            jax.lax.scan(follow, nothing, jnp.arange(segments))
            if segments > 1
            else follow(nothing, jnp.array(0))
        )[0]


class Walker:
    """One traced run."""

    def __init__(
        self, run: CountingRun, known: Values, timetable: Timetable, arithmetic: Arithmetic, note: Note
    ) -> None:
        self.run, self.plan, self.calendar = run, run.plan, run.calendar
        self.known, self.timetable, self.arithmetic, self.note = known, timetable, arithmetic, note

    def _known(self, state: State, when: Values) -> Values:
        latches = {latch_of(name): value for name, value in state.latches.items()}
        latches |= zip(self.plan.notes, state.notes, strict=True)
        return {
            **self.known,
            **when,
            **latches,
            **{c.state: state.people[n] for n, c in self.plan.compartments.items()},
        }

    def _gathered(self, exprs: Mapping[int, Expr], known: Values) -> list[tuple[int, Array]]:
        values = zip(exprs.items(), evaluate(exprs.values(), known), strict=True)
        return [
            (number, self.run.ledger.gathered(number, value, expr.axes)) for (number, expr), value in values
        ]

    def _checked(self, state: State, names: Sequence[str], k: Index) -> State:
        fault = state.fault
        for name in dict.fromkeys(names):
            people = state.people[name]
            bad = ~jnp.isfinite(people) | (people < -ROUNDING * (1 + jnp.abs(people).max()))
            fault = self.note(fault, self.plan.size_checks[name], k, bad, people)
        return state._replace(fault=fault)

    def _set(self, state: State, exprs: Mapping[str, Expr], known: Values, k: Index, cause: str) -> State:
        values = dict(
            zip((f"{cause}: {name}" for name in exprs), evaluate(exprs.values(), known), strict=True)
        )
        whole = self.arithmetic.stated(k, values)
        people = state.people | {name: whole[f"{cause}: {name}"] for name in exprs}
        return self._checked(state._replace(people=people), list(exprs), k)

    def start(self, initial: Mapping[str, People]) -> State:
        homes, stated = self.plan.compartments, self.run.program.compartments
        state = State(
            {n: jnp.zeros(shape_of(c.axes)) for n, c in homes.items()},
            self.run.ledger.zeros(),
            no_fault(),
            {name: jnp.zeros(()) for name, each in self.run.program.events.items() if each.trigger},
            [jnp.zeros(())] * len(self.plan.notes),
        )
        exprs = {name: self.plan.tunnels.newcomers(homes[name], stated[name].state) for name in initial}
        return self._set(
            state, exprs, {stated[n].state: value for n, value in initial.items()}, jnp.array(0), "start"
        )

    def stocks(self, state: State, k: Index) -> Amounts:
        return dict(self._gathered(self.plan.stocks, self._known(state, self.calendar.at_start(k))))

    def boundary(self, state: State, k: Index, segment: Index) -> State:
        state, ageing = (
            either(k > 0, self._noted(state, k), state) if self.plan.notes else state,
            self.run.program.ageing,
        )
        if ageing and ageing.exact:
            due = self.calendar.is_birthday(k)
            state = self._aged(state, {c.name: state.people[c.name] * due for c in self._ageing()})
        for each in (each for each in self.plan.happenings if not each.trigger):
            times = self.timetable.occurrences[each.name][k]
            state = state._replace(fault=self.note(state.fault, each.check, k, times > 1, times * 1.0))
            state = jax.lax.cond(times > 0, lambda s, each=each: self._happen(s, each, k), lambda s: s, state)
        for each in (each for each in self.plan.happenings if each.trigger):
            state = self._watch(state, each, k)
        for i, (cohort, recruits) in enumerate(zip(self.run.cohorts, self.plan.recruits, strict=True)):

            def recruit(s: State, recruits: Mapping[str, Expr] = recruits) -> State:
                return self._set(s, recruits, self._known(s, self.calendar.at_start(k)), k, "recruit")

            due = (segment == i) & (k == self.calendar.cycles.boundary_at(cohort.start))
            state = jax.lax.cond(due, recruit, lambda s: s, state)
            if self.plan.notes:
                state = state._replace(notes=[jnp.where(due, 0.0, note) for note in state.notes])
        return self._noted(state, k)

    def _noted(self, state: State, k: Index) -> State:
        return state._replace(
            notes=evaluate(self.plan.notes.values(), self._known(state, self.calendar.at_start(k)))
        )

    def _watch(self, state: State, happening: Happening, k: Index) -> State:
        assert happening.trigger is not None
        conditions = [happening.trigger.when, happening.trigger.until]
        when, until = (
            value > 0 for value in evaluate(conditions, self._known(state, self.calendar.at_start(k)))
        )
        is_on = (state.latches[happening.name] > 0) & ~until
        state = jax.lax.cond(when & ~is_on, lambda s: self._happen(s, happening, k), lambda s: s, state)
        is_on |= when
        # An event that undoes its own condition is ready again at once.
        is_on &= ~(evaluate(conditions[1:], self._known(state, self.calendar.at_start(k)))[0] > 0)
        return state._replace(latches=state.latches | {happening.name: jnp.where(is_on, 1.0, 0.0)})

    def _happen(self, state: State, happening: Happening, k: Index) -> State:
        state = self._take(state, happening.step, k)
        for i, rescaled in enumerate(happening.rescales):
            state = self._set(
                state, rescaled, self._known(state, self.calendar.at_start(k)), k, f"{happening.name} {i}"
            )
        return state

    def cycle(self, state: State, k: Index) -> State:
        state = self._accrue(state, self.calendar.at_start(k), self.timetable.opening[k])
        for step in self.plan.stages:
            state = self._take(state, step, k)
        ageing = self.run.program.ageing
        if ageing and not ageing.exact and self._ageing():
            share = self.calendar.ageing_share
            groups = [
                (
                    state.people[c.name],
                    {f"ageing {c.name}": jnp.asarray(align(share.value, share.axes, c.axes))},
                )
                for c in self._ageing()
            ]
            older = self.arithmetic.split(k, groups)
            state = self._aged(state, {c.name: older[f"ageing {c.name}"] for c in self._ageing()})
        tunnels = self.plan.tunnels
        waited = evaluate([tunnels.a_cycle_later(c.state) for c in tunnels.timed], self._known(state, {}))
        state = state._replace(
            people=state.people | {c.name: v for c, v in zip(tunnels.timed, waited, strict=True)}
        )
        if self.calendar.is_corrected:
            state = self._accrue(state, self.calendar.at_end(k), self.timetable.closing[k])
        return state

    def _accrue(self, state: State, when: Values, weight: Array) -> State:
        gains = self._gathered(self.plan.integrands, self._known(state, when))
        return state._replace(totals=added(state.totals, [(number, weight * gain) for number, gain in gains]))

    def _ageing(self) -> list[Compartment]:
        ageing = self.run.program.ageing
        return [each for each in self.plan.compartments.values() if ageing and ageing.axis in each.axes]

    def _aged(self, state: State, older: Mapping[str, People]) -> State:
        ageing = self.run.program.ageing
        assert ageing is not None
        axis, people = ageing.axis, dict(state.people)
        leaves = build.const(np.arange(axis.size) < axis.size - ageing.last_bin_keeps, [axis])
        for name, moved in older.items():
            stand_in = self.plan.compartments[name].state
            gone, come = evaluate(
                [build.mul(leaves, stand_in), build.shift(stand_in, axis)], {stand_in: moved}
            )
            people[name] = people[name] - gone + come
        return state._replace(people=people)

    def _take(self, state: State, step: Step, k: Index) -> State:
        known = self._known(state, self.calendar.at_start(k))
        moves = [*step.entering, *(move for _, own, _ in step.leaving for move in own)]
        length = 1.0 if step.in_event else self.calendar.cycles.length
        if step.noises:
            intensities = evaluate([intensity for _, intensity in step.noises.values()], known)
            spreads = {
                label: each / length**0.5 for label, each in zip(step.noises, intensities, strict=True)
            }
            factors = self.arithmetic.noise(k, spreads)
            known = {**known, **{draw: factors[label] for label, (draw, _) in step.noises.items()}}
        sizes = {
            move.label: spread(size, move.leg.size.axes, move.moved.axes, jnp)
            for move, size in zip(moves, evaluate([move.leg.size for move in moves], known), strict=True)
        }
        coming = {move.label: sizes[move.label] * length for move in step.entering}
        fixed = {m.label: sizes[m.label] for m in moves if step.in_event and m.leg.kind == "total"}
        fixed = self.arithmetic.stated(k, fixed)
        groups, returns, fault = [], dict[str, People](), state.fault
        for home, own, check in step.leaving:
            people = state.people[home.name]
            shares = _shares(own, people, [fixed.get(move.label, sizes[move.label]) for move in own], length)
            bad, culprit, value = unsound(shares, [move.may_add for move in own])
            fault = self.note(fault, check, k, bad & ((people > 0) | _is_wanted(own, sizes)), value, culprit)
            shares = [jnp.where(jnp.isfinite(share), share, 0) for share in shares]
            returns |= {
                m.label: jnp.where(s < 0, s * people, 0)
                for m, s in zip(own, shares, strict=True)
                if m.may_add and m.label not in fixed
            }
            groups.append(_competing(own, people, shares, fixed))
        taken = self.arithmetic.split(k, groups)
        coming = {label: mean for label, mean in coming.items() if label not in fixed}
        are_any = jnp.array([(sizes[label] < 0).any() for label in returns], bool).any()
        came = self.arithmetic.with_returns(k, coming, returns, are_any)
        known = {
            **known,
            **{
                m.moved: sum(part[m.label] for part in (fixed, taken, came) if m.label in part) for m in moves
            },
        }
        updated = dict(zip(step.updates, evaluate(step.updates.values(), known), strict=True))
        state = State(
            state.people | updated,
            added(state.totals, self._gathered(step.counts, known)),
            fault,
            state.latches,
            state.notes,
        )
        return self._checked(state, [move.leg.target.name for move in step.entering if move.leg.target], k)


def _shares(moves: Sequence[Move], people: People, sizes: Sequence[People], length: float) -> list[People]:
    """A total becomes a share of the people who are there, which is infinite if there are none."""

    def share_of(total: People) -> People:
        return jnp.where(
            people > 0, total / jnp.where(people > 0, people, 1), jnp.where(total == 0, 0, jnp.inf)
        )

    kinds = [move.leg.kind for move in moves]
    sizes = [
        share_of(size * length) if kind == "total" else size for kind, size in zip(kinds, sizes, strict=True)
    ]
    return chances(kinds, sizes, length)


def _is_wanted(moves: Sequence[Move], sizes: Mapping[str, People]) -> Any:
    return sum(jnp.abs(sizes[move.label]) for move in moves if move.leg.kind == "total") > ROUNDING


def _competing(
    moves: Sequence[Move], people: People, shares: Sequence[People], fixed: Mapping[str, People]
) -> tuple[People, dict[str, People]]:
    """The people who are left to chance once an event's fixed totals are set aside, and their chances."""
    own = {
        m.label: jnp.where(s < 0, 0, s) if m.may_add else s
        for m, s in zip(moves, shares, strict=True)
        if m.label not in fixed
    }
    if len(own) == len(moves):
        return people, own
    rest = people - sum(fixed[move.label] for move in moves if move.label in fixed)
    return rest, {label: share * people / jnp.where(rest > 0, rest, 1) for label, share in own.items()}
