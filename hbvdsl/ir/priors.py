"""The families of priors and likelihoods, and the names of their arguments."""

from __future__ import annotations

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
}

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


def prior_quantile(prior: Distribution, known: Mapping[Expr, Any], share: float) -> float:
    """The value below which `share` of the prior lies, given the parameters that it depends on."""
    from scipy import special

    args = [float(interpret(arg, known)) for arg in prior.args]
    if prior.family == "ScaledBeta":
        return args[2] * float(special.betaincinv(*args[:2], share))
    a, b = args[0], args[-1]
    pairs: dict[str, tuple[Any, Any]] = {
        "Uniform": (lambda x: (x - a) / (b - a), lambda u: a + u * (b - a)),
        "LogUniform": (lambda x: np.log(max(x, a) / a) / np.log(b / a), lambda u: a * (b / a) ** u),
        "DiscreteUniform": (lambda x: (x - a) / (b - a + 1), lambda u: min(b, a + np.floor(u * (b - a + 1)))),
        "Normal": (lambda x: special.ndtr((x - a) / b), lambda u: a + b * special.ndtri(u)),
        "LogNormal": (
            lambda x: special.ndtr((np.log(max(x, 0.0)) - a) / b),
            lambda u: np.exp(a + b * special.ndtri(u)),
        ),
        "HalfNormal": (lambda x: special.erf(x / a / 2**0.5), lambda u: a * 2**0.5 * special.erfinv(u)),
        "Exponential": (lambda x: -np.expm1(-a * x), lambda u: -np.log1p(-u) / a),
        "Gamma": (lambda x: special.gammainc(a, b * max(x, 0)), lambda u: special.gammaincinv(a, u) / b),
        "Beta": (lambda x: special.betainc(a, b, np.clip(x, 0, 1)), lambda u: special.betaincinv(a, b, u)),
    }
    cdf, quantile = pairs[prior.family]
    with np.errstate(all="ignore"):
        low = 0.0 if prior.low is None else np.clip(cdf(interpret(prior.low, known)[()]), 0, 1)
        high = 1.0 if prior.high is None else np.clip(cdf(interpret(prior.high, known)[()]), 0, 1)
        return float(quantile(low + share * (high - low))) if low < high else float("nan")
