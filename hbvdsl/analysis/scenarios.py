"""Scenarios: writing out sweeps, and applying each one's changes to the declarations."""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from hbvdsl import limits
from hbvdsl.analysis import expressions
from hbvdsl.analysis.names import named, stated_unit
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import places
from hbvdsl.analysis.values import constant
from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level, names_in
from hbvdsl.ir.program import Scenario
from hbvdsl.syntax.tree import Node


@dataclass(frozen=True)
class Variant:
    """One scenario, or one point of a sweep. `layers` has its ancestors' changes, then its own."""

    name: str
    node: Node
    layers: tuple[tuple[Node, ...], ...]
    swept: Context


def variants_of(scope: Scope, node: Node) -> list[Variant]:
    lineage = [node]
    while parent := lineage[0].parts[1]:
        if parent.text not in scope.declarations.scenarios:
            hint = suggest(parent.text, scope.declarations.scenarios)
            raise error("E0204", f"unknown scenario `{parent.text}`", parent.span, hint)
        if scope.declarations.scenarios[parent.text] in lineage:
            raise error("E0205", f"circular definition of `{parent.text}`", parent.span)
        lineage.insert(0, scope.declarations.scenarios[parent.text])
    sweeps = [sweep for each in lineage for sweep in each.parts[2].parts]
    for i, sweep in enumerate(sweeps):
        if any(sweep.name == earlier.name for earlier in sweeps[:i]):
            raise error("E0201", f"`{sweep.name}` is swept twice", sweep.name_word.span)
    if math.prod(len(sweep.parts) - 1 for sweep in sweeps) > limits.SCENARIOS:
        raise error("E0103", f"a spec may have at most {limits.SCENARIOS:,} scenarios", node.name_word.span)
    grid = [
        [
            Quantity(build.const(constant(scope, value)), scope.quantity_of(value).unit)
            for value in sweep.parts[1:]
        ]
        for sweep in sweeps
    ]
    return [
        Variant(
            "_".join([node.name, *(f"{float(each.value.value):.12g}" for each in point)]),
            node,
            tuple(each.parts[4:] for each in lineage),
            Context(names={sweep.name: value for sweep, value in zip(sweeps, point, strict=True)}),
        )
        for point in itertools.product(*grid)
    ]


def declare_added(scope: Scope) -> None:
    """A flow or event that only scenarios declare is idle in the rest, so that outputs can count it."""
    processes = scope.declarations.processes
    for scenario in scope.declarations.scenarios.values():
        for node in scenario.parts[4:]:
            if node.kind in ("flow", "event") and node.name not in processes:
                schedule = (Node("at", (), node.span),) if node.kind == "event" else ()
                processes[node.name] = Node(node.kind, (node.name_word, *schedule), node.span)
                scope.removed.add(node.name)


def apply(base: Scope, variant: Variant) -> tuple[Scope, Scenario]:
    """A scope in which to build the scenario's program, if it turns out to need one of its own."""
    declarations = base.declarations.copy()
    declarations.problems = []
    changes: dict[str, Node] = {}
    removed: set[str] = set()
    declared: list[Node] = []

    def fresh() -> Scope:
        scope = Scope(declarations, base.files, expressions.quantity_of)
        scope.clock, scope.cycle, scope.used = base.clock, base.cycle, base.used
        scope.resolved.update({("swept", node): variant.swept.names for node in declared})
        scope.removed = removed | (base.removed - {n.name for n in declared if n.kind in ("flow", "event")})
        return scope

    for layer in variant.layers:
        own = [change for change in layer if change.kind not in ("setting", "without")]
        declarations.add_layer(own)
        declared += own
        for node in own:
            if node.kind in ("flow", "event"):
                removed.discard(node.name)
            elif node.kind != "init":
                _check_replaceable(base, node)
                changes.pop(node.name, None)
        for word in (word for change in layer if change.kind == "without" for word in change.parts[0].parts):
            removed.add(fresh().find(word, ["flow", "event"], "a flow or event").name)
        changes |= _settings_in(layer, changes, variant.swept)

    scope = fresh()
    scope.report(*declarations.problems)
    values = _parameter_values(scope, fresh(), fresh(), changes, variant.swept)
    scope.overrides = {name: (c.parts[1], variant.swept) for name, c in changes.items() if name not in values}
    description = variant.node.parts[3].text if variant.node.parts[3] else ""
    structural = bool(declared or removed or scope.overrides)
    return scope, Scenario(variant.name, description, values, structural, variant.node.name_word.span)


def _check_replaceable(base: Scope, node: Node) -> None:
    if base.kind_of(node.name) not in (None, "let", "table", "function"):
        hint = f"write `{node.name} = ...` to change a parameter"
        raise error("E0201", f"`{node.name}` is declared already", node.name_word.span, hint)


def _settings_in(layer: Iterable[Node], inherited: Mapping[str, Node], swept: Context) -> dict[str, Node]:
    """In `x = 2 * x`, the second `x` is what it would otherwise be, which may be a parent's setting."""

    def filled(node: Node, name: str) -> Node:
        if node.kind == "name" and node.name == name:
            return inherited[name].parts[1]
        return replace(node, parts=tuple(filled(p, name) if isinstance(p, Node) else p for p in node.parts))

    settings: dict[str, Node] = {}
    for change in layer:
        if change.kind != "setting":
            continue
        if change.name in settings:
            raise error("E0201", f"`{change.name}` is set twice", change.name_word.span)
        follows_parent = change.name in inherited and change.name not in swept.names
        settings[change.name] = filled(change, change.name) if follows_parent else change
    return settings


def _parameter_values(
    scope: Scope, plain: Scope, trial: Scope, changes: Mapping[str, Node], swept: Context
) -> dict[str, Expr]:
    """The changes that only give a parameter another number, each in terms of the draw's own values."""
    for name, change in changes.items():
        was_used = name in plain.used
        node = plain.find(change.name_word, ["param", "let", "table"], "a parameter, definition or table")
        if node.kind != "param" or plain.attempt(
            named, plain, change.name_word, Context()
        ) is not build.param(name):
            trial.overrides[name] = (change.parts[1], swept)
        if not was_used:
            plain.used.discard(name)
    mentioned = {
        name: {each.name for each in change.descendants() if each.kind == "name"} - set(swept.names)
        for name, change in changes.items()
    }
    _in_order(mentioned, changes)

    # A change that fails here is left to the scenario's own program, which reports the error.
    def number_for(name: str, change: Node) -> Expr | None:
        new, old = trial.quantity_of(change.parts[1], swept), stated_unit(plain, change.name_word, Context())
        places.check_replacement(scope, name, old, new, change.parts[1].span)
        is_alike = new.unit.is_plain or (new.unit.time, new.unit.period) == (old.time, old.period)
        return averaged(new.value) if is_alike or not _reads_units(scope) else None

    tried = {
        name: trial.attempt(number_for, name, change)
        for name, change in changes.items()
        if name not in trial.overrides
    }
    reads = {name: names_in([value], "param") if value else set() for name, value in tried.items()}
    values: dict[str, Expr] = {}
    for name in _in_order(reads, changes):
        value, others = tried[name], reads[name].intersection(tried) - {name}
        if value and value.level <= Level.PARAM and not value.axes and others <= set(values):
            values[name] = build.substitute(value, {build.param(other): values[other] for other in others})
    return values


def _reads_units(scope: Scope) -> bool:
    """Whether a parameter's unit, and not just its number, can change what the spec means."""
    legs = [leg for flow in scope.declarations.of_kind("flow") for leg in flow.parts[1:]]
    has_own_unit = bool(scope.declarations.of_kind("bins")) and scope.axis_units != [scope.clock.unit]
    return has_own_unit or any(leg.parts[2].text not in ("at", "total") for leg in legs)


def _in_order(reads: Mapping[str, set[str]], changes: Mapping[str, Node]) -> list[str]:
    """Each name after the others that it reads."""
    graph = {name: sorted(others.intersection(reads) - {name}) for name, others in reads.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as cycle:
        circle = cycle.args[1]
        span = changes[circle[0]].name_word.span
        raise error("E0205", f"circular definition of `{circle[0]}`", span, " -> ".join(circle)) from None
