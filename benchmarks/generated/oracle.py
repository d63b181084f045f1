"""What a generated spec means, solved by SciPy from one known breakpoint to the next."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

from benchmarks.generated.families import Family, Move, People, Process, Stream
from benchmarks.generated.terms import Person
from benchmarks.generated.writing import Numbers

Vector = Float[np.ndarray, " n"]
Cells = Float[np.ndarray, "place age"]
# Shares of the run. Times this close are one instant, and a piece is read no nearer than this to its ends.
_TIE = 1e-10
# A gap this small, in people, is on the threshold.
_ON = 1e-7
_BELOW, _HELD, _ABOVE = -1, 0, 1


class Period(NamedTuple):
    """In days. An event at `end` is counted only if the period is closed."""

    start: float
    end: float
    closed: bool


class Oracle:
    """Its state is the people, then each output's running total, then each output's divisor."""

    def __init__(self, family: Family, numbers: Numbers) -> None:
        self.family, self.numbers, self.span = family, numbers, family.setting.span
        self._size, self._outputs = math.prod(family.shape), len(family.outputs)
        self._moves = [move for flow in family.flows for move in flow.moves]
        self._tallies = [(i, stream) for i, each in enumerate(family.outputs) for stream in each.accruing]
        self._tallies += [(self._outputs + i, each.per) for i, each in enumerate(family.outputs) if each.per]
        self._streams = [move.stream for move in self._moves] + [stream for _, stream in self._tallies]
        self._means: dict[Any, Cells] = {}
        self.met_threshold = self.was_held = False

    def _mean(self, stream: Stream, t: float) -> Cells:
        """Each stratum's mean of the terms by stratum, over people spread evenly through its bin."""
        n, width, factors = self.numbers, self.family.setting.width, stream.by_stratum
        key = (factors, sum(each <= t for term in factors for each in term.breaks(n)))
        if key not in self._means:
            self._means[key] = means = np.zeros(self.family.shape[1:])
            cuts = [cut for term in factors for cut in term.cuts(n)]
            for place, index in np.ndindex(means.shape):
                edge = index * width
                ages = sorted([edge, edge + width, *(cut for cut in cuts if edge < cut < edge + width)])
                for low, high in itertools.pairwise(ages):
                    who = Person(place, (low + high) / 2, edge)
                    means[place, index] += (
                        (high - low) / width * math.prod(f.value(n, t, who) for f in factors)
                    )
        return self._means[key]

    def _amounts(self, streams: Sequence[Stream], near: float) -> Callable[[float, People, Any], np.ndarray]:
        """A function that gives each stream by stratum, for times in the same piece as `near`."""
        n, compartments = self.numbers, range(self.family.shape[0])
        means = np.array([self._mean(stream, near) for stream in streams])
        of = np.array([[c in stream.of for c in compartments] for stream in streams], float)
        is_total = ~of.any(1)[:, None, None]
        terms = list(dict.fromkeys(term for stream in streams for term in stream.by_time))
        factors = [[terms.index(term) for term in stream.by_time] for stream in streams]
        forced = [(i, stream.force) for i, stream in enumerate(streams) if stream.force]
        switched = [(i, *stream.sides(n)) for i, stream in enumerate(streams) if stream.sides]

        def amounts(t: float, y: People, share_above: Any) -> np.ndarray:
            values = [term.value(n, t) for term in terms]
            scalars = np.array([math.prod([values[i] for i in each]) for each in factors], float)
            result = ((of @ y.reshape(len(y), -1)).reshape(means.shape) + is_total) * means
            result *= scalars[:, None, None]
            forces = {force: force(n, y) for force in {force for _, force in forced}}
            for i, force in forced:
                result[i] *= forces[force]
            for i, above, below in switched:
                result[i] *= below + share_above * (above - below)
            return result

        return amounts

    def _changes(self, moves: Sequence[Move]) -> Float[np.ndarray, "compartment move"]:
        return np.array(
            [[(m.target == c) - (m.source == c) for m in moves] for c in range(self.family.shape[0])], float
        )

    def people(self, state: Vector) -> People:
        return state[: self._size].reshape(self.family.shape)

    def start(self) -> Vector:
        state = np.zeros(self._size + 2 * self._outputs)
        for c, term in self.family.initial.items():
            self.people(state)[c] = self._mean(Stream(by_stratum=(term,)), 0)
        return state

    def negligible(self, days: float | None = None) -> tuple[float, Vector]:
        """A billionth of the people, which the manual counts as nobody, and that in each output over `days`."""
        few = 1e-9 * self.start().sum()
        prices = [self.numbers[each.price.name] if each.price else 1 for each in self.family.outputs]
        is_rate = [bool(each.per) for each in self.family.outputs]
        return few, np.where(is_rate, 1e-9 / (days or self.span), few * np.array(prices))

    def field(self, near: float) -> Callable[[float, Vector, Any], Vector]:
        """The right-hand side in the piece around `near`, given the share of time spent above the threshold."""
        amounts, changes, count = (
            self._amounts(self._streams, near),
            self._changes(self._moves),
            len(self._moves),
        )
        totals = np.array([[i == row for i, _ in self._tallies] for row in range(2 * self._outputs)], float)
        ages = self.family.ageing == "continuous"

        def slopes(t: float, state: Vector, share_above: Any) -> Vector:
            y = self.people(state)
            each = amounts(t, y, share_above).reshape(len(self._streams), -1)
            result = np.concatenate([(changes @ each[:count]).ravel(), totals @ each[count:].sum(1)])
            if ages:
                _age(self.people(result), y[..., :-1] / self.family.setting.width)
            return result

        return slopes

    def after(self, event: Process, t: float, state: Vector) -> Vector:
        counted = [
            (i, x) for i, o in enumerate(self.family.outputs) for name, x in o.at_events if name == event.name
        ]
        streams = [move.stream for move in event.moves] + [stream for _, stream in counted]
        amounts, state = self._amounts(streams, t)(t, self.people(state), 0), state.copy()
        self.people(state)[:] += np.tensordot(self._changes(event.moves), amounts[: len(event.moves)], 1)
        for (i, _), amount in zip(counted, amounts[len(event.moves) :], strict=True):
            state[self._size + i] += amount.sum()
        return state

    def values(self, t: float, state: Vector, accrued: Vector) -> Vector:
        """Each output, from the people in `state` and the totals in `accrued`."""
        totals, divisors = accrued[self._size :].reshape(2, -1).copy()
        for i, output in enumerate(self.family.outputs):
            if output.stock:
                totals[i] = self._amounts([output.stock], t)(t, self.people(state), 0).sum()
            elif output.per and divisors[i]:
                totals[i] /= divisors[i]
        return totals

    def _watched(self, state: Vector) -> Cells:
        threshold = self.family.threshold
        people = self.people(state)[threshold.compartment]
        return people.sum(keepdims=True) if threshold.is_total else people

    def gap(self, state: Vector) -> Cells:
        level = self.family.threshold.level
        return self._watched(state) - (self.numbers[level.name] if level else 0)

    def event_times(self, event: Process) -> list[float]:
        return sorted(t for t in event.times(self.numbers) if t <= self.span * (1 + _TIE))

    def _shifts(self) -> list[float]:
        width = self.family.setting.width
        count = int(self.span / width + _TIE) if self.family.ageing == "exact" else 0
        return [width * k for k in range(1, count + 1)]

    def stops(self, *others: float) -> list[float]:
        terms = [term for stream in self._streams for term in (*stream.by_time, *stream.by_stratum)]
        times = [*others, *self._shifts(), *(t for term in terms for t in term.breaks(self.numbers))]
        times += [t for event in self.family.events for t in self.event_times(event)]
        inside = sorted([0.0, self.span, *(t for t in times if 0 < t < self.span)])
        return [0.0, *(b for a, b in itertools.pairwise(inside) if b - a > _TIE * self.span)]

    def solve(self, periods: Sequence[Period]) -> Float[np.ndarray, "period output"]:
        stops, tie = self.stops(*(t for period in periods for t in period[:2])), 2 * _TIE * self.span
        state = self.start()
        before, after = [state], [state]
        for start, end in itertools.pairwise(stops):
            before.append(state := self._cross(start, end, state))
            if any(abs(t - end) < tie for t in self._shifts()):
                state = state.copy()
                _age(self.people(state), self.people(state)[..., :-1].copy())
            for event in self.family.events:
                if any(abs(t - end) < tie for t in self.event_times(event)):
                    state = self.after(event, end, state)
            after.append(state)
        rows = []
        for period in periods:
            first, last = (np.abs(np.subtract(stops, t)).argmin() for t in period[:2])
            accrued = (after if period.closed else before)[last] - before[first]
            rows.append(self.values(period.end, after[last], accrued))
        return np.array(rows)

    def _cross(self, start: float, end: float, state: Vector) -> Vector:
        field, margin = self.field((start + end) / 2), _TIE * self.span / 2

        def slopes(t: float, state: Vector, share_above: Any = 0) -> Vector:
            return field(min(max(t, start + margin), end - margin), state, share_above)

        if not self.family.threshold:
            return _integrate(slopes, start, end, state, first_step=min(end - start, self.span / 50)).y[:, -1]
        t = start
        for _ in range(1000):
            t, state = self._until_a_switch(slopes, t, end, state)
            if t >= end:
                return state
        raise RuntimeError("the oracle switches without end")

    def _until_a_switch(
        self, slopes: Callable, start: float, end: float, state: Vector
    ) -> tuple[float, Vector]:
        """Filippov's rule: where both sides push towards the threshold, they mix so as to stay on it."""
        slack = _ON / self.span

        def pushes(t: float, state: Vector) -> tuple[Cells, Cells]:
            return self._watched(slopes(t, state, 0)), self._watched(slopes(t, state, 1))

        gap, (below, above) = self.gap(state), pushes(start, state)
        leaving = np.where(above > slack / 2, _ABOVE, np.where(below < -slack / 2, _BELOW, _HELD))
        sides = np.where(np.abs(gap) > 2 * _ON, np.sign(gap), leaving)
        held = sides == _HELD
        self.was_held |= held.any()
        # A stratum that is held is exactly on the threshold, or an empty one would be a little below 0.
        pinned, state = held & (not self.family.threshold.is_total), state.copy()
        compartment = self.family.threshold.compartment
        self.people(state)[compartment] -= pinned * gap

        def mixed(t: float, state: Vector) -> Vector:
            if not held.any():
                return slopes(t, state, sides == _ABOVE)
            below, above = pushes(t, state)
            share = below / np.where(below > above, below - above, np.inf)
            result = slopes(t, state, np.where(held, share, sides == _ABOVE))
            self.people(result)[compartment] *= ~pinned
            return result

        # Each side ends just past the threshold, so that the next does not end as it starts.
        allowance = np.maximum(-sides * gap, 0) + _ON / 100

        def room(t: float, state: Vector) -> float:
            free = sides * self.gap(state) + allowance
            if not held.any():
                return free.min()
            below, above = pushes(t, state)
            return np.where(held, np.minimum(below, -above) + slack, free).min()

        room.terminal = True
        # SciPy looks for a change of sign only at the ends of its steps, so they are kept short.
        longest = self.span / 60
        solution = _integrate(
            mixed, start, end, state, events=room, max_step=longest, first_step=min(end - start, longest)
        )
        self.met_threshold |= solution.status == 1
        return solution.t[-1], solution.y[:, -1]


def _age(people: People, leaving: People) -> None:
    people[..., :-1] -= leaving
    people[..., 1:] += leaving


def _integrate(slopes: Callable, start: float, end: float, state: Vector, **options: Any) -> Any:
    solution = solve_ivp(slopes, (start, end), state, "DOP853", rtol=1e-9, atol=1e-9, **options)
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution
