"""Straightens curved ridges, which no linear scaling can, so that NUTS can take long steps along them.

Data often fix only a product of parameters. The sampler then works on coordinates in which a few scores are
shifted by quadratic terms in the rest. Such a shift keeps volumes, so it changes the sampler's speed and
never its target.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "draw score"]

_MOST_RIDGES, _TERMS_EACH, _CANDIDATES = 3, 8, 4
# Terms are in scores that level off this many standard deviations out, so that they stay tame in the tails.
_REACH = 4
# A bend is kept if it leaves the draws this much narrower across the ridge.
_WORTHWHILE = 0.8
_STANDARD_ERRORS = 2.5


class Bend(NamedTuple):
    """Each term adds `size` times two scores to a third: (shifted, first, second). Factors are never shifted."""

    terms: Int[np.ndarray, "term 3"]
    size: Float[np.ndarray, " term"]
    centre: Float[np.ndarray, " score"]
    width: Float[np.ndarray, " score"]

    @classmethod
    def none(cls, scores: int) -> Bend:
        count = _MOST_RIDGES * _TERMS_EACH
        return cls(np.zeros((count, 3), int), np.zeros(count), np.zeros(scores), np.ones(scores))

    def factors(self, points: Any, xp: Any = np) -> Any:
        return _REACH * xp.tanh((points - self.centre) / (_REACH * self.width))

    def shift(self, points: Any, xp: Any = np) -> Any:
        """Scores are straight coordinates plus this, which is the same at either."""
        factors, (shifted, first, second) = self.factors(points, xp), self.terms.T
        return (self.size * factors[..., first] * factors[..., second]) @ xp.eye(len(self.centre))[shifted]

    def gradient_shift(self, points: Points, gradients: Points) -> Points:
        """A gradient by straight coordinates is that by scores plus this, which is the same from either."""
        factors, (shifted, first, second) = self.factors(points), self.terms.T
        pull, unit = self.size * gradients[..., shifted], np.eye(len(self.centre))
        by_factor = (pull * factors[..., second]) @ unit[first] + (pull * factors[..., first]) @ unit[second]
        return by_factor * (1 - (factors / _REACH) ** 2) / self.width


def learn_bend(points: Points, gradients: Points) -> Bend:
    count, size = points.shape
    bend = Bend.none(size)
    if count < 2 * size + 30 or size < 2 or not (points.std(0) > 0).all():
        return bend
    bend = bend._replace(centre=points.mean(0), width=points.std(0))
    for _ in range(_MOST_RIDGES):
        slopes = gradients + bend.gradient_shift(points, gradients)
        taken = bend.terms[bend.size != 0]
        steepest = [j for j in np.argsort(-slopes.std(0) * bend.width) if j not in taken][:_CANDIDATES]
        trials = {j: _with_ridge(bend, j, points, slopes) for j in steepest}
        gains = {j: _thickness(each, points, j) / _thickness(bend, points, j) for j, each in trials.items()}
        if min(gains.values(), default=1) > _WORTHWHILE:
            break
        bend = trials[min(gains, key=gains.__getitem__)]
    return bend


def _thickness(bend: Bend, points: Points, j: int) -> float:
    """The spread of one straight coordinate about the plane that fits it best."""
    straight = points - bend.shift(points)
    others = np.column_stack([np.ones(len(points)), np.delete(straight, j, 1)])
    return float(np.std(straight[:, j] - others @ np.linalg.lstsq(others, straight[:, j])[0])) + 1e-12


def _with_ridge(bend: Bend, j: int, points: Points, slopes: Points) -> Bend:
    """Near a thin ridge the gradient points across it, so each draw shows how the crest slopes in every score."""
    used, factors = np.count_nonzero(bend.size), bend.factors(points)
    free = np.setdiff1d(np.arange(points.shape[1]), [j, *bend.terms[:used, 0]])
    rises = (1 - (factors / _REACH) ** 2) / bend.width
    curvature, variance = np.zeros((2, len(free), len(free)))
    for row, k in enumerate(free):
        design = slopes[:, [j]] * np.column_stack([np.ones(len(points)), rises[:, [k]] * factors[:, free]])
        inverse = np.linalg.pinv(design.T @ design)
        weights = inverse @ design.T @ -slopes[:, k]
        noise = np.sum((slopes[:, k] + design @ weights) ** 2) / (len(points) - len(weights))
        curvature[row], variance[row] = weights[1:], noise * np.diag(inverse)[1:] + 1e-30
    # Each cross term is estimated twice, once from either score's gradient.
    first, second = np.triu_indices(len(free))
    precision = 1 / variance + 1 / variance.T
    pooled = ((curvature / variance + curvature.T / variance.T) / precision)[first, second]
    is_clear = np.abs(pooled) * np.sqrt(precision[first, second]) > _STANDARD_ERRORS
    sizes = np.where(first == second, pooled / 2, pooled) * is_clear
    kept = np.argsort(-np.abs(sizes))[: min(np.count_nonzero(sizes), _TERMS_EACH)]
    # The gradients say which terms matter, but understate them. The draws themselves give their sizes.
    products = factors[:, free[first[kept]]] * factors[:, free[second[kept]]]
    design = np.column_stack([products, np.ones(len(points)), np.delete(points, j, 1), slopes[:, j]])
    sizes[kept] = np.linalg.lstsq(design, points[:, j])[0][: len(kept)]
    terms, size = bend.terms.copy(), bend.size.copy()
    terms[used : used + len(kept)] = np.column_stack(
        [np.full(len(kept), j), free[first[kept]], free[second[kept]]]
    )
    size[used : used + len(kept)] = sizes[kept]
    return bend._replace(terms=terms, size=size)
