"""Parameters by axis or by time. Each stratum, at each knot, is a member: a parameter that is one number."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from hbvdsl.analysis import knots, structure
from hbvdsl.analysis.lists import filled, stacked
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import TOP, Scope
from hbvdsl.analysis.units.arithmetic import settled
from hbvdsl.analysis.values import fitted
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, names_in, walk
from hbvdsl.ir.members import member_name
from hbvdsl.syntax.tree import Node, Word

# A place on each axis.
Cell = tuple[int, ...]
_MOST_MEMBERS = 1000


@dataclass(frozen=True)
class Layout:
    """`axes` are in the order written, and the knots' is last. `names` are the members'."""

    axes: Axes
    names: Mapping[Cell, str]
    knots: knots.Knots | None


def layout_of(scope: Scope, declaration: Node) -> Layout | None:
    """None for a parameter that is one number."""
    if not declaration.parts[5:]:
        return None
    return scope.once(("layout", declaration.name), declaration.name_word, lambda: _read(scope, declaration))


def _read(scope: Scope, declaration: Node) -> Layout:
    variation, between = declaration.parts[5:]
    stated = {part.kind: part for part in variation.parts if part}
    axes = structure.declared_axes(scope, stated["names"].parts) if "names" in stated else ()
    # A scenario changes what a parameter is worth, and never which parameters there are.
    plain = scope.quiet() if scope.overrides else scope
    times = knots.read(plain, declaration.name, stated.get("knots"), between, _MOST_MEMBERS)
    axes += (times.axis,) if times else ()
    if math.prod(shape_of(axes)) > _MOST_MEMBERS:
        raise error("E0103", f"a parameter may have at most {_MOST_MEMBERS:,} values", variation.span)
    names = {
        cell: member_name(declaration.name, (axis.labels[i] for axis, i in zip(axes, cell, strict=True)))
        for cell in itertools.product(*map(range, shape_of(axes)))
    }
    return Layout(axes, names, times)


def quantity_in(scope: Scope, layout: Layout | None, node: Node) -> Quantity:
    """A part of a declaration, which may be a list if the parameter has axes."""
    return (
        filled(scope, node, layout.axes, TOP) if layout and node.kind == "array" else scope.quantity_of(node)
    )


def number_in(scope: Scope, layout: Layout, cell: Cell, node: Node) -> Expr:
    """What a part of a declaration comes to for one member."""

    def whole() -> Expr:
        value = averaged(settled(scope, quantity_in(scope, layout, node)).value)
        if layout.knots:
            value = layout.knots.read_at_each(value)
        if value.level > Level.PARAM:
            hint = f"it may depend on parameters, axes{' and time' * bool(layout.knots)}, but nothing else"
            raise error("E0208", "this must be one number for each stratum", node.span, hint)
        return fitted(value, layout.axes, node.span, "the parameter")

    value = scope.once(("for each member", node), Word("this", node.span), whole)
    return _picked(scope, value, dict(zip(layout.axes, cell, strict=True)))


def _picked(scope: Scope, root: Expr, places: Mapping[Axis, int]) -> Expr:
    """Picks as near the leaves as it can, so that a member's prior reads only the members that it needs."""

    def is_open(expr: Expr) -> bool:
        return bool(expr.axes) and expr.op in ELEMENTWISE and ("members", expr) not in scope.resolved

    new: dict[Expr, Expr] = {}
    for expr in walk([root], is_open):
        if is_open(expr):
            new[expr] = build.operate(expr.op, *(new[arg] for arg in expr.args))
        elif layout := scope.resolved.get(("members", expr)):
            new[expr] = build.param(layout.names[tuple(places[axis] for axis in layout.axes)])
        else:
            new[expr] = expr
            for axis in expr.axes:
                new[expr] = build.pick(new[expr], axis, places[axis])
    return new[root]


def follows_others(scope: Scope, layout: Layout, declaration: Node) -> bool:
    """Whether it has no prior and is worked out from other parameters, so that it is none itself."""
    _, stated, prior, *_ = declaration.parts
    if prior or not stated:
        return False
    quiet = scope.quiet()
    found = quiet.attempt(quantity_in, quiet, layout, stated)
    return bool(found and names_in([found.value], "param"))


def value_of(scope: Scope, layout: Layout, declaration: Node) -> Expr:
    """The whole parameter, over its axes and time."""

    def gathered(member: Callable[[Cell], Expr], cell: Cell = ()) -> Expr:
        if not (axes := layout.axes[len(cell) :]):
            return member(cell)
        return stacked([gathered(member, (*cell, i)) for i in range(axes[0].size)], axes)

    if follows_others(scope, layout, declaration):
        value = gathered(lambda cell: number_in(scope, layout, cell, declaration.parts[1]))
    else:
        value = gathered(lambda cell: build.param(layout.names[cell]))
        scope.resolved["members", value] = layout
    return layout.knots.curve_through(value) if layout.knots else value
