"""`peak`, `peak_time` and `first_time`."""

from __future__ import annotations

from collections.abc import Iterator

from hbvdsl.analysis.arguments import check_count
from hbvdsl.analysis.quantity import TIME, Quantity
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units.arithmetic import settled
from hbvdsl.diagnostics import Diagnostic, error
from hbvdsl.ir import build
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, Level, Measure, walk
from hbvdsl.ir.individuals import personal_in
from hbvdsl.ir.jumps import JUMPS, holds_for_instants
from hbvdsl.ir.program import Program
from hbvdsl.ir.reading import at_an_instant
from hbvdsl.ir.records import record, records_in
from hbvdsl.syntax.tree import Node

FUNCTIONS = ("peak", "peak_time", "first_time")


def call(scope: Scope, node: Node, context: Context) -> Quantity:
    check_count(node, 1, 1)
    arg = node.parts[1].parts[0]
    given = settled(scope, scope.quantity_of(arg, context))
    value = at_an_instant(averaged(given.value), arg.span)
    if value.axes or personal_in([value]) or records_in([value]):
        hint = "use a total such as `people(I)`, or one stratum such as `people(I[north])`"
        raise error("E0309", f"`{node.name}` needs one number at each moment", arg.span, hint)
    jumps = [each for each in walk([value]) if each.op in JUMPS and each.level >= Level.TIME]
    if node.name == "first_time":
        if ("truth", value) not in scope.resolved and ("truth", given.value) not in scope.resolved:
            raise error(
                "E0208", "this is a number, and not a condition", arg.span, "compare it, as in `I > 5000`"
            )
        if any(map(holds_for_instants, jumps)):
            raise error("E0208", "an equality holds only for an instant", arg.span, "write `>=` or `<=`")
        value = build.operate("lt", build.ZERO, value)
    elif jumps:
        hint = "take the peak of a number of people, or of a smooth function of them"
        raise error(
            "E0208", f"`{node.name}` cannot follow a value with a condition or a table in it", arg.span, hint
        )
    unit = given.unit if node.name == "peak" else TIME
    return Quantity(build.measure(record(node.name, value), Measure("end")), unit)


def check(program: Program) -> Iterator[Diagnostic]:
    """A record is of the whole run so far, and of everyone, so it cannot be read through a narrower window."""

    def has_record(expr: Expr) -> bool:
        return any(each.value in FUNCTIONS for each in records_in([expr]))

    outputs = [output for output in program.outputs.values() if has_record(output.expr)]
    for output in outputs:
        if program.engine.name == "individuals":
            message = (
                "the individuals engine follows people one at a time, so it cannot keep a record of them all"
            )
            yield Diagnostic("E1201", message, output.span, "use `engine stochastic`")
        elif program.economics.start > program.clock.start:
            message = f"`{output.name}` looks back to the start of the run, and not only over the horizon"
            yield Diagnostic("W0607", message, output.span)
    recorded = {output.expr for output in outputs}
    for row in (row for row in program.observations if row.window.output in recorded):
        if not row.window.closed or row.window.strata:
            message = (
                f"`{row.outcome}` is of everyone since the start, so its row can have no period or strata"
            )
            yield Diagnostic("E0309", message, row.span)
            break
