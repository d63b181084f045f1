"""Values that are written out as lists, with an entry for each stratum."""

from __future__ import annotations

from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import arithmetic
from hbvdsl.analysis.values import fitted
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node


def filled(scope: Scope, body: Node, axes: Axes, context: Context) -> Quantity:
    """A value over exactly `axes`, from nested lists or from one expression."""
    if body.kind != "array":
        value, unit = scope.quantity_of(body, context)
        return Quantity(fitted(value, axes, body.span, "the definition"), unit)
    if not axes or len(body.parts) != axes[0].size:
        need = f"`{axes[0].base_name}` has {axes[0].size}" if axes else "there is no axis left for it"
        raise error("E0303", f"this list has {len(body.parts)} entries, but {need}", body.span)
    rows = [filled(scope, part, axes[1:], context) for part in body.parts]
    return arithmetic.chosen(scope, rows, lambda values: stacked(values, axes), body.span, context)


def stacked(rows: list[Expr], axes: Axes) -> Expr:
    rows = [build.widen(row, axes[1:]) for row in rows]
    if all(row.op == "const" for row in rows):
        return build.const([row.value for row in rows], [axes[0], *rows[0].axes])
    return build.widen(
        build.add(*(build.mul(build.one_hot(axes[0], i), row) for i, row in enumerate(rows))), axes
    )
