"""People's attributes, the random draws in their rules, and the `order` of a cycle."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

from hbvdsl.analysis import flows, prior_forms, structure
from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.quantity import PLAIN, Quantity, Unit
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units import arithmetic, places
from hbvdsl.analysis.values import constant, quantities_of, within
from hbvdsl.diagnostics import error
from hbvdsl.ir import build
from hbvdsl.ir.build import ONE, add, div, mul, neg, operate, sub
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr, node
from hbvdsl.ir.individuals import Attribute, Average, Current, Draw, Stage, personal_in
from hbvdsl.ir.priors import PRIORS
from hbvdsl.ir.reading import at_an_instant
from hbvdsl.ir.survival import FAMILIES
from hbvdsl.syntax.tree import Node, Word

_ONLY_PRIORS = ("Cauchy", "HalfCauchy", "StudentT", "Triangular")
DISTRIBUTIONS = {name: PRIORS[name] for name in PRIORS if name not in _ONLY_PRIORS} | {"Bernoulli": ("p",)}
FUNCTIONS = ("average", *DISTRIBUTIONS)
# Among a context's names only directly inside a rule, since definitions and functions start afresh.
_IN_A_RULE = "(a rule)"


def current(name: str) -> Expr:
    return node("input", (), (), Current(name))


def unit_of(scope: Scope, declaration: Node) -> Unit:
    """That of its starting value, or else of the first of its rules to have one."""
    key, quiet = ("attribute's unit", declaration.name), scope.quiet()
    if key not in quiet.resolved:
        quiet.resolved[key] = PLAIN  # For a rule that reads the attribute itself.
        quiet.resolved.setdefault("draws", itertools.count())
        context = Context(names={_IN_A_RULE: ONE}, compartment=structure.compartment_names(scope)[0])
        for body in [declaration.parts[1], *(rule.parts[-1] for rule in declaration.parts[4:])]:
            failures, found = quiet.failures, quiet.attempt(quiet.quantity_of, body, context)
            quiet.failures = failures
            if found and found.unit.exact and found.unit.power and not (found.unit.time and found.unit.own):
                quiet.resolved[key] = replace(found.unit, period=None)
                break
    return quiet.resolved[key]


def call(scope: Scope, call_node: Node, context: Context) -> Quantity:
    if call_node.name == "average":
        return _average(scope, call_node, context)
    if _IN_A_RULE not in context.names:
        hint = "draw it in an `attribute`, or give a `param` a prior with `~`"
        hint += f". For a curve, write `survival({call_node.name}(...))`" * (call_node.name in FAMILIES)
        raise error("E1203", "a random draw belongs directly in an attribute's rule", call_node.span, hint)
    names, convert = prior_forms.form_of(call_node, DISTRIBUTIONS[call_node.name])
    check_count(call_node, len(names), len(names))
    given = in_position(call_node, names).values()
    found = quantities_of(scope, list(given), context)
    values, unit = [each.value for each in found], PLAIN
    if call_node.name in ("Uniform", "LogUniform", "Normal", "HalfNormal") or names[0] in ("mean", "ci_low"):
        values, unit = arithmetic.alike(scope, found, call_node.span, context)
    elif telling := {"scale", "median"}.intersection(names):
        unit = found[names.index(telling.pop())].unit
    elif "rate" in names:
        unit = arithmetic.power(scope, found[names.index("rate")], build.const(-1)).unit
    args = convert(*map(averaged, values))

    def variate(family: str, *shape: Expr) -> Expr:
        axes = shape[0].axes if shape else ()
        return node("input", shape, axes, Draw(family, next(scope.resolved["draws"])))

    return Quantity(_drawn(call_node.name, args, variate), unit)


def _drawn(family: str, args: tuple[Expr, ...], variate: Callable[..., Expr]) -> Expr:
    """Arguments that make no distribution give NaN, which fails the run."""

    def provided(value: Expr, *at_least_zero: Expr) -> Expr:
        sound = mul(*(operate("le", build.ZERO, each) for each in at_least_zero))
        return operate("select", sound, value, build.const(float("nan")))

    def between(low: Expr, high: Expr) -> Expr:
        return provided(add(low, mul(sub(high, low), variate("uniform"))), sub(high, low))

    a, b = args[0], args[-1]
    match family:
        case "Uniform":
            return between(a, b)
        case "LogUniform":
            return operate("exp", between(operate("log", a), operate("log", b)))
        case "DiscreteUniform":
            return operate("floor", between(a, add(b, ONE)))
        case "Normal" | "LogNormal":
            normal = provided(add(a, mul(b, variate("normal"))), b)
            return normal if family == "Normal" else operate("exp", normal)
        case "HalfNormal":
            return provided(mul(a, operate("abs", variate("normal"))), a)
        case "Bernoulli":
            return provided(operate("lt", variate("uniform"), a), a, sub(ONE, a))
        case "Gamma":
            return provided(div(variate("gamma", a), b), a, b)
        case "Beta":
            first = variate("gamma", a)
            return provided(div(first, add(first, variate("gamma", b))), a, b)
    waiting = neg(operate("log", variate("uniform")))
    if family == "Exponential":
        return provided(div(waiting, a), a)
    return provided(mul(b, operate("pow", waiting, div(ONE, a))), a, b)


def _average(scope: Scope, call_node: Node, context: Context) -> Quantity:
    check_count(call_node, 2, 2)
    subject, period = call_node.parts[1].parts
    value, unit = scope.quantity_of(subject, context)
    if not isinstance(value.value, Current):
        hint = "as in `average(weight, 12 months)`"
        raise error("E1203", "`average` takes an attribute and a period", subject.span, hint)
    duration = constant(scope, period, replace(context, unit=None), is_a_time=True)
    if duration <= 0:
        raise error("E1203", "an average needs a period of more than 0", period.span)
    return Quantity(node("input", (), (), Average(value.value.attribute, duration)), unit)


def read_attributes(scope: Scope) -> dict[str, Attribute]:
    """Each comes after those that its starting value reads."""
    done: dict[str, Attribute] = {}

    def resolve(word: Word) -> Attribute:
        return scope.once(("attribute", word.text), word, lambda: read(scope.declarations.values[word.text]))

    def read(declaration: Node) -> Attribute:
        attribute = _attribute(scope, declaration)
        for each in personal_in(attribute.start.values()):
            if isinstance(each.value, Current | Average):
                resolve(Word(each.value.attribute, declaration.parts[1].span))
        done[attribute.name] = attribute
        return attribute

    for declaration in scope.declarations.of_kind("attribute"):
        scope.attempt(resolve, declaration.name_word)
    return done


def _attribute(scope: Scope, declaration: Node) -> Attribute:
    name, start, bounds, description, *rules = declaration.parts
    everywhere = structure.compartment_names(scope)

    def in_its_unit(body: Node, context: Context) -> Expr:
        unit, given = unit_of(scope, declaration), arithmetic.settled(scope, scope.quantity_of(body, context))
        if unit.own == 1:
            return averaged(places.on_axis(scope, given, unit.axis, body.span))
        if unit.time == 1:
            return averaged(places.needed(scope, given, 1, body.span, f"`{name.text}` is a time"))
        return averaged(given.value)

    def rule(body: Node, compartments: tuple[str, ...]) -> dict[str, Expr]:
        values = {}
        for compartment in compartments:
            scope.resolved["draws"] = itertools.count()
            context = Context(names={_IN_A_RULE: ONE}, compartment=compartment)
            value = in_its_unit(body, context)
            if bounds:
                low, high = (in_its_unit(each, Context(compartment=compartment)) for each in bounds.parts)
                if operate("le", low, high).equals(0):
                    raise error("E1203", "the bounds must end above their start", bounds.span)
                value = operate("min", operate("max", value, low), high)
            value = at_an_instant(value, body.span)
            axes = structure.axes_of(scope, compartment)
            values[compartment] = within(value, axes, body.span, f"`{compartment}`")
        return values

    each_cycle: dict[str, Expr] = {}
    on_move: dict[str, dict[str, Expr]] = {}
    for item in rules:
        if item.kind == "each_cycle":
            if each_cycle:
                raise error("E0201", "`each cycle` is given twice", item.span)
            each_cycle = rule(item.parts[0], everywhere)
            continue
        for word in item.parts[0].parts:
            scope.find(word, ["flow", "event"], "a flow or event")
            if word.text in on_move:
                raise error("E0201", f"`{word.text}` is listed twice", word.span)
            sources = dict.fromkeys(leg.source.name for leg in flows.legs_of(scope, word) if leg.source)
            on_move[word.text] = rule(item.parts[1], tuple(sources))
    text = description.text if description else ""
    return Attribute(name.text, rule(start, everywhere), each_cycle, on_move, text, name.span)


def read_stages(scope: Scope) -> tuple[Stage, ...]:
    """Unlisted flows go where `order` says `others`, or else last. Unlisted updates follow."""
    order = scope.declarations.single.get("order")
    flow_names = [each.name for each in scope.declarations.of_kind("flow")]
    updated = [
        each.name
        for each in scope.declarations.of_kind("attribute")
        if any(rule.kind == "each_cycle" for rule in each.parts[4:])
    ]
    listed: list[list[str]] = []
    for names in order.parts if order else ():
        listed.append([])
        for word in names.parts:
            if word.text != "others":
                scope.find(word, ["flow", "attribute"], "a flow or attribute")
            if any(word.text in stage for stage in listed):
                raise error("E0201", f"`{word.text}` is listed twice", word.span)
            listed[-1].append(word.text)
    named = {name for stage in listed for name in stage}
    if "others" not in named:
        listed.append(["others"])
    stages = [
        Stage(
            tuple(name for name in flow_names if name in stage or ("others" in stage and name not in named)),
            tuple(name for name in stage if name in updated),
        )
        for stage in listed
    ]
    stages.append(Stage((), tuple(name for name in updated if name not in named)))
    return tuple(stage for stage in stages if stage.flows or stage.updates)
