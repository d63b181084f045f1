"""The unit that a value must have where it stands: a flow's rate, a probability, a time, a place on an axis."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

from hbvdsl.analysis.quantity import PURE, Quantity, Unit
from hbvdsl.analysis.scope import Scope
from hbvdsl.analysis.units.arithmetic import LEAST_RATIO, is_doubtful, settled
from hbvdsl.analysis.units.conversion import as_written, in_axis_unit, in_model_unit, ratio, typical
from hbvdsl.diagnostics import Span
from hbvdsl.ir import build, cuts
from hbvdsl.ir.build import ONE, ZERO
from hbvdsl.ir.expr import Expr, Level


def needed(scope: Scope, quantity: Quantity, power: float, span: Span, what: str) -> Expr:
    """The value as that power of the model's unit of time. `what` names its place, for a warning."""
    unit, model = quantity.unit, scope.clock.unit
    if unit.loose or unit.raised or unit.time == power:
        return quantity.value
    if unit.power == power:
        if unit.time or not is_doubtful(scope, unit, replace(PURE, written=unit.written), span):
            return in_model_unit(scope, quantity).value
    elif unit.exact and unit.written and not unit.inferred:
        # In the model's own unit, `10% per year` is 0.1 whether it is a rate or a year's share.
        is_upside_down = unit.power > 0 if power <= 0 else unit.power < 0
        if is_upside_down or unit.written != model:
            hint = f"`{unit.written}` is converted to the model's {model}s" * (unit.written != model)
            scope.warn("W0520", f"the units clash: this is {unit}, but {what}", span, hint)
    return quantity.value


def pure(scope: Scope, quantity: Quantity, span: Span, function: str) -> Expr:
    """The argument of a function such as `exp`, or an exponent."""
    unit, model = quantity.unit, scope.clock.unit
    if unit.time == -1 == unit.power and unit.written and unit.exact and not unit.inferred:
        # `1 - exp(-rate)` is the chance in one of the model's units of time.
        if scope.cycle != 1 if scope.cycle else unit.written != model:
            message = f"the units clash: this is a rate, so {function} takes it over one {model}"
            scope.warn("W0520", message, span, "multiply it by the time that it acts for")
        return quantity.value
    return settled(scope, quantity).value


def on_axis(scope: Scope, quantity: Quantity, axis: str | None, span: Span) -> Expr:
    """The value as a place on an axis whose unit is `axis`."""
    unit = quantity.unit
    if axis is None or unit.loose or unit.raised:
        return quantity.value
    if unit.power != 1:
        if unit.exact and unit.written and unit.power < 0:
            scope.warn("W0520", f"the units clash: a time meets {unit}", span)
        return settled(scope, quantity).value
    if unit.time and unit.by_hand != axis and is_doubtful(scope, replace(PURE, axis=axis), unit, span):
        return quantity.value
    return in_axis_unit(scope, quantity, axis).value


def weight(scope: Scope, quantity: Quantity, *, accrues: bool) -> Quantity:
    """A measure's weight. In person-time, `100 per year * age` is a yearly price that rises with age."""
    unit = quantity.unit
    if accrues and unit.time == -1 and unit.own:
        return Quantity(quantity.value, replace(unit, own=0, axis=None))
    return settled(scope, quantity)


def yearly(scope: Scope, quantity: Quantity) -> Expr:
    """A discount rate, which is for a year unless it states its period."""
    unit, year = quantity.unit, build.const(ratio("year", scope.clock.unit))
    if unit.time != -1 or unit.inferred:
        return quantity.value
    if unit.period in (None, year):
        return build.mul(quantity.value, year)
    assert unit.period is not None
    growth = build.add(ONE, build.mul(quantity.value, unit.period))
    return build.sub(build.operate("pow", growth, build.div(year, unit.period)), ONE)


def chance(scope: Scope, quantity: Quantity, span: Span) -> tuple[str, Expr]:
    """The kind and size of a leg that gives a `probability`. One that states its period suits any cycle."""
    unit, value, cycle = quantity.unit, quantity.value, scope.cycle
    if unit.period and not unit.time and cycle and cycle != typical(scope, cuts.averaged(unit.period)):
        message = "this comes from a probability for another period, but is taken for one cycle"
        scope.warn(
            "W0521", message, span, "work with plain numbers, and end with the period, as in `p per year`"
        )
    if unit.by_hand == "cycle" and cycle and cycle >= LEAST_RATIO:
        message = f"a factor of {cycle:g} is taken to convert this probability to one cycle"
        hint = "if it does, remove it. If it is a relative risk, make it a `param`"
        scope.warn("W0521", message, span, hint)
    if unit.time != -1 or unit.raised or unit.inferred or unit.by_hand == "cycle":
        what = "a probability is a pure number"
        return "probability", value if unit.time == -1 else needed(scope, quantity, 0, span, what)
    if unit.period is None:
        # `1 / duration` keeps its mean time.
        if unit.written and cycle and cycle != 1 and not unit.exact:
            message = (
                "this probability is for a period that cannot be told, and is scaled to a cycle as a rate is"
            )
            scope.warn("W0521", message, span, "give it as one share `per` one unit, or as a rate with `at`")
        return ("probability", build.mul(value, build.const(cycle))) if cycle else ("rate", value)
    period = unit.period
    is_stated = build.operate("lt", ZERO, period)
    stated = build.mul(value, period)
    unstated = typical(scope, cuts.averaged(build.mul(value, build.sub(ONE, is_stated))))
    if (
        not is_stated.equals(1)
        and not _is_always_stated(period)
        and cycle != typical(scope, cuts.averaged(period))
        and not (unstated == 0 or abs(unstated - 1) < 1e-9)
    ):
        message = "only some of these probabilities state a period, and the others are for one cycle"
        scope.warn("W0521", message, span, "write `per` and a unit after each, or `0` or `1`")
    if stated.level == Level.CONST and (stated.value > 1 + 1e-9).any():
        message = f"a probability of {stated.value.max():g} `per {unit.written}` is taken for a rate"
        scope.warn("W0520", message, span, "write `at`")
        return ("probability", build.mul(value, build.const(cycle))) if cycle else ("rate", value)
    stays = build.sub(ONE, stated)
    if cycle is None:
        if not (is_stated.equals(1) or _is_always_stated(period)):
            return "probability", value
        _check_split(scope, quantity, span)
        return "rate", build.div(build.neg(build.operate("log", stays)), period)
    if period.op == "const" and abs(period.value / cycle - 1).max() < 1e-12:
        return "probability", stated
    _check_split(scope, quantity, span)
    share = build.div(build.const(cycle), build.operate("select", is_stated, period, ONE))
    # A share above 1 is passed on as it is, for the engine to report.
    is_sound = build.operate("lt", ZERO, stays)
    within = build.choose(is_sound, build.sub(ONE, build.operate("pow", stays, share)), stated)
    return "probability", build.operate("select", is_stated, within, value)


def _is_always_stated(period: Expr) -> bool:
    if period.op == "select":
        return all(map(_is_always_stated, period.args[1:]))
    return period.op == "const" and bool((period.value > 0).all())


def _check_split(scope: Scope, quantity: Quantity, span: Span) -> None:
    """`p * fatal` and `p * (1 - fatal)` are converted one by one, and then come to less than `p`."""
    whole = quantity.unit.whole
    if whole is None or not (size := typical(scope, cuts.averaged(whole))):
        return
    parts = scope.resolved.setdefault(("parts of", whole), {})
    parts[span] = typical(scope, cuts.averaged(quantity.value)) / size
    shares = list(parts.values())[::-1]
    if 0 < shares[0] < 1 and any(math.isclose(total, 1) for total in itertools.accumulate(shares)):
        message = (
            "these flows share out one probability, but each is converted on its own, so they lose some of it"
        )
        hint = f"with a plain `p`, share out its rate: `at (-log(1 - p)) per {quantity.unit.written} * fatal`"
        scope.warn("W0521", message, span, hint)


def check_health(
    scope: Scope, name: str, health: Unit, threshold: Unit | None, span: Span, *, is_a_benefit: bool
) -> None:
    """A threshold is for a year of health, unless it says otherwise."""
    model = scope.clock.unit
    if model in (None, "year"):
        return
    if health.time == 1 and health.written and not (health.own or health.lived):
        health = replace(health, lived=1)
    in_a_year = health.lived * ratio("year", model)
    # A utility of 0.07 is for a month already, but a disability weight of 0.07 may well be for a year.
    is_scaled = in_a_year < 1.02 and (is_a_benefit or model != "month")
    if threshold and threshold.time == -1 and threshold.written:
        if not health.lived or health.by_hand:
            message = (
                f"the threshold is converted to one person-{model}, but `{name}` is not in person-{model}s"
            )
            scope.warn("W0522", message, span, f"remove `per {threshold.written}` from the threshold")
    elif health.lived and not health.by_hand and not is_scaled:
        cause = "a threshold is for one year of health" if threshold else "its name says years"
        if threshold or any(word in name.lower() for word in ("qaly", "daly", "year")):
            message = f"`{name}` is in person-{model}s, but {cause}"
            scope.warn("W0522", message, span, "divide each person-time or duration in it by `1 year`")


def check_replacement(scope: Scope, name: str, old: Unit, new: Quantity, span: Span) -> None:
    """A scenario's value for a name whose own value has a unit."""
    model = scope.clock.unit
    if not (old.written and old.exact and old.power) or new.value.equals(0):
        return
    if new.unit.is_plain and (old.written != model or as_written(scope, old) != 1):
        message = (
            f"`{name}` is converted from its stated unit, but this plain number is in the model's {model}s"
        )
        scope.warn("W0521", message, span, "give it a unit")
    elif new.unit.exact and new.unit.written and new.unit.power != old.power:
        scope.warn("W0520", f"the units clash: `{name}` is {old}, but this is {new.unit}", span)
