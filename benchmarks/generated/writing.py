"""The ways of writing one model down. Its own numbers are always in days, counted from the start of the run."""

from __future__ import annotations

import calendar
import datetime
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
RESTING = "island"
Numbers = dict[str, float]


@dataclass(frozen=True)
class Style:
    """`calendar` is the kind of `time` line: with `starting`, from date to date, in calendar years, or none."""

    unit: str
    origin: float
    calendar: Literal["starting", "dates", "years", None]
    first_day: datetime.date
    literal: bool = False
    reordered: bool = False
    resting: bool = False

    def clock(self, days: float) -> float:
        return self.origin + days / DAYS[self.unit]

    def date(self, days: float) -> datetime.date:
        if self.calendar != "years":
            return self.first_day + datetime.timedelta(round(days))
        year, fraction = divmod(self.clock(days) + 1e-9, 1)
        return datetime.date(int(year), 1, 1) + datetime.timedelta(round(fraction * _length(int(year))))

    def on_a_date(self, days: float) -> float:
        """The nearest time that a date can name."""
        if self.calendar != "years":
            return round(days)
        day = self.date(days)
        return (day.year - self.origin + (day.timetuple().tm_yday - 1) / _length(day.year)) * DAYS["year"]


def _length(year: int) -> int:
    return 365 + calendar.isleap(year)


@dataclass(frozen=True)
class Number:
    """`form` is a unit, "date" or "%". With none, the number is plain, in the unit of the model or of the axis."""

    name: str
    kind: Literal["rate", "duration", "instant", "age", "pure"]
    form: str | None
    draw: Callable[[random.Random], float]


def digits(value: float) -> str:
    return f"({value:.15g})" if value < 0 else f"{value:.15g}"


class Writer:
    """Writes the pieces of one spec, and gathers the declarations and files that they need."""

    def __init__(self, style: Style, numbers: Numbers, places: Sequence[str], age_unit: str) -> None:
        self.style, self.numbers, self.age_unit = style, numbers, age_unit
        self.declarations: dict[str, str] = {}
        self.files: dict[str, str] = {}
        # One seed, so that specs which differ only in their numbers are reordered alike.
        self._order = random.Random(0)
        self.places = self.shuffled([*places, RESTING] if style.resting else places)

    def __call__(self, number: Number) -> str:
        text = self._stated(number, self.numbers[number.name])
        return text if self.style.literal else self.declare("param", number.name, text)

    def _stated(self, number: Number, value: float) -> str:
        form, style = number.form, self.style
        match number.kind:
            case "pure":
                return f"{digits(100 * value)}%" if form else digits(value)
            case "rate":
                return digits(value * DAYS[form or style.unit]) + (f" per {form}" if form else "")
            case "instant" if form == "date" and style.calendar:
                return str(style.date(value))
            case "instant" if form in (None, "date"):
                return digits(style.clock(value))
            case "instant":
                later = f"{digits(value / DAYS[form])} {form}s"
                return f"({digits(style.origin)} + {later})" if style.origin else later
        plain = self.age_unit if number.kind == "age" else style.unit
        return digits(value / DAYS[form or plain]) + (f" {form}s" if form else "")

    def declare(self, word: str, name: str, text: str, by: str = "") -> str:
        self.declarations[name] = f"{word} {name}{by and ' by ' + by} = {text}"
        return name

    def shuffled(self, items: Iterable[str]) -> list[str]:
        items = list(items)
        if self.style.reordered:
            self._order.shuffle(items)
        return items

    def _turns(self) -> bool:
        return self.style.reordered and self._order.random() < 0.7

    def joined(self, word: str, *parts: str) -> str:
        return "(" + f" {word} ".join(self.shuffled(parts)) + ")"

    def product(self, *parts: str) -> str:
        return " * ".join(self.shuffled(parts))

    def call(self, function: str, *parts: str) -> str:
        """For a function whose arguments may come in any order."""
        return f"{function}({', '.join(self.shuffled(parts))})"

    def compare(self, *chain: str) -> str:
        if self._turns():
            mirror = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
            return " ".join(mirror.get(word, word) for word in reversed(chain))
        return " ".join(chain)

    def choose(self, condition: str, yes: str, no: str) -> str:
        if self._turns():
            return f"(if not ({condition}) then {no} else {yes})"
        return f"(if {condition} then {yes} else {no})"

    def among(self, name: str, *selectors: str) -> str:
        """Some of a compartment, which never include the stratum at rest."""
        chosen = self.shuffled([*selectors, *([f"place != {RESTING}"] if self.style.resting else [])])
        return f"{name}[{', '.join(chosen)}]" if chosen else name

    def elapsed(self) -> str:
        return f"(time - {digits(self.style.origin)})" if self.style.origin else "time"

    def time_line(self, span: float) -> str:
        style = self.style
        if style.calendar == "dates":
            return f"time {style.first_day} to {style.date(span)} {style.unit}s"
        line = f"time {style.origin:.15g} to {style.clock(span):.17g} {style.unit}s"
        return f"{line} starting {style.first_day}" if style.calendar == "starting" else line
