"""The unit of each operation's result, and the conversions that its operands need."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from hbvdsl.analysis.quantity import PLAIN, PURE, Quantity, Unit
from hbvdsl.analysis.scope import Context, Scope
from hbvdsl.analysis.units.conversion import in_axis_unit, in_model_unit, is_near, ratio, typical
from hbvdsl.diagnostics import Span, error
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, Level
from hbvdsl.ir.jumps import reads_time
from hbvdsl.ir.reading import measures_in
from hbvdsl.syntax.tree import Node

# Beside `0.1 per year * age`, a smaller plain number is taken for a rate, and a larger for a pure number.
_LARGEST_RATE = 0.05
# A factor that equals the length of a cycle may still be a relative risk, unless it is smaller than this.
LEAST_RATIO = 0.2
# Fewer years than this, added to `time`, are a lag or a phase.
_LEAST_AGE = 5
_ADULT, _OLDEST = 15, 110
_IN_YEARS = "to have it in years, write `(60 years + time) / 1 year`, with a unit on the starting age"


def with_unit(
    scope: Scope, amount: Quantity, unit: str, power: int, span: Span, context: Context, count: float = 1
) -> Quantity:
    """`x years` has the power 1, and `x per year` has -1. `x per 5 years` has a `count` of 5."""
    length = build.const(count * ratio(unit, context.unit or scope.clock.unit))
    value = (build.mul if power > 0 else build.div)(amount.value, length)
    had = amount.unit
    if had.written and had.exact and had.time == power and had.written != scope.clock.unit:
        scope.warn(
            "W0520", f"this is {had} already, so it is converted twice", span, "remove one of the units"
        )
    # In `age years` and `0.1 * age per year`, the axis is only a number.
    kept = had.time if had.written and had.time != power else 0
    result = Unit(time=kept + power, exact=True, written=unit, period=length if power < 0 else None)
    result = replace(result, whole=value if power < 0 else None)
    if context.unit:
        result = replace(result, time=kept, own=power, axis=context.unit)
    return Quantity(value, result)


def product(scope: Scope, a: Quantity, b: Quantity, span: Span, *, divides: bool = False) -> Quantity:
    a, b = (Quantity(each.value) if each.unit.loose else each for each in (a, b))
    operation, sign = (build.div, -1) if divides else (build.mul, 1)
    if a.unit.own and b.unit.own and a.unit.axis != b.unit.axis:
        b = in_axis_unit(scope, b, a.unit.axis)
    if divides and _cancel(a.unit, b.unit):
        axis = a.unit.axis or b.unit.axis
        a, b = (in_axis_unit(scope, each, axis) for each in (a, b))
    value, x, y = operation(a.value, b.value), a.unit, b.unit
    if divides and x.is_plain and a.value.equals(1):
        x = PURE
    if x.raised is not y.raised and (x.time or x.own) and (y.time or y.own):
        return Quantity(value)
    own = round(x.own + sign * y.own, 9)
    unit = Unit(
        time=round(x.time + sign * y.time, 9),
        own=own,
        axis=(x.axis or y.axis) if own else None,
        people=None if x.people is None or y.people is None else x.people + sign * y.people,
        exact=x.exact and y.exact,
        written=x.written or y.written,
        inferred=x.inferred or y.inferred,
        by_hand=x.by_hand or y.by_hand,
        period=_period_of(x, y, divides),
        whole=None if x.time and y.time else x.whole or y.whole,
        raised=x.raised or y.raised,
    )
    sizes = [
        typical(scope, each.value) if not (each.unit.time or each.unit.own) else math.nan for each in (a, b)
    ]
    for age, other, size in ((x, y, sizes[1] ** sign if sizes[1] else 0), (y, x, sizes[0])):
        if age.is_an_age and other.is_plain and not is_near(size, ratio(scope.clock.unit, "year")):
            _warn_of_age(scope, span)
    if unit.time == 1 and (x.lived or (y.lived and not divides)):
        weight = abs(sizes[bool(x.lived)])
        unit = replace(unit, lived=(x.lived or y.lived) * (weight**sign if weight > 0 else 1))
    if y.is_plain and sizes[1]:
        unit = _by_hand(scope, unit, x, sizes[1] ** sign, b.value, span)
    if x.is_plain and not divides:
        unit = _by_hand(scope, unit, y, sizes[0], a.value, span)
    return Quantity(value, unit)


def _warn_of_age(scope: Scope, span: Span) -> None:
    message = f"this age is in the model's {scope.clock.unit}s, and so is the plain number that it meets"
    scope.warn("W0521", message, span, _IN_YEARS)


def check_age(scope: Scope, name: str, body: Node, context: Context) -> None:
    """`let age = 60 + time` is wrong unless time counts years from 0."""
    clock, quiet = scope.clock, scope.quiet()
    sums = [each for each in body.descendants() if each.kind == "binary" and each.parts[1].text == "+"]
    for node in sums if "age" in name.lower().split("_") else ():
        sides = [quiet.attempt(quiet.quantity_of, side, context) for side in node.parts[::2]]
        start = next((side for side in sides if side and side.value.level <= Level.PARAM), None)
        if start is None or not any(side and side.value is build.TIME for side in sides):
            continue
        if clock.unit == "year" and clock.start > 10 * _OLDEST and not _is_taken_off(body, node):
            message = f"`time` is the calendar year, so `{name}` starts above {clock.start:g}"
            scope.warn("W0523", message, node.span, f"write `(time - {clock.start:g})`")
        elif (
            clock.unit not in (None, "year")
            and start.unit.is_plain
            and _ADULT <= typical(scope, start.value) <= _OLDEST
        ):
            message = f"`{name}` seems to start from a number of years, but that is taken for {clock.unit}s"
            scope.warn("W0521", message, node.span, _IN_YEARS)


def _is_taken_off(body: Node, total: Node) -> bool:
    """As in `60 + time - 2025`."""
    return any(
        each.kind == "binary" and each.parts[1].text == "-" and each.parts[0] is total
        for each in body.descendants()
    )


def as_a_sum(scope: Scope, a: Quantity, b: Quantity, unit: Unit, span: Span) -> Unit:
    """Notices an age that is a starting age plus the time since, in a model that does not count years."""
    start, elapsed = sorted((a, b), key=lambda each: each.value.level)
    is_a_start = start.unit.written == "year" and start.unit.time == 1 and not start.unit.own
    if (
        scope.clock.unit == "year"
        or not is_a_start
        or elapsed.unit.time != 1
        or not reads_time(elapsed.value)
    ):
        return unit
    if not typical(scope, start.value) >= _LEAST_AGE * ratio("year", scope.clock.unit):
        return unit
    if not elapsed.unit.exact:
        message = f"the years are converted to {scope.clock.unit}s, but are added to a time that is scaled"
        scope.warn("W0521", message, span, _IN_YEARS)
    return replace(unit, is_an_age=True)


def _period_of(x: Unit, y: Unit, divides: bool) -> Expr | None:
    if not y.time:
        return x.period if x.time or divides else x.period or y.period
    return None if divides or x.time else y.period


def _cancel(top: Unit, bottom: Unit) -> bool:
    """Whether one is a length on an axis, and the other a length of time."""
    on_axis, other = (top, bottom) if top.own else (bottom, top)
    is_a_duration = other.time > 0 and not other.own and (other.written or other.exact) and not other.people
    return bool(on_axis.own > 0 and not on_axis.time and is_a_duration and top.raised is bottom.raised)


def _by_hand(scope: Scope, unit: Unit, scaled: Unit, factor: float, source: Expr, span: Span) -> Unit:
    """Notices a plain factor that is the spec's own conversion, so that nothing is converted twice."""
    model = scope.clock.unit
    if scaled.own == 1 and not scaled.time and is_near(factor, ratio(scaled.axis, model)):
        return replace(unit, time=1, own=0, axis=None)
    if scaled.own:
        return unit
    if scaled.time == -1 and scaled.written:
        is_a_division = 0 < factor < 1 and math.isclose(1 / factor, round(1 / factor, 2))
        if is_a_division and is_near(factor, 1 / ratio(scaled.written, model)):
            message = f"this is already converted from {scaled.written}s to {model}s, and is divided again"
            scope.warn("W0520", message, span, f"remove the division, or the `per {scaled.written}`")
        may_convert = is_a_division if factor < LEAST_RATIO else source.op == "const"
        return replace(unit, by_hand="cycle") if may_convert and is_near(factor, scope.cycle or 1) else unit
    for other in scope.axis_units if scaled.time in (0, 1) else ():
        if is_near(factor, ratio(model, other)):
            return replace(unit, by_hand=other)
    return unit


def power(scope: Scope, base: Quantity, exponent: Expr) -> Quantity:
    base = settled(scope, base)
    value, unit = build.operate("pow", base.value, exponent), base.unit
    if unit.is_plain and unit.period and unit.period.op == "const" and scope.cycle:
        # `(1 - p) ^ (1 / 12)` is for a cycle, but `(1 - p) ^ hazard_ratio` is still for p's period.
        times, share = typical(scope, exponent), scope.cycle / typical(scope, unit.period)
        return Quantity(value, PLAIN if is_near(times, share) or max(times, share) < LEAST_RATIO else unit)
    if unit.loose or unit.raised or not (unit.time or unit.own):
        return Quantity(value, PURE if unit.exact and unit.people == 0 else PLAIN)
    unit = replace(unit, period=None, lived=0, people=None)
    if exponent.op != "const" or exponent.axes:
        return Quantity(value, replace(unit, raised=exponent, exact=False))
    times = float(exponent.value)
    return Quantity(value, replace(unit, time=unit.time * times, own=unit.own * times))


def settled(scope: Scope, quantity: Quantity) -> Quantity:
    """Cancels an axis's unit against the model's, where together they make a pure number."""
    unit = quantity.unit
    if unit.own and not unit.power and (unit.written or unit.inferred):
        return in_model_unit(scope, quantity)
    return quantity


def alike(
    scope: Scope, terms: Sequence[Quantity], span: Span, context: Context, *, prefer_model: bool = False
) -> tuple[list[Expr], Unit]:
    """Values that are added, compared or chosen between, in one unit, and that unit."""
    terms = list(terms)
    plain = [each.value for each in terms if each.unit.is_plain and not each.value.equals(0)]
    if plain:
        terms = [_beside_plain(scope, each, plain[0], span, context) for each in terms]
    known = [each.unit for each in terms if not each.unit.is_plain]
    if not known:
        return [each.value for each in terms], Unit(
            by_hand=terms[0].unit.by_hand,
            period=next(filter(None, (each.unit.period for each in terms)), None),
        )
    if len({(each.time, each.own, each.axis) for each in known}) > 1:
        terms = _converted(scope, terms, span, prefer_model)
        known = [each.unit for each in terms if not each.unit.is_plain] or [PLAIN]
    _check_clash(scope, known, span)
    _check_divided(scope, terms, span)
    scaled = [
        each.by_hand for each in known if each.time == 1 and each.by_hand and not (each.written or each.lived)
    ]
    if scaled and any(each.time == 1 and each.written and each.exact and not each.by_hand for each in known):
        message = f"one side is converted to {scaled[0]}s by hand, and the other is in the model's {scope.clock.unit}s"
        scope.warn("W0521", message, span, "leave the unit off the other side")
    first = max(known, key=lambda each: (each.exact, not each.own))
    agree = all((each.time, each.own, each.raised) == (first.time, first.own, first.raised) for each in known)
    periods = {each.period for each in known}
    unit = replace(
        first if agree or first.exact else PLAIN,
        written=next((each.written for each in known if each.written), None),
        lived=max(0 if each.by_hand else each.lived for each in known),
        period=first.period if len(periods) == 1 else None,
    )
    if plain and not unit.exact and unit.own and not unit.time:
        unit = replace(unit, loose=True)
    return [each.value for each in terms], replace(unit, by_hand=None) if unit.lived else unit


def _beside_plain(scope: Scope, term: Quantity, number: Expr, span: Span, context: Context) -> Quantity:
    """A plain number takes the unit of what it meets."""
    unit = term.unit
    if unit.is_an_age and not context.unit:
        _warn_of_age(scope, span)
    if unit.own and unit.time:
        is_rate = unit.time < 0 and abs(typical(scope, number)) < _LARGEST_RATE
        return Quantity(term.value, replace(unit, own=0, axis=None)) if is_rate else settled(scope, term)
    if context.unit and unit.time == 1:
        # In `age < weaning + 1` the 1 is a year. In `age < time + 1` nothing says.
        is_sure = unit.written or unit.by_hand
        return (
            in_axis_unit(scope, term, context.unit)
            if is_sure
            else Quantity(term.value, replace(unit, exact=False))
        )
    return term


def _converted(scope: Scope, terms: list[Quantity], span: Span, prefer_model: bool) -> list[Quantity]:
    known = [each.unit for each in terms if not each.unit.is_plain]
    if len({each.power for each in known}) > 1 or len({each.raised for each in known}) > 1:
        return terms
    on_axis = next((each for each in known if each.own and not each.time), None)
    if on_axis is None or not on_axis.power:
        return [in_model_unit(scope, each) for each in terms]
    for other in (each for each in known if each.time and each.by_hand != on_axis.axis):
        if not (on_axis.exact or other.exact or other.written or other.inferred):
            return [Quantity(each.value, replace(PLAIN, lived=each.unit.lived)) for each in terms]
        if is_doubtful(scope, on_axis, other, span):
            return [Quantity(each.value) for each in terms]
    if prefer_model and not any(each.by_hand for each in known):
        return [in_model_unit(scope, each) for each in terms]
    return [in_axis_unit(scope, each, on_axis.axis) for each in terms]


def is_doubtful(scope: Scope, on_axis: Unit, other: Unit, span: Span) -> bool:
    """Warns where a plain number may itself carry the conversion, as in `5 days + 0.1 * age`."""
    model = scope.clock.unit
    if ratio(on_axis.axis, model) == 1:
        return False
    if on_axis.exact:
        is_sure = bool(other.exact or other.written or other.inferred or other.lived)
    else:
        is_sure = bool(other.written) and ratio(on_axis.axis, other.written) < 50
    if not is_sure:
        message = (
            f"{on_axis.axis}s meet {model}s here, and are not converted, since a plain number may do that"
        )
        hint = f"give the plain numbers units, or divide each time by `1 {on_axis.axis}` or `1 {model}`"
        scope.warn("W0521", message, span, hint)
    return not is_sure


def _check_divided(scope: Scope, terms: list[Quantity], span: Span) -> None:
    """Person-years are a pure number once divided by `1 year`, and a duration beside them is not."""
    totals = [each for each in terms if each.value.level == Level.WINDOW and each.unit.written]
    timed = [each for each in totals if each.unit.time == 1]
    divided = [
        unit
        for value, unit in totals
        if not unit.power and any(m.value.kind == "integral" for m in measures_in(value))
    ]
    if divided and timed and divided[0].written != scope.clock.unit:
        message = f"the units clash: one term is in {divided[0].written}s, and another in {scope.clock.unit}s"
        scope.warn("W0520", message, span, f"divide each term by `1 {divided[0].written}`")


def check_reach(scope: Scope, node: Node, context: Context) -> None:
    """In `0.1 + 0.2 per year`, the unit belongs to the second number alone."""
    left, _, right = node.parts
    model = context.unit or scope.clock.unit
    is_a_size = left.kind == "percent" or (left.kind == "number" and float(left.name) not in (0, 1))
    if is_a_size and right.kind == "per" and right.parts[1].text.removesuffix("s") != model:
        message = (
            f"`per {right.parts[1].text}` applies to the second number, and the first is for one {model}"
        )
        scope.warn("W0521", message, node.span, "give each its unit, or bracket the sum")


def _check_clash(scope: Scope, known: list[Unit], span: Span) -> None:
    stated = [each for each in known if each.exact and not each.inferred]
    for other in stated[1:]:
        first = stated[0]
        both_count = first.people is not None and other.people is not None
        # Where only the axis's power differs, the axis is a number, as in `0.1 per year * age`.
        differ = first.power != other.power and first.time != other.time
        if (differ and (first.written or other.written or both_count)) or (
            both_count and first.people != other.people and not (first.own or other.own)
        ):
            scope.warn("W0520", f"the units clash: {first} meets {other}", span)
            return


def chosen(
    scope: Scope, arms: Sequence[Quantity], choose: Callable[[list[Expr]], Expr], span: Span, context: Context
) -> Quantity:
    """One of several values, as in `if`, `match` or a list. Each keeps the period that it was stated for."""
    values, unit = alike(scope, arms, span, context)
    used = [arm.unit for arm in arms if not arm.value.equals(0)]
    periods = [each.period for each in used if not each.is_plain]
    if periods and None not in periods and (len(set(periods)) > 1 or len(periods) < len(used)):
        unit = replace(unit, period=choose([arm.unit.period or build.ZERO for arm in arms]))
    return Quantity(choose(values), unit)


def complement(scope: Scope, one: Quantity, other: Quantity, span: Span) -> Quantity:
    """`1 - p` takes `10% per year` for a pure number, which is right only in a model that counts years."""
    unit, model = other.unit, scope.clock.unit
    if not (one.unit.is_plain and one.value.equals(1) and unit.time == -1 == unit.power):
        return other
    if unit.written not in (None, model):
        message = f"the units clash: 1 meets a rate, which is converted from {unit.written}s to {model}s"
        hint = f"take `per {unit.written}` off that number, and if the result is a rate put it at the end"
        scope.warn("W0520", message, span, hint)
    return Quantity(other.value, Unit(period=unit.period))


def check_unambiguous(scope: Scope, node: Node, context: Context) -> None:
    """In `1/70 per year`, the unit could belong to 70 or to the fraction."""
    left, operator, right = node.parts
    last = right.parts[1] if right.kind == "negative" else right
    if operator.text not in "/^" or last.kind not in ("per", "duration"):
        return
    unit = last.parts[1].text
    is_bracketed = right.span.source_line[: right.span.column - 1].rstrip().endswith("(")
    # `1 / 3 months` and `x / 1 year` divide by a duration, but `1/2 year` is half of one.
    is_a_fraction = left.kind == last.parts[0].kind == "number" and not unit.endswith("s")
    is_a_fraction = is_a_fraction and float(last.parts[0].name) != 1
    if is_bracketed or unit.removesuffix("s") == (context.unit or scope.clock.unit):
        return
    if last.kind == "per" or operator.text == "^" or is_a_fraction:
        written = f"{'per ' * (last.kind == 'per')}{unit}"
        hint = f"write `(a {operator.text} b) {written}` or `a {operator.text} (b {written})`"
        raise error("E0207", f"it is not clear what `{written}` applies to", node.span, hint)
