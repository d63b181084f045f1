"""Writes a follow-up cohort as extra compartments beside the population's."""

from __future__ import annotations

from dataclasses import replace

from hbvdsl.compiler.algebra import terms_of
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import Compartment, Event, Leg, Program
from hbvdsl.ir.reading import counted


def followed(compartment: Compartment) -> Compartment:
    """A compartment's counterpart in a cohort."""
    return replace(compartment, name=f"{compartment.name} in the cohort")


def with_cohort(program: Program, without: frozenset[str]) -> Program:
    """The population, and beside it a closed cohort that feels the population's rates but does not affect them."""

    def follow(name: str, legs: tuple[Leg, ...]) -> tuple[Leg, ...]:
        copies = []
        for leg in legs:
            if leg.source is None or name in without:
                copies.append(replace(leg, size=build.widen(build.ZERO, leg.size.axes)))
                continue
            source, size = followed(leg.source), leg.size
            if leg.kind == "total":
                terms = terms_of(size, Level.TIME)
                is_linear = set(terms) == {(leg.source.state,)}
                size = build.mul(
                    terms[leg.source.state,] if is_linear else build.div(size, leg.source.state), source.state
                )
            copies.append(replace(leg, source=source, target=leg.target and followed(leg.target), size=size))
        return (*legs, *copies)

    def follow_event(event: Event) -> Event:
        rescales = [
            each if each.to_a_size or event.name in without
            else replace(each, factors=each.factors + tuple((followed(c), factor) for c, factor in each.factors))
            for each in event.rescales
        ]  # fmt: skip
        return replace(event, moves=follow(event.name, event.moves), rescales=tuple(rescales))

    twins = {twin.name: twin for twin in map(followed, program.compartments.values())}
    return replace(
        program,
        compartments={**program.compartments, **twins},
        flows={name: replace(flow, legs=follow(name, flow.legs)) for name, flow in program.flows.items()},
        events={name: follow_event(event) for name, event in program.events.items()},
    )


def in_cohort(measure: Expr, program: Program, doubled: Program) -> Expr:
    """The same measure, taken in the cohort of `with_cohort`."""
    how = measure.value
    if not how.legs:
        twins = {c.state: followed(c).state for c in program.compartments.values()}
        return build.measure(build.substitute(measure.args[0], twins), how)
    parts = []
    for name, index, weight in how.legs:
        legs = doubled.flows[name].legs if name in doubled.flows else doubled.events[name].moves
        parts.append(counted(legs[len(legs) // 2 + index], weight))
    return build.measure(build.widen(build.add(*parts), measure.args[0].axes), how)
