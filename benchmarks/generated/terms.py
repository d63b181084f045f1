"""The factors of rates and weights. Each is given twice: as words of the language, and as Python."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generated.writing import DAYS, Number, Numbers, Style, Writer, digits


class Person(NamedTuple):
    """`edge` is where the person's bin of age starts."""

    place: int
    age: float
    edge: float


@dataclass(frozen=True)
class Term:
    """`value` takes the numbers and a time. A term by stratum takes a person too, and is level between breaks.

    `breaks` are the times of its jumps, kinks and pulses, and `cuts` are the ages at which it jumps.
    """

    text: Callable[[Writer], str]
    value: Callable[..., float]
    breaks: Callable[[Numbers], Iterable[float]] = lambda n: ()
    cuts: Callable[[Numbers], Iterable[float]] = lambda n: ()


@dataclass
class Setting:
    """What a family's specs have in common, and the numbers in which they differ. `width` is a bin's, in days."""

    rng: random.Random
    span: float
    style: Style
    places: tuple[str, ...]
    bins: int
    age_unit: str
    width: float
    numbers: list[Number] = field(default_factory=list)
    features: set[str] = field(default_factory=set)

    def number(self, kind: Any, form: str | None, draw: Callable[[random.Random], float]) -> Number:
        self.numbers.append(Number(f"{kind}_{len(self.numbers)}", kind, form, draw))
        return self.numbers[-1]

    def unit(self) -> str:
        return self.rng.choice(["day", "week", "month", "year"])

    def _unit_or_none(self) -> str | None:
        return self.unit() if self.rng.random() < 0.65 else None

    def pure(self, low: float, high: float) -> Number:
        form = "%" if high <= 1 and self.rng.random() < 0.4 else None
        return self.number("pure", form, lambda rng: _between(rng, low, high))

    def rate(self, low: float, high: float, unit: str | None = None) -> Number:
        """Between `low` and `high` for the whole run."""
        form = unit or self._unit_or_none()
        per = DAYS[form or self.style.unit]
        return self.number("rate", form, lambda rng: _between(rng, low, high, per / self.span) / per)

    def duration(self, low: float, high: float) -> Number:
        """Between these shares of the run."""
        form = self._unit_or_none()
        days = DAYS[form or self.style.unit]
        return self.number("duration", form, lambda rng: _between(rng, low, high, self.span / days) * days)

    def instant(self, low: float = 0.05, high: float = 0.9) -> Number:
        """Many fall on twentieths of the run, and so meet each other and the times that are read."""
        is_date = self.style.calendar and self.rng.random() < 0.6
        if is_date:
            self.features.add("date")

        def draw(rng: random.Random) -> float:
            share = round(rng.uniform(low, high), 4)
            days = self.span * (round(20 * share) / 20 if rng.random() < 0.4 else share)
            return self.style.on_a_date(days) if is_date else days

        return self.number("instant", "date" if is_date else self.rng.choice([None, None, self.unit()]), draw)

    def age(self, low: float = 0.1, high: float | None = None) -> Number:
        """Between these numbers of bins. Some fall on an edge."""

        def draw(rng: random.Random) -> float:
            bins = round(rng.uniform(low, high or self.bins - 0.1), 2)
            is_on_edge = rng.random() < 0.2 and low < round(bins) < (high or self.bins)
            return self.width * (round(bins) if is_on_edge else bins)

        return self.number("age", self.rng.choice([None, None, "month", "year"]), draw)

    def pick(self, *makers: Callable[[Setting], Term]) -> Term:
        """One of the terms, which is sometimes given a name."""
        maker = self.rng.choice(makers)
        self.features.add(maker.__name__.replace("_", " "))
        term = maker(self)
        if self.rng.random() < 0.7:
            return term
        name = f"{maker.__name__}_{len(self.numbers)}_{self.rng.randrange(100)}"
        return replace(term, text=lambda w: w.declare("let", name, term.text(w)))


def _between(rng: random.Random, low: float, high: float, scale: float = 1) -> float:
    return float(f"{scale * low * (high / low) ** rng.random():.4g}")


def constant(number: Number) -> Term:
    return Term(lambda w: w(number), lambda n, t: n[number.name])


def _repeats(s: Setting, period: float, *phases: float) -> list[float]:
    return [phase % period + k * period for phase in phases for k in range(int(s.span / period) + 1)]


# Whole rates.


def steady_rate(s: Setting) -> Term:
    return constant(s.rate(0.3, 5))


def mean_stay(s: Setting) -> Term:
    stay = s.duration(0.15, 2)
    return Term(lambda w: f"(1 / {w(stay)})", lambda n, t: 1 / n[stay.name])


def _pulse(s: Setting, words: Callable[[Writer, str], str], shape: Callable[[float], float]) -> Term:
    """However narrow it is, it moves a good share of the source."""
    size, centre, width = s.pure(0.1, 0.9), s.instant(), s.duration(2e-5, 1e-2)
    return Term(
        lambda w: f"({w.product(w(size), words(w, f'((time - {w(centre)}) / {w(width)})'))} / {w(width)})",
        lambda n, t: n[size.name] * shape((t - n[centre.name]) / n[width.name]) / n[width.name],
        lambda n: [n[centre.name] + k * n[width.name] for k in (-30, -6, -1, 0, 1, 6, 30)],
    )


def _logistic(x: float) -> float:
    return 1 / (1 + math.exp(min(-x, 700)))


def bell_pulse(s: Setting) -> Term:
    return _pulse(s, lambda w, x: f"exp(-({x} ^ 2))", lambda x: math.exp(-x * x))


def smooth_pulse(s: Setting) -> Term:
    return _pulse(
        s,
        lambda w, x: f"(logistic({x} + 1) - logistic({x} - 1))",
        lambda x: _logistic(x + 1) - _logistic(x - 1),
    )


def pointed_pulse(s: Setting) -> Term:
    return _pulse(s, lambda w, x: w.call("max", "0", f"1 - abs({x})"), lambda x: max(0, 1 - abs(x)))


def square_pulse(s: Setting) -> Term:
    return _pulse(s, lambda w, x: f"({w.compare(f'abs({x})', '<', '1')})", lambda x: abs(x) < 1)


# Factors by time. The first five are often 0.


def window(s: Setting) -> Term:
    start, length, height = s.instant(), s.duration(0.003, 0.4), s.pure(1, 6)

    def text(w: Writer) -> str:
        inside = w.compare(w(start), "<=", "time", "<", w.joined("+", w(start), w(length)))
        return w.choose(inside, w(height), "0")

    return Term(
        text,
        lambda n, t: n[height.name] * (0 <= t - n[start.name] < n[length.name]),
        lambda n: [n[start.name], n[start.name] + n[length.name]],
    )


def repeating_window(s: Setting) -> Term:
    period, first, length = s.duration(0.12, 0.4), s.duration(0.01, 0.07), s.duration(0.001, 0.04)

    def text(w: Writer) -> str:
        phase = f"mod({w.elapsed()}, {w(period)})"
        return w.choose(w.compare(w(first), "<=", phase, "<", w.joined("+", w(first), w(length))), "5", "0")

    return Term(
        text,
        lambda n, t: 5 * (0 <= t % n[period.name] - n[first.name] < n[length.name]),
        lambda n: _repeats(s, n[period.name], n[first.name], n[first.name] + n[length.name]),
    )


def rounds(s: Setting) -> Term:
    start, period, length = s.instant(0.05, 0.5), s.duration(0.12, 0.3), s.duration(0.002, 0.1)

    def text(w: Writer) -> str:
        is_open = w.compare(f"mod(time - {w(start)}, {w(period)})", "<", w(length))
        return w.joined("and", w.compare("time", ">=", w(start)), is_open)

    return Term(
        text,
        lambda n, t: t >= n[start.name] and (t - n[start.name]) % n[period.name] < n[length.name],
        lambda n: _repeats(s, n[period.name], n[start.name], n[start.name] + n[length.name]),
    )


def _wave(s: Setting) -> tuple[Term, Number, Number]:
    peak, period = s.instant(), s.duration(0.15, 0.6)
    wave = Term(
        lambda w: f"cos({w.product('2', 'pi', f'(time - {w(peak)})')} / {w(period)})",
        lambda n, t: math.cos(2 * math.pi * (t - n[peak.name]) / n[period.name]),
    )
    return wave, peak, period


def short_season(s: Setting) -> Term:
    (wave, peak, period), level = _wave(s), s.pure(0.3, 0.98)

    def breaks(n: Numbers) -> list[float]:
        half = math.acos(n[level.name]) / (2 * math.pi) * n[period.name]
        return _repeats(s, n[period.name], n[peak.name] - half, n[peak.name] + half)

    return Term(
        lambda w: w.product("4", w.call("max", "0", f"{wave.text(w)} - {w(level)}")),
        lambda n, t: 4 * max(0, wave.value(n, t) - n[level.name]),
        breaks,
    )


def ramp(s: Setting) -> Term:
    start, length, form = s.instant(), s.duration(0.01, 0.5), s.rng.randrange(3)

    def text(w: Writer) -> str:
        x = f"(time - {w(start)}) / {w(length)}"
        if form == 2:
            return w.choose(w.compare("time", ">", w(start)), w.call("min", "1", f"({x}) ^ 1.5"), "0")
        return w.call("min", "1", w.call("max", "0", x)) if form else f"clamp({x}, 0, 1)"

    return Term(
        text,
        lambda n, t: min(1, max(0, (t - n[start.name]) / n[length.name])) ** (1.5 if form == 2 else 1),
        lambda n: [n[start.name], n[start.name] + n[length.name]],
    )


def season(s: Setting) -> Term:
    (wave, _, _), size = _wave(s), s.pure(0.1, 0.95)
    return Term(
        lambda w: w.joined("+", "1", w.product(w(size), wave.text(w))),
        lambda n, t: 1 + n[size.name] * wave.value(n, t),
    )


def steps(s: Setting) -> Term:
    """The two times come in either order."""
    first, second, a, b = s.instant(), s.instant(), s.pure(0.1, 1), s.pure(1, 3)

    def text(w: Writer) -> str:
        later = w.choose(w.compare("time", "<=", w(second)), w(a), w(b))
        return w.choose(w.compare("time", "<", w(first)), "1", later)

    return Term(
        text,
        lambda n, t: 1 if t < n[first.name] else n[a.name] if t <= n[second.name] else n[b.name],
        lambda n: [n[first.name], n[second.name]],
    )


def decline(s: Setting) -> Term:
    start, speed = s.instant(), s.rate(0.5, 8)
    return Term(
        lambda w: f"exp(-({w.product(w(speed), w.call('max', '0', f'time - {w(start)}'))}))",
        lambda n, t: math.exp(-n[speed.name] * max(0, t - n[start.name])),
        lambda n: [n[start.name]],
    )


def table(s: Setting) -> Term:
    knots = [0, *sorted(s.span * k / 20 for k in s.rng.sample(range(1, 20), 3))]
    values = [round(s.rng.uniform(0.1, 2), 2) for _ in knots]
    name, is_linear = f"series_{s.rng.randrange(10**6)}", s.rng.random() < 0.5

    def text(w: Writer) -> str:
        rows = [f"{w.style.clock(t):.17g},{value}" for t, value in zip(knots, values, strict=True)]
        w.files[f"{name}.csv"] = "\n".join(["time,value", *w.shuffled(rows)])
        return w.declare("table", name, f'"{name}.csv"' + " linear in time" * is_linear, "time")

    def value(n: Numbers, t: float) -> float:
        return np.interp(t, knots, values) if is_linear else values[sum(knot <= t for knot in knots) - 1]

    return Term(text, value, lambda n: knots)


def discount(percent: float) -> Term:
    return Term(lambda w: f"{digits(percent)}%", lambda n, t: (1 + percent / 100) ** (-t / DAYS["year"]))


PULSES = (bell_pulse, smooth_pulse, pointed_pulse, square_pulse)
OFTEN_ZERO = (window, repeating_window, rounds, short_season, ramp)
BY_TIME = (*OFTEN_ZERO, season, steps, decline, table)


# Conditions on strata, which serve as selectors too.


def one_place(s: Setting) -> Term:
    index = s.rng.randrange(len(s.places))
    return Term(lambda w: w.compare("place", "==", s.places[index]), lambda n, t, who: who.place == index)


def age_limit(s: Setting) -> Term:
    limit, is_below = s.age(), s.rng.random() < 0.5
    return Term(
        lambda w: w.compare("age", "<" if is_below else ">=", w(limit)),
        lambda n, t, who: (who.age < n[limit.name]) == is_below,
        cuts=lambda n: [n[limit.name]],
    )


def age_range(s: Setting) -> Term:
    low, high = s.age(0.1, 1.4), s.age(1.5)
    return Term(
        lambda w: w.compare(w(low), "<=", "age", "<", w(high)),
        lambda n, t, who: n[low.name] <= who.age < n[high.name],
        cuts=lambda n: [n[low.name], n[high.name]],
    )


def last_birthday(s: Setting) -> Term:
    """`age <= 14` takes in all who are 14."""
    unit, step = DAYS[s.age_unit], round(s.width / DAYS[s.age_unit])
    ages = [age for age in range(s.bins * step - 1) if age % step or step == 1]
    limit = s.number("age", None, lambda rng: rng.choice(ages) * unit)
    return Term(
        lambda w: w.compare("age", "<=", w(limit)),
        lambda n, t, who: who.age < n[limit.name] + unit,
        cuts=lambda n: [n[limit.name] + unit],
    )


def conditions(s: Setting) -> list[Callable[[Setting], Term]]:
    return [one_place] * (len(s.places) > 1) + [age_limit, age_range, last_birthday] * (s.bins > 1)


# Factors by stratum.


def nested_conditions(s: Setting) -> Term:
    first, second = s.pick(*conditions(s)), s.pick(*conditions(s))
    a, b = s.pure(0.1, 1), s.pure(1, 3)
    return Term(
        lambda w: w.choose(first.text(w), w(a), w.choose(second.text(w), w(b), "1")),
        lambda n, t, who: (
            n[a.name] if first.value(n, t, who) else n[b.name] if second.value(n, t, who) else 1
        ),
        cuts=lambda n: [*first.cuts(n), *second.cuts(n)],
    )


def joined_conditions(s: Setting) -> Term:
    """Two conditions on strata and one on time."""
    parts, start, factor = [s.pick(*conditions(s)) for _ in range(2)], s.instant(), s.pure(0.2, 3)
    word, holds = s.rng.choice([("and", all), ("or", any)])

    def text(w: Writer) -> str:
        strata = w.joined(word, *(part.text(w) for part in parts))
        return w.choose(w.joined("and", strata, w.compare("time", ">=", w(start))), w(factor), "1")

    def value(n: Numbers, t: float, who: Person) -> float:
        return n[factor.name] if t >= n[start.name] and holds(p.value(n, t, who) for p in parts) else 1

    return Term(text, value, lambda n: [n[start.name]], lambda n: [cut for p in parts for cut in p.cuts(n)])


def by_place(s: Setting, *bounds: tuple[float, float]) -> Term:
    values = {p: s.pure(*b) for p, b in zip(s.places, bounds or [(0.2, 3)] * len(s.places), strict=False)}
    name, is_list = f"by_place_{len(s.numbers)}", s.rng.random() < 0.5

    def text(w: Writer) -> str:
        words = {place: w(values[place]) if place in values else "1" for place in w.places}
        if len(words) == 1:
            return words[s.places[0]]
        if is_list:
            return w.declare("let", name, f"[{', '.join(words.values())}]", "place")
        return f"(match place {{ {'; '.join(w.shuffled(f'{p}: {x}' for p, x in words.items()))} }})"

    return Term(text, lambda n, t, who: n[values[s.places[who.place]].name])


def age_in_arithmetic(s: Setting) -> Term:
    unit, is_rate = s.unit(), s.rng.random() < 0.5
    if is_rate:
        speed = s.rate(0.1 * s.span / s.width, s.span / s.width, unit)
        return Term(
            lambda w: f"exp(-({w.product(w(speed), 'age')}))",
            lambda n, t, who: math.exp(-n[speed.name] * who.edge),
        )
    scale = s.number("age", unit, lambda rng: _between(rng, 1, 8, s.width / DAYS[unit]) * DAYS[unit])
    return Term(
        lambda w: w.joined("+", "1", f"age / {w(scale)}"), lambda n, t, who: 1 + who.edge / n[scale.name]
    )


def by_stratum(s: Setting) -> list[Callable[[Setting], Term]]:
    own = [by_place] * (len(s.places) > 1) + [age_in_arithmetic] * (s.bins > 1)
    return [*own, nested_conditions, joined_conditions] if own else []
