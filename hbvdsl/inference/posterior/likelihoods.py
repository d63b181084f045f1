"""The likelihoods, each centred on the model's value. docs/calibration.md defines them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from hbvdsl.inference.posterior.backends import elementwise
from hbvdsl.inference.posterior.special_functions import log_gamma, log_normal_tail
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, names_in
from hbvdsl.ir.priors import Distribution
from hbvdsl.ir.program import Observation

ByRow = Float[np.ndarray, "*draw row"]
OBSERVED, PREDICTED = build.column("observed"), build.column("predicted")
# A solver can leave a mean this far outside its range.
_SLACK = 1e-6
# Below this a spread changes nothing, and its formulas lose their digits.
_LEAST_SPREAD = 1e-8
_TINY = 1e-100


class Family(NamedTuple):
    """Functions of the observed value `y`, the model's value and the likelihood's arguments.

    `curvature` is a positive stand-in for the second derivative of minus the log density, by the model's
    value.
    """

    log_density: Callable[..., Any]
    curvature: Callable[..., Any]
    sample: Callable[..., Any]


def _log_gamma_for(xp: Any) -> Callable[[Any], Any]:
    return scipy.special.gammaln if xp is np else log_gamma


def _log_choose(xp: Any, n: Any, k: Any) -> Any:
    gammaln = _log_gamma_for(xp)
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _allows(y: Any, mean: Any) -> Any:
    """A mean of 0 can give only 0."""
    return (mean > 0) | ((mean > -_SLACK) & (y == 0))


def _binomial(xp: Any, y: Any, p: Any, n: Any) -> Any:
    logs = y * xp.log(xp.maximum(p, _TINY)) + (1 - y) * xp.log(xp.maximum(1 - p, _TINY))
    valid = _allows(y, p) & _allows(1 - y, 1 - p) & (n > 0)
    return xp.where(valid, _log_choose(xp, n, y * n) + n * logs, -np.inf)


def _beta_shapes(xp: Any, p: Any, spread: Any) -> tuple[Any, Any]:
    size = 1 / xp.maximum(spread, _LEAST_SPREAD) - 1
    return size * xp.maximum(p, _TINY), size * xp.maximum(1 - p, _TINY)


def _beta_binomial(xp: Any, y: Any, p: Any, n: Any, spread: Any) -> Any:
    gammaln = _log_gamma_for(xp)
    a, b = _beta_shapes(xp, p, spread)
    k = y * n
    rising = (gammaln(a + k) - gammaln(a)) + (gammaln(b + (n - k)) - gammaln(b))
    value = _log_choose(xp, n, k) + rising - (gammaln(a + b + n) - gammaln(a + b))
    valid = _allows(y, p) & _allows(1 - y, 1 - p) & (n > 0) & (spread >= 0) & (spread < 1)
    return xp.where(valid, value, -np.inf)


def _beta_binomial_curvature(y: Any, p: Any, n: Any, spread: Any) -> Any:
    a, b = _beta_shapes(np, p, spread)
    first, second = (
        scipy.special.polygamma(1, shape) - scipy.special.polygamma(1, shape + count)
        for shape, count in ((a, y * n), (b, (1 - y) * n))
    )
    return (a + b) ** 2 * (first + second)


def _sample_binomial(rng: np.random.Generator, p: Any, n: Any) -> Any:
    trials = np.maximum(np.round(n), 1)
    return rng.binomial(trials.astype(int), np.clip(p, 0, 1)) / trials


def _poisson(xp: Any, y: Any, rate: Any, exposure: Any) -> Any:
    k, mean = y * exposure, xp.maximum(rate * exposure, _TINY)
    value = k * xp.log(mean) - mean - _log_gamma_for(xp)(k + 1)
    return xp.where(_allows(y, rate) & (exposure > 0), value, -np.inf)


def _negative_binomial(xp: Any, y: Any, rate: Any, spread: Any, exposure: Any) -> Any:
    gammaln = _log_gamma_for(xp)
    k, mean = y * exposure, xp.maximum(rate * exposure, _TINY)
    size = 1 / xp.maximum(spread**2, _LEAST_SPREAD)
    value = (
        (gammaln(k + size) - gammaln(size))
        - gammaln(k + 1)
        + k * xp.log(mean / size)
        - (k + size) * xp.log1p(mean / size)
    )
    return xp.where(_allows(y, rate) & (exposure > 0) & (spread >= 0), value, -np.inf)


def _sample_poisson(rng: np.random.Generator, rate: Any, exposure: Any) -> Any:
    mean = np.maximum(rate * exposure, 0)
    return np.where(mean < 1e15, rng.poisson(np.minimum(mean, 1e15)), mean) / exposure


def _sample_negative_binomial(rng: np.random.Generator, rate: Any, spread: Any, exposure: Any) -> Any:
    size = 1 / np.maximum(spread**2, _LEAST_SPREAD)
    return _sample_poisson(rng, rate * rng.gamma(size) / size, exposure)


def _normal(xp: Any, y: Any, mean: Any, sd: Any) -> Any:
    return xp.where(sd > 0, -0.5 * ((y - mean) / sd) ** 2 - xp.log(sd * math.sqrt(2 * math.pi)), -np.inf)


def _rounded_normal(xp: Any, y: Any, mean: Any, sd: Any) -> Any:
    """All that lies below a half counts as 0. The nearer tail is used, so that an outlier keeps its digits."""
    log_ndtr, width = scipy.special.log_ndtr if xp is np else log_normal_tail, xp.maximum(sd, _LEAST_SPREAD)
    gap = xp.where(y < 0.5, mean, xp.abs(y - mean))
    inner, outer = (log_ndtr((half - gap) / width) for half in (0.5, -0.5))
    value = inner + xp.where(y < 0.5, 0.0, xp.log(xp.maximum(1 - xp.exp(outer - inner), _TINY)))
    return xp.where((sd >= 0) & (y >= 0), value, -np.inf)


def _log_normal(xp: Any, y: Any, median: Any, sd: Any) -> Any:
    value = _normal(xp, xp.log(y), xp.log(xp.maximum(median, _TINY)), sd) - xp.log(y)
    return xp.where(median > 0, value, -np.inf)


def _student(xp: Any, y: Any, centre: Any, sd: Any, df: Any) -> Any:
    gammaln = _log_gamma_for(xp)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - xp.log(sd * xp.sqrt(df * math.pi))
    value = constant - (df + 1) / 2 * xp.log1p(((y - centre) / sd) ** 2 / df)
    return xp.where((sd > 0) & (df > 0), value, -np.inf)


FAMILIES = {
    "Binomial": Family(_binomial, lambda y, p, n: n * (y / p**2 + (1 - y) / (1 - p) ** 2), _sample_binomial),
    "BetaBinomial": Family(
        _beta_binomial,
        _beta_binomial_curvature,
        lambda rng, p, n, spread: _sample_binomial(rng, rng.beta(*_beta_shapes(np, p, spread)), n),
    ),
    "Poisson": Family(_poisson, lambda y, rate, exposure: exposure / rate, _sample_poisson),
    "NegativeBinomial": Family(
        _negative_binomial,
        lambda y, rate, spread, exposure: 1 / (rate / exposure + (spread * rate) ** 2),
        _sample_negative_binomial,
    ),
    "Normal": Family(_normal, lambda y, mean, sd: sd**-2.0, lambda rng, mean, sd: rng.normal(mean, sd)),
    "RoundedNormal": Family(
        _rounded_normal,
        lambda y, mean, sd: 1 / (sd**2 + 1 / 12),
        lambda rng, mean, sd: np.maximum(np.round(rng.normal(mean, sd)), 0),
    ),
    "LogNormal": Family(
        _log_normal,
        lambda y, median, sd: (median * sd) ** -2.0,
        lambda rng, median, sd: median * rng.lognormal(0, sd),
    ),
    "StudentT": Family(
        _student,
        lambda y, centre, sd, df: (df + 1) / (df * sd**2 + (y - centre) ** 2),
        lambda rng, centre, sd, df: centre + sd * rng.standard_t(df),
    ),
}


class Likelihood:
    """All rows' likelihoods, unweighted.

    `known` gives `OBSERVED`, and parameters that broadcast over rows.
    """

    run_time = ("_cells",)

    def __init__(self, rows: Sequence[Observation]) -> None:
        places: dict[Distribution | None, list[int]] = {}
        for i, row in enumerate(rows):
            places.setdefault(row.likelihood, []).append(i)
        self._places = {form: np.array(each) for form, each in places.items()}
        self._order = np.argsort(np.concatenate(list(self._places.values())))
        self._cells = {
            form: {
                build.column(name): np.array([rows[i].cells[name] for i in each])
                for name in sorted(names_in(form.args, "column") - {"observed", "predicted"})
            }
            for form, each in places.items()
            if form
        }

    def _by_row(self, work: Any, absent: float, predicted: Any, known: Mapping[Expr, Any], xp: Any) -> Any:
        parts = []
        with np.errstate(all="ignore"):
            for form, places in self._places.items():
                mean = predicted[..., places]
                if form is None:
                    parts.append(xp.full(mean.shape, absent))
                    continue
                observed = known[OBSERVED][places]
                leaves = {**known, **self._cells[form], OBSERVED: observed, PREDICTED: mean}
                args = [elementwise(arg, leaves, xp) for arg in form.args]
                inputs = xp.broadcast_arrays(observed, mean, *args)
                parts.append(work(FAMILIES[form.family], *inputs))
        return xp.concatenate(parts, -1)[..., self._order]

    def log_densities(self, predicted: ByRow, known: Mapping[Expr, Any], xp: Any = np) -> ByRow:
        """0 for a row with no likelihood, and minus infinity for one that the model cannot give."""
        logs = self._by_row(
            lambda family, *inputs: family.log_density(xp, *inputs), 0.0, predicted, known, xp
        )
        return xp.where(xp.isnan(logs), -np.inf, logs)

    def curvatures(self, predicted: ByRow, known: Mapping[Expr, Any]) -> ByRow:
        return self._by_row(lambda family, *inputs: family.curvature(*inputs), 0.0, predicted, known, np)

    def sample(
        self, predicted: ByRow, known: Mapping[Expr, Any], rng: np.random.Generator, times: int = 1
    ) -> Float[np.ndarray, "time *draw row"]:
        """New data, as the model would give them. NaN where there is no likelihood, or it is not valid."""

        def draw(family: Family, _: Any, mean: Any, *args: Any) -> Any:
            valid = np.isfinite(family.log_density(np, mean[0], mean[0], *(arg[0] for arg in args)))
            if not valid.all():
                whole = np.round(mean[0])
                valid |= np.isfinite(family.log_density(np, whole, mean[0], *(arg[0] for arg in args)))
            values = np.full(mean.shape, np.nan)
            values[:, valid] = family.sample(rng, mean[:, valid], *(arg[:, valid] for arg in args))
            return values

        return self._by_row(draw, np.nan, np.broadcast_to(predicted, (times, *predicted.shape)), known, np)
