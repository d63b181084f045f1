"""Values that differ from person to person within one stratum, and the order of things within a cycle.

They are `input` nodes, whose value is one of the small classes here.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from hbvdsl.diagnostics import Span
from hbvdsl.ir import build
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, names_in, node, walk


@dataclass(frozen=True)
class Current:
    """An attribute's value."""

    attribute: str


@dataclass(frozen=True)
class Average:
    """An attribute's mean over the ends of the cycles in the last `duration`."""

    attribute: str
    duration: float


@dataclass(frozen=True)
class Draw:
    """A standard `uniform`, `normal` or `gamma` variate, numbered within its rule. A gamma takes a shape."""

    family: str
    number: int


TIME_IN_STATE = node("input", (), (), "time_in_state")
# 1 for those who entered their compartment at the start or in an event, and 0 for those who came in a cycle.
ENTERED_AT_A_BOUNDARY = node("input", (), (), "entered at a boundary")
_SUMMED = "summed over people"


@dataclass(frozen=True)
class Attribute:
    """Each rule gives the new value, bounds included, for each compartment that a person may be in."""

    name: str
    start: Mapping[str, Expr]
    each_cycle: Mapping[str, Expr]
    # By flow or event. These read the person as they were just before moving.
    on_move: Mapping[str, Mapping[str, Expr]]
    description: str
    span: Span

    @property
    def value(self) -> Expr:
        return node("input", (), (), Current(self.name))

    @property
    def expressions(self) -> list[Expr]:
        rules = [self.start, self.each_cycle, *self.on_move.values()]
        return [expr for rule in rules for expr in rule.values()]


@dataclass(frozen=True)
class Stage:
    """Flows that compete for the same people, and then the attributes that are updated."""

    flows: tuple[str, ...]
    updates: tuple[str, ...] = ()


def is_summed(expr: Expr) -> bool:
    return expr.op == "input" and expr.value == _SUMMED


def personal_in(exprs: Iterable[Expr]) -> list[Expr]:
    """The inputs that are read of the person in view, and not summed over some compartment's people."""
    nodes = walk(exprs, lambda each: each.level >= Level.STATE and not is_summed(each))
    return [each for each in nodes if each.op == "input" and not is_summed(each)]


def weighted(weight: Expr, state: Expr) -> Expr:
    """The sum of `weight` over the people in each stratum of a compartment."""
    if not personal_in([weight]):
        return build.mul(weight, state)
    return node("input", (weight, state), state.axes, _SUMMED)


def weights_by_compartment(expr: Expr) -> dict[str, Expr] | None:
    """What each person adds to `expr`, by compartment. None if it is not a sum over people."""
    if expr.op == "state":
        return {expr.value: build.ONE}
    reading = [arg for arg in expr.args if names_in([arg], "state")]
    if is_summed(expr):
        return {expr.args[1].value: expr.args[0]} if len(reading) == 1 else None
    parts = [weights for weights in map(weights_by_compartment, reading) if weights is not None]
    if not parts or len(parts) < len(reading):
        return None
    if expr.op == "sum":
        return parts[0]
    if expr.op == "pick":
        return {name: build.mul(weight, build.one_hot(*expr.value)) for name, weight in parts[0].items()}
    if any(arg.axes != expr.axes for arg in reading):
        return None
    if expr.op == "add" and len(parts) == 2:
        names = dict.fromkeys([*parts[0], *parts[1]])
        return {name: build.add(*(part[name] for part in parts if name in part)) for name in names}
    if len(parts) == 1 and (expr.op == "mul" or (expr.op == "div" and reading[0] is expr.args[0])):
        factor = expr.args[reading[0] is expr.args[0]]
        return {name: build.operate(expr.op, weight, factor) for name, weight in parts[0].items()}
    return None


def as_sums_over_people(measure: Expr) -> Expr | None:
    """The measure as arithmetic on measures that sum over people or read nobody, if it is that."""
    expr, how = measure.args[0], measure.value
    if how.legs:
        return None if names_in([weight for _, _, weight in how.legs], "state") else measure
    if not names_in([expr], "state") or weights_by_compartment(expr) is not None:
        return measure
    if expr.axes or expr.op not in (ELEMENTWISE if how.kind in ("end", "start") else ("add",)):
        return None
    parts = [as_sums_over_people(build.measure(arg, how)) for arg in expr.args]
    return None if None in parts else build.operate(expr.op, *filter(None, parts))
