"""A change of coordinates that straightens curved ridges, which no linear scaling can.

Data often fix only a product of parameters, and so leave a thin, curved ridge. Here each score is stretched
by a rising curve of its own. Then one score for each ridge, its pivot, is shifted by a sum of curves in the
scores that are not pivots. Any such warp can be undone exactly, so it changes a sampler's speed and never
its target. Every curve ends in straight lines, so the tails keep their form.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.posterior.priors import Scores

MOST_RIDGES = 3
# Where the curves turn, in standard deviations from the centre. Checkpoints hold warps that rely on these.
_KNOTS = np.array([-1.5, 0.0, 1.5])
_HEIGHTS = np.sqrt(1 + _KNOTS**2)
_SHIFT_KNOTS = np.linspace(-2.5, 2.5, 5)


def _hyperbola(x: Any, knot: Any, xp: Any) -> tuple[Any, Any]:
    """Its height and slope, measured from its tangent at 0."""
    height, at_0 = xp.sqrt(1 + (x - knot) ** 2), np.sqrt(1 + knot**2)
    return height - at_0 + x * knot / at_0, (x - knot) / height + knot / at_0


class Warp(NamedTuple):
    """Its methods take NumPy or JAX as `xp`. A row of `pivots` marks one score with a 1, or is unused."""

    centre: Float[np.ndarray, " fitted"]
    width: Float[np.ndarray, " fitted"]
    turns: Float[np.ndarray, "knot fitted"]
    pivots: Float[np.ndarray, "ridge fitted"]
    shifts: Float[np.ndarray, "ridge fitted knot"]

    @classmethod
    def none(cls, size: int) -> Warp:
        knots = len(_KNOTS)
        shapes = ((knots, size), (MOST_RIDGES, size), (MOST_RIDGES, size, len(_SHIFT_KNOTS)))
        return cls(np.zeros(size), np.ones(size), *map(np.zeros, shapes))

    def _stretch(self, x: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The stretched values, their slopes, and the slopes of the logs of those. Each turn is under 1."""
        slope, log_slope_rise = 1.0, 0.0
        for knot, at_0, turn in zip(_KNOTS, _HEIGHTS, self.turns, strict=True):
            height, unit = xp.sqrt(1 + (x - knot) ** 2), 1 - turn * knot / at_0
            rise = 1 + turn * (x - knot) / height
            log_slope_rise = log_slope_rise + slope * turn / (height**3 * rise)
            x, slope = (x + turn * (height - at_0)) / unit, slope * rise / unit
        return x, slope, log_slope_rise

    def _unstretch(self, y: Any, xp: Any) -> tuple[Any, Any]:
        slope = 1.0
        for knot, at_0, turn in zip(_KNOTS[::-1], _HEIGHTS[::-1], self.turns[::-1], strict=True):
            unit = 1 - turn * knot / at_0
            level = y * unit + turn * at_0 - knot
            root = xp.sqrt(level**2 + 1 - turn**2)
            height = (root - turn * level) / (1 - turn**2)
            y, slope = knot + level - turn * height, slope * root / (height * unit)
        return y, slope

    def _shift(self, x: Any, xp: Any) -> tuple[Any, Any]:
        """The shift of each score, and the slopes of each ridge's."""
        heights, slopes = _hyperbola(x[..., None, :, None], _SHIFT_KNOTS, xp)
        sizes = self.shifts * (1 - self.pivots.sum(0))[:, None]
        return (sizes * heights).sum((-2, -1)) @ self.pivots, (sizes * slopes).sum(-1)

    def scores(self, straight: Any, xp: Any = np) -> tuple[Any, Any]:
        """The scores at a straight position, and what the warp adds to their potential."""
        y = (straight - self.centre) / self.width
        x, slope = self._unstretch(y - self._shift(self._unstretch(y, xp)[0], xp)[0], xp)
        return self.centre + self.width * x, xp.log(slope).sum(-1)

    def straightened(self, scores: Any, gradient: Any, xp: Any = np) -> tuple[Any, Any]:
        """A position and the gradient of its potential, in straight coordinates."""
        x = (scores - self.centre) / self.width
        (y, slope, log_slope_rise), (shift, rises) = self._stretch(x, xp), self._shift(x, xp)
        pull = gradient * self.width + log_slope_rise
        through_pivots = (((pull / slope) @ self.pivots.T)[..., None] * rises).sum(-2)
        return self.centre + self.width * (y + shift), (pull - through_pivots) / (slope * self.width)

    def gradient_by_scores(self, scores: Scores, straight_gradient: Scores) -> Scores:
        x = (scores - self.centre) / self.width
        (_, slope, log_slope_rise), pull = self._stretch(x, np), straight_gradient * self.width
        through_pivots = ((pull @ self.pivots.T)[..., None] * self._shift(x, np)[1]).sum(-2)
        return (pull * slope + through_pivots - log_slope_rise) / self.width
