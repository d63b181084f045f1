"""The mean of some results given some inputs, by penalised regression on the draws."""

from __future__ import annotations

import itertools
import math

import numpy as np
from jaxtyping import Float
from scipy import linalg, stats

Columns = Float[np.ndarray, "draw column"]

_WAVES, _PAIRED_WAVES, _MOST_COLUMNS = 12, 4, 300
_PENALTIES = np.logspace(-9, 3, 49)
# Plain cross-validation is known to follow noise now and then, so each degree of freedom counts for more.
_CAUTION = 1.4


def _curves(scores: Columns) -> Columns:
    """Cosines of the ranks, scaled so that a ridge penalty is one on curvature, and products of the inputs."""
    count = scores.shape[1]
    angles = np.pi * (stats.rankdata(scores, axis=0) - 0.5) / len(scores)
    waves = max(min(_WAVES, _MOST_COLUMNS // (2 * count)), 2)
    columns = [np.cos(k * angles[:, i]) / k**2 for i in range(count) for k in range(1, waves + 1)]
    columns += [scores[:, i] ** 2 / 4 for i in range(count)]
    for order in (2, 3, 4):
        if len(columns) + math.comb(count, order) <= _MOST_COLUMNS:
            columns += [scores[:, each].prod(1) for each in itertools.combinations(range(count), order)]
    if len(columns) + math.comb(count, 2) * _PAIRED_WAVES**2 <= _MOST_COLUMNS:
        columns += [
            np.cos(j * angles[:, a]) * np.cos(k * angles[:, b]) / (j**2 + k**2)
            for a, b in itertools.combinations(range(count), 2)
            for j, k in itertools.product(range(1, _PAIRED_WAVES + 1), repeat=2)
        ]
    return np.stack(columns, axis=1)


class Smoother:
    """A linear fit, with as much curvature and interaction as generalised cross-validation supports."""

    def __init__(self, inputs: Columns) -> None:
        inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
        scores = (inputs - inputs.mean(0)) / inputs.std(0)
        self._lines = linalg.orth(np.c_[np.ones(len(scores)), scores])
        self._curves, self._sizes = np.empty((len(scores), 0)), np.empty(0)
        if scores.size:
            curves = _curves(scores)
            curves -= self._lines @ (self._lines.T @ curves)
            sizes, turns = np.linalg.eigh(curves.T @ curves)
            kept = sizes > 1e-10 * max(sizes[-1], len(scores))
            self._curves = curves @ (turns[:, kept] / np.sqrt(sizes[kept]))
            self._sizes = sizes[kept] / len(scores)

    def shrinkage(self, results: Columns) -> Float[np.ndarray, "curve column"]:
        """How much of each curve's least-squares coefficient to keep, for each column of results."""
        rest = results - self._lines @ (self._lines.T @ results)
        explained = (self._curves.T @ rest) ** 2
        kept = self._sizes / (self._sizes + _PENALTIES[:, None])
        squares = np.maximum((rest**2).sum(0) - (kept * (2 - kept)) @ explained, 0)
        freedom = len(results) - _CAUTION * (self._lines.shape[1] + kept.sum(1, keepdims=True))
        scores = np.where(freedom > len(results) / 4, squares / np.maximum(freedom, 1) ** 2, np.inf)
        return kept[::-1][scores[::-1].argmin(0)].T

    def fitted(self, results: Columns, shrinkage: Float[np.ndarray, "curve column"]) -> Columns:
        linear = self._lines @ (self._lines.T @ results)
        return linear + self._curves @ (shrinkage * (self._curves.T @ results))
