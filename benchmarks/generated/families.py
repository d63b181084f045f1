"""A family is one random structure. Its specs differ in their numbers."""

from __future__ import annotations

import datetime
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from benchmarks.generated import terms
from benchmarks.generated.terms import Setting, Term, constant
from benchmarks.generated.writing import DAYS, RESTING, Number, Numbers, Style, Writer, digits

People = Float[np.ndarray, "compartment place age"]
Words = Callable[[Writer], str]
S, I, R = range(3)  # noqa: E741


@dataclass(frozen=True)
class Stream:
    """A number for each stratum: the product of its terms, and of the people in `of`, if that names anyone.

    `sides` is one more factor, for when the family's threshold is passed and when it is not.
    """

    of: tuple[int, ...] = ()
    by_time: tuple[Term, ...] = ()
    by_stratum: tuple[Term, ...] = ()
    force: Callable[[Numbers, People], Float[np.ndarray, "..."]] | None = None
    sides: Callable[[Numbers], tuple[float, float]] | None = None

    def times(self, by_time: Sequence[Term], by_stratum: Sequence[Term]) -> Stream:
        return replace(self, by_time=(*self.by_time, *by_time), by_stratum=(*self.by_stratum, *by_stratum))


@dataclass(frozen=True)
class Move:
    source: int | None
    target: int | None
    stream: Stream


@dataclass(frozen=True)
class Process:
    """A flow, or an event if it has `times`."""

    name: str
    text: Words
    moves: tuple[Move, ...]
    times: Callable[[Numbers], list[float]] | None = None


@dataclass(frozen=True)
class Output:
    """The sum of a `stock` at the end, streams that accrue, and streams at events, over the total of `per`.

    It is in the model's unit of time to the power `time_power`.
    """

    text: Words
    stock: Stream | None = None
    accruing: tuple[Stream, ...] = ()
    at_events: tuple[tuple[str, Stream], ...] = ()
    per: Stream | None = None
    time_power: int = 0
    price: Number | None = None


@dataclass(frozen=True)
class Threshold:
    """On a compartment's total, or on each of its strata. With no `level` it is 0."""

    compartment: int
    level: Number | None
    is_total: bool


class Family:
    def __init__(self, seed: int) -> None:
        self.seed, self._rng = seed, random.Random(seed)
        rng = self._rng
        self.setting = s = _setting(rng)
        self.names = ["S", "I", "R", "V"][: rng.randint(3, 4)]
        self.shape = (len(self.names), len(s.places), s.bins)
        kinds = [None, "continuous", *["exact"] * 3 * (1.5 < s.span / s.width < 25)]
        self.ageing = rng.choice(kinds) if s.bins > 1 else None
        self.threshold: Threshold | None = None
        # The second place may be tiny beside the first.
        small = rng.choice([1, 1e-3])
        self.initial = {
            S: terms.by_place(s, (2e4, 1e5), (2e4 * small, 1e5 * small)),
            I: terms.by_place(s, (50, 1000), (50 * small, 1000 * small)),
        }
        self.flows: list[Process] = []
        self.events: list[Process] = []
        self.outputs: list[Output] = []
        # Taken in turn, so that a few families have every kind.
        [self._epidemic, self._still, self._policy, self._doses, self._epidemic][seed % 5]()
        when = s.instant(0.05, 0.6)
        for _ in range(rng.choice([0, 1, 2, 2])):
            self._event(when if rng.random() < 0.6 else s.instant(0.05, 0.6))
        self._read()
        s.features |= {f"{self.ageing} ageing"} if self.ageing else set()

    def numbers(self, member: int) -> Numbers:
        rng = random.Random(f"{self.seed}.{member}")
        return {number.name: number.draw(rng) for number in self.setting.numbers}

    def to_days(self, style: Style) -> Float[np.ndarray, " output"]:
        """What each output is multiplied by, to be as in a model that counts days."""
        return np.array([DAYS[style.unit] ** output.time_power for output in self.outputs])

    def files(self, numbers: Numbers, style: Style) -> dict[str, str]:
        """The spec, as `model.hbv`, and its tables."""
        s = self.setting
        w = Writer(style, numbers, s.places, s.age_unit)
        axes = {"place": ", ".join(w.places)} if len(w.places) > 1 else {}
        if s.bins > 1:
            step = round(s.width / DAYS[s.age_unit])
            axes["age"] = f"0 to {s.bins * step} step {step}" + " in months" * (s.age_unit == "month")
            axes["age"] += f", ageing {self.ageing}, open ended" if self.ageing else ""
        by = f" by {', '.join(w.shuffled(axes))}" if axes else ""
        lines = [w.time_line(s.span), *(f"axis {name} = {text}" for name, text in axes.items())]
        lines.append(f"compartments {', '.join(w.shuffled(self.names))}{by}")
        lines += [
            f"init {w.among(self.names[c])} = {x.text(w)}{self._each(w)}" for c, x in self.initial.items()
        ]
        if style.resting:
            oldest = f", age = {(s.bins - 1) * step}" if s.bins > 1 else ""
            lines += [f"init {name}[{RESTING}{oldest}] = 1e8" for name in self.names]
        lines += [f"flow {flow.name}: {flow.text(w)}" for flow in self.flows]
        lines += [f"output out_{i} = {output.text(w)}" for i, output in enumerate(self.outputs)]
        # The order of events is part of the meaning, so they stay together.
        lines.append("\n".join(f"event {event.name} {event.text(w)}" for event in self.events))
        return w.files | {"model.hbv": "\n".join(w.shuffled([*w.declarations.values(), *lines])) + "\n"}

    def _each(self, w: Writer) -> str:
        return " each" if len(w.places) > 1 or self.setting.bins > 1 else ""

    def _arrivals(self, w: Writer, number: str) -> str:
        return number + f" * (place != {RESTING})" * w.style.resting + self._each(w)

    def _some(self, makers: Sequence[Callable[[Setting], Term]], *counts: int) -> tuple[Term, ...]:
        return tuple(self.setting.pick(*makers) for _ in range(self._rng.choice(counts) if makers else 0))

    def _selectors(self) -> tuple[Term, ...]:
        return self._some(terms.conditions(self.setting), 0, 0, 1)

    def _flow(
        self,
        sources: Sequence[int],
        target: int | None,
        by_time: Sequence[Term],
        rest: Stream | None = None,
        words: Sequence[Words] = (),
    ) -> None:
        """`words` say what `rest` holds."""
        factors = self._some(terms.by_stratum(self.setting), 0, 0, 1, 2)
        selectors = () if rest else self._selectors()
        stream = (rest or Stream()).times(by_time, factors + selectors)
        source = self.names[sources[0]] if len(sources) == 1 else "everyone"

        def text(w: Writer) -> str:
            rate = w.product(*(term.text(w) for term in (*by_time, *factors)), *(each(w) for each in words))
            chosen = w.among(source, *(term.text(w) for term in selectors))
            return f"{chosen} -> {'outside' if target is None else self.names[target]} at {rate}"

        moves = tuple(Move(c, target, replace(stream, of=(c,))) for c in sources)
        self.flows.append(Process(f"flow_{len(self.flows)}", text, moves))

    def _ordinary_rate(self) -> tuple[Term, ...]:
        return self.setting.pick(terms.steady_rate, terms.mean_stay), *self._some(terms.BY_TIME, 0, 1, 1)

    def _brief_flow(self, source: int, target: int) -> None:
        s = self.setting
        if self._rng.random() < 0.5:
            self._flow([source], target, [s.pick(*terms.PULSES)])
        else:
            self._flow([source], target, [terms.steady_rate(s), s.pick(*terms.OFTEN_ZERO)])

    def _force(self) -> tuple[Stream, Words]:
        s = self.setting
        kind = self._rng.choice(["pooled", "local", *["mixing"] * (len(s.places) > 1)])
        s.features.add(f"{kind} transmission")
        if kind == "pooled":
            return (
                Stream(force=lambda n, y: y[I].sum() / y.sum()),
                lambda w: f"(sum({w.among('I')}) / sum({w.among('everyone')}))",
            )
        if kind == "local":
            return Stream(force=lambda n, y: y[I] / np.maximum(y.sum(0), 1e-300)), lambda w: "(I / everyone)"
        contacts = {(a, b): s.pure(0.05, 1) for a in s.places for b in s.places}

        def force(n: Numbers, y: People) -> Float[np.ndarray, "place 1"]:
            matrix = np.reshape([n[each.name] for each in contacts.values()], (2, 2))
            return (matrix @ (y[I].sum(1) / y.sum((0, 2))))[:, None]

        def words(w: Writer) -> str:
            rows = [
                ", ".join(w(contacts[a, b]) if (a, b) in contacts else "0" for b in w.places)
                for a in w.places
            ]
            w.declare("let", "contacts", f"[[{'], ['.join(rows)}]]", "place, place")
            w.declare("let", "infectious", "sum(I by place) / sum(everyone by place)")
            return f"sum({w.product('contacts[place, other]', 'infectious[other]')} for other in place)"

        return Stream(force=force), words

    def _epidemic(self, limit: tuple[Stream, Words] | None = None) -> None:
        s, rng = self.setting, self._rng
        stream, words = self._force()
        by_time = [constant(s.rate(6, 25)), *self._some([terms.season, terms.steps, terms.table], 0, 1)]
        if limit:
            self._flow([S], I, by_time, replace(stream, sides=limit[0].sides), [words, limit[1]])
        else:
            self._flow([S], I, by_time, stream, [words])
        self._flow([I], R, self._ordinary_rate())
        if rng.random() < 0.5:
            self._flow([R], S, self._ordinary_rate())
        self._brief_flow(S, len(self.names) - 1)
        # With exact ageing, a flow of births rightly gets a warning.
        if rng.random() < 0.5 and self.ageing != "exact":
            s.features.add("births and deaths")
            self._flow(range(len(self.names)), None, [constant(s.rate(0.05, 0.5))])
            births = constant(s.rate(1e3, 3e4))
            stream = Stream((), (births,), (Term(str, lambda n, t, who: who.edge == 0),))

            def text(w: Writer) -> str:
                return f"outside -> S{'[age = 0]' * (s.bins > 1)} total {self._arrivals(w, births.text(w))}"

            self.flows.append(Process("births", text, (Move(None, S, stream),)))

    def _still(self) -> None:
        """Nothing moves for most of the run, so a solver's steps grow long."""
        self.setting.features.add("state at rest")
        self.ageing = None if self.ageing == "continuous" else self.ageing
        self._flow([S], len(self.names) - 1, [self.setting.pick(*terms.PULSES)])
        self._brief_flow(S, I)
        self._brief_flow(I, R)

    def _policy(self) -> None:
        s = self.setting
        s.features.add("threshold on the state")
        is_total = self._rng.random() < 0.6
        cells = s.bins if is_total else 1
        level, cut = s.pure(1500 * cells, 12000 * cells), s.pure(0.02, 0.7)
        self.threshold = Threshold(I, level, is_total)

        def is_over(w: Writer) -> str:
            return w.compare(f"sum({w.among('I')})" if is_total else "I", ">", w(level))

        self._epidemic(
            (Stream(sides=lambda n: (n[cut.name], 1)), lambda w: w.choose(is_over(w), w(cut), "1"))
        )
        if is_total:
            share = Stream(sides=lambda n: (1 / (len(s.places) * s.bins), 0))
            self.outputs.append(Output(lambda w: f"over_time({is_over(w)})", accruing=(share,), time_power=1))

    def _doses(self) -> None:
        s, target = self.setting, len(self.names) - 1
        s.features.add("flow that empties its source")
        self.threshold = Threshold(S, None, False)
        by_time = (constant(s.rate(4e4, 4e5)), *self._some([terms.steps, terms.ramp, terms.season], 0, 1))

        def text(w: Writer) -> str:
            doses = w.choose(w.compare("S", ">", "0"), w.product(*(term.text(w) for term in by_time)), "0")
            return f"{w.among('S')} -> {self.names[target]} total {doses}"

        self.flows.append(
            Process("doses", text, (Move(S, target, Stream((), by_time, sides=lambda n: (1, 0))),))
        )
        self._flow([S], I, self._ordinary_rate())
        self._flow([I], R, self._ordinary_rate())
        self._flow([self._rng.choice([I, target])], S, self._ordinary_rate())

    def _schedule(self, first: Number) -> tuple[Words, Callable[[Numbers], list[float]]]:
        s, kind = self.setting, self._rng.choice(["single", "single", "double", "repeated"])
        s.features.add(f"{kind} event")
        if kind == "single":
            return lambda w: f"at {w(first)}", lambda n: [n[first.name]]
        if kind == "double":
            gap = s.duration(1e-4, 0.3)
            return (
                lambda w: "at " + ", ".join(w.shuffled([w(first), w.joined("+", w(first), w(gap))])),
                lambda n: [n[first.name], n[first.name] + n[gap.name]],
            )
        period, unit = s.width if self.ageing == "exact" else s.span / self._rng.choice([4, 5, 10]), s.unit()
        # From a date, months and years are the calendar's, which are no fixed number of days.
        unit = {"month": "day", "year": "week"}.get(unit, unit) if first.form == "date" else unit
        return (
            lambda w: f"every {digits(period / DAYS[unit])} {unit}s from {w(first)}",
            lambda n: [n[first.name] + k * period for k in range(int(s.span / period) + 1)],
        )

    def _event(self, first: Number) -> None:
        s, rng = self.setting, self._rng
        schedule, times = self._schedule(first)
        source, target = rng.choice([(S, len(self.names) - 1), (S, I), (I, R), (R, S), (None, I)])
        selectors = () if source is None else self._selectors()
        size = constant(s.pure(5, 50) if source is None else s.pure(0.05, 0.9))
        # This holds at the event's own time, which is when it is read.
        is_guarded = rng.random() < 0.4

        def text(w: Writer) -> str:
            amount = (
                w.choose(w.compare("time", ">=", w(first)), size.text(w), "0") if is_guarded else size.text(w)
            )
            if source is None:
                return f"{schedule(w)} {{ move outside -> I total {self._arrivals(w, amount)} }}"
            chosen = w.among(self.names[source], *(term.text(w) for term in selectors))
            return f"{schedule(w)} {{ move {chosen} -> {self.names[target]} fraction {amount} }}"

        move = Move(source, target, Stream(() if source is None else (source,), (size,), selectors))
        self.events.append(Process(f"event_{len(self.events)}", text, (move,), times))

    def _read(self) -> None:
        s, rng, everyone = self.setting, self._rng, tuple(range(len(self.names)))
        for c, name in enumerate(self.names):
            self.outputs.append(Output(lambda w, name=name: f"people({w.among(name)})", Stream((c,))))
        if terms.conditions(s):
            part, weight = s.pick(*terms.conditions(s)), s.pick(terms.nested_conditions)
            self.outputs.append(
                Output(
                    lambda w: f"people({w.among('I', part.text(w))}, {weight.text(w)})",
                    Stream((I,), (), (part, weight)),
                )
            )
        route = rng.choice(
            [m for p in self.flows + self.events for m in p.moves if None not in (m.source, m.target)]
        )

        def along(process: Process) -> list[Stream]:
            return [m.stream for m in process.moves if (m.source, m.target) == (route.source, route.target)]

        self.outputs.append(
            Output(
                lambda w: f"count({self.names[route.source]} -> {self.names[route.target]})",
                accruing=tuple(stream for flow in self.flows for stream in along(flow)),
                at_events=tuple((event.name, stream) for event in self.events for stream in along(event)),
            )
        )
        for event in self.events[:1]:
            counted = ((event.name, event.moves[0].stream),)
            self.outputs.append(Output(lambda w, name=event.name: f"count({name})", at_events=counted))
        first, flow, c = self.flows[0], rng.choice(self.flows), rng.choice(everyone)
        self.outputs.append(
            Output(
                lambda w: f"count({first.name}) / person_time({w.among('everyone')})",
                accruing=(first.moves[0].stream,),
                per=Stream(everyone),
                time_power=-1,
            )
        )
        self._priced(lambda w: f"count({flow.name}", [move.stream for move in flow.moves], False)
        self._priced(lambda w: f"person_time({w.among(self.names[c])}", [Stream((c,))], True)

    def _priced(self, opening: Words, streams: Sequence[Stream], is_time: bool) -> None:
        """A measure with factors, which stand outside it or are its weight."""
        s, rng = self.setting, self._rng
        price = s.pure(2, 500)
        by_time = (constant(price), *self._some(terms.BY_TIME, 0, 1, 1))
        by_stratum = self._some(terms.by_stratum(s), 0, 1)
        is_outside, in_years = rng.random() < 0.65, is_time and rng.random() < 0.5
        discounts = [terms.discount(rng.choice([3, 5, 12.5]))] if rng.random() < 0.35 else []
        s.features.add("factor outside a measure" if is_outside else "weight inside a measure")
        s.features |= {"discounting"} if discounts else set()

        def text(w: Writer) -> str:
            factors = [term.text(w) for term in (*by_time, *by_stratum)]
            total = (
                w.product(*factors, f"{opening(w)})")
                if is_outside
                else f"{opening(w)}, {w.product(*factors)})"
            )
            total += " / 1 year" * in_years
            return f"discounted({total}, {discounts[0].text(w)})" if discounts else total

        unsaid = [*discounts, *[Term(str, lambda n, t: 1 / DAYS["year"])] * in_years]
        accruing = tuple(stream.times([*by_time, *unsaid], by_stratum) for stream in streams)
        self.outputs.append(
            Output(text, accruing=accruing, time_power=int(is_time and not in_years), price=price)
        )


def _setting(rng: random.Random) -> Setting:
    span, unit, calendars = rng.choice(
        [
            (120.0, "day", ["starting", "dates", None]),
            (420.0, rng.choice(["day", "week"]), ["starting", "dates", None]),
            (2 * DAYS["year"], "month", ["starting", None]),
            (10 * DAYS["year"], "year", ["years", None]),
            (40 * DAYS["year"], "year", ["years"]),
        ]
    )
    calendar = rng.choice(calendars)
    first_day = datetime.date(2019, 1, 1) + datetime.timedelta(rng.randrange(800))
    style = Style(unit, rng.randint(1985, 2025) if calendar == "years" else 0, calendar, first_day)
    age_unit, step = rng.choice([("year", 10), ("year", 5), ("year", 1), ("month", 6), ("month", 1)])
    places = ("town", "village")[: rng.choice([1, 2, 2])]
    return Setting(rng, span, style, places, rng.choice([1, 3, 3, 4]), age_unit, step * DAYS[age_unit])
