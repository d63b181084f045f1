"""`E -> I after Gamma(...)`: how long people stay before a flow takes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbvdsl import limits
from hbvdsl.analysis import faults, survival
from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.selection import Place
from hbvdsl.analysis.units.places import needed
from hbvdsl.diagnostics import Diagnostic, error
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.individuals import TIME_IN_STATE
from hbvdsl.ir.pasts import ending
from hbvdsl.ir.program import Leg
from hbvdsl.ir.survival import FAMILIES, UNDEFINED
from hbvdsl.syntax.tree import Node, Word

_IN_CYCLES = "or use `engine markov`"


class Outcome(NamedTuple):
    """One of the ways in which a stay ends. `size` is that of the stay as a whole."""

    stages: int
    size: Expr
    fraction: Expr


def fraction(scope: Scope, node: Node, context: Context) -> Expr:
    share = needed(scope, scope.quantity_of(node, context), 0, node.span, "a fraction is a pure number")
    if averaged(share).level > Level.TIME:
        raise error("E0319", "a stay's fraction may vary by stratum and time, but nothing else", node.span)
    is_negative = build.operate("lt", share, build.ZERO)
    faults.watch(scope, is_negative, Diagnostic("E0319", "a fraction cannot be negative", node.span))
    return share


def check_outcomes(scope: Scope, among: Expr, outcomes: Mapping[Leg, Outcome]) -> Expr:
    """Gives a factor of 1, which fails any draw whose fixed fractions do not take everyone."""
    (leg, first), *rest = outcomes.items()
    assert leg.source is not None
    if any((axis.parent or axis) not in leg.source.axes for axis in first.size.axes):
        raise error("E0319", "a stay cannot depend on where people land after it", leg.span)
    for other, outcome in rest:
        if (outcome.stages, outcome.size) != (first.stages, first.size):
            hint = "write the same stay on each. If the stays differ, split people as they enter"
            raise error(
                "E0319", "legs with `fraction` share one stay, but this one differs", other.span, hint
            )
    gap = build.sub(build.add(*(each.fraction for each in outcomes.values())), among)
    is_off = build.operate("lt", build.const(1e-6), build.operate("abs", gap))
    message = f"the fractions who leave `{leg.source.name}` after this stay must sum to 1"
    hint = "give each way out a leg in this flow, from the same source"
    faults.watch(scope, is_off, Diagnostic("E0319", message, leg.span, hint))
    return build.operate("select", is_off, UNDEFINED, build.ONE) if is_off.level == Level.PARAM else build.ONE


def is_a_family(scope: Scope, node: Node) -> bool:
    return node.kind == "call" and node.name in FAMILIES and scope.kind_of(node.name) != "function"


def in_cycles(scope: Scope, node: Node, origin: Place, context: Context) -> tuple[str, Expr]:
    """The kind and size of the leg, by each person's `time_in_state`."""
    assert scope.cycle
    if is_a_family(scope, node):
        clock = Node("curve_clock", (Word("time_in_state", node.span),), node.span)
        return "rate", survival.rate(scope, Node("curve", (node, clock), node.span), origin, context)
    cycles = build.div(_argument(scope, node, "delay", context), build.const(scope.cycle))
    whole = build.operate("floor", build.add(cycles, build.const(0.5)))
    is_off = build.operate("lt", build.const(1e-6), build.operate("abs", build.sub(cycles, whole)))
    is_off = build.operate("max", is_off, build.operate("lt", whole, build.ONE))
    hint = f"cycles are {scope.cycle:g} long"
    faults.watch(scope, is_off, Diagnostic("E0319", "a fixed stay must last whole cycles", node.span, hint))
    waited = build.add(build.div(TIME_IN_STATE, build.const(scope.cycle)), build.const(1.5))
    return "probability", build.operate("select", is_off, UNDEFINED, build.operate("lt", whole, waited))


def in_stages(scope: Scope, node: Node, context: Context) -> tuple[int, Expr]:
    """A gamma stay with a whole shape is that many stages in a row. Gives their number, and the rate of each.

    A fixed stay is one stage.
    """
    if not is_a_family(scope, node):
        return 1, ending(averaged(_argument(scope, node, "length", context)))
    if node.name not in ("Gamma", "Exponential"):
        scope.quantity_of(node, replace(context, in_a_curve=True))
        hint = f"write `Gamma(mean = ..., shape = 10)`, whose sd is the mean over the root of the shape, {_IN_CYCLES}"
        raise error(
            "E0319", "the ODE engine can follow only a fixed, gamma or exponential stay", node.span, hint
        )
    forms, keywords = FAMILIES[node.name], {a.name for a in node.parts[1].parts if a.kind == "keyword"}
    names = next((form for form in forms if keywords <= set(form)), None)
    if names is None:
        hint = "write " + " or ".join(f"`{node.name}({', '.join(form)})`" for form in forms)
        raise error("E0206", f"these are not the arguments of `{node.name}`", node.span, hint)
    check_count(node, len(names), len(names))
    args = {name: _argument(scope, arg, name, context) for name, arg in in_position(node, names).items()}
    shape = args.get("shape", build.ONE)
    if "sd" in args:
        shape = build.operate("pow", build.div(args["mean"], args["sd"]), build.const(2))
    if shape.op != "const" or np.ptp(shape.value) > 1e-9:
        hint = (
            "give `mean` and a `shape` that is a number or a `let`. Strata may each have a leg of their own"
        )
        raise error(
            "E0319", "the shape sets the number of stages, so it must be one fixed number", node.span, hint
        )
    number = float(shape.value.flat[0])
    if not (0.5 < number < limits.STAGES + 0.5 and abs(number - round(number)) < 1e-6):
        message = (
            f"the shape is {number:.4g}, but the ODE engine needs a whole number from 1 to {limits.STAGES}"
        )
        raise error("E0319", message, node.span, f"give `mean` and a whole `shape`, {_IN_CYCLES}")
    if "rate" in args:
        return round(number), args["rate"]
    name, top = next((n, x) for n, x in (("mean", number), ("scale", 1), ("median", np.log(2))) if n in args)
    return round(number), build.div(build.const(top), args[name])


def _argument(scope: Scope, node: Node, name: str, context: Context) -> Expr:
    given = scope.quantity_of(node, replace(context, unit=None))
    value = needed(scope, given, {"rate": -1, "shape": 0}.get(name, 1), node.span, f"the {name} is not")
    if averaged(value).level > Level.PARAM:
        raise error("E0319", f"the {name} of a stay may vary by stratum, but not during the run", node.span)
    too_low = build.operate("le", value, build.ZERO)
    faults.watch(scope, too_low, Diagnostic("E0319", f"the {name} must be more than 0", node.span))
    return value
