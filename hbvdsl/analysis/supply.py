"""A flow that is `limited to` a supply, which goes out `in order`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hbvdsl.analysis import faults, selection, structure
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.selection import Place
from hbvdsl.analysis.units.places import needed
from hbvdsl.diagnostics import Diagnostic, error
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.program import Compartment, Leg
from hbvdsl.ir.reading import at_an_instant
from hbvdsl.syntax.tree import Node


def shares_served(
    scope: Scope, node: Node, legs: Sequence[Leg], context: Context, demand_of: Callable[[Leg, Expr], Expr]
) -> list[Expr]:
    """For each leg, the share of its demand that is met. Each tier shares what those before it have left.

    `demand_of` gives the people whom a leg would move from a share of its source.
    """
    sources = [leg.source for leg in legs if leg.source]
    if any(leg.kind == "total" for leg in legs):
        hint = "give the rate at which people would come forward, as in `at 1 per day limited to doses`"
        raise error("E0318", "a supply limits a rate or a probability, and not a total", node.span, hint)
    if scope.cycle and any(leg.kind == "rate" for leg in legs):
        message = "with cycles, a rate would leave some of the supply unused"
        raise error("E0318", message, node.span, "give a `probability` for each cycle")
    body, *tiers = node.parts
    supply = needed(scope, scope.quantity_of(body, context), -1, body.span, "a supply needs a rate")
    supply = averaged(at_an_instant(supply, body.span))
    for axis, source in ((a, each) for a in supply.axes for each in sources if a not in each.axes):
        message = f"axis mismatch: the supply varies by `{axis.base_name}`, but `{source.name}` does not"
        raise error("E0302", message, body.span, "give one supply, or one for each stratum of an axis")
    if supply.level < Level.STATE:
        negative = Diagnostic("E0318", "this supply is below 0 at time {time}", body.span)
        faults.watch(scope, build.operate("lt", supply, build.ZERO), negative)
    if not supply.equals(0) and (names := {each.name for each in body.descendants() if each.kind == "name"}):
        first = scope.resolved.setdefault(("supply", supply, frozenset(names)), node.span)
        if first != node.span:
            message = f"a statement on line {first.line} has this supply too, and each gets the whole of it"
            hint = "to share it, list the sources in one statement, as in `S, V1 -> V1, V2 at ... limited to ...`"
            scope.warn("W0561", message, body.span, hint)
    left = build.mul(build.operate("max", supply, build.ZERO), build.const(scope.cycle or 1))
    waiting, served = [build.ONE] * len(legs), [build.ZERO] * len(legs)
    for tier in (*tiers, None):
        masks = [_members(scope, tier, source, context) if tier else build.ONE for source in sources]
        turn = [build.mul(rest, mask) for rest, mask in zip(waiting, masks, strict=True)]
        waiting = [build.sub(rest, own) for rest, own in zip(waiting, turn, strict=True)]
        wanted = [demand_of(leg, own) for own, leg in zip(turn, legs, strict=True)]
        if all(each.equals(0) for each in wanted):
            if tier and not all(leg.size.equals(0) for leg in legs):
                message = "nobody is left for this turn: those in it come earlier, or are not in the flow"
                scope.warn("W0549", message, tier.span, "put the narrowest group first")
            continue
        demand = build.add(*(build.total(each, set(each.axes) - set(supply.axes)) for each in wanted))
        share = build.div(left, build.operate("max", demand, left))
        served = [build.add(old, build.mul(own, share)) for old, own in zip(served, turn, strict=True)]
        left = build.operate("max", build.sub(left, demand), build.ZERO)
    return served


def _members(scope: Scope, tier: Node, source: Compartment, context: Context) -> Expr:
    """A tier is a choice of strata, or of compartments as in `S[old]`."""
    head = tier.parts[0] if tier.kind == "index" else tier
    if head.kind == "name" and structure.is_set(scope, head.name):
        places = [place for place in selection.places_in(scope, tier) if place.name == source.name]
    else:
        places = [Place(source.name, (tier,), tier.span)]
    return build.add(*(at_an_instant(selection.cut_mask_of(scope, p, context), tier.span) for p in places))
