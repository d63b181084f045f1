"""The unit of a parameter: from its value, from its prior, or from how the spec uses it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from hbvdsl.analysis import varying
from hbvdsl.analysis.prior_forms import INTERVAL
from hbvdsl.analysis.quantity import PLAIN, Quantity, Unit
from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.units.conversion import as_written, typical
from hbvdsl.ir import build
from hbvdsl.ir.priors import PRIORS, PROCESSES
from hbvdsl.syntax.tree import Node

_ON_ITS_SCALE = {
    "mean",
    "median",
    "mode",
    "sd",
    "location",
    "scale",
    "low",
    "high",
    "start",
    "step",
    *INTERVAL,
}


def unit_of(scope: Scope, declaration: Node) -> Unit:
    """Also notes the stated value. A scenario's changes and any errors play no part here."""
    _, stated, prior, *_ = declaration.parts
    quiet, layout = scope.quiet(), varying.layout_of(scope, declaration)
    unit = PLAIN
    for node, power in [
        *([(stated, 1)] if stated else []),
        *(_telling(prior) if prior and prior.kind == "prior" else ()),
    ]:
        found: Quantity | None = quiet.attempt(varying.quantity_in, quiet, layout, node)
        if found and node is stated and layout:
            for cell, name in layout.names.items():
                number = quiet.attempt(varying.number_in, quiet, layout, cell, stated)
                scope.stated[build.param(name)] = typical(quiet, number) if number else math.nan
        elif found and node is stated:
            scope.stated[build.param(declaration.name)] = typical(quiet, found.value)
        if found and (found.unit.time or found.unit.by_hand) and unit is PLAIN:
            unit = found.unit if power > 0 else replace(found.unit, time=-found.unit.time, period=None)
    return unit


def check_prior(scope: Scope, declaration: Node, value: float, least: float, most: float) -> None:
    """A prior of plain numbers is in the model's unit, though the value beside it was stated in another."""
    _, stated, prior, *_ = declaration.parts
    quiet, model = scope.quiet(), scope.clock.unit
    layout = varying.layout_of(scope, declaration)
    unit = varying.quantity_in(quiet, layout, stated).unit
    if as_written(scope, unit) == 1:
        return
    if any(not varying.quantity_in(quiet, layout, node).unit.is_plain for node, _ in _telling(prior)):
        return
    if least <= value * as_written(scope, unit) <= most:
        message = f"`{declaration.name}` is converted from its stated unit, but its prior is in the model's {model}s"
        hint = "give the prior units, or leave the value plain and put its unit where it is used"
        scope.warn("W0521", message, prior.span, hint)


def check_alike(scope: Scope, declaration: Node) -> None:
    """A plain number in a prior is in the model's unit, though the argument beside it was stated in another."""
    prior, quiet = declaration.parts[2], scope.quiet()
    if prior.kind != "prior":
        return
    layout, plain, is_converted = varying.layout_of(scope, declaration), [], False
    for node in _of_one_unit(prior):
        if found := quiet.attempt(varying.quantity_in, quiet, layout, node):
            is_converted |= as_written(scope, found.unit) != 1
            plain += [node] * (found.unit.is_plain and not found.value.equals(0))
    if is_converted and plain:
        message = (
            f"this is in the model's {scope.clock.unit}s, but another part of the prior states its own unit"
        )
        scope.warn("W0521", message, plain[0].span, "give each its unit")


def _of_one_unit(prior: Node) -> Iterator[Node]:
    """The arguments that are places or spreads on the parameter's own scale."""
    family, arguments, truncation = prior.parts
    usual = PRIORS.get(family.text) or PROCESSES.get(family.text, ())
    for position, argument in enumerate(arguments.parts):
        is_named = argument.kind == "keyword"
        name = argument.name if is_named else "".join(usual[position : position + 1])
        node = argument.parts[1] if is_named else argument
        if name == "start" and node.kind == "call" and node.name in PRIORS:
            yield from _of_one_unit(Node("prior", (*node.parts, None), node.span))
        elif name in _ON_ITS_SCALE or (family.text == "Normal" and name in ("mu", "sigma")):
            yield node
    yield from truncation.parts if truncation else ()


def _telling(prior: Node) -> Iterator[tuple[Node, int]]:
    """The arguments that are in the parameter's unit (1) or its inverse (-1)."""
    family, arguments, truncation = prior.parts
    for position, argument in enumerate(arguments.parts):
        name, node = (argument.name, argument.parts[1]) if argument.kind == "keyword" else ("", argument)
        is_pure = (family.text, position) in (("StudentT", 0), ("Autoregressive", 1))
        if name in ("df", "correlation") or (is_pure and not name):
            continue
        if family.text == "RandomWalk" and node.kind == "call" and node.name in PRIORS:
            yield from _telling(Node("prior", (*node.parts, None), node.span))
        elif name == "rate" or (not name and (family.text, position) in (("Gamma", 1), ("Exponential", 0))):
            yield node, -1
        elif family.text == "LogNormal" and node.kind == "call" and node.name in ("log", "ln"):
            yield from ((inner, 1) for inner in node.parts[1].parts)
        else:
            yield node, 1
    yield from ((bound, 1) for bound in (truncation.parts if truncation else ()))


def from_use(scope: Scope, name: str) -> Unit:
    """A plain number that is a flow's whole rate, its mean time, or an event's time, is in the model's unit."""
    if "uses" not in scope.resolved:
        uses: dict[str, set[int]] = {}
        for process in scope.declarations.processes.values():
            for node, power in _uses_in(process):
                if node.kind == "name":
                    uses.setdefault(node.name, set()).add(power)
        scope.resolved["uses"] = uses
    powers = scope.resolved["uses"].get(name, ())
    return Unit(time=next(iter(powers)), exact=True, inferred=True) if len(powers) == 1 else PLAIN


def _uses_in(process: Node) -> Iterator[tuple[Node, int]]:
    for part in process.parts[1:]:
        if part.kind in ("at", "every"):
            yield from ((time, 1) for time in part.parts if time)
        elif part.kind == "leg" and part.parts[2].text == "at":
            yield (size := part.parts[3]), -1
            is_a_ratio = size.kind == "binary" and size.parts[1].text == "/"
            if is_a_ratio and size.parts[0].kind == "number" and size.parts[0].name == "1":
                yield size.parts[2], 1
