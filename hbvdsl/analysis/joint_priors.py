"""Priors on several parameters together. Each member's prior is stated given the members before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.tables import data_file
from hbvdsl.analysis.values import constant
from hbvdsl.data.covariances import read_square
from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, const, mul, param, sub
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.priors import JOINT_PRIORS, Distribution, Joint
from hbvdsl.syntax.tree import Node, Word

Matrix = Float[np.ndarray, "member member"]

_FORMS = (("mean", "covariance"), ("mean", "sd", "correlation"), ("mean", "cholesky"))
# Published matrices are rounded.
_ASYMMETRY = 1e-4


@dataclass(frozen=True)
class Member:
    """Its value is its mean. One that `follows` the others is worked out from them, and is no parameter."""

    value: float
    prior: Distribution | None = None
    joint: Joint | None = None
    follows: Expr | None = None


def member(scope: Scope, declaration: Node) -> Member | None:
    """None for a parameter that has no joint prior."""
    prior = declaration.parts[2]
    if prior is None or prior.kind != "joint":
        return None
    return scope.once(("joint", prior), declaration.name_word, lambda: _read(scope, prior))[declaration.name]


def _read(scope: Scope, node: Node) -> dict[str, Member]:
    family, _, listed = node.parts
    for word in listed.parts:
        if (other := scope.declarations.values[word.text]).kind != "param" or other.parts[2] is not node:
            hint = "declare them all again, or use a scenario or `--set`"
            raise error(
                "E0235",
                f"`{word.text}` shares its prior with others, and cannot be replaced alone",
                other.span,
                hint,
            )
    if family.text not in JOINT_PRIORS:
        message = f"`{family.text}` is not a prior for several parameters"
        raise error("E0210", message, family.span, suggest(family.text, JOINT_PRIORS))
    names = tuple(word.text for word in listed.parts)
    return (_dirichlet if family.text == "Dirichlet" else _normal)(scope, node, names)


def _dirichlet(scope: Scope, node: Node, names: tuple[str, ...]) -> dict[str, Member]:
    """The largest share is what the rest leave, so that changing any other keeps their sum at 1."""
    check_count(node, len(names), len(names))
    counts = {name: constant(scope, arg) for name, arg in zip(names, node.parts[1].parts, strict=True)}
    if min(counts.values()) < 0 or not any(counts.values()):
        raise error("E0235", "a Dirichlet's counts cannot be negative, or all 0", node.span)
    whole, largest = sum(counts.values()), max(names, key=counts.__getitem__)
    if abs(whole - 1) < 0.01:
        hint = "multiply each by the number of people whom they were estimated from"
        scope.warn("W0538", "these sum to 1, so the prior has the weight of one person", node.span, hint)
    drawn = tuple(name for name in names if name != largest and counts[name])
    members, room = {name: Member(0) for name in names}, ONE
    for i, name in enumerate(drawn):
        count, later = counts[name], sum(counts[each] for each in (largest, *drawn[i + 1 :]))
        alone = Distribution("Beta", (const(count), const(whole - count)))
        prior = Distribution("ScaledBeta", (const(count), const(later), room)) if i else alone
        members[name], room = Member(count / whole, prior, Joint(drawn, alone)), sub(room, param(name))
    rest = sub(ONE, build.add(*(param(name) for name in names if name != largest)))
    return members | {largest: Member(counts[largest] / whole, follows=rest)}


def _normal(scope: Scope, node: Node, names: tuple[str, ...]) -> dict[str, Member]:
    keywords = {arg.name for arg in node.parts[1].parts if arg.kind == "keyword"}
    form = next((form for form in _FORMS if keywords <= set(form)), _FORMS[0])
    given = in_position(node, form)
    check_count(node, len(form), len(form))
    means, written = _list(scope, given["mean"], len(names)), given[form[-1]]
    matrix = _matrix(scope, written, names)
    if np.isnan(matrix.diagonal()).any():
        raise error("E0235", "the matrix lacks a value on its diagonal", written.span)
    if form[-1] == "cholesky":
        matrix = np.nan_to_num(matrix)
        if np.triu(matrix, 1).any() and np.tril(matrix, -1).any():
            raise error("E0235", "a Cholesky factor is 0 on one side of its diagonal", written.span)
        matrix = matrix.T @ matrix if np.triu(matrix, 1).any() else matrix @ matrix.T
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if np.isnan(matrix).any():
        raise error("E0235", "the matrix lacks some values", written.span, "give at least one triangle whole")
    if form[-1] == "correlation":
        sds = _list(scope, given["sd"], len(names))
        if not np.allclose(matrix.diagonal(), 1) or sds.min() < 0:
            raise error("E0235", "correlations have 1 on their diagonal, and no `sd` is negative", node.span)
        matrix = matrix * np.outer(sds, sds)
    if (np.abs(matrix - matrix.T) > _ASYMMETRY * np.sqrt(np.abs(np.outer(*[matrix.diagonal()] * 2)))).any():
        hint = "if it is a Cholesky factor, write `cholesky = ...`"
        raise error("E0235", "the matrix is not symmetric", written.span, hint)
    varies = np.flatnonzero(matrix.any(0))
    try:
        root = np.linalg.cholesky((matrix + matrix.T)[np.ix_(varies, varies)] / 2)
    except np.linalg.LinAlgError:
        hint = "look for a misprint, or for too few digits"
        raise error(
            "E0235",
            "no distribution has these covariances: they are not positive definite",
            written.span,
            hint,
        ) from None
    slopes, drawn = -np.linalg.inv(root) * root.diagonal()[:, None], tuple(names[i] for i in varies)
    gaps = [sub(param(names[i]), const(means[i])) for i in varies]
    members = {name: Member(float(mean)) for name, mean in zip(names, means, strict=True)}
    for k, i in enumerate(varies):
        mean = build.add(const(means[i]), *(mul(const(slopes[k, j]), gaps[j]) for j in range(k)))
        alone = Distribution("Normal", (const(means[i]), const(matrix[i, i] ** 0.5)))
        members[names[i]] = Member(
            float(means[i]), Distribution("Normal", (mean, const(root[k, k]))), Joint(drawn, alone)
        )
    return members


def _list(scope: Scope, node: Node | Word, *sizes: int) -> Float[np.ndarray, " member"]:
    if isinstance(node, Word) or node.kind != "array" or len(node.parts) not in sizes:
        raise error("E0235", f"this must be a list of {sizes[0]} numbers", node.span)
    for part in node.parts:
        if scope.quantity_of(part).unit.power:
            raise error("E0235", "these must be plain numbers", part.span, "add the unit where it is used")
    return np.array([constant(scope, part) for part in node.parts])


def _matrix(scope: Scope, node: Node | Word, names: tuple[str, ...]) -> Matrix:
    """NaN stands for what was left out."""
    if isinstance(node, Word):
        return read_square(data_file(scope, node), names, node.span)
    if node.kind != "array" or len(node.parts) != len(names):
        raise error("E0235", f"this must be a file's name, or a list of {len(names)} rows", node.span)
    matrix = np.full((len(names), len(names)), np.nan)
    for i, row in enumerate(node.parts):
        matrix[i, : len(row.parts)] = _list(scope, row, len(names), i + 1)
    return matrix
