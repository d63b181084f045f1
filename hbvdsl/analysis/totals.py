"""Checks that a cost or a measure of health adds up what its writer would expect."""

from __future__ import annotations

from collections.abc import Iterator

from hbvdsl.analysis.scope import Scope
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir.expr import names_in, walk
from hbvdsl.ir.jumps import tie_of
from hbvdsl.ir.program import Output, Program
from hbvdsl.ir.reading import measures_in

# Over a lifetime, one more round at the very end matters little.
_MANY_ROUNDS = 25


def check(scope: Scope, program: Program) -> Iterator[Diagnostic]:
    totals = [output for output in program.outputs.values() if output.role != "output"]
    for output in totals:
        yield from _bare_compartments(scope, program, output)
        yield from _subtotals(scope, program, output)
    yield from _after_the_event(program)
    counted = {each.value.event for output in totals for each in measures_in(output.undiscounted)}
    ends, tie = (program.economics.start, program.economics.end), tie_of(program)
    for event in (event for event in program.events.values() if event.name in counted):
        times = [float(time.value) for time in event.times if time.op == "const"]
        is_open_ended = any(
            part.kind == "every" and part.parts[-1] is None
            for part in getattr(scope.declarations.processes.get(event.name), "parts", [None])[1:]
        )
        is_brief = sum(ends[0] <= time <= ends[1] for time in times) <= _MANY_ROUNDS
        if is_open_ended and is_brief and all(any(abs(time - end) <= tie for time in times) for end in ends):
            message = f"`{event.name}` falls at both ends of the horizon, so its last period counts it twice"
            hint = "give the time of its last round with `to`, as in `every 1 year from 2025 to 2029`"
            yield Diagnostic("W0528", message, event.span, hint)


def _bare_compartments(scope: Scope, program: Program, output: Output) -> Iterator[Diagnostic]:
    node = scope.declarations.values.get(output.name)
    if node is None or node.kind != "output":
        return
    quiet = scope.quiet()
    if (written := quiet.attempt(quiet.quantity_of, node.parts[2])) is None:
        return
    legs = [leg for flow in program.flows.values() for leg in flow.legs]
    legs += [leg for event in program.events.values() for leg in event.moves]
    # One that people enter and never leave, such as the dead, is a running count.
    tallies = {leg.target.name for leg in legs if leg.target} - {
        leg.source.name for leg in legs if leg.source
    }
    # Beside a total over time it is a divisor, or a factor that has its own warning.
    parts = walk(
        [written.value], lambda each: each.op != "measure" and not (each.op == "div" and measures_in(each))
    )
    for name in [each.value for each in parts if each.op == "state" and each.value not in tallies][:1]:
        message = f"`{output.name}` reads `{name}` once, at the end, and does not add it up over time"
        hint = f"write `person_time({name})` for the time spent there, or `people({name})` for the end"
        yield Diagnostic("W0527", message, node.parts[2].span, hint)


def _subtotals(scope: Scope, program: Program, output: Output) -> Iterator[Diagnostic]:
    node = scope.declarations.values.get(output.name)
    parts = (
        list(node.parts[2].descendants()) if node and node.kind == "output" and output.role == "cost" else []
    )
    costs = {name for name, each in program.outputs.items() if each.role == "cost"}
    if parts and all(
        (each.kind == "name" and each.name in costs) or (each.kind == "binary" and each.parts[1].text == "+")
        for each in parts
    ):
        message = f"`{output.name}` adds up other costs, which the total then counts twice"
        yield Diagnostic("W0530", message, output.span, "remove it: `compare` gives `total_cost`")


def _after_the_event(program: Program) -> Iterator[Diagnostic]:
    """A period counts an event at its start, but `at_start` is read once the event has happened."""
    starts = {
        output.expr: {program.clock.start, program.economics.start} for output in program.outputs.values()
    }
    for row in (row for row in program.observations if row.window.cohort is None):
        starts.setdefault(row.window.output, set()).add(row.window.start)
    tie = tie_of(program)
    for output in program.outputs.values():
        read = names_in([each for each in measures_in(output.expr) if each.value.kind == "start"], "state")
        for event in program.events.values() if read else ():
            times = [float(time.value) for time in event.times if time.op == "const"]
            sources = {
                leg.source.name
                for leg in event.moves
                if leg.source and not (leg.target and leg.target.name in read)
            }
            if sources & read and any(abs(a - b) <= tie for a in times for b in starts[output.expr]):
                message = (
                    f"`at_start` in `{output.name}` leaves out those whom `{event.name}` moves at that moment"
                )
                hint = f"for the number just before, write `at_event({event.name}, {min(sources & read)})`"
                yield Diagnostic("W0531", message, output.span, hint)
                break
