"""A whole checked model. All times and rates are in the model's unit of time."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from hbvdsl.diagnostics import Diagnostic, Span
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.individuals import Attribute, Stage
from hbvdsl.ir.priors import Distribution, Joint
from hbvdsl.ir.windows import Window

Pins = tuple[tuple[Axis, int], ...]
# Yearly rates, each with the years after the base from which it holds.
Discount = tuple[tuple[float, Expr], ...]


@dataclass(frozen=True)
class Clock:
    start: float
    end: float
    unit: str | None = None
    start_date: datetime.date | None = None


@dataclass(frozen=True)
class Parameter:
    """`value` is the stated one, or else the prior's median. `range` bounds sensitivity and `optimise`."""

    name: str
    value: float
    prior: Distribution | None
    range: tuple[float, float] | None
    description: str
    span: Span
    prior_as_written: str = ""
    joint: Joint | None = None
    # What turns its value into the unit in which the spec states it.
    as_written: float = 1.0


@dataclass(frozen=True)
class Compartment:
    name: str
    axes: Axes
    initial: Expr
    span: Span

    @property
    def state(self) -> Expr:
        return build.state(self.name, self.axes)


@dataclass(frozen=True)
class Ageing:
    """`speed` is in the axis's units for each unit of time. An exact shift moves everyone one bin at once."""

    axis: Axis
    exact: bool
    speed: float
    last_bin_keeps: bool

    @property
    def rate(self) -> Expr:
        """At which people leave a bin. It is one number unless the bins are uneven."""
        rates = self.speed / self.axis.widths
        return build.const(rates[0]) if self.axis.is_even else build.const(rates, [self.axis])


@dataclass(frozen=True)
class Stay:
    """People in the strata `among` pass through `stages`, each at the leg's rate, before the leg takes them."""

    stages: int
    among: Expr
    # Legs that share out the people who end one stay have the span of the first of them.
    shared: Span | None = None


@dataclass(frozen=True)
class Noise:
    """Gamma white noise. In a cycle of length h, `draw` has a mean of 1 and a variance of `intensity`² / h.

    `factor` is the part of it that multiplies one leg's size. A flow's legs with the same `draw` share it.
    """

    intensity: Expr
    draw: Expr
    factor: Expr
    span: Span


@dataclass(frozen=True)
class Leg:
    """People moving from one compartment to another. None stands for outside.

    `size` is a rate, a probability or a fraction for each person in the source, or a total. It is zero in the
    strata that do not take part. People keep their stratum, except on the axes in `pins`, which say where they
    land, and those that the target lacks.
    """

    source: Compartment | None
    target: Compartment | None
    kind: Literal["rate", "total", "probability", "fraction"]
    size: Expr
    pins: Pins
    span: Span
    # Whether the size, read at a cycle's start, already allows for what changes during the cycle.
    is_for_the_cycle: bool = False
    # The pinned axes on which its statement has a leg for each stratum: to the `next`, `previous` or an `other`
    # one, or into a `new` axis that the source lacks.
    ways: tuple[tuple[Axis, str], ...] = ()
    stay: Stay | None = None
    noise: Noise | None = None

    @property
    def amount(self) -> Expr:
        """People moved, over the source's axes (or, from outside, the target's axes that are not pinned)."""
        if self.kind == "total" or self.source is None:
            return self.size
        return build.mul(self.size, self.source.state)

    def arriving(self, amount: Expr) -> Expr:
        """Where `amount` lands, over the target's axes."""
        assert self.target is not None
        pinned = dict(self.pins)
        kept = [axis for axis in self.target.axes if axis not in pinned]
        landed = build.total(amount, [axis for axis in amount.axes if axis not in kept])
        return build.mul(landed, build.mul(*(build.one_hot(axis, index) for axis, index in self.pins)))


@dataclass(frozen=True)
class Flow:
    name: str
    legs: tuple[Leg, ...]
    span: Span


@dataclass(frozen=True)
class Rescale:
    """Multiplies each compartment by its factor, which reads the state just before this action."""

    factors: tuple[tuple[Compartment, Expr], ...]
    to_a_size: bool
    span: Span


def latch_of(event: str) -> Expr:
    """1 from when the state sets an event off until it is ready to happen again, and otherwise 0."""
    return build.state(f"{event} is on", ())


@dataclass(frozen=True)
class Trigger:
    """An event happens `when` one condition holds, and cannot happen again `until` another has."""

    when: Expr
    until: Expr


@dataclass(frozen=True)
class Event:
    """All moves read the state before the event and happen together. Rescalings follow, in order."""

    name: str
    times: tuple[Expr, ...]
    moves: tuple[Leg, ...]
    rescales: tuple[Rescale, ...]
    span: Span
    # For an event that repeats with no first time, and so goes on while a start settles.
    period: float | None = None
    trigger: Trigger | None = None


@dataclass(frozen=True)
class Cohort:
    """People followed apart from the population. `initial` reads the population's state at `start`."""

    name: str
    start: float
    initial: Mapping[str, Expr]
    without: frozenset[str]
    span: Span


@dataclass(frozen=True)
class Output:
    """A cost, a benefit (more is better) or a burden (less is better) has its discounting built in."""

    name: str
    expr: Expr
    undiscounted: Expr
    role: Literal["output", "cost", "benefit", "burden"]
    description: str
    span: Span


@dataclass(frozen=True)
class Observation:
    """A row of data. `cells` has its numeric columns, which the likelihood reads through `column` nodes.

    The columns `observed` and `weight` are always there, and `predicted` is the model's value.
    """

    id: str
    outcome: str
    window: Window
    value: float
    weight: float
    interval: tuple[float, float] | None
    likelihood: Distribution | None
    cells: Mapping[str, float]
    source: str
    span: Span


@dataclass(frozen=True)
class Requirement:
    """A hard bound: a draw whose value in `window` lies outside it is rejected."""

    text: str
    window: Window
    low: float
    high: float


@dataclass(frozen=True)
class Economics:
    """The horizon of `compare`. Values are discounted to `base`. `threshold` is per unit of health."""

    start: float
    end: float
    base: float
    threshold: Expr | None = None
    reference: str | None = None
    cost_discount: Discount = ()
    health_discount: Discount = ()
    # What the report says of the costs.
    currency: str = ""
    perspective: str = ""


@dataclass(frozen=True)
class Scenario:
    """`settings` give parameters new values, from the draw's own. A structural one changes more than that."""

    name: str
    description: str
    settings: Mapping[str, Expr]
    structural: bool
    span: Span


@dataclass(frozen=True)
class Equilibrium:
    """The run starts where the flows, frozen at the start time, settle within `within` units of time."""

    within: float
    span: Span


@dataclass(frozen=True)
class EngineChoice:
    name: str = "ode"
    options: Mapping[str, Expr | str] = field(default_factory=dict)
    span: Span | None = None


@dataclass(frozen=True, eq=False)
class Program:
    """Parameters come after those that their priors depend on. Arrays of parameters follow that order."""

    name: str
    title: str
    clock: Clock
    engine: EngineChoice
    axes: Mapping[str, Axis]
    ageing: Ageing | None
    parameters: Mapping[str, Parameter]
    compartments: Mapping[str, Compartment]
    groups: Mapping[str, tuple[str, ...]]
    flows: Mapping[str, Flow]
    events: Mapping[str, Event]
    # What happens in each cycle, in order, in the engines that have cycles.
    stages: tuple[Stage, ...]
    attributes: Mapping[str, Attribute]
    cohorts: Mapping[str, Cohort]
    outputs: Mapping[str, Output]
    # The `let`s and tables that stand for one value, for showing equations in the user's own terms.
    definitions: Mapping[str, Expr]
    observations: tuple[Observation, ...]
    # One row's share of the distance, from the columns `observed`, `predicted` and `weight`.
    distance: Expr
    requirements: tuple[Requirement, ...]
    economics: Economics
    scenarios: Mapping[str, Scenario]
    equilibrium: Equilibrium | None
    # The scenario that this program was built for. Its settings are applied by the model, not built in.
    scenario: str | None
    # The SHA-256 of each file that was read, by path.
    spec_files: Mapping[str, str]
    data_files: Mapping[str, str]
    warnings: tuple[Diagnostic, ...]
    # Rows of data that were skipped for having no value.
    blank_observations: int = 0


def state_count(parts: Iterable[Compartment | Expr]) -> int:
    """How many numbers some compartments, or their states, hold."""
    return sum(math.prod(shape_of(part.axes)) for part in parts)
