"""The `engine` line, and the features that each engine cannot honour."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.values import constant
from hbvdsl.diagnostics import Diagnostic, Span, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.cycles import Cycles, cycles_of, whole_cycles
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, names_in, walk
from hbvdsl.ir.individuals import (
    TIME_IN_STATE,
    Average,
    as_sums_over_people,
    personal_in,
    weights_by_compartment,
)
from hbvdsl.ir.program import EngineChoice, Leg, Program
from hbvdsl.ir.reading import measures_in
from hbvdsl.syntax.parser import parse
from hbvdsl.syntax.tree import Node

SOLVERS = ("fast", "tsit5", "ssprk", "implicit")
_CYCLIC: dict[str, tuple[str, ...] | None] = {
    "cycle": None,
    "correction": ("half_cycle", "none", "end"),
    "weights": None,
}
# For each engine, its options: the words that one may be, or None for a number.
OPTIONS: dict[str, dict[str, tuple[str, ...] | None]] = {
    "ode": {"solver": SOLVERS, "tolerance": None, "steps": None},
    "markov": _CYCLIC,
    "stochastic": {**_CYCLIC, "runs": None},
    "individuals": {**_CYCLIC, "people": None},
}
_MOST = {"runs": 1_000_000, "people": 1_000_000_000}
_MOST_CYCLES = 1_000_000
_MOST_AVERAGED = 5_000
_MOST_TIMED_STATES = 20_000_000


def parse_line(text: str) -> Node:
    """An `engine` statement from outside the spec, without its first word."""
    statement, *more = parse(f"engine {text}", "--engine")
    if more:
        raise error("E0315", "only the engine and its options belong here", more[0].span)
    return statement


def cycle_length(scope: Scope) -> float | None:
    node = scope.declarations.single.get("engine")
    if node is None or "cycle" not in OPTIONS.get(node.name, {}):
        return None
    stated = [option.parts[1] for option in node.parts[1:] if option.name == "cycle"]
    length = constant(scope, stated[0], is_a_time=True) if stated else 1
    return length if length > 0 else 1  # `read_engine` reports it.


def read_engine(scope: Scope) -> EngineChoice:
    node = scope.declarations.single.get("engine")
    if node is None:
        return EngineChoice()
    if node.name not in OPTIONS:
        raise error(
            "E0315", f"unknown engine `{node.name}`", node.name_word.span, suggest(node.name, OPTIONS)
        )
    allowed = OPTIONS[node.name]
    options: dict[str, Expr | str] = {}
    for option in node.parts[1:]:
        if option.name not in allowed:
            hint = suggest(option.name, allowed)
            raise error("E0315", f"this engine has no option `{option.name}`", option.span, hint)
        if option.name in options:
            raise error("E0201", f"`{option.name}` is given twice", option.span)
        options[option.name] = _option(scope, option.name, option.parts[1], allowed[option.name])
    if {"correction", "weights"} <= set(options):
        raise error("E0315", "give a `correction` or your own `weights`, not both", node.span)
    return EngineChoice(node.name, options, node.span)


def _option(scope: Scope, name: str, value: Node, words: tuple[str, ...] | None) -> Expr | str:
    if words:
        if value.kind != "name" or value.name not in words:
            raise error("E0315", f"this is not a choice of `{name}`", value.span, suggest("", words))
        return value.name
    if name == "weights":
        weights = scope.value_of(value)
        if weights.level > Level.TIME or weights.axes:
            raise error("E0315", "`weights` may depend on time and parameters, but nothing else", value.span)
        return weights
    number = constant(scope, value)
    if number <= 0 or (name == "tolerance" and number >= 1):
        raise error("E0315", f"`{name}` cannot be {number:g}", value.span)
    if name in _MOST and (number % 1 or number > _MOST[name]):
        raise error("E0315", f"`{name}` must be a whole number, up to {_MOST[name]:,}", value.span)
    return build.const(number)


def _legs(program: Program) -> list[Leg]:
    moves = [leg for event in program.events.values() for leg in event.moves]
    return [*(leg for flow in program.flows.values() for leg in flow.legs), *moves]


def _uses(program: Program) -> Iterator[tuple[Expr, Span, bool]]:
    """Every expression that a run evaluates, where it stands, and whether a person is in view there."""
    for leg in _legs(program):
        yield leg.size, leg.span, leg.source is not None and leg.kind != "total"
        if leg.noise:
            yield leg.noise.intensity, leg.noise.span, False
    for event in program.events.values():
        if event.trigger:
            yield from ((each, event.span, False) for each in (event.trigger.when, event.trigger.until))
        yield from ((factor, each.span, False) for each in event.rescales for _, factor in each.factors)
    for cohort in program.cohorts.values():
        for value in cohort.initial.values():
            yield (
                value,
                cohort.span,
                program.engine.name == "individuals" and bool(names_in([value], "state")),
            )
    for attribute in program.attributes.values():
        yield from ((expr, attribute.span, True) for expr in attribute.expressions)
    legs = {name: each.legs for name, each in program.flows.items()}
    legs |= {name: each.moves for name, each in program.events.items()}
    for output in program.outputs.values():
        for measure in measures_in(output.expr):
            if not measure.value.legs:
                yield measure.args[0], output.span, False
            for name, index, weight in measure.value.legs:
                yield weight, output.span, legs[name][index].source is not None


def check_engine(program: Program) -> Iterator[Diagnostic]:
    name = program.engine.name
    for expr, span, has_person in _uses(program):
        if not has_person and personal_in([expr]):
            hint = "make it a weight inside the measure, as in `person_time(ill, weight)` or `people(ill, weight)`"
            yield Diagnostic("E1204", "this differs from person to person, but none is in view", span, hint)
        elif name == "ode" and TIME_IN_STATE in walk([expr]):
            hint = "use `engine markov`, or a chain of compartments"
            yield Diagnostic("E1201", "the ODE engine does not track `time_in_state`", span, hint)
    if name != "individuals":
        for attribute in program.attributes.values():
            message = f"the `{name}` engine counts people, and cannot give each an attribute"
            yield Diagnostic("E1201", message, attribute.span, "use `engine individuals`, or an axis")
    if name != "stochastic":
        for span in dict.fromkeys(leg.noise.span for leg in _legs(program) if leg.noise):
            hint = "use `engine stochastic`, or leave the noise out"
            yield Diagnostic("E1201", f"the `{name}` engine cannot put noise on a rate", span, hint)
    if cycles := cycles_of(program):
        yield from _check_cycles(program, cycles)
        yield from (
            _check_individuals(program, cycles) if name == "individuals" else _check_counts(program, cycles)
        )
        return
    for leg in _legs(program):
        if leg.kind == "probability":
            message = "the ODE engine has no cycles to give a probability for"
            yield Diagnostic("E0316", message, leg.span, "give a rate with `at`, or use `engine markov`")


def _check_cycles(program: Program, cycles: Cycles) -> Iterator[Diagnostic]:
    clock, span = program.clock, program.engine.span
    hint = f"cycles are {cycles.length:g} long, from {clock.start:g}"
    if cycles.count > _MOST_CYCLES:
        yield Diagnostic("E0103", f"a run may have at most {_MOST_CYCLES:,} cycles", span)
        return
    if not cycles.boundary_at(clock.end):
        yield Diagnostic("E1202", f"the model's time ends at {clock.end:g}, inside a cycle", span, hint)
        return
    for event in program.events.values():
        fixed = [float(time.value) for time in event.times if time.op == "const"]
        inside = [t for t in fixed if clock.start <= t <= clock.end and cycles.boundary_at(t) is None]
        if inside:
            yield Diagnostic("E1202", f"`{event.name}` is at {inside[0]:g}, inside a cycle", event.span, hint)
        if len(fixed) < len(event.times):
            message = f"the time of `{event.name}` can vary, and is put off to the next start of a cycle"
            yield Diagnostic("W1205", message, event.span, "so the time has no gradient")
    for cohort in program.cohorts.values():
        if cycles.boundary_at(cohort.start) is None:
            yield Diagnostic("E1202", f"`{cohort.name}` starts inside a cycle", cohort.span, hint)
    for row in program.observations:
        if None in map(cycles.boundary_at, (row.window.start, row.window.end)):
            yield Diagnostic("E1202", "this row's time is inside a cycle", row.span, hint)
            break
    if ageing := program.ageing:
        period = ageing.axis.widths.min() / ageing.speed
        if period < cycles.length * (1 - 1e-9) or (ageing.exact and not whole_cycles(period, cycles.length)):
            message = (
                f"people pass through a bin of `{ageing.axis.name}` in {period:g}, which ends inside a cycle"
            )
            yield Diagnostic("E1202", message, span, hint)


def _check_counts(program: Program, cycles: Cycles) -> Iterator[Diagnostic]:
    timed = [span for expr, span, _ in _uses(program) if TIME_IN_STATE in walk([expr])]
    widest = max(math.prod(shape_of(each.axes)) for each in program.compartments.values())
    if timed and widest * cycles.count > _MOST_TIMED_STATES:
        message = "`time_in_state` needs a state for each cycle and stratum, and there are too many"
        yield Diagnostic("E0103", message, timed[0], "use longer cycles, or `engine individuals`")
    is_ode_too = not timed and all(leg.kind != "probability" for leg in _legs(program))
    if program.equilibrium and not (program.engine.name == "stochastic" and is_ode_too):
        message = "an equilibrium is found by the ODE engine, and does not hold for this model's cycles"
        yield Diagnostic("E1201", message, program.equilibrium.span, "start the run earlier instead")


def _check_individuals(program: Program, cycles: Cycles) -> Iterator[Diagnostic]:
    def refusal(what: str, span: Span) -> Diagnostic:
        hint = "it follows a closed group of independent people: use `engine stochastic`"
        return Diagnostic("E1201", f"the individuals engine cannot {what}", span, hint)

    for leg in _legs(program):
        if leg.kind == "total" and not leg.size.equals(0):
            yield refusal("move a `total`" if leg.source else "bring in people from outside", leg.span)
        elif names_in([leg.size], "state"):
            yield refusal("let a move depend on other people", leg.span)
    for event in program.events.values():
        if event.trigger:
            yield refusal("let the state set off an event", event.span)
        yield from (refusal("rescale people", each.span) for each in event.rescales)
    if program.equilibrium:
        yield refusal("start at an equilibrium", program.equilibrium.span)
    for attribute in program.attributes.values():
        if names_in(attribute.expressions, "state"):
            yield refusal("let an attribute depend on other people", attribute.span)
    for cohort in program.cohorts.values():
        taken = [set(weights_by_compartment(value) or ()) == {name} for name, value in cohort.initial.items()]
        if names_in(cohort.initial.values(), "state") and not all(taken):
            yield refusal("combine `take` with `init` or `scale ... to`", cohort.span)
    for output in program.outputs.values():
        if any(as_sums_over_people(measure) is None for measure in measures_in(output.expr)):
            yield refusal("weight one person by the number of others", output.span)
    for expr, span, _ in _uses(program):
        for each in walk([expr]):
            if isinstance(each.value, Average):
                count = whole_cycles(each.value.duration, cycles.length)
                if not count or count > _MOST_AVERAGED:
                    message = f"an `average` must cover a whole number of cycles, up to {_MOST_AVERAGED:,}"
                    yield Diagnostic("E1202", message, span, f"cycles are {cycles.length:g} long")
            elif not _works_for_one_person(each) and personal_in([each]):
                yield Diagnostic("E1204", "a person's own value cannot be read in other strata", span)


def _works_for_one_person(expr: Expr) -> bool:
    repeats_a_band = expr.op == "regroup" and expr.value[0].parent is not None
    return expr.op in ELEMENTWISE or expr.op in ("input", "lookup") or repeats_a_band
