"""Parameters: their values, their priors, and the order in which priors depend on one another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from hbvdsl.analysis import joint_priors
from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.prior_forms import INTERVAL, form_of
from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.units.parameters import check_prior, unit_of
from hbvdsl.analysis.values import constant, setting
from hbvdsl.diagnostics import HbvError, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.priors import JOINT_PRIORS, POSITIVE, PRIORS, Distribution, prior_quantile
from hbvdsl.ir.program import Parameter
from hbvdsl.syntax.tree import Node, Word

_FAR_IN_THE_TAIL = 1e-4


def read_parameters(scope: Scope) -> dict[str, Parameter]:
    done: dict[str, Parameter] = {}

    def resolve(word: Word) -> Parameter:
        return scope.once(("parameter", word.text), word, lambda: read(scope.declarations.values[word.text]))

    def known_for(values: list[Expr], at: Node) -> Mapping[Expr, float]:
        return {
            build.param(name): resolve(Word(name, at.span)).value
            for name in sorted(names_in(values, "param"))
        }

    def read(node: Node) -> Parameter:
        name, stated, prior_node, range_node, description = node.parts
        if member := joint_priors.member(scope, node):
            known_for(list(member.prior.expressions) if member.prior else [], node)
            text, written = description.text if description else "", _as_written(prior_node)
            written = written if written.endswith(")") else prior_node.parts[0].text
            done[name.text] = Parameter(
                name.text, member.value, member.prior, None, text, name.span, written, member.joint
            )
            return done[name.text]
        if not stated and not prior_node:
            raise error(
                "E0210",
                f"`{name.text}` has neither a value nor a prior",
                name.span,
                "add `= value` or `~ Prior(...)`",
            )
        point = _only_value(scope, prior_node) if prior_node else None
        prior = read_distribution(scope, prior_node) if prior_node and point is None else None
        value = math.nan if point is None else point
        if stated:
            expr = setting(scope, stated)
            value = float(interpret(expr, known_for([expr], stated)))
            if not math.isfinite(value):
                raise error("E0208", f"this comes to {value}", stated.span)
            if point is not None and not math.isclose(value, point, rel_tol=1e-6):
                message = f"the prior allows only {point:g}, but the value is {value:g}"
                raise error("E0210", message, prior_node.span, "remove one of them")
        if prior:
            known = known_for(list(prior.expressions), prior_node)
            _check_arguments(prior, known, prior_node)
            if not stated:
                value = prior_quantile(prior, known, 0.5)
        bounds = None
        if range_node:
            bounds = (
                constant(scope, range_node.parts[0]),
                constant(scope, range_node.parts[1]),
            )
            if not bounds[0] < bounds[1]:
                raise error("E0208", "a range must end above its start", range_node.span)
            unit = unit_of(scope, node)
            is_plain = all(scope.quantity_of(bound).unit.is_plain for bound in range_node.parts)
            if (
                is_plain
                and unit.written not in (None, scope.clock.unit)
                and not bounds[0] <= value <= bounds[1]
            ):
                message = (
                    f"`{name.text}` is stated in {unit.written}s, but its range is in {scope.clock.unit}s"
                )
                scope.warn("W0521", message, range_node.span, "give both ends a unit")
        done[name.text] = Parameter(
            name.text,
            value,
            prior,
            bounds,
            description.text if description else "",
            name.span,
            _as_written(prior_node),
        )
        return done[name.text]

    def declare(node: Node) -> None:
        was_used = node.name in scope.used
        overrides, scope.overrides = scope.overrides, {}
        is_own = node.parts[2] or not node.parts[1] or setting(scope, node.parts[1]).op == "const"
        scope.overrides = overrides
        member = joint_priors.member(scope, node)
        if is_own and not (member and member.follows):
            resolve(node.name_word)
        # A joint prior needs all its members, though the model may not.
        if member:
            scope.used.add(node.name)
        elif not was_used:
            scope.used.discard(node.name)

    for node in scope.declarations.of_kind("param"):
        scope.attempt(declare, node)
    return done


def _as_written(prior: Node | None) -> str:
    """It is empty for a prior that runs over several lines."""
    text = prior.span.source_line[prior.span.column - 1 :][: prior.span.length] if prior else ""
    return " ".join(text.split()) if prior and len(text) == prior.span.length else ""


def check_values(scope: Scope, parameters: Mapping[str, Parameter]) -> None:
    """This may import SciPy, so it waits until the spec is known to have no errors."""
    known = {build.param(name): parameter.value for name, parameter in parameters.items()}
    for name, parameter in parameters.items():
        prior, value, stated = parameter.prior, parameter.value, scope.declarations.values[name].parts[1]
        if not (prior and stated):
            continue
        shares = (0, _FAR_IN_THE_TAIL, 1 - _FAR_IN_THE_TAIL, 1)
        least, low, high, most = (prior_quantile(prior, known, share) for share in shares)
        check_prior(scope, scope.declarations.values[name], low, high)
        is_flat = ("Uniform" in prior.family or prior.family == "Triangular") and least <= value <= most
        if not (low <= value <= high or is_flat or value in (least, most)):
            hint = f"nearly all of the prior lies between {low:.3g} and {high:.3g}"
            scope.warn("W0503", f"the value of `{name}` is far outside its own prior", stated.span, hint)


def _only_value(scope: Scope, node: Node) -> float | None:
    """The one value that a prior with no spread allows."""
    if node.name not in PRIORS:
        return None
    names, _ = form_of(node, PRIORS[node.name])
    given = in_position(node, names)
    check_count(node, len(names), len(names))
    args = [setting(scope, arg) for arg in given.values()]
    first, last, point = args[0], args[-1], None
    if names[-1] in ("sd", "sdlog", "sigma") and last.equals(0):
        is_logged = node.name == "LogNormal" and names[0] not in ("median", "mean")
        point = build.operate("exp", first) if is_logged else first
    elif (names in (("low", "high"), INTERVAL, PRIORS["Triangular"]) and len(set(args)) == 1) or (
        names[0] == "mean" and first.equals(0) and len(args) == 1
    ):
        point = first
    elif names in (("a", "b"), ("alpha", "beta")) and first.equals(0) != last.equals(0):
        point = build.const(last.equals(0))
    if point is None or point.op != "const" or not math.isfinite(point.value):
        return None
    if truncation := node.parts[2]:
        bounds = [constant(scope, part) for part in truncation.parts]
        if (truncation.kind != "below" and point.value < bounds[0]) or (
            truncation.kind != "above" and point.value > bounds[-1]
        ):
            raise error("E0210", "the truncation leaves nothing of the prior", node.span)
    return float(point.value)


def read_distribution(scope: Scope, node: Node) -> Distribution:
    family, _, truncation = node.parts
    if family.text in JOINT_PRIORS:
        hint = f"name them all, as in `param a, b, c ~ {family.text}(...)`"
        raise error("E0210", f"`{family.text}` is a prior for several parameters", family.span, hint)
    if family.text not in PRIORS:
        raise error("E0210", f"unknown prior `{family.text}`", family.span, suggest(family.text, PRIORS))
    names, convert = form_of(node, PRIORS[family.text])
    given = in_position(node, names)
    check_count(node, len(names), len(names))
    try:
        args = convert(*(setting(scope, arg) for arg in given.values()))
    except HbvError as failure:
        raise HbvError(*(replace(d, span=d.span or node.span) for d in failure.diagnostics)) from None
    bounds = [setting(scope, part) for part in truncation.parts] if truncation else []
    if truncation and family.text == "DiscreteUniform":
        raise error(
            "E0210", "a discrete prior cannot be truncated", truncation.span, "narrow its own limits instead"
        )
    low = bounds[0] if bounds and truncation.kind != "below" else None
    high = bounds[-1] if bounds and truncation.kind != "above" else None
    return Distribution(family.text, tuple(args), low, high)


def _check_arguments(prior: Distribution, known: Mapping[Expr, float], node: Node) -> None:
    args = {
        name: float(interpret(arg, known)) for name, arg in zip(PRIORS[prior.family], prior.args, strict=True)
    }
    for name, value in args.items():
        if not math.isfinite(value) or (value <= 0 and (name in POSITIVE or prior.family == "LogUniform")):
            raise error(
                "E0210", f"the prior's `{name}` is {value:g}", node.span, "it must be a finite number above 0"
            )
        if prior.family == "DiscreteUniform" and value % 1:
            raise error("E0210", "a discrete prior's limits must be whole numbers", node.span)
    if "low" in args and args["low"] >= args["high"]:
        raise error(
            "E0210",
            f"the prior runs from {args['low']:g} to {args['high']:g}",
            node.span,
            "it must end above its start",
        )
    if "mode" in args and not args["low"] <= args["mode"] <= args["high"]:
        hint = "write `Triangular(low, mode, high)`"
        raise error("E0210", f"the prior's `mode`, {args['mode']:g}, is outside its limits", node.span, hint)
    if len(prior.expressions) > len(prior.args) and not math.isfinite(prior_quantile(prior, known, 0.5)):
        raise error("E0210", "the truncation leaves nothing of the prior", node.span)
