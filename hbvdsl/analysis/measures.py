"""The functions that read a run through a window: `people`, `count`, `person_time` and their kin."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hbvdsl.analysis import discounting, flows, outputs, pooling, selection, structure, trees
from hbvdsl.analysis.arguments import check_count
from hbvdsl.analysis.quantity import PLAIN, PURE, Quantity, Unit
from hbvdsl.analysis.scope import TOP, Context, Scope
from hbvdsl.analysis.units import arithmetic, places
from hbvdsl.analysis.units.conversion import typical
from hbvdsl.analysis.values import within
from hbvdsl.analysis.weighing import remembered
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.cuts import averaged, cuts_in
from hbvdsl.ir.expr import Expr, Level, Measure
from hbvdsl.ir.individuals import weighted
from hbvdsl.ir.program import Compartment, Leg
from hbvdsl.ir.reading import at_an_instant, counted, discounted
from hbvdsl.syntax.tree import Node


def _weights(
    scope: Scope, node: Node, homes: list[Compartment], context: Context, *, accrues: bool = False
) -> tuple[list[Expr], Unit]:
    """Each compartment's weight, and the unit of the measure."""
    if len(node.parts[1].parts) == 1 or not homes:
        found = [Quantity(build.ONE, replace(PURE, people=0))] * max(len(homes), 1)
    else:
        arg, found = node.parts[1].parts[1], []
        for home in homes:
            given = scope.quantity_of(arg, replace(context, compartment=home.name, unit=None))
            value, unit = places.weight(scope, given, accrues=accrues)
            found.append(
                Quantity(within(at_an_instant(value, arg.span), home.axes, arg.span, f"`{home.name}`"), unit)
            )
    if accrues:
        found = [Quantity(each.value, _accrued(scope, each)) for each in found]
    else:
        # Years of life for each death are person-time too.
        found = [Quantity(v, replace(u, lived=1) if u.time == 1 and u.written else u) for v, u in found]
    weights, unit = arithmetic.alike(scope, found, node.span, TOP)
    people = None if unit.people is None else unit.people + 1
    return weights[: len(homes)], replace(unit, people=people, period=None)


def _accrued(scope: Scope, weight: Quantity) -> Unit:
    unit = PLAIN if weight.unit.loose else weight.unit
    size = abs(typical(scope, averaged(weight.value)))
    lived = 0 if unit.time or unit.own else 1 if math.isnan(size) else size
    return replace(unit, time=unit.time + 1, lived=lived, period=None)


def _of_people(kind: Any) -> Callable[[Scope, Node, Context], Quantity]:
    def read(scope: Scope, node: Node, context: Context) -> Quantity:
        check_count(node, 1, 2)
        listed = selection.places_in(scope, node.parts[1].parts[0])
        homes = [flows.compartment(scope, place.name) for place in listed if place.name]
        weights, unit = _weights(scope, node, homes, context, accrues=kind == "integral")
        by_axes: dict[Axes, list[tuple[Expr, Expr]]] = {}
        for place, home, weight in zip(listed, homes, weights, strict=True):
            mask = at_an_instant(selection.cut_mask_of(scope, place, context), place.span)
            by_axes.setdefault(home.axes, []).append((build.mul(mask, weight), home.state))
        return Quantity(build.add(*(_summed(scope, kind, terms) for terms in by_axes.values())), unit)

    return read


def _summed(scope: Scope, kind: Any, terms: list[tuple[Expr, Expr]]) -> Expr:
    def make(factor: Expr) -> Expr:
        parts = (weighted(averaged(build.mul(weight, factor)), state) for weight, state in terms)
        return build.measure(build.add(*parts), Measure(kind))

    has_cuts = any(cuts_in(weight) for weight, _ in terms)
    return remembered(scope, make, tuple(terms)) if has_cuts else make(build.ONE)


def _count(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 1, 2)
    first = node.parts[1].parts[0]
    while first.kind in ("binary", "index"):
        first = first.parts[0]
    if first.kind == "name" and trees.is_a_branch(scope, first.name):
        return _on_branches(scope, node, context)
    found = _legs_in(scope, node.parts[1].parts[0], context)
    homes = [home for _, _, leg, _ in found if (home := leg.source or leg.target)]
    homes = [
        replace(home, axes=(*home.axes, *_new_axes(leg)))
        for home, (_, _, leg, _) in zip(homes, found, strict=True)
    ]
    weights, unit = _weights(scope, node, homes, context)
    groups: dict[tuple[str, Axes], list[tuple[str, int, Leg, Expr]]] = {}
    for (name, index, leg, mask), home, weight in zip(found, homes, weights, strict=True):
        weight = build.mul(at_an_instant(mask, node.span), weight)
        for axis, stratum in (pin for pin in leg.pins if pin[0] in _new_axes(leg) and pin[0] in weight.axes):
            weight = build.pick(averaged(weight), axis, stratum)
        event = name if scope.declarations.processes[name].kind == "event" else ""
        groups.setdefault((event, home.axes), []).append((name, index, leg, weight))
    return Quantity(build.add(*(_moved(scope, event, legs) for (event, _), legs in groups.items())), unit)


def _new_axes(leg: Leg) -> Axes:
    """Those that people gain on the way, as when `S -> I` leads into each strain."""
    return tuple(axis for axis, way in leg.ways if way == "new")


def _on_branches(scope: Scope, node: Node, context: Context) -> Quantity:
    listed, *weighed = node.parts[1].parts
    weight = scope.quantity_of(weighed[0], context) if weighed else Quantity(build.ONE)
    value, unit = places.weight(scope, weight, accrues=False)

    def counts(part: Node, mask: Expr) -> Expr:
        if part.kind == "binary" and part.parts[1].text == "+":
            return build.add(counts(part.parts[0], mask), counts(part.parts[2], mask))
        if part.kind == "index":
            chosen = selection.select(scope, part.parts[1].parts, context).cut_mask
            return counts(part.parts[0], build.mul(mask, chosen))
        if part.kind != "name" or not trees.is_a_branch(scope, part.name):
            raise error("E0203", "expected a branch of a tree", part.span, "count flows and events apart")
        people = trees.people_on(scope, part.name)
        each = within(at_an_instant(build.mul(mask, value), node.span), people.axes, node.span, "the tree")
        return build.measure(averaged(build.mul(each, people)), Measure("start"))

    return Quantity(counts(listed, build.ONE), replace(unit, people=None, period=None))


def _moved(scope: Scope, event: str, terms: list[tuple[str, int, Leg, Expr]]) -> Expr:
    def make(factor: Expr) -> Expr:
        legs = [
            (n, i, leg, flows.among_those_moved(scope, leg, build.mul(w, factor))) for n, i, leg, w in terms
        ]
        engine = scope.declarations.single.get("engine")
        # One person is weighted by the strata that they are in, and not by those that they will be in.
        if not (engine and engine.name == "individuals"):
            legs = [(n, i, leg, _by_landing(leg, w)) for n, i, leg, w in legs]
        return build.measure(
            build.add(*(counted(leg, weight) for _, _, leg, weight in legs)),
            Measure("event" if event else "flux", event, tuple((n, i, w) for n, i, _, w in legs)),
        )

    return remembered(scope, make, tuple(terms))


def _by_landing(leg: Leg, weight: Expr) -> Expr:
    return build.mul(weight, *(build.one_hot(*pin) for pin in leg.pins if pin[0] in _new_axes(leg)))


def _legs_in(scope: Scope, node: Node, context: Context) -> list[tuple[str, int, Leg, Expr]]:
    if node.kind == "binary" and node.parts[1].text == "+":
        return _legs_in(scope, node.parts[0], context) + _legs_in(scope, node.parts[2], context)
    if node.kind == "route":
        return _legs_along(scope, node, context)
    if node.kind == "name":
        name = scope.find(node.parts[0], ["flow", "event"], "a flow or event").name
        return [(name, i, leg, build.ONE) for i, leg in enumerate(flows.legs_of(scope, node.parts[0]))]
    if node.kind != "index":
        raise error(
            "E0203",
            "expected a flow, an event or `A -> B`",
            node.span,
            "give any weight as a second argument",
        )
    selectors = node.parts[1].parts
    sets = [s for s in selectors if s.kind == "name" and structure.is_set(scope, s.name)]
    wanted = {member for s in sets for member in structure.members(scope, s.parts[0])}
    found = []
    candidates = _legs_in(scope, node.parts[0], context)
    for name, i, leg, mask in candidates:
        ends = [end.name for end in (leg.source, leg.target) if end]
        if not sets or wanted.intersection(ends):
            place = selection.Place(ends[0], tuple(s for s in selectors if s not in sets), node.span)
            found.append((name, i, leg, build.mul(mask, _among_the_source(scope, leg, place, context))))
    if candidates and not found:
        scope.warn("W0504", "nobody moves this way, so the count is always 0", node.span)
    return found


def _among_the_source(scope: Scope, leg: Leg, place: selection.Place, context: Context) -> Expr:
    """Strata are the source's. Those of an axis that only the target has are where people land."""
    landing = {axis: index for axis, index in leg.pins if leg.source and axis not in leg.source.axes}
    if not (
        landing and leg.target and landing.keys() & selection.select(scope, place.selectors, context).pins
    ):
        return selection.cut_mask_of(scope, place, context)
    mask = selection.cut_mask_of(scope, replace(place, name=leg.target.name), context)
    for axis, index in landing.items():
        mask = build.pick(averaged(mask), axis, index)
    return mask


def _legs_along(scope: Scope, node: Node, context: Context) -> list[tuple[str, int, Leg, Expr]]:
    sides = [side and selection.places_in(scope, side, allow_outside=True) for side in node.parts]
    found = []
    for process in scope.declarations.processes.values():
        for i, leg in enumerate(flows.legs_of(scope, process.name_word)):
            mask = build.ONE
            for is_target, end in enumerate((leg.source, leg.target)):
                side, other = sides[is_target], sides[not is_target]
                if side is None and other is None:
                    continue
                hits = [place for place in side or other if place.name == (end.name if end else None)]
                share = build.add(
                    *(selection.cut_mask_of(scope, p, context) if end else build.ONE for p in hits)
                )
                if end and is_target and leg.source:
                    for axis, index in leg.pins:
                        share = build.pick(averaged(share), axis, index)
                # A blank side means anywhere else: a move within a group neither enters nor leaves it.
                mask = build.mul(mask, share if side else build.sub(build.ONE, share))
            if not averaged(mask).equals(0):
                found.append((process.name, i, leg, mask))
    if not found and not scope.removed:
        scope.warn("W0504", "nobody moves this way, so the count is always 0", node.span)
    return found


def _summable(scope: Scope, value: Expr, span: Span) -> Expr:
    value = at_an_instant(averaged(value), span)
    pooling.check_summed(scope, value, span)
    return within(value, tuple(a for a in value.axes if a.name == a.base_name), span, "an output")


def _over_time(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 1, 1)
    arg = node.parts[1].parts[0]
    given = places.weight(scope, scope.quantity_of(arg, context), accrues=True)
    value, unit = _summable(scope, given.value, arg.span), _accrued(scope, given)
    unit = unit if value.level == Level.STATE else replace(unit, lived=0)
    return Quantity(build.measure(value, Measure("integral")), unit)


def _at_event(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 2, 2)
    event, arg = node.parts[1].parts
    if event.kind != "name":
        raise error("E0203", "expected the name of an event", event.span)
    name = scope.find(event.parts[0], ["event"], "an event").name
    value, unit = arithmetic.settled(scope, scope.quantity_of(arg, context))
    return Quantity(build.measure(_summable(scope, value, arg.span), Measure("event", name)), unit)


def _discounted(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 2, 2)
    arg, rate = node.parts[1].parts
    discount, base = (
        ((0.0, discounting.yearly_rate(scope, rate, context)),),
        outputs.read_economics(scope).base,
    )
    factor = discounting.factor(scope, discount, base, rate.span)
    value, unit = outputs.as_an_output(scope, arg, context)
    value = discounting.with_streams(scope, value, discount, base, rate.span)
    return Quantity(discounted(value, factor), unit)


FUNCTIONS: dict[str, Callable[[Scope, Node, Context], Quantity]] = {
    "people": _of_people("end"),
    "at_start": _of_people("start"),
    "person_time": _of_people("integral"),
    "count": _count,
    "over_time": _over_time,
    "at_event": _at_event,
    "discounted": _discounted,
}
