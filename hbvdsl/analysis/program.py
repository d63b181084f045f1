"""Puts the parts of a spec together as a checked program, and one more for each scenario."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hbvdsl import limits
from hbvdsl.analysis import (
    calendar_checks,
    checks,
    engine,
    events,
    expressions,
    faults,
    flows,
    individuals,
    observations,
    outputs,
    parameters,
    records,
    scenarios,
    structure,
    totals,
    trees,
    within_cycles,
)
from hbvdsl.analysis.loading import load_declarations
from hbvdsl.analysis.names import named
from hbvdsl.analysis.scope import NOUNS, Context, Files, Scope
from hbvdsl.analysis.transmission.output import with_reproduction_number
from hbvdsl.analysis.values import constant
from hbvdsl.diagnostics import Diagnostic, HbvError, Span, error, suggest
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.program import Equilibrium, Flow, Program, Scenario
from hbvdsl.ir.stages import with_stages
from hbvdsl.syntax.tree import Node

Programs = dict[str | None, Program]
_TOLD_APART = ("E0211", "W0501", "W0502")
_MOST_SHOWN = 50


def analyse(
    path: Path, *, data: Path | None = None, text: str | None = None, engine_line: str | None = None
) -> Programs:
    """The spec as it stands, under None, and each scenario under its name. Raises all errors at once.

    `engine_line`, such as "markov, cycle 1 month", replaces the spec's own.
    """
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 5_000))
    if data and not data.is_dir():
        raise error("E0105", f"the data folder `{data}` does not exist")
    scope = Scope(load_declarations(path, text), Files(data), expressions.quantity_of)
    if engine_line is not None:
        scope.declarations.single["engine"] = engine.parse_line(engine_line)
    scope.report(*scope.declarations.problems)
    try:
        programs = _with_scenarios(scope, path)
    except RecursionError:
        raise error("E0103", "definitions rest on one another too deeply", Span(str(path))) from None
    # One line can stand for many legs or scenarios, and its fault is told once.
    found = {(d.code, d.span, d.code in _TOLD_APART and d.message): d for d in reversed(scope.diagnostics)}
    diagnostics = sorted(
        found.values(), key=lambda d: (d.span.file, d.span.line, d.span.column) if d.span else ("", 0, 0)
    )
    if scope.failures:
        raise HbvError(*sorted(diagnostics, key=lambda d: not d.is_error)[:_MOST_SHOWN])
    return {
        name: replace(with_reproduction_number(with_stages(program)), warnings=tuple(diagnostics))
        for name, program in programs.items()
    }


def _with_scenarios(scope: Scope, path: Path) -> Programs:
    if "time" not in scope.declarations.single:
        scope.report(
            Diagnostic(
                "E0211",
                "the spec does not say what time it covers",
                Span(str(path)),
                "add a line such as `time 0 to 120 days`",
            )
        )
    elif clock := scope.attempt(structure.read_clock, scope, scope.declarations.single["time"]):
        scope.clock = clock
    if not scope.declarations.of_kind("compartment"):
        scope.report(
            Diagnostic(
                "E0211",
                "the spec has no compartments",
                Span(str(path)),
                "add a line such as `compartments S, I, R`",
            )
        )
    if scope.failures > sum(each.is_error for each in scope.declarations.problems):
        return {}
    scenarios.declare_added(scope)
    base = _build(scope, path)
    built: Programs = {None: base} if base else {}
    table: dict[str, Scenario] = {}
    scopes: dict[str | None, Scope] = {}

    def add(variant: scenarios.Variant) -> None:
        if variant.name in table:
            raise error("E0201", f"`{variant.name}` is declared twice", variant.node.name_word.span)
        inner, table[variant.name] = scenarios.apply(scope, variant)
        program = _build(inner, path) if table[variant.name].structural else base
        scope.report(*inner.diagnostics)
        if program:
            built[variant.name] = program
            scopes[variant.name] = scope if program is base else inner

    variants: list[scenarios.Variant] = []
    for node in scope.declarations.scenarios.values():
        variants += scope.attempt(scenarios.variants_of, scope, node) or ()
        if len(variants) > limits.SCENARIOS:
            raise error(
                "E0103", f"a spec may have at most {limits.SCENARIOS:,} scenarios", node.name_word.span
            )
    for variant in variants:
        scope.attempt(add, variant)
    if base is None or scope.failures:
        return {}
    programs = {name: replace(program, scenario=name, scenarios=table) for name, program in built.items()}
    for name, program in programs.items():
        found = list(faults.find(scopes.get(name, scope), program))
        is_sound = not any(each.is_error for each in found)
        scope.report(*found, *(checks.check(program) if is_sound else ()), *engine.check_engine(program))
        scope.report(*records.check(program))
    if not scope.failures:
        scope.report(
            *within_cycles.check(programs.values()),
            *totals.check(scope, programs[None]),
            *calendar_checks.check(programs[None]),
        )
    parameters.check_values(scope, base.parameters)
    scope.report(*_idle(scope, programs.values()))
    reference = base.economics.reference
    if reference and reference not in table:
        span = scope.declarations.single["economics"].span
        scope.report(Diagnostic("E0204", f"unknown scenario `{reference}`", span, suggest(reference, table)))
    return programs


def _build(scope: Scope, path: Path) -> Program | None:
    declared = scope.declarations

    def each(nodes: Iterable[Node], read: Callable[[Node], Any]) -> dict[str, Any]:
        results = {node.name: scope.attempt(read, node) for node in nodes}
        return {name: result for name, result in results.items() if result is not None}

    scope.cycle = scope.attempt(engine.cycle_length, scope)
    used = set(scope.used)
    axes = each(declared.of_kind(*structure.AXIS_KINDS), lambda n: structure.axis_named(scope, n.name_word))
    groups = each(declared.of_kind("group", "copy"), lambda n: structure.members(scope, n.name_word))
    ageing = scope.attempt(structure.read_ageing, scope)
    scope.used.intersection_update(used)
    each(declared.of_kind("group_more"), lambda n: scope.find(n.name_word, ["group", "copy"], "a group"))
    shapes = each(declared.of_kind("compartment"), lambda n: shape_of(structure.axes_of(scope, n.name)))
    if (states := sum(map(math.prod, shapes.values()))) > limits.STATES:
        message = f"the model has {states:,} states, and the limit is {limits.STATES:,}"
        scope.report(Diagnostic("E0103", message, declared.of_kind("compartment")[0].span))
        return None
    found = parameters.read_parameters(scope)
    initial = flows.initial_values(scope, [(n, node) for n, node in declared.unnamed if node.kind == "init"])
    scope.resolved["initial"] = scope.attempt(trees.added_to, scope, initial) or initial
    compartments = each(declared.of_kind("compartment"), lambda n: flows.compartment(scope, n.name))
    moves = each(
        declared.of_kind("flow"), lambda n: Flow(n.name, flows.legs_of(scope, n.name_word), n.name_word.span)
    )
    happenings = each(declared.of_kind("event"), lambda n: events.read_event(scope, n))
    attributes = individuals.read_attributes(scope)
    stages = scope.attempt(individuals.read_stages, scope)
    cohorts = each(declared.cohorts.values(), lambda n: events.read_cohort(scope, n))
    results = each(declared.of_kind("output"), lambda n: outputs.read_output(scope, n))
    rows, blanks = observations.read_all(scope, axes, results, cohorts)
    bounds = [
        scope.attempt(observations.read_requirement, scope, n, axes, results)
        for n in declared.of_kind("require")
    ]
    distance = scope.attempt(observations.read_distance, scope)
    economics = scope.attempt(outputs.read_economics, scope)
    choice = scope.attempt(engine.read_engine, scope)
    equilibrium = scope.attempt(_read_equilibrium, scope)
    _check_unused_definitions(scope)
    if scope.failures or not (distance and economics and choice):
        return None
    name, title = declared.single["model"].parts if "model" in declared.single else (None, None)
    return Program(
        name=name.text if name else path.stem,
        title=title.text if title else "",
        clock=scope.clock,
        engine=choice,
        axes=axes,
        ageing=ageing,
        parameters=found,
        compartments=compartments,
        groups=groups,
        flows=moves,
        events=happenings,
        stages=stages or (),
        attributes=attributes,
        cohorts=cohorts,
        outputs=results,
        definitions={
            node.name: averaged(scope.resolved["value", node.name].value)
            for node in declared.of_kind("let", "table", "param")
            if ("value", node.name) in scope.resolved and node.name not in found
        },
        observations=rows,
        blank_observations=blanks,
        distance=distance,
        requirements=tuple(bound for bound in bounds if bound),
        economics=economics,
        scenarios={},
        equilibrium=equilibrium,
        scenario=None,
        spec_files=declared.spec_files,
        data_files=scope.files.hashes,
        warnings=(),
    )


def _read_equilibrium(scope: Scope) -> Equilibrium | None:
    node = scope.declarations.single.get("equilibrium")
    if node is None:
        return None
    within = (
        constant(scope, node.parts[0], is_a_time=True)
        if node.parts[0]
        else 10 * (scope.clock.end - scope.clock.start)
    )
    if within <= 0:
        raise error("E0208", "the time allowed must be more than 0", node.span)
    return Equilibrium(within, node.span)


def _check_unused_definitions(scope: Scope) -> None:
    """A definition that nothing reads must still be sound."""
    used = set(scope.used)
    context = Context(compartment=structure.compartment_names(scope)[0], initial=True)
    for node in scope.declarations.of_kind("let", "table"):
        if node.name not in used:
            already = node.name in scope.used
            scope.attempt(named, scope, node.name_word, context)
            if not already:
                scope.used.discard(node.name)
    for node in scope.declarations.of_kind("function"):
        scope.attempt(structure.distinct, node.parts[1].parts)


def _idle(scope: Scope, programs: Iterable[Program]) -> Iterator[Diagnostic]:
    declared = scope.declarations
    # A function's body, or an arm of a `match`, may never be evaluated, but it does mention names.
    mentioned = {
        each.name
        for node in declared.of_kind("function", "let")
        for each in node.descendants()
        if each.kind == "name"
    }
    mentioned |= {
        word.text for node in declared.of_kind("group", "group_more") for word in node.parts[1].parts
    }
    own_file = list(declared.spec_files)[-1]
    for node in declared.of_kind("param", "let", "function", "table", "group", *structure.AXIS_KINDS):
        if node.name not in scope.used | mentioned and node.span.file == own_file:
            message = f"the {NOUNS.get(node.kind, node.kind)} `{node.name}` is unused"
            yield Diagnostic("W0501", message, node.name_word.span, "use it or remove it")
    reached = {name for program in programs for name in checks.reached(program)}
    for node in declared.of_kind("compartment"):
        if node.name not in reached:
            hint = "it starts empty, and no flow or event leads to it from anyone"
            yield Diagnostic("W0502", f"the compartment `{node.name}` is unreachable", node.span, hint)
