"""Each family of priors: its tails, its quantiles and its density, for NumPy or JAX.

A sign of 1 means the lower tail and -1 the upper, so that neither loses precision far from the centre.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from hbvdsl.inference.posterior import special_functions
from hbvdsl.inference.posterior.backends import special_for
from hbvdsl.ir.priors import triangular_quantile, triangular_tail

_TINY = 1e-300
# This near its centre, a Student-t is worked out by a series, since the beta function has no slope there.
_NEAR = 1e-3


class Family(NamedTuple):
    """`tail(xp, x, sign, *args)`, its inverse `quantile`, and `log_density(x, *args)`."""

    tail: Callable[..., Any]
    quantile: Callable[..., Any]
    log_density: Callable[..., Any]


def _log(xp: Any, x: Any) -> Any:
    return xp.log(xp.maximum(x, _TINY))


def _uniform_tail(xp: Any, x: Any, sign: Any, low: Any, high: Any) -> Any:
    return xp.clip(xp.where(sign > 0, x - low, high - x) / (high - low), 0, 1)


def _uniform_quantile(xp: Any, share: Any, sign: Any, low: Any, high: Any) -> Any:
    return xp.where(sign > 0, low, high) + sign * share * (high - low)


def _normal_tail(xp: Any, x: Any, sign: Any, mean: Any, sd: Any) -> Any:
    return special_for(xp).ndtr(sign * (x - mean) / sd)


def _normal_quantile(xp: Any, share: Any, sign: Any, mean: Any, sd: Any) -> Any:
    return mean + sd * sign * special_for(xp).ndtri(share)


def _exponential_tail(xp: Any, x: Any, sign: Any, rate: Any) -> Any:
    exponent = -rate * xp.maximum(x, 0)
    return xp.where(sign > 0, -xp.expm1(exponent), xp.exp(exponent))


def _gamma_tail(xp: Any, x: Any, sign: Any, shape: Any, rate: Any) -> Any:
    if xp is not np:
        return special_functions.gamma_tail(_log(xp, rate * x), sign, shape)
    x = np.maximum(rate * x, 0)
    return np.where(sign > 0, scipy.special.gammainc(shape, x), scipy.special.gammaincc(shape, x))


def _gamma_quantile(xp: Any, share: Any, sign: Any, shape: Any, rate: Any) -> Any:
    if xp is not np:
        return xp.exp(special_functions.gamma_inverse(share, sign, shape)) / rate
    lower, upper = scipy.special.gammaincinv(shape, share), scipy.special.gammainccinv(shape, share)
    return np.where(sign > 0, lower, upper) / rate


def _beta_tail(xp: Any, x: Any, sign: Any, a: Any, b: Any) -> Any:
    if xp is not np:
        return special_functions.beta_tail(_log(xp, x) - _log(xp, 1 - x), sign, a, b)
    x = np.clip(x, 0, 1)
    return np.where(sign > 0, scipy.special.betainc(a, b, x), scipy.special.betaincc(a, b, x))


def _beta_quantile(xp: Any, share: Any, sign: Any, a: Any, b: Any) -> Any:
    if xp is not np:
        return special_for(xp).expit(special_functions.beta_inverse(share, sign, a, b))
    return np.where(sign > 0, scipy.special.betaincinv(a, b, share), scipy.special.betainccinv(a, b, share))


def _student_log_peak(xp: Any, df: Any) -> Any:
    gammaln = special_for(xp).gammaln
    return gammaln((df + 1) / 2) - gammaln(df / 2) - xp.log(np.pi * df) / 2


def _student_tail(xp: Any, x: Any, sign: Any, df: Any, location: Any, scale: Any) -> Any:
    t = sign * (x - location) / scale
    if xp is np:
        return scipy.special.stdtr(df, t)
    is_near = xp.abs(t) < _NEAR
    logit = xp.log(df / xp.where(is_near, 1.0, t) ** 2)
    beyond = special_functions.beta_tail(logit, 1.0, df / 2, 0.5) / 2
    series = 0.5 + xp.exp(_student_log_peak(xp, df)) * (t - (df + 1) / (6 * df) * t**3)
    return xp.where(is_near, series, xp.where(t < 0, beyond, 1 - beyond))


def _student_quantile(xp: Any, share: Any, sign: Any, df: Any, location: Any, scale: Any) -> Any:
    """For a share of at most a half."""
    if xp is np:
        return location - sign * scale * np.abs(scipy.special.stdtrit(df, share))
    gap = (0.5 - share) / xp.exp(_student_log_peak(xp, df))
    both = xp.where(gap < _NEAR, 0.5, 2 * share)
    is_outer = both < 0.5
    logit = special_functions.beta_inverse(
        xp.where(is_outer, both, 1 - both), xp.where(is_outer, 1.0, -1.0), df / 2, 0.5
    )
    t = xp.where(gap < _NEAR, gap + (df + 1) / (6 * df) * gap**3, xp.sqrt(df) * xp.exp(-logit / 2))
    return location - sign * scale * t


def _student_log_density(x: Any, df: Any, location: Any, scale: Any) -> Any:
    return (
        _student_log_peak(np, df)
        - np.log(scale)
        - (df + 1) / 2 * np.log1p(((x - location) / scale) ** 2 / df)
    )


def _exponential_quantile(xp: Any, share: Any, sign: Any, rate: Any) -> Any:
    return -xp.where(sign > 0, xp.log1p(-share), xp.log(share)) / rate


def _weibull_tail(xp: Any, x: Any, sign: Any, shape: Any, scale: Any) -> Any:
    return _exponential_tail(xp, xp.where(x > 0, (xp.where(x > 0, x, 1.0) / scale) ** shape, 0.0), sign, 1.0)


def _triangular_log_density(x: Any, low: Any, mode: Any, high: Any) -> Any:
    height = np.where(x < mode, (x - low) / (mode - low), np.where(x > mode, (high - x) / (high - mode), 1.0))
    return np.log(2 * height / (high - low))


def _on_logs(family: Family, *, args_too: bool) -> Family:
    def logged(xp: Any, args: Any) -> Any:
        return [xp.log(arg) for arg in args] if args_too else args

    return Family(
        lambda xp, x, sign, *args: family.tail(xp, _log(xp, x), sign, *logged(xp, args)),
        lambda xp, share, sign, *args: xp.exp(family.quantile(xp, share, sign, *logged(xp, args))),
        lambda x, *args: family.log_density(np.log(x), *logged(np, args)) - np.log(x),
    )


_UNIFORM = Family(_uniform_tail, _uniform_quantile, lambda x, low, high: 0 * x - np.log(high - low))
_NORMAL = Family(
    _normal_tail,
    _normal_quantile,
    lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * 2.5066282746310002),
)

_BETA = Family(
    _beta_tail,
    _beta_quantile,
    lambda x, a, b: (
        scipy.special.xlogy(a - 1, x) + scipy.special.xlog1py(b - 1, -x) - scipy.special.betaln(a, b)
    ),
)

# A half-normal or half-Cauchy is a truncated one, and a discrete prior is a uniform one rounded down.
FAMILIES = {
    "Uniform": _UNIFORM,
    "LogUniform": _on_logs(_UNIFORM, args_too=True),
    "Normal": _NORMAL,
    "LogNormal": _on_logs(_NORMAL, args_too=False),
    "Exponential": Family(
        _exponential_tail,
        _exponential_quantile,
        lambda x, rate: np.log(rate) - rate * x,
    ),
    "Gamma": Family(
        _gamma_tail,
        _gamma_quantile,
        lambda x, shape, rate: (
            scipy.special.xlogy(shape - 1, x) + shape * np.log(rate) - rate * x - scipy.special.gammaln(shape)
        ),
    ),
    "Beta": _BETA,
    "Cauchy": Family(
        lambda xp, x, sign, location, scale: xp.arctan2(scale, sign * (location - x)) / np.pi,
        lambda xp, share, sign, location, scale: (
            location - sign * scale * xp.sin(np.pi * (0.5 - share)) / xp.sin(np.pi * share)
        ),
        lambda x, location, scale: _student_log_density(x, 1.0, location, scale),
    ),
    "StudentT": Family(_student_tail, _student_quantile, _student_log_density),
    "Weibull": Family(
        _weibull_tail,
        lambda xp, share, sign, shape, scale: (
            scale * _exponential_quantile(xp, share, sign, 1.0) ** (1 / shape)
        ),
        lambda x, shape, scale: (
            np.log(shape / scale) + scipy.special.xlogy(shape - 1, x / scale) - (x / scale) ** shape
        ),
    ),
    "Triangular": Family(triangular_tail, triangular_quantile, _triangular_log_density),
    "ScaledBeta": Family(
        lambda xp, x, sign, a, b, room: _beta_tail(xp, x / room, sign, a, b),
        lambda xp, share, sign, a, b, room: room * _beta_quantile(xp, share, sign, a, b),
        lambda x, a, b, room: _BETA.log_density(x / room, a, b) - np.log(room),
    ),
}
