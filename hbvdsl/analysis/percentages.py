"""Warns of percentages, such as a coverage of 56, that are used as proportions."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

from hbvdsl.analysis.scope import Scope
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Observation
from hbvdsl.syntax.tree import Node, Word

_NAMES = re.compile(
    r"(^|_)(coverage|cov|proportion|probability|fraction|share|uptake|percent|pct)(_|$)|prevalence"
)
# Reported coverage can pass 100%, when the population is underestimated.
_MOST_PROPORTION, _MOST_PERCENTAGE = 1.5, 200


def check_table(scope: Scope, table: Node, largest: float, is_said: bool, in_percent: bool) -> None:
    """`is_said` if the file itself speaks of percentages."""
    uses = list(_uses(scope, table.name))
    scaled = [product for product, _ in uses if _is_scaled(product)]
    if in_percent and scaled and len(scaled) == len(uses):
        message = f"`{table.name}` is read as percentages, and is then divided by 100 again"
        scope.warn(
            "W0438", message, scaled[0].span, "its values are proportions already, so do not divide them"
        )
    # A relative risk of 3 may scale a small chance, so a factor among others must be larger.
    is_used_so = any(
        _needs_proportion(product, parent)
        and (product.kind in ("name", "index") or (largest > 10 and _only_multiplies(product)))
        for product, parent in uses
    )
    seems_so = (is_said or _NAMES.search(table.name.lower())) and not (uses and len(scaled) == len(uses))
    if _MOST_PROPORTION < largest <= _MOST_PERCENTAGE and not in_percent and (is_used_so or seems_so):
        message = (
            f"`{table.name}` seems to be used as a proportion, but reaches {largest:g}, as a percentage would"
        )
        hint = "if the file has percentages, add `in percent`" + ", and stop dividing by 100" * bool(scaled)
        scope.warn("W0438", message, table.name_word.span, hint)


def check_rows(rows: Sequence[Observation], said: Collection[str | None]) -> Iterator[Diagnostic]:
    """Some of the people, divided by all of them, cannot be 56. `said` has the outcomes headed by a `%`."""
    largest: dict[str, Observation] = {}
    for row in rows:
        if row.value > largest.setdefault(row.outcome, row).value:
            largest[row.outcome] = row
    for name, row in largest.items():
        output = row.window.output
        is_said = name in said and output.op == "div" and all(each.op == "measure" for each in output.args)
        is_named = _is_share(output) and _NAMES.search(name.lower())
        if (is_said and row.value > 1) or (is_named and row.value > _MOST_PROPORTION):
            message = f"`{name}` seems to be a proportion, but is observed as {row.value:g}, as a percentage would be"
            hint = (
                "if the file has percentages, add `in percent`. For counts, write `column NAME out of NAME`"
            )
            yield Diagnostic("W0438", message, row.span, hint)


def _is_share(output: Expr) -> bool:
    return output.op == "div" and all(
        each.op == "measure" and each.value.kind == "end" for each in output.args
    )


def _uses(scope: Scope, name: str, depth: int = 3) -> Iterator[tuple[Node, Node]]:
    """For each mention of the name, the whole product that it is a factor of, and what holds that."""
    declared = scope.declarations
    statements = [
        *declared.values.values(),
        *declared.processes.values(),
        *(node for _, node in declared.unnamed),
    ]
    for parent in (each for statement in statements for each in statement.descendants()):
        if not _is_product(parent):
            for part in (part for part in parent.parts if isinstance(part, Node)):
                if any(each.kind == "name" and each.name == name for each in _factors(part)):
                    is_alias = parent.kind == "let" and part.kind in ("name", "index") and depth > 0
                    yield from _uses(scope, parent.name, depth - 1) if is_alias else [(part, parent)]


def _is_product(node: Node) -> bool:
    return node.kind in ("index", "percent", "per") or (node.kind == "binary" and node.parts[1].text in "*/")


def _factors(node: Node) -> Iterator[Node]:
    stack = [node]
    while stack:
        yield (top := stack.pop())
        stack += [part for part in top.parts if isinstance(part, Node)] if _is_product(top) else []


def _number(node: Node | Word) -> float | None:
    return float(node.parts[0].text) if isinstance(node, Node) and node.kind == "number" else None


def _is_scaled(product: Node) -> bool:
    return any(
        (each.kind == "percent" and _number(each.parts[0]) in (None, 1))
        or _number(each) == 0.01
        or (each.kind == "binary" and each.parts[1].text == "/" and _number(each.parts[2]) == 100)
        for each in _factors(product)
    )


def _only_multiplies(product: Node) -> bool:
    divides = any(each.kind == "binary" and each.parts[1].text == "/" for each in _factors(product))
    return not (divides or _is_scaled(product))


def _needs_proportion(use: Node, parent: Node) -> bool:
    if parent.kind == "binary":
        return parent.parts[1].text == "-" and parent.parts[2] is use and _number(parent.parts[0]) == 1
    words = {part.text for part in parent.parts if isinstance(part, Word)}
    return parent.kind in ("leg", "move") and bool(words & {"fraction", "probability"})
