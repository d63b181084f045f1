"""The functions that read a run through a window: `people`, `count`, `person_time` and their kin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hbvdsl.analysis import flows, outputs, selection, structure
from hbvdsl.analysis.arguments import check_count
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.values import setting, within
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.expr import Expr, Measure
from hbvdsl.ir.individuals import weighted
from hbvdsl.ir.program import Leg
from hbvdsl.ir.reading import at_an_instant, counted, discounted
from hbvdsl.syntax.tree import Node


def _weight(scope: Scope, node: Node, compartment: str, axes: Axes, context: Context) -> Expr:
    check_count(node, 1, 2)
    if len(node.parts[1].parts) == 1:
        return build.ONE
    arg = node.parts[1].parts[1]
    weight = at_an_instant(scope.value_of(arg, replace(context, compartment=compartment)), arg.span)
    return within(weight, axes, arg.span, f"`{compartment}`")


def _of_people(kind: Any) -> Callable[[Scope, Node, Context], Expr]:
    def read(scope: Scope, node: Node, context: Context) -> Expr:
        check_count(node, 1, 2)
        by_axes: dict[Axes, list[Expr]] = {}
        for place in selection.places_in(scope, node.parts[1].parts[0]):
            assert place.name is not None
            axes = structure.axes_of(scope, place.name)
            mask = at_an_instant(selection.mask_of(scope, place, context), place.span)
            weight = build.mul(mask, _weight(scope, node, place.name, axes, context))
            by_axes.setdefault(axes, []).append(weighted(weight, build.state(place.name, axes)))
        return build.add(*(build.measure(build.add(*terms), Measure(kind)) for terms in by_axes.values()))

    return read


def _count(scope: Scope, node: Node, context: Context) -> Expr:
    check_count(node, 1, 2)
    groups: dict[tuple[str, Axes], list[tuple[str, int, Leg, Expr]]] = {}
    for name, index, leg, mask in _legs_in(scope, node.parts[1].parts[0], context):
        home = leg.source or leg.target
        assert home is not None
        weight = build.mul(
            at_an_instant(mask, node.span), _weight(scope, node, home.name, home.axes, context)
        )
        event = name if scope.declarations.processes[name].kind == "event" else ""
        groups.setdefault((event, home.axes), []).append((name, index, leg, weight))
    return build.add(
        *(
            build.measure(
                build.add(*(counted(leg, weight) for _, _, leg, weight in legs)),
                Measure("event" if event else "flux", event, tuple((n, i, w) for n, i, _, w in legs)),
            )
            for (event, _), legs in groups.items()
        )
    )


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
            found.append((name, i, leg, build.mul(mask, selection.mask_of(scope, place, context))))
    if candidates and not found:
        scope.warn("W0504", "nobody moves this way, so the count is always 0", node.span)
    return found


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
                share = build.add(*(selection.mask_of(scope, p, context) if end else build.ONE for p in hits))
                if end and is_target and leg.source:
                    for axis, index in leg.pins:
                        share = build.pick(share, axis, index)
                # A blank side means anywhere else: a move within a group neither enters nor leaves it.
                mask = build.mul(mask, share if side else build.sub(build.ONE, share))
            if not mask.equals(0):
                found.append((process.name, i, leg, mask))
    if not found and not scope.removed:
        scope.warn("W0504", "nobody moves this way, so the count is always 0", node.span)
    return found


def _summable(scope: Scope, arg: Node, context: Context) -> Expr:
    value = at_an_instant(scope.value_of(arg, context), arg.span)
    return within(value, tuple(a for a in value.axes if a.name == a.base_name), arg.span, "an output")


def _over_time(scope: Scope, node: Node, context: Context) -> Expr:
    check_count(node, 1, 1)
    return build.measure(_summable(scope, node.parts[1].parts[0], context), Measure("integral"))


def _at_event(scope: Scope, node: Node, context: Context) -> Expr:
    check_count(node, 2, 2)
    event, value = node.parts[1].parts
    if event.kind != "name":
        raise error("E0203", "expected the name of an event", event.span)
    name = scope.find(event.parts[0], ["event"], "an event").name
    return build.measure(_summable(scope, value, context), Measure("event", name))


def _discounted(scope: Scope, node: Node, context: Context) -> Expr:
    check_count(node, 2, 2)
    value, rate = node.parts[1].parts
    factor = outputs.discount_factor(scope, setting(scope, rate, context), rate.span)
    return discounted(outputs.windowed(scope.value_of(value, context), value.span), factor)


FUNCTIONS: dict[str, Callable[[Scope, Node, Context], Expr]] = {
    "people": _of_people("end"),
    "at_start": _of_people("start"),
    "person_time": _of_people("integral"),
    "count": _count,
    "over_time": _over_time,
    "at_event": _at_event,
    "discounted": _discounted,
}
