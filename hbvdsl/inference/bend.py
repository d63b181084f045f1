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

_MOST_RIDGES, _MOST_TERMS = 3, 8
# Terms are in scores that level off this many standard deviations out, so that they stay tame in the tails.
_REACH = 4
# A ridge is worth straightening if its curve has this share of the variance across it.
_WORTHWHILE = 0.2


class Bend(NamedTuple):
    """Each term adds `size` times two scores to a third: (shifted, first, second). Factors are never shifted."""

    terms: Int[np.ndarray, "term 3"]
    size: Float[np.ndarray, " term"]
    centre: Float[np.ndarray, " score"]
    width: Float[np.ndarray, " score"]

    @classmethod
    def none(cls, scores: int) -> Bend:
        count = _MOST_RIDGES * _MOST_TERMS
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
    """Across a ridge, the potential's gradient is the distance from its crest, so a regression finds the crest."""
    count, size = points.shape
    bend = Bend.none(size)
    if count < 2 * size + 30 or size < 2 or not (points.std(0) > 0).all():
        return bend
    bend = bend._replace(centre=points.mean(0), width=points.std(0))
    factors, used = bend.factors(points), 0
    for _ in range(_MOST_RIDGES):
        straight, slopes = points - bend.shift(points), gradients + bend.gradient_shift(points, gradients)
        shifted, taken = set(bend.terms[:used, 0]), set(bend.terms[:used].ravel())
        pairs = np.array([(a, b) for a in range(size) for b in range(a + 1) if not {a, b} & shifted])
        linear = np.column_stack([np.ones(count), straight])
        products = factors[:, pairs[:, 0]] * factors[:, pairs[:, 1]]
        fits = {j: _crest(j, slopes[:, j], linear, products, pairs) for j in range(size) if j not in taken}
        best = max(fits, key=lambda j: fits[j][0], default=None)
        if best is None or fits[best][0] <= 0:
            break
        for pair, weight in zip(*fits[best][1:], strict=True):
            bend.terms[used], bend.size[used] = (best, *pair), weight
            used += 1
    return bend


def _crest(
    j: int,
    slope: Float[np.ndarray, " draw"],
    linear: Points,
    products: Points,
    pairs: Int[np.ndarray, "pair 2"],
) -> tuple[float, Int[np.ndarray, "term 2"], Float[np.ndarray, " term"]]:
    """How much better some products explain score j's gradient than a plane does, and their sizes as shifts."""
    basis = np.linalg.qr(linear)[0]
    left, spare = slope - basis @ (basis.T @ slope), products - basis @ (basis.T @ products)
    before, chosen = left @ left, []
    # A term must explain far more than the best of so many would by chance.
    least_share = 4 * np.log(len(pairs) + 1) / (len(slope) - linear.shape[1])
    for _ in range(_MOST_TERMS):
        gains = np.where((pairs == j).any(1), 0, (spare.T @ left) ** 2 / ((spare**2).sum(0) + 1e-9))
        if gains.max() <= max(least_share * (left @ left), 0.01 * before):
            break
        chosen.append(int(gains.argmax()))
        direction = spare[:, chosen[-1]] / np.linalg.norm(spare[:, chosen[-1]])
        left, spare = left - direction * (direction @ left), spare - np.outer(direction, direction @ spare)
    weights = np.linalg.lstsq(np.column_stack([linear, products[:, chosen]]), slope)[0]
    stiffness = weights[1 + j]
    if not chosen or stiffness <= 0 or before - left @ left < _WORTHWHILE * stiffness * len(slope):
        return 0.0, pairs[:0], weights[:0]
    return (
        float(np.log(before / (left @ left + 1e-300))),
        pairs[chosen],
        -weights[linear.shape[1] :] / stiffness,
    )
