"""Survival curves: the parametric families, and the flows that follow a curve.

A curve is the share who survive, as an expression of time. The families have the arguments of R's flexsurv.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from hbvdsl.ir.build import ONE, TIME, ZERO, add, const, div, mul, neg, operate, rewrite, sub, substitute
from hbvdsl.ir.calculus import derivative
from hbvdsl.ir.expr import Expr, walk
from hbvdsl.ir.individuals import TIME_IN_STATE

UNDEFINED = const(math.nan)
# Curves may rise or cross by this much, which is within the rounding of a table.
SLACK = const(1e-9)

# A cumulative hazard that stands for a share too small to hold, and the most that one cycle needs.
_NOBODY_LEFT, _CERTAIN, _LEAST_SHARE = const(1e15), const(700), const(1e-300)
# Bounds on an exponent.
_HUGE, _TINY = const(300.5), const(-300.5)
_NEARLY_LOG_NORMAL = const(3e-3)
_NO_SHARE, _LEAST_SLOPE = const(1e-301), const(1e-14)
# The least time at which a family is read, and a short share of a run.
_FIRST_MOMENT, _MOMENT = const(1e-12), 1e-5
_CLOCKS = (TIME, TIME_IN_STATE)

_exp, _log, _abs, _min, _max, _lt, _le, _select = (
    functools.partial(operate, op) for op in ("exp", "log", "abs", "min", "max", "lt", "le", "select")
)


def is_timed(expr: Expr) -> bool:
    return any(each in _CLOCKS for each in walk([expr]))


def later(expr: Expr, by: float) -> Expr:
    """For someone who stays where they are."""
    return substitute(expr, {clock: add(clock, const(by)) for clock in _CLOCKS})


def time_derivative(expr: Expr) -> Expr:
    return derivative(expr, dict.fromkeys(_CLOCKS, ONE))


def _hazard_of(share: Expr) -> Expr:
    return _select(
        _le(share, _LEAST_SHARE), _NOBODY_LEFT, neg(_log(add(_max(share, _NO_SHARE), _LEAST_SHARE)))
    )


def _above(score: Expr) -> Expr:
    return mul(const(0.5), operate("erfc", mul(const(0.5**0.5), score)))


def _series(x: Expr) -> Expr:
    """(exp(x) - 1) / x, for a small x."""
    return add(ONE, mul(x, add(const(1 / 2), mul(x, add(const(1 / 6), mul(x, const(1 / 24)))))))


def grown(rate: Expr, t: Expr) -> Expr:
    """The integral of exp(rate * time) from 0 to `t`."""
    is_small = _lt(_abs(rate), const(1e-7))
    safe = _select(is_small, ONE, rate)
    exact = div(sub(_exp(_min(mul(_select(is_small, ZERO, rate), t), _HUGE)), ONE), safe)
    return _select(is_small, mul(t, _series(mul(rate, t))), exact)


def _generalised_gamma(t: Expr, mu: Expr, sigma: Expr, q: Expr) -> Expr:
    score = div(sub(_log(t), mu), sigma)
    is_near = _lt(_abs(q), _NEARLY_LOG_NORMAL)
    far = _select(is_near, ONE, q)
    shape = div(ONE, mul(far, far))
    x = mul(shape, _exp(_max(_min(mul(far, score), _HUGE), _TINY)))
    tail = _select(_lt(ZERO, far), operate("gammaincc", shape, x), operate("gammainc", shape, x))
    # Wilson and Hilferty's cube root, whose error here is under 1e-7, where the gamma's shape is huge.
    third = mul(_select(is_near, q, ZERO), const(1 / 3))
    near = _above(add(mul(score, _series(mul(third, score))), third))
    return _hazard_of(_select(is_near, near, tail))


def _gamma(t: Expr, shape: Expr, rate: Expr) -> Expr:
    return _hazard_of(operate("gammaincc", shape, mul(rate, t)))


def _log_normal(t: Expr, meanlog: Expr, sdlog: Expr) -> Expr:
    return _hazard_of(_above(div(sub(_log(t), meanlog), sdlog)))


def _log_normal_by_moments(t: Expr, mean: Expr, sd: Expr) -> Expr:
    variance = _log(add(ONE, div(mul(sd, sd), mul(mean, mean))))
    return _log_normal(t, sub(_log(mean), mul(const(0.5), variance)), operate("sqrt", variance))


# Cumulative hazards, by the names of their arguments. The first form is the one for arguments with no names.
FAMILIES: dict[str, dict[tuple[str, ...], Callable[..., Expr]]] = {
    "Exponential": {
        ("rate",): lambda t, rate: mul(rate, t),
        ("mean",): div,
        ("median",): lambda t, median: mul(const(math.log(2)), div(t, median)),
    },
    "Weibull": {
        ("shape", "scale"): lambda t, shape, scale: operate("pow", div(t, scale), shape),
        ("shape", "lambda"): lambda t, shape, factor: mul(factor, operate("pow", t, shape)),
    },
    "Gompertz": {("shape", "rate"): lambda t, shape, rate: mul(rate, grown(shape, t))},
    "LogNormal": {
        ("meanlog", "sdlog"): _log_normal,
        ("median", "sdlog"): lambda t, median, sdlog: _log_normal(t, _log(median), sdlog),
        ("mean", "sd"): _log_normal_by_moments,
    },
    "LogLogistic": {
        ("shape", "scale"): lambda t, shape, scale: _log(add(ONE, operate("pow", div(t, scale), shape)))
    },
    "Gamma": {
        ("shape", "rate"): _gamma,
        ("shape", "scale"): lambda t, shape, scale: _gamma(t, shape, div(ONE, scale)),
        ("mean", "sd"): lambda t, mean, sd: _gamma(
            t, div(mul(mean, mean), mul(sd, sd)), div(mean, mul(sd, sd))
        ),
        ("mean", "shape"): lambda t, mean, shape: _gamma(t, shape, div(shape, mean)),
    },
    "GeneralisedGamma": {("mu", "sigma", "Q"): _generalised_gamma},
}
FAMILIES["GeneralizedGamma"] = FAMILIES["GeneralisedGamma"]


def curve(hazard_by: Callable[[Expr], Expr], elapsed: Expr, is_wrong: Expr) -> Expr:
    """It is 1 until time has `elapsed`, and NaN where its arguments are wrong."""
    so_far = _select(_lt(ZERO, elapsed), hazard_by(_max(elapsed, _FIRST_MOMENT)), ZERO)
    return _exp(neg(mul(so_far, _select(is_wrong, UNDEFINED, ONE))))


def cumulative_hazard(share: Expr) -> Expr:
    """Minus the log, taken part by part so that a tiny share keeps its precision."""
    if share.op == "exp":
        return _min(neg(share.args[0]), _NOBODY_LEFT)
    if share.op == "pow" and share.args[0].op in ("exp", "select"):
        return mul(share.args[1], cumulative_hazard(share.args[0]))
    if share.op == "select":
        return _select(share.args[0], *map(cumulative_hazard, share.args[1:]))
    return _hazard_of(share)


def mean_hazard(share: Expr, cycle: float) -> Expr:
    """Over the cycle that starts now. It is NaN if the curve rises."""
    now = cumulative_hazard(share)
    then = later(now, cycle)
    gained = _select(_le(_NOBODY_LEFT, then), _CERTAIN, _min(sub(then, now), _CERTAIN))
    return div(_select(_lt(gained, neg(SLACK)), UNDEFINED, _max(gained, ZERO)), const(cycle))


def hazard(share: Expr, start: float, end: float) -> Expr:
    """In continuous time. It may be infinite at the start, so for a moment it is its mean over that moment."""
    moment = _MOMENT * (end - start)
    soon = const(start + moment)
    first = substitute(mean_hazard(share, moment), {TIME: const(start)})
    slope = time_derivative(rewrite(cumulative_hazard(share), _without_bounds))
    # The root is NaN if the curve rises, without a switch for the solver to watch.
    root = operate("sqrt", add(slope, _LEAST_SLOPE))
    return _select(_lt(TIME, soon), first, substitute(mul(root, root), {TIME: _max(TIME, soon)}))


def _without_bounds(old: Expr, args: tuple[Expr, ...]) -> Expr | None:
    """An ODE solver would have to watch for each bound, which is reached only once nobody is left."""
    if old.op in ("min", "max") and args[1] in (_NOBODY_LEFT, _NO_SHARE, _HUGE, _TINY):
        return args[0]
    return args[2] if old.op == "select" and args[1] is _NOBODY_LEFT else None


def partition(shares: Sequence[Expr], cycle: float) -> dict[tuple[int, int], Expr]:
    """The chances of moving that keep `shares[i]` of the people in the states up to i, if the shares are in order.

    People keep their rank, so those who leave one state first are the first to leave the next.
    """
    now, then = [ZERO, *shares], [ZERO, *(later(share, cycle) for share in shares), ONE]
    return {
        (i, j): div(
            _max(sub(_min(now[i + 1], then[j + 1]), _max(now[i], then[j])), ZERO), sub(now[i + 1], now[i])
        )
        for i, j in itertools.combinations(range(len(shares) + 1), 2)
    }
