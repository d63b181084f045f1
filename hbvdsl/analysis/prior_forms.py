"""Other ways that papers state a distribution, told apart by the names of the arguments."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from hbvdsl.diagnostics import error
from hbvdsl.ir.build import ONE, add, const, div, mul, operate, sub
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.priors import PRIORS
from hbvdsl.syntax.tree import Node

Conversion = Callable[..., tuple[Expr, ...]]

INTERVAL = ("ci_low", "ci_high")
_TAIL = 0.025
_Z = 1.959963984540054


def _gamma_from_moments(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    rate = div(mean, mul(sd, sd))
    return mul(mean, rate), rate


def _beta_from_moments(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    size = sub(div(mul(mean, sub(ONE, mean)), mul(sd, sd)), ONE)
    return mul(mean, size), mul(sub(ONE, mean), size)


def _log_normal_from_moments(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    if any(each.op == "const" and (each.value <= 0).any() for each in (mean, sd)):
        hint = "for the mean and sd of its log, write `meanlog =` and `sdlog =`"
        raise error("E0210", "a log-normal's own `mean` and `sd` must be above 0", hint=hint)
    variance = operate("log", add(ONE, div(mul(sd, sd), mul(mean, mean))))
    return sub(operate("log", mean), mul(const(0.5), variance)), operate("sqrt", variance)


def _centred(reach: float, low: float, high: float) -> tuple[float, float]:
    return (low + high) / 2, (high - low) / (2 * reach)


def _uniform_between(low: float, high: float) -> tuple[float, float]:
    centre, half = _centred(1 - 2 * _TAIL, low, high)
    return centre - half, centre + half


def _weibull_between(low: float, high: float) -> tuple[float, float]:
    early, late = -math.log1p(-_TAIL), -math.log(_TAIL)
    shape = math.log(late / early) / math.log(high / low)
    return shape, high / late ** (1 / shape)


def _shape_where(gap: Callable[[float], float]) -> float:
    from scipy.optimize import brentq

    return math.exp(brentq(lambda log: gap(math.exp(log)), -3, 25, xtol=1e-13))


def _gamma_between(low: float, high: float) -> tuple[float, float]:
    from scipy.special import gammainc, gammaincinv

    shape = _shape_where(lambda a: gammainc(a, gammaincinv(a, 1 - _TAIL) * low / high) - _TAIL)
    return shape, gammaincinv(shape, 1 - _TAIL) / high


def _beta_between(low: float, high: float) -> tuple[float, float]:
    from scipy.special import betainc, btdtrib

    a = _shape_where(lambda a: betainc(a, btdtrib(a, 1 - _TAIL, high), low) - _TAIL)
    return a, btdtrib(a, 1 - _TAIL, high)


# Each family's arguments from its 95% interval, and the limits that the interval must lie within.
_BETWEEN: dict[str, tuple[Callable[[float, float], tuple[float, ...]], float, float]] = {
    "Normal": (functools.partial(_centred, _Z), -math.inf, math.inf),
    "Cauchy": (functools.partial(_centred, 1 / math.tan(math.pi * _TAIL)), -math.inf, math.inf),
    "Uniform": (_uniform_between, -math.inf, math.inf),
    "LogNormal": (lambda a, b: _centred(_Z, math.log(a), math.log(b)), 0, math.inf),
    "LogUniform": (
        lambda a, b: tuple(map(math.exp, _uniform_between(math.log(a), math.log(b)))),
        0,
        math.inf,
    ),
    "Weibull": (_weibull_between, 0, math.inf),
    "Gamma": (_gamma_between, 0, math.inf),
    "Beta": (_beta_between, 0, 1),
}


def _from_interval(family: str, *ends: Expr) -> tuple[Expr, ...]:
    if any(end.op != "const" or end.axes for end in ends):
        raise error("E0208", "each end of an interval must be one fixed number")
    (solve, least, most), (low, high) = _BETWEEN[family], (float(end.value) for end in ends)
    message = f"no `{family}` has the 95% interval {low:g} to {high:g}"
    if not least < low < high < most:
        limits = f", and lie above {least:g}" * (least == 0) + f" and below {most:g}" * (most == 1)
        raise error("E0210", message, hint=f"it must end above its start{limits}")
    try:
        return tuple(map(const, solve(low, high)))
    except (ValueError, OverflowError):
        raise error("E0210", message, hint="it is too narrow or too wide: try another family") from None


_OTHER_FORMS: dict[str, dict[tuple[str, ...], Conversion]] = {
    "Gamma": {
        ("shape", "scale"): lambda shape, scale: (shape, div(ONE, scale)),
        ("mean", "sd"): _gamma_from_moments,
    },
    "Beta": {("mean", "sd"): _beta_from_moments, ("alpha", "beta"): lambda a, b: (a, b)},
    "Normal": {("mu", "sigma"): lambda mean, sd: (mean, sd)},
    "LogNormal": {
        ("mu", "sigma"): lambda m, s: (m, s),
        ("median", "sdlog"): lambda m, s: (operate("log", m), s),
        ("mean", "sd"): _log_normal_from_moments,
    },
    "Exponential": {("mean",): lambda mean: (div(ONE, mean),)},
}


def forms_of(family: str) -> list[tuple[str, ...]]:
    """Every way to give a prior's arguments."""
    return [PRIORS[family], *_OTHER_FORMS.get(family, {}), *[INTERVAL] * (family in _BETWEEN)]


def form_of(call: Node, usual: tuple[str, ...]) -> tuple[tuple[str, ...], Conversion]:
    """The names of a distribution's arguments as written, and how to turn them into the usual ones."""
    names, convert = usual, lambda *args: args
    keywords = {arg.name: arg.parts[1] for arg in call.parts[1].parts if arg.kind == "keyword"}
    if call.name in _BETWEEN and keywords.keys() == set(INTERVAL):
        return INTERVAL, functools.partial(_from_interval, call.name)
    for form, conversion in _OTHER_FORMS.get(call.name, {}).items():
        if not keywords.keys() <= set(names) and keywords.keys() <= set(form):
            names, convert = form, conversion
    if convert is _log_normal_from_moments:
        mean = keywords.get("mean")
        if len(keywords) < 2 or (mean and mean.kind == "call" and mean.name in ("log", "ln")):
            hint = "write `meanlog =, sdlog =` for those of its log, or `mean =, sd =` for the value's own"
            raise error("E0206", "it is not clear which mean and sd these are", call.span, hint)
    return names, convert
