"""Survival curves as values, as the rates of flows, and as partitions."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

from hbvdsl.analysis import faults, selection, structure
from hbvdsl.analysis.arguments import check_count, in_position
from hbvdsl.analysis.prior_forms import form_of
from hbvdsl.analysis.quantity import PURE, Quantity
from hbvdsl.analysis.scope import AlreadyReported, Context, Scope
from hbvdsl.analysis.units import places
from hbvdsl.analysis.values import constant
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.ir import build, survival
from hbvdsl.ir.build import ONE, TIME, ZERO, const, operate, sub
from hbvdsl.ir.expr import Expr, Level, names_in, walk
from hbvdsl.ir.individuals import TIME_IN_STATE
from hbvdsl.ir.survival import is_timed, later
from hbvdsl.syntax.tree import Node

_POWERS_OF_TIME = {"rate": -1, "scale": 1, "mean": 1, "median": 1, "sd": 1}
_OF_EITHER_SIGN = {"meanlog", "mu", "Q"}
_FROM_1, _FEW = const(1e-6), const(0.01)


def value(scope: Scope, node: Node, context: Context) -> Quantity:
    """`survival(curve)`."""
    check_count(node, 1, 1)
    return scope.quantity_of(node.parts[1].parts[0], replace(context, in_a_curve=True))


def family(scope: Scope, node: Node, context: Context) -> Quantity:
    if not context.in_a_curve:
        hint = f"write `survival({node.name}(...))` for the share who survive"
        raise error("E0230", f"`{node.name}` here is not a number", node.span, hint)
    arguments = node.parts[1]
    units = [arg for arg in arguments.parts if arg.kind == "keyword" and arg.name == "unit"][:1]
    node = replace(
        node,
        parts=(node.parts[0], replace(arguments, parts=tuple(a for a in arguments.parts if a not in units))),
    )
    forms = survival.FAMILIES[node.name]
    keywords = {arg.name for arg in node.parts[1].parts if arg.kind == "keyword"}
    names = next((form for form in forms if keywords <= set(form)), None)
    if names is None:
        hint = "write " + " or ".join(f"`{node.name}({', '.join(form)})`" for form in forms)
        raise error("E0206", f"these are not the arguments of `{node.name}`", node.span, hint)
    if node.name == "LogNormal" and "mean" in names:
        form_of(node, ("meanlog", "sdlog"))  # It refuses a `mean` or an `sd` that may be the log's.
    given = in_position(node, names)
    check_count(node, len(names), len(names))
    period = constant(scope, units[0].parts[1], context, is_a_time=True) if units else 1
    if period <= 0:
        raise error("E0230", "a curve's `unit` must be more than 0", units[0].span)
    args, is_wrong = [], ZERO
    for name, arg in given.items():
        is_a_rate = (node.name, name) == ("Gompertz", "shape")
        power = -1 if is_a_rate else _POWERS_OF_TIME.get(name, 0)
        args.append(_argument(scope, arg, name, power, period, context))
        if name not in _OF_EITHER_SIGN and not is_a_rate:
            may_be_0 = name == "lambda" or (name == "rate" and node.name != "Gamma")
            below = operate("lt" if may_be_0 else "le", args[-1], ZERO)
            faults.watch(
                scope, below, Diagnostic("E0230", f"the curve's `{name}` must be more than 0", arg.span)
            )
            is_wrong = operate("max", is_wrong, below)
    if node.name == "Gompertz" and not units:
        rates = [scope.quantity_of(arg, replace(context, in_a_curve=False)) for arg in given.values()]
        stated = {rate.unit.written for rate in rates if not rate.value.equals(0)}
        if None in stated and stated - {None, scope.clock.unit}:
            message = f"one of this curve's rates has a unit, but the other is for one {scope.clock.unit}"
            scope.warn("W0521", message, node.span, "give both their unit")
    elapsed = build.div(_elapsed(scope), const(period))
    return Quantity(survival.curve(lambda t: forms[names](t, *args), elapsed, is_wrong), PURE)


def _argument(scope: Scope, node: Node, name: str, power: int, period: float, context: Context) -> Expr:
    """In the curve's own unit of time, which is `period` of the model's."""
    given = scope.quantity_of(node, replace(context, unit=None, in_a_curve=False))
    found = places.needed(scope, given, power, node.span, f"`{name}` is not")
    if is_timed(found):
        hint = "for an effect that changes, end the flow with `hazard ratio ...`"
        raise error("E0230", f"the curve's `{name}` cannot change with time", node.span, hint)
    logged = [n.parts[1].parts[0] for n in node.descendants() if n.kind == "call" and n.name in ("log", "ln")]
    if name in ("meanlog", "mu") and any(scope.quantity_of(n, context).unit.time == 1 for n in logged):
        return sub(found, operate("log", const(period)))
    return (
        build.div(found, const(period**power)) if given.unit.power == power and given.unit.written else found
    )


def _elapsed(scope: Scope) -> Expr:
    return sub(TIME, const(scope.clock.start))


def _curve(scope: Scope, node: Node, context: Context, *, by_stay: bool) -> Expr:
    """The share who survive, checked to start at 1 and never to rise."""
    before = scope.failures
    share = scope.quantity_of(node, replace(context, in_a_curve=True)).value
    if scope.failures > before:
        raise AlreadyReported
    if share.level == Level.WINDOW or names_in([share], "state") or not is_timed(share):
        hint = "use a family such as `Weibull(shape, scale)`, or a table by time"
        raise error("E0231", "a survival curve depends on time, and not on any compartment", node.span, hint)
    for part in _factors(share):
        switches = part.op == "select" and is_timed(part.args[0])
        if switches or (part.op == "pow" and all(map(is_timed, part.args))):
            hint = "with `survival`, use `hazard ratio`, or give each period a leg: `A[time < 2] -> B survival ...`"
            raise error("E0231", "the curve would jump where this changes with time", node.span, hint)
    _check_tables(scope, share, node.span, 0 if by_stay else scope.clock.start)
    if by_stay:
        share = build.substitute(share, {_elapsed(scope): TIME_IN_STATE, TIME: TIME_IN_STATE})
    first = build.substitute(share, {TIME: const(scope.clock.start), TIME_IN_STATE: ZERO})
    is_off = operate("lt", _FROM_1, operate("abs", sub(first, ONE)))
    hint = "a table needs a row for the start, with shares and not percentages"
    faults.watch(scope, is_off, Diagnostic("E0231", "a survival curve must start at 1", node.span, hint))
    step = scope.cycle or (scope.clock.end - scope.clock.start) / 400
    rises = operate("lt", build.add(share, survival.SLACK), later(share, step))
    faults.watch(scope, rises, Diagnostic("E0231", "the survival curve rises after time {time}", node.span))
    return share


def _factors(share: Expr) -> Iterator[Expr]:
    """The parts of a curve that are themselves shares."""
    inner = {"add": slice(2), "mul": slice(2), "div": slice(2), "pow": slice(1), "select": slice(1, 3)}
    stack, seen = [share], set()
    while stack:
        if (part := stack.pop()) not in seen:
            seen.add(part)
            yield part
            stack += part.args[inner.get(part.op, slice(0))]


def _check_tables(scope: Scope, share: Expr, span: Span, origin: float) -> None:
    lookups = [each for each in walk([share]) if each.op == "lookup" and each.args[0] is TIME]
    tables = [scope.resolved.get(("table", node.name)) for node in scope.declarations.of_kind("table")]
    if scope.cycle is None and any(each in tables for each in lookups):
        hint = "declare the table `linear in time`, or use `engine markov`"
        raise error("E1201", "the ODE engine cannot follow a curve that falls in steps", span, hint)
    last, end = max((each.value.knots[-1] for each in lookups), default=None), scope.clock.end
    if last is not None and last < origin + end - scope.clock.start - 1e-9:
        at_last, at_end = (build.substitute(share, {TIME: const(time)}) for time in (last, last + end))
        is_level = build.mul(operate("le", at_last, at_end), operate("lt", _FEW, at_end))
        message = f"the table ends at {last:g} with people left, and nobody leaves after that"
        hint = f"add rows, or a leg for the rest, and narrow this one with `[time < {last:g}]`"
        scope.resolved["level tail"] = (is_level, Diagnostic("W0539", message, span, hint))


def _watch_tail(scope: Scope, is_narrowed: bool) -> None:
    if (tail := scope.resolved.pop("level tail", None)) and not is_narrowed:
        faults.watch(scope, *tail)


def rate(scope: Scope, node: Node, origin: selection.Place, context: Context) -> Expr:
    """The rate of a leg that follows a curve."""
    body, *listed = node.parts
    options = {option.kind: option for option in listed}
    if len(options) < len(listed):
        raise error("E0201", "an option of this curve is given twice", node.span)
    clock = options["curve_clock"].name if "curve_clock" in options else None
    if clock not in (None, "time", "time_in_state"):
        raise error("E0231", "a curve is `by time` or `by time_in_state`", options["curve_clock"].span)
    share = _curve(scope, body, context, by_stay=clock == "time_in_state")
    _watch_tail(scope, is_timed(selection.mask_of(scope, origin, context)))
    enters = any(origin.name in targets - sources for _, sources, targets in _routes(scope))
    if clock is None and enters and TIME in walk([share]):
        message = (
            f"people enter `{origin.name}` during the run, so the curve could start with the run or on entry"
        )
        raise error("E0231", message, body.span, "add `by time_in_state` or `by time`")
    ratio = ONE
    if option := options.get("curve_ratio"):
        given = scope.quantity_of(option.parts[0], context)
        ratio = places.needed(scope, given, 0, option.span, "a hazard ratio is a pure number")
        is_negative = operate("lt", ratio, ZERO)
        faults.watch(
            scope, is_negative, Diagnostic("E0230", "a hazard ratio cannot be negative", option.span)
        )
        ratio = operate("select", is_negative, survival.UNDEFINED, ratio)
    if scope.cycle:
        return build.mul(ratio, survival.mean_hazard(share, scope.cycle))
    return build.mul(ratio, survival.hazard(share, scope.clock.start, scope.clock.end))


def _routes(scope: Scope) -> Iterator[tuple[Node, set[str | None], set[str | None]]]:
    """Each statement of a flow or event, with the compartments that it leads from and to."""

    def names(*sides: Node) -> set[str | None]:
        return {p.name for side in sides for p in selection.places_in(scope, side, allow_outside=True)}

    for process in scope.declarations.processes.values():
        for part in process.parts[1:] if process.name not in scope.removed else ():
            if part.kind in ("leg", "move"):
                sources, targets = names(part.parts[0]), names(part.parts[1])
                # In `A, B -> B, C` people do enter B.
                yield part, sources & targets if sources == targets else sources - targets, targets
            elif part.kind == "partition":
                yield part, names(part.parts[0]), names(*part.parts[1].parts)


def partition(scope: Scope, node: Node, context: Context) -> list[tuple[str, str | None, Expr]]:
    """The source, the target and the probability of each move."""
    first, rest, _, curves, capped = node.parts
    states = [selection.places_in(scope, side, allow_outside=True) for side in (first, *rest.parts)]
    names = [side[0].name for side in states]
    alive = [name for name in names[:-1] if name]
    if any(len(side) > 1 or side[0].selectors for side in states) or len({*alive, names[-1]}) < len(names):
        raise error("E0232", "a partition leads through different, whole compartments", node.span)
    if len(curves.parts) != len(alive):
        message = (
            f"this needs a curve for leaving each of {len(alive)} compartments, and has {len(curves.parts)}"
        )
        raise error("E0232", message, curves.span)
    if scope.cycle is None:
        raise error("E1201", "the ODE engine cannot follow a partition", node.span, "use `engine markov`")
    for other, sources, targets in _routes(scope):
        if other is not node and (sources | targets).intersection(alive):
            hint = "to add other deaths, multiply the curves by their own"
            raise error(
                "E0232",
                "only the partition may move people into or out of its compartments",
                other.span,
                hint,
            )
    if len({structure.axes_of(scope, name) for name in alive}) > 1:
        raise error("E0302", "axis mismatch: the compartments of a partition have different axes", node.span)
    for name in alive[1:]:
        if not scope.resolved.get("initial", {}).get(name, ZERO).equals(0):
            raise error(
                "E0232",
                f"everyone in a partition starts in `{alive[0]}`, but some start in `{name}`",
                node.span,
            )
    shares = []
    for curve in curves.parts:
        shares.append(_curve(scope, curve, context, by_stay=False))
        _watch_tail(scope, False)
        if shares[-1].level >= Level.STATE:
            raise error(
                "E0232", "a partition's curves are by time, and the same for a whole stratum", curve.span
            )
    is_wrong = functools.reduce(
        functools.partial(operate, "max"),
        (operate("lt", build.add(s, survival.SLACK), later(s, scope.cycle)) for s in shares),
    )
    for (name, curve), (lower, upper) in zip(
        zip(alive[1:], curves.parts[1:], strict=True), itertools.pairwise(shares), strict=True
    ):
        crosses = ZERO if capped else later(operate("lt", build.add(upper, _FROM_1), lower), scope.cycle)
        message = (
            f"the curves cross in the cycle from time {{time}}, which leaves fewer than nobody in `{name}`"
        )
        hint = "list the curves from the lowest. To hold each at or under the next, end with `capped`"
        faults.watch(scope, crosses, Diagnostic("E0232", message, curve.span, hint))
        is_wrong = operate("max", is_wrong, crosses)
    ordered = list(itertools.accumulate(reversed(shares), functools.partial(operate, "min")))[::-1]
    return [
        (alive[i], names[j], operate("select", is_wrong, survival.UNDEFINED, chance))
        for (i, j), chance in survival.partition(ordered, scope.cycle).items()
    ]
