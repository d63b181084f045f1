"""Priors, as a map from independent standard normals.

Each normal score goes through its parameter's quantile function, given the parameters before it. In those
coordinates every prior, however truncated or dependent, is the same round bell, and every method works in
them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from hbvdsl.diagnostics import error
from hbvdsl.inference.posterior.backends import elementwise, special_for
from hbvdsl.inference.posterior.prior_families import FAMILIES
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.priors import ARGUMENTS, POSITIVE, Distribution
from hbvdsl.ir.program import Program

Scores = Float[np.ndarray, "*draw fitted"]
Thetas = Float[np.ndarray, "*draw parameter"]


def sample_priors(
    program: Program, thetas: Float[np.ndarray, "draw parameter"], names: Iterable[str], seed: int
) -> Float[np.ndarray, "draw parameter"]:
    """A copy of `thetas` with the named columns drawn from their priors, given each row's other values.

    A parameter's random numbers depend only on the seed, its name and the row.
    """
    prior = Prior(program, names)
    scores = np.empty((len(thetas), len(prior.names)))
    for i, name in enumerate(prior.names):
        scores[:, i] = np.random.default_rng([seed, *name.encode()]).standard_normal(len(thetas))
    drawn = prior.thetas(scores, np.asarray(thetas, float))
    prior.check(drawn, everywhere=True)
    return drawn


def continuous(prior: Distribution, *, relaxed: bool) -> Distribution:
    """The prior in terms of `FAMILIES`. A discrete one must be rounded down afterwards, unless relaxed."""
    if prior.family in ("HalfNormal", "HalfCauchy"):
        low = build.ZERO if prior.low is None else build.operate("max", prior.low, build.ZERO)
        return Distribution(prior.family.removeprefix("Half"), (build.ZERO, *prior.args), low, prior.high)
    # NumPyro has no family of the same name and arguments as these, and is never handed one with a limit.
    if prior.family in ("Weibull", "Triangular") and prior.low is None:
        return replace(prior, low=build.ZERO if prior.family == "Weibull" else prior.args[0])
    if prior.family == "DiscreteUniform":
        low, high = prior.args
        return replace(prior, family="Uniform", args=(low, high if relaxed else build.add(high, build.ONE)))
    return prior


class Conditional:
    """Priors of one form, side by side in the last dimension, given the parameters that they depend on."""

    def __init__(self, priors: Sequence[Distribution], known: Mapping[Expr, Any], xp: Any) -> None:
        first = priors[0]
        self._xp, self._name, self._family = xp, first.family, FAMILIES[first.family]

        def stacked(exprs: Iterable[Any]) -> Any:
            return xp.stack(xp.broadcast_arrays(*(elementwise(e, known, xp) for e in exprs)), -1)

        self.args = [stacked(each) for each in zip(*(prior.args for prior in priors), strict=True)]
        self.low = None if first.low is None else stacked(prior.low for prior in priors)
        self.high = None if first.high is None else stacked(prior.high for prior in priors)
        self._below, from_low = self._tails(self.low, 0.0)
        to_high, self._above = self._tails(self.high, 1.0)
        self.mass = xp.where(self._below < 0.5, to_high - self._below, from_low - self._above)
        self.is_valid = self.mass > 0
        for name, arg in zip(ARGUMENTS[first.family], self.args, strict=True):
            if name in POSITIVE:
                self.is_valid = self.is_valid & (arg > 0)
        if "Uniform" in first.family or first.family == "Triangular":
            self.is_valid = self.is_valid & (self.args[0] <= self.args[1]) & (self.args[1] <= self.args[-1])

    def _tails(self, x: Any, otherwise: float = 0.0) -> list[Any]:
        if x is None:
            return [otherwise, 1 - otherwise]
        return [self._family.tail(self._xp, x, sign, *self.args) for sign in (1.0, -1.0)]

    def value(self, score: Any) -> Any:
        xp = self._xp
        if self._name == "Normal" and self.low is None and self.high is None:
            return xp.where(self.is_valid, self.args[0] + self.args[1] * score, np.nan)
        ndtr = special_for(xp).ndtr
        lower, upper = self._below + self.mass * ndtr(score), self._above + self.mass * ndtr(-score)
        share, sign = xp.where(lower < upper, lower, upper), xp.where(lower < upper, 1.0, -1.0)
        value = self._family.quantile(xp, share, sign, *self.args)
        if self.low is not None or self.high is not None:
            value = xp.clip(value, self.low, self.high)
        return xp.where(self.is_valid, value, np.nan)

    def score(self, x: Any) -> Any:
        lower, upper = self._tails(x)
        lower = np.where(self._below < 0.5, lower - self._below, self._above + self.mass - upper)
        return scipy.special.ndtri(np.clip(lower / self.mass, 0, 1))

    def log_density(self, x: Any) -> Any:
        return self._family.log_density(x, *self.args) - np.log(self.mass)


class Prior:
    """The joint prior of the named parameters. `relaxed` lets a discrete one take any value in its limits."""

    def __init__(self, program: Program, names: Iterable[str], *, relaxed: bool = False) -> None:
        wanted = set(names)
        self._parameters = program.parameters
        stated = {name: p.prior for name, p in program.parameters.items() if p.prior and name in wanted}
        self.names = list(stated)
        self.columns = [list(program.parameters).index(name) for name in stated]
        self.discrete = [name for name, prior in stated.items() if prior.family == "DiscreteUniform"]
        self._rounded = [] if relaxed else self.discrete
        self._priors = {name: continuous(prior, relaxed=relaxed) for name, prior in stated.items()}
        # Priors of one form that wait on no one among them are worked out together, which compiles faster.
        depths: dict[str, int] = {}
        groups: dict[Any, list[str]] = {}
        for name, prior in self._priors.items():
            depths[name] = 1 + max([0, *(depths.get(p, 0) for p in names_in(prior.expressions, "param"))])
            form = (depths[name], prior.family, prior.low is None, prior.high is None)
            groups.setdefault(form, []).append(name)
        self._groups = [groups[form] for form in sorted(groups)]

    def known(self, thetas: Any) -> dict[Expr, Any]:
        return {build.param(name): thetas[..., i] for i, name in enumerate(self._parameters)}

    def thetas(self, scores: Scores, base: Thetas, xp: Any = np) -> Thetas:
        """`base` gives the other parameters. A value is NaN where those before it leave its prior empty."""
        known = self.known(base)
        with np.errstate(all="ignore"):
            for group in self._groups:
                conditional = Conditional([self._priors[name] for name in group], known, xp)
                values = conditional.value(scores[..., np.array([self.names.index(name) for name in group])])
                for i, name in enumerate(group):
                    value = values[..., i]
                    if name in self._rounded:
                        value = xp.minimum(xp.floor(value), conditional.args[1][..., i] - 1)
                    known[build.param(name)] = value
        return xp.stack(xp.broadcast_arrays(*known.values()), -1) if known else base

    def _each(self, method: Any, thetas: Thetas) -> Scores:
        known = self.known(thetas)
        results = np.empty((*thetas.shape[:-1], len(self.names)))
        with np.errstate(all="ignore"):
            for group in self._groups:
                places = [self.names.index(name) for name in group]
                conditional = Conditional([self._priors[name] for name in group], known, np)
                results[..., places] = method(conditional, thetas[..., np.array(self.columns)[places]])
        return results

    def scores(self, thetas: Thetas) -> Scores:
        """The inverse of `thetas`. A value at or beyond the edge of its prior has an infinite score."""
        return self._each(Conditional.score, thetas)

    def log_densities(self, thetas: Thetas) -> Scores:
        """Each parameter's log density in its own units, given those before it, for values that it allows."""
        return self._each(Conditional.log_density, thetas)

    def is_unbounded(self, base: Thetas) -> Bool[np.ndarray, " fitted"]:
        """Whose density still grows far out in the tails, as Beta(7, 0.4)'s does, so that it has no mode."""
        corners = np.random.default_rng(0).integers(-1, 2, (2000, len(self.names)))
        near, far = (
            np.fmax.reduce(self.log_densities(self.thetas(reach * corners, base)), 0) for reach in (5.0, 7.0)
        )
        return ~(far <= near + 0.1) | np.isinf(near)

    def check(self, thetas: Float[np.ndarray, "draw parameter"], *, everywhere: bool) -> None:
        """Raises if a prior is empty in any of the draws, or, without `everywhere`, in all of them."""
        for name, column in zip(self.names, self.columns, strict=True):
            empty = np.isnan(thetas[:, column])
            if empty.any() if everywhere else empty.all():
                known = dict(zip(self._parameters, thetas[np.argmax(empty)], strict=True))
                parents = sorted(names_in(self._priors[name].expressions, "param"))
                raise error(
                    "E0806",
                    f"the prior of `{name}` allows no value when "
                    + " and ".join(f"`{parent}` is {known[parent]:g}" for parent in parents),
                    self._parameters[name].span,
                    "keep its limits in order, and its spread above 0",
                )
