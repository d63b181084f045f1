"""Delays that act on the run itself: a value as it was some time ago, and a stay of fixed length.

A leg with a fixed stay is a rate leg, whose size is a share times an `ending`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, Level, node, walk
from hbvdsl.ir.program import Compartment, Leg, Program


def past(value: Expr, lag: Expr, start: float) -> Expr:
    """`value` as it was `lag` ago. Before `start` it is what it was then."""
    if value.level <= Level.PARAM or lag.equals(0):
        return value
    parts = []
    for one, cells in by_length(lag).items():
        if one.equals(0):
            parts.append(build.mul(cells, value))
        elif value.level == Level.TIME:
            then = build.operate("max", build.sub(build.TIME, one), build.const(start))
            parts.append(build.mul(cells, build.substitute(value, {build.TIME: then})))
        else:
            parts.append(build.mul(cells, recalling(value, one)))
    return build.add(*parts)


def recalling(value: Expr, lag: Expr) -> Expr:
    return node("past", (value, lag), value.axes)


def ending(length: Expr) -> Expr:
    return node("ending", (length,), length.axes)


def by_length(lag: Expr) -> dict[Expr, Expr]:
    """Each length that a delay has, with 1 in the strata that have it."""
    found: dict[Expr, np.ndarray] = {}
    for cell in itertools.product(*map(range, shape_of(lag.axes))):
        one = lag
        for axis, index in zip(lag.axes, cell, strict=True):
            one = build.pick(one, axis, index)
        found.setdefault(one, np.zeros(shape_of(lag.axes)))[cell] = 1
    return {one: build.const(cells, lag.axes) for one, cells in found.items()}


def pasts_in(exprs: Iterable[Expr]) -> list[Expr]:
    return [each for each in walk(exprs, lambda e: e.level >= Level.STATE) if each.op == "past"]


def ending_of(leg: Leg) -> Expr | None:
    return next((e for e in walk([leg.size], lambda e: e.level == Level.STATE) if e.op == "ending"), None)


def flowing(program: Program) -> list[Leg]:
    return [leg for flow in program.flows.values() for leg in flow.legs]


def fixed_stays(program: Program) -> dict[Compartment, dict[Expr, Expr]]:
    """For each compartment and each `ending` of its stays, the share of each stratum that it takes: 0 or 1."""
    found: dict[Compartment, dict[Expr, Expr]] = {}
    for leg in flowing(program):
        if leg.source and (end := ending_of(leg)):
            shares = found.setdefault(leg.source, {})
            shares[end] = build.add(shares.get(end, build.ZERO), build.substitute(leg.size, {end: build.ONE}))
    return found


def other_exits(program: Program, home: Compartment) -> Expr:
    """The rate at which people leave before their fixed stay ends."""
    legs = (leg for leg in flowing(program) if leg.source == home and not ending_of(leg))
    return build.add(*(build.div(leg.size, home.state) if leg.kind == "total" else leg.size for leg in legs))


def drivers(program: Program) -> Iterator[tuple[str, Expr]]:
    """Every value that steers the run, with the name of its flow or event."""
    for flow in program.flows.values():
        yield from ((flow.name, leg.size) for leg in flow.legs)
    for event in program.events.values():
        yield from ((event.name, leg.size) for leg in event.moves)
        yield from ((event.name, factor) for each in event.rescales for _, factor in each.factors)
        if event.trigger:
            yield from ((event.name, each) for each in (event.trigger.when, event.trigger.until))


def looking_back(program: Program) -> list[str]:
    """The flows and events that need the run's history, and not only its state."""
    found = (
        name for name, value in drivers(program) if any(e.op in ("past", "ending") for e in walk([value]))
    )
    return list(dict.fromkeys(found))
