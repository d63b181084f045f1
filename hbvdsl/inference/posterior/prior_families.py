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

_TINY = 1e-300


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

# A half-normal is a truncated normal, and a discrete prior is a uniform one rounded down.
FAMILIES = {
    "Uniform": _UNIFORM,
    "LogUniform": _on_logs(_UNIFORM, args_too=True),
    "Normal": _NORMAL,
    "LogNormal": _on_logs(_NORMAL, args_too=False),
    "Exponential": Family(
        _exponential_tail,
        lambda xp, share, sign, rate: -xp.where(sign > 0, xp.log1p(-share), xp.log(share)) / rate,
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
    "ScaledBeta": Family(
        lambda xp, x, sign, a, b, room: _beta_tail(xp, x / room, sign, a, b),
        lambda xp, share, sign, a, b, room: room * _beta_quantile(xp, share, sign, a, b),
        lambda x, a, b, room: _BETA.log_density(x / room, a, b) - np.log(room),
    ),
}
