"""Square brackets: choosing strata of a value, or of the people in some compartments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from hbvdsl.analysis import conditions, structure, thresholds
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.values import constant, is_head_count, lower_edges, placed, within
from hbvdsl.diagnostics import Span, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level, names_in
from hbvdsl.ir.individuals import personal_in
from hbvdsl.syntax.tree import Node, Word


@dataclass
class Selection:
    """`pins` name one stratum of an axis. `shares` are ranges and conditions, which may hold cuts."""

    pins: dict[Axis, int] = field(default_factory=dict)
    shares: Expr = build.ONE

    @property
    def mask(self) -> Expr:
        return averaged(self.cut_mask)

    @property
    def cut_mask(self) -> Expr:
        return build.mul(self.shares, *(build.one_hot(axis, index) for axis, index in self.pins.items()))


@dataclass(frozen=True)
class Place:
    """A compartment, or None for outside, with the selectors written after it."""

    name: str | None
    selectors: tuple[Node, ...]
    span: Span


def select(scope: Scope, selectors: Sequence[Node], context: Context) -> Selection:
    selection = Selection()
    for node in selectors:
        if node.kind == "span":
            axis = structure.axis_named(scope, node.parts[0])
            lower_edges(axis, node.span)
            low, high = (placed(scope, edge, replace(context, unit=axis.unit)) for edge in node.parts[1:])
            thresholds.check_range(scope, axis, low, high, node.span)
            from_low, from_high = (thresholds.above(scope, axis, edge, node.span) for edge in (low, high))
            inside = build.mul(from_low, build.sub(build.ONE, from_high))
            if averaged(inside).equals(0):
                raise error("E0302", f"this range holds no part of `{axis.name}`", node.span)
            selection.shares = build.mul(selection.shares, inside)
        elif pin := _pin(scope, node, context):
            if pin[0] in selection.pins:
                raise error("E0302", f"`{pin[0].name}` is chosen twice", node.span)
            selection.pins[pin[0]] = pin[1]
        elif node.kind in ("comparison", "and_", "or_", "not_", "name", "call"):
            selection.shares = build.mul(selection.shares, scope.quantity_of(node, context).value)
        elif node.kind == "index":
            hint = "to count those who land in a stratum, write `count(S -> I[alpha])`"
            raise error("E0302", "one choice of strata cannot hold another", node.span, hint)
        else:
            raise error(
                "E0302",
                "strata are chosen by name, not by position",
                node.span,
                "write `[age = 5]` or `[female]`",
            )
    return selection


def _pin(scope: Scope, node: Node, context: Context) -> tuple[Axis, int] | None:
    if node.kind == "pin":
        axis, value = structure.axis_named(scope, node.parts[0]), node.parts[1]
        if value.kind == "name" and (not axis.edges or axis.parent):
            return axis, conditions.label_index(axis, value.parts[0])
        lower_edges(axis, value.span)
        if axis.name == "age" and placed(scope, value, replace(context, unit=axis.unit)).level > Level.CONST:
            hint = "to read a table at an age that varies, replace the axis with `let age = ...`, and drop the brackets"
            raise error("E0208", "this must be one fixed number", value.span, hint)
        number = constant(scope, value, replace(context, unit=axis.unit))
        if (index := axis.bin_at(number)) is None:
            raise error(
                "E0302", f"`{axis.name}` runs from {axis.edges[0]:g} to under {axis.edges[-1]:g}", value.span
            )
        return axis, index
    if node.kind != "name" or node.name in context.names:
        return None
    axes = [
        structure.axis_named(scope, n.name_word) for n in scope.declarations.of_kind("categories", "bands")
    ]
    owners = [axis for axis in axes if node.name in axis.labels]
    if len(owners) > 1:
        hint = f"write `{owners[0].name} = {node.name}`"
        raise error("E0302", f"`{node.name}` is a label of more than one axis", node.span, hint)
    if not owners and scope.kind_of(node.name) not in ("let", "attribute"):
        hint = suggest(node.name, [label for axis in axes for label in axis.labels])
        raise error("E0204", f"unknown label `{node.name}`", node.span, hint)
    return (owners[0], owners[0].labels.index(node.name)) if owners else None


def index(scope: Scope, node: Node, context: Context) -> Quantity:
    value, unit = scope.quantity_of(node.parts[0], context)
    if unit.period and (unit.period.axes or unit.period.level > Level.PARAM):
        period = build.widen(unit.period, value.axes)
        unit = replace(unit, period=_indexed(scope, node, period, context))
    return Quantity(_indexed(scope, node, value, context), unit)


def _indexed(scope: Scope, node: Node, whole: Expr, context: Context) -> Expr:
    base, selectors = node.parts[0], list(node.parts[1].parts)
    value = mean = averaged(whole)
    for selector in [s for s in selectors if s.kind == "pin" and s.name == "time"]:
        if value.level >= Level.STATE:
            raise error(
                "E0208", "only tables and functions of time can be read at another time", selector.span
            )
        when = placed(scope, selector.parts[1], replace(context, unit=None), is_a_time=True)
        value = build.substitute(value, {build.TIME: within(when, (), selector.span, "time")})
        selectors.remove(selector)
    value, selectors = _by_position(scope, base, value, selectors, context)
    for selector in list(selectors):
        if new := structure.axis_meant(scope, selector, context):
            old = structure.axis_named(scope, Word(new.base_name, selector.span))
            value = build.refine(value, [] if old.parent else [old])
            if old.parent in value.axes:
                hint = f"gather it first, with `sum(... by {old.name})`"
                raise error(
                    "E0302", f"this value is by `{old.parent.name}`, not by `{old.name}`", base.span, hint
                )
            value = build.rename(value, old, new)
            selectors.remove(selector)
    selection = select(scope, selectors, context)
    if personal_in([averaged(selection.shares)]) and names_in([value], "state"):
        hint = "put it inside `people(...)`"
        raise error(
            "E1204", "a compartment's size cannot be narrowed by a person's own value", node.span, hint
        )
    for axis, position in selection.pins.items():
        if axis.parent in value.axes:
            value = build.mul(value, build.one_hot(axis, position))
        elif axis not in build.refine(value, [axis]).axes and value.level >= Level.STATE:
            raise error("E0302", f"axis mismatch: this is not split by `{axis.name}`", node.span)
        else:
            value = build.pick(value, axis, position)
    if value.level == Level.WINDOW or is_head_count(value):
        for axis in selection.shares.axes:
            if (axis.parent or axis) not in value.axes and axis not in value.axes:
                hint = "choose strata inside the measure, as in `people(S[age < 5])`" * (
                    value.op == "measure"
                )
                raise error("E0302", f"axis mismatch: this is not split by `{axis.name}`", node.span, hint)
    return build.mul(whole if value is mean else value, selection.shares)


def _by_position(
    scope: Scope, base: Node, value: Expr, selectors: list[Node], context: Context
) -> tuple[Expr, list[Node]]:
    """A matrix has one axis twice, so its two subscripts are told apart by their order."""
    declared = scope.declarations.values.get(base.name) if base.kind == "name" else None
    axes: Axes = ()
    if (
        declared
        and declared.kind in ("let", "table")
        and declared.parts[1]
        and base.name not in context.names
    ):
        words = [word for word in declared.parts[1].parts if word.text not in ("time", "compartment")]
        axes = structure.declared_axes(
            scope, [w for w in words if scope.kind_of(w.text) in structure.AXIS_KINDS]
        )
    elif second := [axis for axis in value.axes if axis.name.endswith("'")]:
        # A value worked out from a matrix keeps its rows and columns.
        axes = (structure.axis_named(scope, Word(second[0].base_name, base.span)), second[0])
        if not set(value.axes) <= set(axes):
            hint = "declare their order, as in `let w by sex, mixing, mixing = ...`"
            raise error("E0302", "this matrix has other axes too", base.span, hint)
    if all(axis.name == axis.base_name for axis in axes):
        return value, selectors
    name = base.name if base.kind == "name" else "(...)"
    if len(selectors) != len(axes) or any(selector.kind != "name" for selector in selectors):
        hint = f"as in `{name}[{', '.join(a.name if a.name == a.base_name else 'other' for a in axes)}]`"
        raise error("E0302", f"`{name}` takes one name for each of its {len(axes)} axes", base.span, hint)
    held = [axis.copy(f"#{i}") for i, axis in enumerate(axes)]
    for axis, spare in zip(axes, held, strict=True):
        value = build.rename(value, axis, spare)
    for spare, selector in zip(held, selectors, strict=True):
        new = structure.axis_meant(scope, selector, context)
        if new is None:
            value = build.pick(value, spare, conditions.label_index(spare, selector.parts[0]))
        elif new.base_name != spare.base_name:
            raise error("E0302", f"axis mismatch: `{spare.base_name}` belongs here", selector.span)
        else:
            value = build.rename(value, spare, new)
    return value, []


def places_in(scope: Scope, node: Node, *, allow_outside: bool = False) -> list[Place]:
    """The compartments in a list such as `A, B[female]`, or in a sum such as `(A + B)[female]`."""
    if node.kind == "places" or (node.kind == "binary" and node.parts[1].text == "+"):
        parts = [part for part in node.parts if isinstance(part, Node)]
        return [place for part in parts for place in places_in(scope, part, allow_outside=allow_outside)]
    if node.kind == "index":
        inner = places_in(scope, node.parts[0], allow_outside=allow_outside)
        return [replace(place, selectors=place.selectors + node.parts[1].parts) for place in inner]
    if node.kind not in ("name", "place"):
        hint = "join them with `+`, and give any weight as a second argument"
        raise error("E0203", "expected compartments or groups", node.span, hint)
    selectors = node.parts[1].parts if node.kind == "place" and node.parts[1] else ()
    if node.name == "outside":
        if not allow_outside or selectors:
            raise error("E0203", "`outside` holds no people and has no strata", node.span)
        return [Place(None, (), node.span)]
    return [Place(name, selectors, node.span) for name in structure.members(scope, node.parts[0])]


def mask_of(scope: Scope, place: Place, context: Context) -> Expr:
    """The share of each of the compartment's strata that the place takes in."""
    return averaged(cut_mask_of(scope, place, context))


def cut_mask_of(scope: Scope, place: Place, context: Context) -> Expr:
    """The same before it is averaged, for multiplying by a value that may cut the same bins."""
    assert place.name is not None
    mask = select(scope, place.selectors, replace(context, compartment=place.name)).cut_mask
    for pin in (each for each in place.selectors if each.kind == "pin" and not context.initial):
        axis = structure.axis_named(scope, pin.parts[0])
        if axis.edges and not axis.parent:
            number = constant(scope, pin.parts[1], replace(context, unit=axis.unit))
            thresholds.check_pin(scope, axis, number, pin.span)
    return within(mask, structure.axes_of(scope, place.name), place.span, f"`{place.name}`")
