"""The `engine` line, and the features that each engine cannot honour."""

from __future__ import annotations

from collections.abc import Iterator

from hbvdsl.analysis import expressions
from hbvdsl.analysis.scope import Scope
from hbvdsl.diagnostics import Diagnostic, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import EngineChoice, Program

SOLVERS = ("fast", "tsit5", "implicit")
# For each engine, its options: the words that one may be, or None for a number.
OPTIONS: dict[str, dict[str, tuple[str, ...] | None]] = {
    "ode": {"solver": SOLVERS, "tolerance": None, "steps": None}
}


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
        value = option.parts[1]
        if option.name not in allowed:
            raise error(
                "E0315",
                f"this engine has no option `{option.name}`",
                option.span,
                suggest(option.name, allowed),
            )
        if words := allowed[option.name]:
            if value.kind != "name" or value.name not in words:
                raise error(
                    "E0315", f"this is not a choice of `{option.name}`", value.span, suggest("", words)
                )
            options[option.name] = value.name
        else:
            number = expressions.constant(scope, value)
            if number <= 0 or (option.name == "tolerance" and number >= 1):
                raise error("E0315", f"`{option.name}` cannot be {number:g}", value.span)
            options[option.name] = build.const(number)
    return EngineChoice(node.name, options, node.span)


def check_engine(program: Program) -> Iterator[Diagnostic]:
    for flow in program.flows.values():
        for leg in flow.legs:
            if leg.kind == "probability":
                yield Diagnostic(
                    "E0316",
                    "the ODE engine has no cycles to give a probability for",
                    leg.span,
                    "give a rate with `at`",
                )
