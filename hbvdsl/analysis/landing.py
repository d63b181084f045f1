"""Where a flow's people land: in one stratum, in the next, or in each of several at its own rate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hbvdsl import limits
from hbvdsl.analysis import selection, structure
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.selection import Place
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Compartment, Pins

_STEPS = {"next": 1, "previous": -1}
OTHER = "other"


@dataclass(frozen=True)
class Landing:
    """`ways` has the axes on which it takes a leg for each stratum: `next`, `previous`, `other`, or else `new`."""

    source: Compartment | None
    target: Compartment | None
    pins: dict[Axis, int]
    ways: dict[Axis, str]
    span: Span

    @property
    def choices(self) -> dict[Axis, Axis]:
        """For each axis along which people have a choice, the axis by which a rate says which they take."""
        return {
            axis: axis.copy(f"{OTHER}:0") if way == OTHER else axis
            for axis, way in self.ways.items()
            if way not in _STEPS
        }

    def in_view(self, context: Context) -> Context:
        copy = next((own for axis, own in self.choices.items() if own != axis), None)
        return replace(context, names={**context.names, OTHER: copy}) if copy else context

    def check(self, size: Expr, *, each: bool) -> Axes:
        """The axes that `size` has beyond the source's. One rate is never repeated along them in silence."""
        for axis, own in self.choices.items():
            if own not in build.refine(size, [own]).axes and not each and not size.equals(0):
                assert self.source and self.target
                if own != axis:
                    hint = f"give a matrix, as in `trips[{axis.name}, other]`, or add `each`"
                    raise _mismatch(self.span, "this flow's size does not say where people go", hint)
                hint = f"say where they land, as in `{self.target.name}[{axis.name} = {axis.labels[0]}]`"
                hint += f", or give a rate by `{axis.name}`"
                cause = f"`{self.target.name}` is split by `{axis.name}`, but `{self.source.name}` is not"
                raise _mismatch(self.span, cause, hint)
        return tuple(self.choices.values())

    def legs(self) -> Iterator[tuple[Pins, Expr, Pins]]:
        """For each leg: where it lands, which of the source's strata take it, and which part of the size is its."""
        for cell in itertools.product(*(range(axis.size) for axis in self.ways)):
            pins, among = dict(self.pins), build.ONE
            for (axis, way), index in zip(self.ways.items(), cell, strict=True):
                pins[axis] = min(max(index + _STEPS.get(way, 0), 0), axis.size - 1)
                among = build.mul(among, build.one_hot(axis, index)) if way in _STEPS else among
            if self.ways and self.source and self.target and self.source.name == self.target.name:
                # Staying put is not a move, so it is not counted, and takes no share of a cycle's chances.
                stays = build.mul(*(build.one_hot(axis, index) for axis, index in pins.items()))
                among = build.mul(among, build.sub(build.ONE, stays))
            yield tuple(pins.items()), among, tuple((own, pins[axis]) for axis, own in self.choices.items())


def without_bare_axes(scope: Scope, place: Place, context: Context) -> Place:
    """`S[place]` is all of `S`, and only names the axis that people move along."""
    assert place.name is not None
    labels = {word.text for node in scope.declarations.of_kind("categories") for word in node.parts[1].parts}
    axes = structure.axes_of(scope, place.name)
    kept = [
        each
        for each in place.selectors
        if structure.axis_meant(scope, each, context) not in axes or each.name in labels
    ]
    return replace(place, selectors=tuple(kept))


def read(
    scope: Scope, source: Compartment | None, target: Compartment | None, place: Place, context: Context
) -> Landing:
    if target is None:
        return Landing(source, target, {}, {}, place.span)
    ways: dict[Axis, str] = {}
    plain = []
    for node in without_bare_axes(scope, place, context).selectors:
        word = node.parts[1].name if node.kind == "pin" and node.parts[1].kind == "name" else ""
        axis = structure.axis_named(scope, node.parts[0]) if word in (*_STEPS, OTHER) else None
        is_a_value = bool(axis and axis.edges) and (word in context.names or scope.kind_of(word))
        if axis is None or word in axis.labels or is_a_value:
            plain.append(node)
        elif source is None or axis not in source.axes:
            name = source.name if source else "outside"
            raise _mismatch(node.span, f"`{name}` is not split by `{axis.name}`, so it has no `{word}`", "")
        elif axis in ways or (word == OTHER and OTHER in ways.values()):
            raise error("E0302", f"`{axis.name if axis in ways else OTHER}` is chosen twice", node.span)
        else:
            ways[axis] = word
    chosen = selection.select(scope, plain, context)
    if not chosen.shares.equals(1) or any(axis.parent for axis in chosen.pins):
        raise _mismatch(place.span, "people land in one stratum, not in a range", "narrow the source instead")
    for axis in (*chosen.pins, *ways):
        if axis not in target.axes:
            raise _mismatch(place.span, f"`{target.name}` is not split by `{axis.name}`", "")
        if axis in chosen.pins and axis in ways:
            raise error("E0302", f"`{axis.name}` is chosen twice", place.span)
    if source:
        ways |= {axis: "new" for axis in target.axes if axis not in (*source.axes, *chosen.pins)}
    return Landing(source, target, chosen.pins, ways, place.span)


def check_size(landing: Landing) -> None:
    if math.prod(shape_of(tuple(landing.ways))) > limits.LANDINGS:
        raise error("E0103", f"one flow may lead into at most {limits.LANDINGS:,} strata", landing.span)


def _mismatch(span: Span, cause: str, hint: str) -> Exception:
    return error("E0302", f"axis mismatch: {cause}", span, hint)
