"""`noise` on a flow: white noise that multiplies its rate."""

from __future__ import annotations

from hbvdsl.analysis import faults, structure
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units.places import needed
from hbvdsl.analysis.values import within
from hbvdsl.diagnostics import Diagnostic, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, in_order
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Level, node
from hbvdsl.ir.pasts import pasts_in
from hbvdsl.ir.program import Noise
from hbvdsl.ir.reading import at_an_instant
from hbvdsl.syntax.tree import Node


def read(scope: Scope, leg: Node, axes: Axes, context: Context, *, has_source: bool) -> Noise | None:
    """`axes` are those by which the leg's size may vary."""
    clause = leg.parts[5] if leg.parts[5:] else None
    if clause is None or clause.kind != "noise":
        return None
    if leg.parts[2].text != ("at" if has_source else "total"):
        message = f"noise multiplies a rate, and this is a `{leg.parts[2].text}`"
        raise error("E1212", message, clause.span, "give the rate for each person, with `at`")
    body, by = clause.parts
    quantity = scope.quantity_of(body, context)
    unit = quantity.unit
    if unit.written and not (unit.loose or unit.raised) and unit.power not in (0, 0.5):
        hint = (
            "its square is a time: for a value that was estimated in years, write `noise 0.1 * sqrt(1 year)`"
        )
        raise error("E1212", f"noise is in the square root of time, but this is {unit}", body.span, hint)
    if (
        not unit.power
        and scope.cycle not in (None, 1)
        and any(n.kind == "percent" for n in body.descendants())
    ):
        period = scope.clock.unit or "unit of time"
        message = f"this is taken for the sd of the mean rate over one {period}, and not over one cycle"
        scope.warn("W0521", message, body.span, "state the period, as in `noise 20% * sqrt(1 day)`")
    intensity = needed(scope, quantity, 0.5, body.span, "noise is in the square root of time")
    intensity = averaged(at_an_instant(intensity, body.span))
    if pasts_in([intensity]):
        raise error("E1201", "the stochastic engine keeps no history for noise to read", body.span)
    apart = in_order(structure.declared_axes(scope, by.parts)) if by else ()
    intensity = build.refine(intensity, apart)
    for axis in (axis for axis in intensity.axes if axis not in apart):
        message = f"all strata share this noise, so its size cannot vary by `{axis.base_name}`"
        raise error("E1212", message, body.span, f"add `by {axis.base_name}` to give each stratum its own")
    if intensity.level < Level.STATE:
        negative = Diagnostic("E1212", "this noise is below 0 at time {time}", body.span)
        faults.watch(scope, build.operate("lt", intensity, build.ZERO), negative)
    if intensity.equals(0):
        return None
    draw = node("input", (), apart, ("noise", intensity))
    return Noise(intensity, draw, within(draw, axes, clause.span, "the flow"), clause.span)
