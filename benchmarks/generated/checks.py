"""Holds hbvdsl to a family's oracle, and to the properties that need none."""

from __future__ import annotations

import datetime
import itertools
import random
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

import hbvdsl
from benchmarks.generated.equations import outputs_of, side_by_side
from benchmarks.generated.families import Family
from benchmarks.generated.oracle import Oracle, Period
from benchmarks.generated.writing import DAYS, Style
from hbvdsl.ir.program import Leg, Program
from hbvdsl.ir.windows import Window

ORACLE, LITERAL = "the oracle's answer", "a number made a parameter"
CHANGES = (
    "another unit of time",
    "a shifted origin",
    "reordered words",
    "extra output times",
    "an added stratum at rest",
    "another solver",
)
UNIT, ORIGIN, ORDER, TIMES, STRATUM, SOLVER = CHANGES
# The largest relative error that passes, by route. Specs are solved at the default tolerance of 1e-7.
BARS = {"solved": 1e-4, "equations": 1e-6}
Answers = Float[np.ndarray, "period output"]


@dataclass(frozen=True)
class Variant:
    """Another way to write or solve a spec, which must not change its answer."""

    properties: tuple[str, ...]
    style: Style
    solver: str = "fast"
    extra_times: tuple[float, ...] = ()


@dataclass(frozen=True)
class Verdict:
    """A spec that gets a message fails too, since every generated one is ordinary."""

    family: int
    member: int
    variant: Variant
    route: Literal["solved", "equations"]
    error: float
    message: str = ""

    @property
    def holds(self) -> bool:
        return not self.message and self.error <= BARS[self.route]


def changed(family: Family, changes: Sequence[str]) -> Variant:
    rng, style, span = random.Random(family.seed), family.setting.style, family.setting.span
    unit = rng.choice([unit for unit in DAYS if unit != style.unit])
    shift, days = rng.choice([-37.25, 0.1, 11, 5000.5]), datetime.timedelta(rng.randint(1, 2000))
    # Calendar years differ in length, so their dates are written as numbers on any other clock.
    if style.calendar == "years" and {UNIT, ORIGIN} & set(changes):
        style = replace(style, calendar=None)
    if UNIT in changes:
        style = replace(style, unit=unit, origin=0)
    if ORIGIN in changes:
        origin = 0 if style.calendar == "dates" else style.origin + shift
        style = replace(style, origin=origin, first_day=style.first_day + days)
    style = replace(style, literal=LITERAL in changes, reordered=ORDER in changes, resting=STRATUM in changes)
    variant = Variant(tuple(changes), style)
    if TIMES in changes:
        # Some fall on jumps and events, and some anywhere.
        stops = Oracle(family, family.numbers(0)).stops()
        times = [*rng.choices(stops, k=8), *(span * k / 20 for k in range(20))]
        variant = replace(variant, extra_times=(*times, *(span * rng.random() for _ in range(8))))
    if SOLVER in changes:
        variant = replace(
            variant, solver="implicit" if family.seed % 7 == 6 else ["tsit5", "ssprk"][family.seed % 2]
        )
    return variant


def variants_of(family: Family, together: int) -> list[Variant]:
    """Compiling takes most of the time, so the changes are made `together` at once, in groups that vary."""
    changes = random.Random(family.seed).sample(CHANGES, len(CHANGES))
    groups = [changes[i : i + together] for i in range(0, len(changes), together)]
    return [changed(family, group) for group in [[ORACLE], [LITERAL], *groups]]


def periods_of(family: Family) -> list[Period]:
    span = family.setting.span
    return [
        *(Period(0, span * share, True) for share in (0, 0.25, 0.6, 1)),
        Period(span * 0.25, span * 0.5, False),
    ]


def relative_error(given: np.ndarray, right: np.ndarray, negligible: Any) -> float:
    """Each value is judged against itself, plus a thousandth of the largest in its column, plus `negligible`."""
    errors = np.abs(given - right) / (np.abs(right) + 1e-3 * np.abs(right).max(0) + negligible)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _structure(program: Program) -> Hashable:
    """All that is compiled. Equal expressions are one object, so equal structures compute the same function."""

    def legs(each: Sequence[Leg]) -> Hashable:
        return tuple(
            (x.source and x.source.state, x.target and x.target.state, x.kind, x.size, x.pins) for x in each
        )

    return (
        program.clock,
        program.ageing,
        tuple(program.parameters),
        tuple((each.state, each.initial) for each in program.compartments.values()),
        tuple((name, legs(flow.legs)) for name, flow in program.flows.items()),
        tuple((name, event.times, legs(event.moves)) for name, event in program.events.items()),
        tuple((name, output.expr) for name, output in program.outputs.items()),
    )


class Trial:
    """One family's specs. Each is loaded from its own text, and those with one structure share a compiled program."""

    def __init__(self, family: Family, folder: Path, together: int = 3) -> None:
        self.family, self.folder = family, folder
        self.variants, self.periods = variants_of(family, together), periods_of(family)
        self.evaluators: dict[Hashable, Any] = {}
        self.oracles: dict[int, Oracle] = {}

    def load(self, member: int, style: Style) -> tuple[hbvdsl.Model, str]:
        """The model, and its first warning."""
        for name, text in self.family.files(self.family.numbers(member), style).items():
            (self.folder / name).write_text(text, encoding="utf-8")
        with warnings.catch_warnings(action="ignore", category=hbvdsl.HbvWarning):
            model = hbvdsl.load(self.folder / "model.hbv")
        return model, "".join(map(str, model.program.warnings[:1]))

    def solve(self, model: hbvdsl.Model, variant: Variant) -> Answers:
        style = variant.style
        key = (_structure(model.program), variant)
        if key not in self.evaluators:
            windows = [
                Window(output, style.clock(start), style.clock(end), closed=closed)
                for start, end, closed in [*self.periods, *(Period(0, t, True) for t in variant.extra_times)]
                for output in outputs_of(model.program)
            ]
            # In 0.1.0 the method is `reader`.
            evaluator_for = getattr(model, "evaluator", None) or model.reader
            self.evaluators[key] = evaluator_for(windows, replace(model.accuracy, solver=variant.solver))
        readings = self.evaluators[key].read(np.array([[p.value for p in model.program.parameters.values()]]))
        readings.raise_if_all_failed()
        return readings.values.reshape(-1, len(self.family.outputs))[
            : len(self.periods)
        ] * self.family.to_days(style)

    def verdicts(self, member: int) -> Iterator[Verdict]:
        """Numbers written in place make a program of their own, so only a family's first such spec is solved."""
        oracle = self.oracles[member] = Oracle(self.family, self.family.numbers(member))
        right, (_, negligible) = oracle.solve(self.periods), oracle.negligible()
        for variant in self.variants:
            if variant.style.literal:
                yield self.by_equations(member, variant)
                if member:
                    continue
            try:
                model, message = self.load(member, variant.style)
                given = self.solve(model, variant)
            except hbvdsl.HbvError as refusal:
                yield Verdict(self.family.seed, member, variant, "solved", 0, str(refusal.diagnostics[0]))
                continue
            yield Verdict(
                self.family.seed, member, variant, "solved", relative_error(given, right, negligible), message
            )
            if ORACLE in variant.properties:
                # The properties that follow compare hbvdsl with itself.
                right = given

    def by_equations(self, member: int, variant: Variant) -> Verdict:
        try:
            model, message = self.load(member, variant.style)
        except hbvdsl.HbvError as refusal:
            return Verdict(self.family.seed, member, variant, "equations", 0, str(refusal.diagnostics[0]))
        pairs = side_by_side(model.program, Oracle(self.family, self.family.numbers(member)))
        error = max(itertools.starmap(relative_error, pairs))
        return Verdict(self.family.seed, member, variant, "equations", error, message)
