"""Scenarios: writing out sweeps, and applying each one's changes to the declarations."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

from hbvdsl import limits
from hbvdsl.analysis import expressions
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.expr import Level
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
    if math.prod(len(sweep.parts) - 1 for sweep in sweeps) > limits.SCENARIOS:
        raise error("E0103", f"a spec may have at most {limits.SCENARIOS:,} scenarios", node.name_word.span)
    grid = [[expressions.constant(scope, value) for value in sweep.parts[1:]] for sweep in sweeps]
    return [
        Variant(
            "_".join([node.name, *(f"{value:g}" for value in point)]),
            node,
            tuple(each.parts[4:] for each in lineage),
            Context(
                names={sweep.name: build.const(value) for sweep, value in zip(sweeps, point, strict=True)}
            ),
        )
        for point in itertools.product(*grid)
    ]


def apply(base: Scope, variant: Variant) -> tuple[Scope, Scenario]:
    """A scope in which to build the scenario's program, if it turns out to need one of its own."""
    declarations = base.declarations.copy()
    declarations.problems = []
    changes: dict[str, Node] = {}
    removed: list[Node] = []
    declared: list[Node] = []
    for layer in variant.layers:
        own = [change for change in layer if change.kind not in ("setting", "without")]
        declarations.add_layer(own)
        declared += own
        removed += [change for change in layer if change.kind == "without"]
        settings = [change for change in layer if change.kind == "setting"]
        for i, change in enumerate(settings):
            if any(change.name == earlier.name for earlier in settings[:i]):
                raise error("E0201", f"`{change.name}` is set twice", change.name_word.span)
            changes[change.name] = change

    def fresh() -> Scope:
        scope = Scope(declarations, base.files)
        scope.clock, scope.used = base.clock, base.used
        scope.resolved.update({("swept", node): variant.swept.names for node in declared})
        return scope

    for node in declared:
        if (
            node.kind != "init"
            and base.kind_of(node.name) not in (None, "let", "table", "function")
            and node.kind not in ("flow", "event")
        ):
            raise error(
                "E0201",
                f"`{node.name}` is declared already",
                node.name_word.span,
                f"write `{node.name} = ...` to change a parameter",
            )
    scope, trial = fresh(), fresh()
    scope.report(*declarations.problems)
    scope.removed = {
        scope.find(w, ["flow", "event"], "a flow or event").name for n in removed for w in n.parts[0].parts
    }
    values = {}
    for name, change in changes.items():
        was_used = name in scope.used
        trial.find(change.name_word, ["param", "let", "table"], "a parameter, definition or table")
        value = trial.attempt(expressions.value_of, trial, change.parts[1], variant.swept)
        is_parameter = trial.kind_of(name) == "param" and expressions.named(
            trial, change.name_word, Context()
        ) is build.param(name)
        if value and value.level <= Level.PARAM and not value.axes and is_parameter:
            values[name] = value
        else:
            scope.overrides[name] = (change.parts[1], replace(variant.swept))
        if not was_used:
            scope.used.discard(name)
    description = variant.node.parts[3].text if variant.node.parts[3] else ""
    structural = bool(declared or removed or scope.overrides)
    return scope, Scenario(variant.name, description, values, structural, variant.node.name_word.span)
