"""Parameters: their values, their priors, and the order in which priors depend on one another."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from hbvdsl.analysis import joint_priors, varying
from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.prior_forms import INTERVAL, form_of
from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.units.conversion import as_written
from hbvdsl.analysis.units.parameters import check_alike, check_prior, unit_of
from hbvdsl.analysis.values import constant, setting
from hbvdsl.diagnostics import HbvError, error, suggest
from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, div, mul, sub
from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.members import declared_name
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.priors import JOINT_PRIORS, POSITIVE, PRIORS, PROCESSES, Distribution, prior_quantile
from hbvdsl.ir.program import Parameter
from hbvdsl.syntax.tree import Node, Word

_FAR_IN_THE_TAIL = 1e-4
# What a part of a declaration comes to, for the parameter or member that is being read.
Number = Callable[[Node], Expr]


class _Reader:
    """`done` has each parameter after those that its prior reads."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.done: dict[str, Parameter] = {}
        self._factors: dict[str, float] = {}

    def declare(self, node: Node) -> None:
        scope = self.scope
        was_used = node.name in scope.used
        if layout := varying.layout_of(scope, node):
            is_own = not varying.follows_others(scope, layout, node)
        else:
            overrides, scope.overrides = scope.overrides, {}
            is_own = bool(node.parts[2]) or not node.parts[1] or setting(scope, node.parts[1]).op == "const"
            scope.overrides = overrides
        member = joint_priors.member(scope, node)
        if is_own and not (member and member.follows):
            self._resolve(node.name_word)
        # A joint prior needs all its members, though the model may not.
        if member:
            scope.used.add(node.name)
        elif not was_used:
            scope.used.discard(node.name)

    def _resolve(self, word: Word) -> None:
        node = self.scope.declarations.values[word.text]
        self.scope.once(("parameter", word.text), word, lambda: self._read(node))

    def _known_for(self, values: Iterable[Expr], at: Node) -> Mapping[Expr, float]:
        names = sorted(names_in(values, "param"))
        for name in names:
            if name not in self.done:
                self._resolve(Word(declared_name(name), at.span))
        return {build.param(name): self.done[name].value for name in names}

    def _read(self, node: Node) -> Node:
        scope, (name, stated, prior, _, description, *_) = self.scope, node.parts
        if member := joint_priors.member(scope, node):
            self._known_for(member.prior.expressions if member.prior else [], node)
            text, written = description.text if description else "", _as_written(prior)
            written = written if written.endswith(")") else prior.parts[0].text
            self.done[name.text] = Parameter(
                name.text, member.value, member.prior, None, text, name.span, written, member.joint
            )
            return node
        if not stated and not prior:
            hint = "add `= value` or `~ Prior(...)`"
            raise error("E0210", f"`{name.text}` has neither a value nor a prior", name.span, hint)
        layout = varying.layout_of(scope, node)
        if prior and prior.name in PROCESSES and not (layout and layout.knots):
            hint = f"say how often it changes, as in `param {name.text} every 7 days ~ ...`"
            raise error("E1501", f"`{prior.name}` is a prior for a parameter by time", prior.span, hint)
        self._factors[name.text] = as_written(scope, unit_of(scope, node))
        if prior:
            check_alike(scope, node)
        if layout is None:
            self._add(node, name.text, functools.partial(setting, scope), None)
            return node
        # Every scenario's program must have the same members in the same order.
        plain = scope.quiet() if scope.overrides else scope
        for cell, each in layout.names.items():
            earlier = build.param(layout.names[*cell[:-1], cell[-1] - 1]) if cell[-1] else None
            self._add(node, each, functools.partial(varying.number_in, plain, layout, cell), earlier)
        return node

    def _add(self, node: Node, name: str, number: Number, earlier: Expr | None) -> None:
        word, stated, prior_node, range_node, description, *_ = node.parts
        found = _prior_of(prior_node, number, earlier) if prior_node else math.nan
        prior, value = (found, math.nan) if isinstance(found, Distribution) else (None, found)
        if stated:
            point, expr = value, number(stated)
            value = float(interpret(expr, self._known_for([expr], stated)))
            if not math.isfinite(value):
                raise error("E0208", f"this comes to {value}", stated.span)
            if not math.isnan(point) and not math.isclose(value, point, rel_tol=1e-6):
                message = f"the prior allows only {point:g}, but the value is {value:g}"
                raise error("E0210", message, prior_node.span, "remove one of them")
        if prior:
            known = self._known_for(prior.expressions, prior_node)
            if prior_node.name == "Autoregressive":
                _check_correlation(prior_node, number, self._known_for)
            _check_arguments(prior, known, prior_node)
            if not stated:
                value = prior_quantile(prior, known, 0.5)
        bounds = _range_of(self.scope, node, value) if range_node else None
        text = description.text if description else ""
        self.done[name] = Parameter(
            name,
            value,
            prior,
            bounds,
            text,
            word.span,
            _as_written(prior_node),
            as_written=self._factors[word.text],
        )


def read_parameters(scope: Scope) -> dict[str, Parameter]:
    reader = _Reader(scope)
    for node in scope.declarations.of_kind("param"):
        scope.attempt(reader.declare, node)
    return reader.done


def _range_of(scope: Scope, declaration: Node, value: float) -> tuple[float, float]:
    node = declaration.parts[3]
    low, high = (constant(scope, part) for part in node.parts)
    if not low < high:
        raise error("E0208", "a range must end above its start", node.span)
    unit = unit_of(scope, declaration)
    is_plain = all(scope.quantity_of(bound).unit.is_plain for bound in node.parts)
    if is_plain and unit.written not in (None, scope.clock.unit) and not low <= value <= high:
        message = (
            f"`{declaration.name}` is stated in {unit.written}s, but its range is in {scope.clock.unit}s"
        )
        scope.warn("W0521", message, node.span, "give both ends a unit")
    return low, high


def _as_written(prior: Node | None) -> str:
    """It is empty for a prior that runs over several lines."""
    text = prior.span.source_line[prior.span.column - 1 :][: prior.span.length] if prior else ""
    return " ".join(text.split()) if prior and len(text) == prior.span.length else ""


def check_values(scope: Scope, parameters: Mapping[str, Parameter]) -> None:
    """This may import SciPy, so it waits until the spec is known to have no errors."""
    known = {build.param(name): parameter.value for name, parameter in parameters.items()}
    for name, parameter in parameters.items():
        declaration = scope.declarations.values[declared_name(name)]
        prior, value, stated = parameter.prior, parameter.value, declaration.parts[1]
        if not (prior and stated):
            continue
        shares = (0, _FAR_IN_THE_TAIL, 1 - _FAR_IN_THE_TAIL, 1)
        least, low, high, most = (prior_quantile(prior, known, share) for share in shares)
        check_prior(scope, declaration, value, low, high)
        is_flat = ("Uniform" in prior.family or prior.family == "Triangular") and least <= value <= most
        if not (low <= value <= high or is_flat or value in (least, most)):
            hint = f"nearly all of the prior lies between {low:.3g} and {high:.3g}"
            scope.warn("W0503", f"the value of `{name}` is far outside its own prior", stated.span, hint)


def _prior_of(node: Node, number: Number, earlier: Expr | None) -> Distribution | float:
    """A number, if that is all that it allows. `earlier` is the knot before, in a parameter by time."""
    if node.name not in PROCESSES:
        point = _only_value(node, number)
        return _distribution(node, number) if point is None else point
    names = PROCESSES[node.name]
    given = in_position(node, names)
    check_count(node, len(names), len(names))
    step = number(given["step"])
    if node.name == "Autoregressive":
        mean, correlation = number(given["mean"]), number(given["correlation"])
        if earlier is None:
            step = div(step, build.operate("sqrt", sub(ONE, mul(correlation, correlation))))
        else:
            mean = build.add(mean, mul(correlation, sub(earlier, mean)))
        return Distribution("Normal", (mean, step), *_limits(node, number))
    if earlier is not None:
        return Distribution("Normal", (earlier, step), *_limits(node, number))
    start = given["start"]
    if start.kind == "call" and start.name in PRIORS:
        return _prior_of(Node("prior", (*start.parts, node.parts[2]), start.span), number, None)
    if (first := number(start)).op != "const" or not math.isfinite(first.value):
        hint = "or write `start = 0`, and add the level where the walk is used"
        raise error("E1501", "a walk starts from a prior or a fixed number", start.span, hint)
    return float(first.value)


def _check_correlation(node: Node, number: Number, known_for: Callable[..., Mapping[Expr, float]]) -> None:
    written = in_position(node, PROCESSES[node.name])["correlation"]
    value = float(interpret(expr := number(written), known_for([expr], written)))
    if not -1 < value < 1:
        hint = "it must lie between -1 and 1. For 1, write `RandomWalk`"
        raise error("E1501", f"the correlation is {value:g}", written.span, hint)


def _limits(node: Node, number: Number) -> tuple[Expr | None, Expr | None]:
    if not (truncation := node.parts[2]):
        return None, None
    low, high = number(truncation.parts[0]), number(truncation.parts[-1])
    return None if truncation.kind == "below" else low, None if truncation.kind == "above" else high


def _only_value(node: Node, number: Number) -> float | None:
    """The one value that a prior with no spread allows."""
    if node.name not in PRIORS:
        return None
    names, _ = form_of(node, PRIORS[node.name])
    given = in_position(node, names)
    check_count(node, len(names), len(names))
    args = [number(arg) for arg in given.values()]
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
    low, high = _limits(node, number)
    if any(limit and limit.op != "const" for limit in (low, high)):
        raise error("E0208", "a prior with no spread needs fixed limits", node.parts[2].span)
    if (low and point.value < low.value) or (high and point.value > high.value):
        raise error("E0210", "the truncation leaves nothing of the prior", node.span)
    return float(point.value)


def _distribution(node: Node, number: Number) -> Distribution:
    family, _, truncation = node.parts
    if family.text in JOINT_PRIORS:
        hint = f"name them all, as in `param a, b, c ~ {family.text}(...)`"
        raise error("E0210", f"`{family.text}` is a prior for several parameters", family.span, hint)
    if family.text not in PRIORS:
        raise error(
            "E0210", f"unknown prior `{family.text}`", family.span, suggest(family.text, PRIORS | PROCESSES)
        )
    names, convert = form_of(node, PRIORS[family.text])
    given = in_position(node, names)
    check_count(node, len(names), len(names))
    try:
        args = convert(*map(number, given.values()))
    except HbvError as failure:
        raise HbvError(*(replace(d, span=d.span or node.span) for d in failure.diagnostics)) from None
    if truncation and family.text == "DiscreteUniform":
        raise error(
            "E0210", "a discrete prior cannot be truncated", truncation.span, "narrow its own limits instead"
        )
    return Distribution(family.text, tuple(args), *_limits(node, number))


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
