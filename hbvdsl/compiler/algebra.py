"""Regroups sums and products, so that each part is computed at the outermost level that it allows."""

from __future__ import annotations

from collections.abc import Iterable

from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level, walk

# A product of changeable factors, with what multiplies it. The empty product stands for 1.
Terms = dict[tuple[Expr, ...], Expr]

_MOST_TERMS = 64


def terms_of(expr: Expr, steady: Level) -> Terms:
    """Writes `expr` as a sum of terms, each with a coefficient that is no more changeable than `steady`."""

    def is_opened(each: Expr) -> bool:
        return each.level > steady and (
            each.op in ("add", "mul") or (each.op == "div" and _is_number(each.args[1]))
        )

    nodes = walk([expr], is_opened)
    rank = {each: position for position, each in enumerate(nodes)}
    found: dict[Expr, Terms] = {}
    for each in nodes:
        if not is_opened(each):
            found[each] = _merged([((), each) if each.level <= steady else ((each,), build.ONE)])
            continue
        left, right = (found[arg] for arg in each.args)
        if each.op == "div":
            found[each] = {factors: build.div(weight, each.args[1]) for factors, weight in left.items()}
        elif each.op == "add":
            found[each] = _merged([*left.items(), *right.items()])
        else:
            # Multiplying out two sums would repeat work, so a sum stays whole when it meets another variable.
            if set(left) != {()} and set(right) != {()}:
                left, right = (
                    terms if len(terms) == 1 else _merged([((arg,), build.ONE)])
                    for terms, arg in zip((left, right), each.args, strict=True)
                )
            found[each] = _merged(
                (tuple(sorted(a + b, key=rank.__getitem__)), build.mul(x, y))
                for a, x in left.items()
                for b, y in right.items()
            )
        if (
            len(found[each]) > _MOST_TERMS
            and each.op == "mul"
            or any(len(f) > _MOST_TERMS for f in found[each])
        ):
            found[each] = {(each,): build.ONE}
    return found[expr]


def _is_number(expr: Expr) -> bool:
    return expr.op == "const" and bool((expr.value != 0).all())


def _merged(terms: Iterable[tuple[tuple[Expr, ...], Expr]]) -> Terms:
    merged: Terms = {}
    for factors, weight in terms:
        merged[factors] = build.add(merged[factors], weight) if factors in merged else weight
    return merged


def product(factors: Iterable[Expr]) -> Expr:
    return build.mul(*sorted(factors, key=lambda factor: (factor.level, len(factor.axes))))


def regrouped(expr: Expr) -> Expr:
    """The same value, with like terms collected and steady factors multiplied first."""
    if expr.level <= Level.PARAM:
        return expr
    parts = []
    for factors, weight in terms_of(expr, Level(expr.level - 1)).items():
        parts.append(product([_by_cell(regrouped(weight), factors), *factors]) if factors else weight)
    if expr.level == Level.STATE:
        return build.widen(build.add(*parts), expr.axes)
    # What does not change with time is added last, so that the rest can be shared between compartments.
    pieces = [term for part in parts for term in _addends(part)]
    changing = sorted((term for term in pieces if term.level > Level.PARAM), key=lambda term: term.level)
    fixed = [term for term in pieces if term.level <= Level.PARAM]
    return build.widen(build.add(build.add(*changing), build.widen(build.add(*fixed), expr.axes)), expr.axes)


def _by_cell(weight: Expr, factors: tuple[Expr, ...]) -> Expr:
    """Gives each cell of a state its own copy of a rate, so that the reverse pass sums over cells once a run."""
    if weight.level != Level.PARAM or any(factor.level != Level.STATE for factor in factors):
        return weight
    return build.widen(weight, [axis for factor in factors for axis in factor.axes])


def _addends(expr: Expr) -> list[Expr]:
    if expr.level != Level.PIECE:
        return [expr]
    return [product([weight, *factors]) for factors, weight in terms_of(expr, Level.PARAM).items()]


def frontier(roots: Iterable[Expr], level: Level) -> list[Expr]:
    """The largest subexpressions at `level`, which can be computed once and handed to more changeable code."""
    return [expr for expr in walk(roots, lambda e: e.level > level) if expr.level == level]
