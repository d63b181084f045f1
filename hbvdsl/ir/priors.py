"""The families of priors and likelihoods, and the names of their arguments."""

from __future__ import annotations

import importlib
import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hbvdsl.ir.expr import Expr
from hbvdsl.ir.operations import interpret

PRIORS = {
    "Uniform": ("low", "high"),
    "LogUniform": ("low", "high"),
    "DiscreteUniform": ("low", "high"),
    "Normal": ("mean", "sd"),
    "LogNormal": ("meanlog", "sdlog"),
    "HalfNormal": ("sd",),
    "Exponential": ("rate",),
    "Gamma": ("shape", "rate"),
    "Beta": ("a", "b"),
    "Cauchy": ("location", "scale"),
    "HalfCauchy": ("scale",),
    "StudentT": ("df", "location", "scale"),
    "Weibull": ("shape", "scale"),
    "Triangular": ("low", "mode", "high"),
}
# The arguments that must be above 0.
POSITIVE = {"sd", "sdlog", "rate", "shape", "scale", "df", "a", "b", "room"}

# For a parameter by time. Each knot is normal, given the one before.
PROCESSES = {"RandomWalk": ("start", "step"), "Autoregressive": ("mean", "correlation", "step")}
JOINT_PRIORS = ("Dirichlet", "MultivariateNormal")
# With the one that only a Dirichlet's members have: a beta from 0 to the `room` that the earlier ones leave.
ARGUMENTS = PRIORS | {"ScaledBeta": ("a", "b", "room")}

# The model's prediction is the centre of each, so only sizes and spreads are arguments.
LIKELIHOODS = {
    "Binomial": ("n",),
    "BetaBinomial": ("n", "spread"),
    "Poisson": ("exposure",),
    "NegativeBinomial": ("spread", "exposure"),
    "Normal": ("sd",),
    "RoundedNormal": ("sd",),
    "LogNormal": ("sd",),
    "StudentT": ("sd", "df"),
}


@dataclass(frozen=True)
class Distribution:
    """Arguments are in the order of `PRIORS` or `LIKELIHOODS`. `low` and `high` truncate a prior."""

    family: str
    args: tuple[Expr, ...]
    low: Expr | None = None
    high: Expr | None = None

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (*self.args, *(bound for bound in (self.low, self.high) if bound is not None))


@dataclass(frozen=True)
class Joint:
    """A parameter's place in a prior on several `members`. Its own prior is given the earlier ones, and this is not."""

    members: tuple[str, ...]
    marginal: Distribution


def triangular_tail(xp: Any, x: Any, sign: Any, low: Any, mode: Any, high: Any) -> Any:
    """The share below `x` if `sign` is 1, and above it if `sign` is -1."""
    start = xp.where(sign > 0, low, high)
    place, peak = xp.clip(sign * (x - start) / (high - low), 0, 1), sign * (mode - start) / (high - low)
    rising, falling = (xp.where(side > 0, side, 1.0) for side in (peak, 1 - peak))
    return xp.where(place < peak, place**2 / rising, 1 - (1 - place) ** 2 / falling)


def triangular_quantile(xp: Any, share: Any, sign: Any, low: Any, mode: Any, high: Any) -> Any:
    start = xp.where(sign > 0, low, high)
    peak = sign * (mode - start) / (high - low)
    root = xp.sqrt(xp.where(share < peak, share * peak, (1 - share) * (1 - peak)))
    return start + sign * (high - low) * xp.where(share < peak, root, 1 - root)


def _ndtr(score: float) -> float:
    return math.erfc(-score / 2**0.5) / 2


def _ndtri(share: float) -> float:
    return statistics.NormalDist().inv_cdf(share) if 0 < share < 1 else math.copysign(math.inf, share - 0.5)


def prior_quantile(prior: Distribution, known: Mapping[Expr, Any], share: float) -> float:
    """The value below which `share` of the prior lies, given the parameters that it depends on."""
    # SciPy is slow to import, and most families do without it.
    needs_scipy = prior.family in ("Gamma", "Beta", "ScaledBeta", "StudentT")
    special: Any = importlib.import_module("scipy.special") if needs_scipy else None
    args = [float(interpret(arg, known)) for arg in prior.args]
    if prior.family == "ScaledBeta":
        return args[2] * float(special.betaincinv(*args[:2], share))
    a, b = args[0], args[-1]
    pairs: dict[str, tuple[Any, Any]] = {
        "Uniform": (lambda x: (x - a) / (b - a), lambda u: a + u * (b - a)),
        "LogUniform": (lambda x: np.log(max(x, a) / a) / np.log(b / a), lambda u: a * (b / a) ** u),
        "DiscreteUniform": (lambda x: (x - a) / (b - a + 1), lambda u: min(b, a + np.floor(u * (b - a + 1)))),
        "Normal": (lambda x: _ndtr((x - a) / b), lambda u: a + b * _ndtri(u)),
        "LogNormal": (
            lambda x: _ndtr((np.log(max(x, 0.0)) - a) / b),
            lambda u: np.exp(a + b * _ndtri(u)),
        ),
        "HalfNormal": (lambda x: math.erf(x / a / 2**0.5), lambda u: a * abs(_ndtri((1 - u) / 2))),
        "Exponential": (lambda x: -np.expm1(-a * x), lambda u: -np.log1p(-u) / a),
        "Gamma": (lambda x: special.gammainc(a, b * max(x, 0)), lambda u: special.gammaincinv(a, u) / b),
        "Beta": (lambda x: special.betainc(a, b, np.clip(x, 0, 1)), lambda u: special.betaincinv(a, b, u)),
        "Cauchy": (lambda x: np.arctan2(b, a - x) / np.pi, lambda u: a + b * np.tan(np.pi * (u - 0.5))),
        "HalfCauchy": (lambda x: 2 * np.arctan(x / a) / np.pi, lambda u: a * np.tan(np.pi * u / 2)),
        "StudentT": (
            lambda x: special.stdtr(a, (x - args[1]) / b),
            lambda u: args[1] + b * np.sign(u - 0.5) * abs(special.stdtrit(a, u)),
        ),
        "Weibull": (lambda x: -np.expm1(-((max(x, 0) / b) ** a)), lambda u: b * (-np.log1p(-u)) ** (1 / a)),
        "Triangular": (
            lambda x: triangular_tail(np, x, 1, *args),
            lambda u: triangular_quantile(np, u, 1, *args),
        ),
    }
    cdf, quantile = pairs[prior.family]
    with np.errstate(all="ignore"):
        low = 0.0 if prior.low is None else np.clip(cdf(interpret(prior.low, known)[()]), 0, 1)
        high = 1.0 if prior.high is None else np.clip(cdf(interpret(prior.high, known)[()]), 0, 1)
        return float(quantile(low + share * (high - low))) if low < high else float("nan")
