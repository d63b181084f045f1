"""The emulator: from a draw's features, through a Gaussian process, to the principal components of its rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import Values

_TINY = 1e-300
_NEAR_1 = 1 - 1e-9


def features(
    scores: Scores, fitted: Scores, is_positive: Any, xp: Any = np
) -> Float[np.ndarray, "*draw feature"]:
    """Each parameter's score, value and log. Rates add in some places and multiply in others."""
    return xp.concatenate([scores, fitted, xp.where(is_positive, xp.log(xp.maximum(fitted, _TINY)), 0.0)], -1)


def distances(points: Any, centres: Any, centre_squares: Any, xp: Any = np) -> Any:
    squares = (points * points).sum(-1)[..., None] + centre_squares - 2 * points @ centres.T
    return xp.sqrt(xp.maximum(squares, 1e-30))


def matern(distance: Any, xp: Any = np) -> Any:
    """The Matérn 5/2 kernel."""
    return (1 + distance + distance**2 / 3) * xp.exp(-distance)


class Links(NamedTuple):
    """Proportions are emulated as logits, other positive values as logs, and the rest as they are."""

    is_positive: Bool[np.ndarray, " window"]
    is_share: Bool[np.ndarray, " window"]
    floor: Float[np.ndarray, " window"]

    def forward(self, values: Values) -> Values:
        logs = np.log(np.maximum(values, self.floor))
        logits = logs - np.log1p(-np.minimum(values, _NEAR_1))
        return np.where(self.is_share, logits, np.where(self.is_positive, logs, values))

    def back(self, linked: Any, xp: Any = np) -> Any:
        odds = xp.exp(xp.clip(linked, -200, xp.where(self.is_share, 30, 200)))
        return xp.where(self.is_positive, odds / (1 + self.is_share * odds), linked)


class Emulator(NamedTuple):
    """`metric` maps features to points in which the kernel is round. Spare `centres` have weights of 0."""

    is_positive: Bool[np.ndarray, " fitted"]
    origin: Float[np.ndarray, " feature"]
    metric: Float[np.ndarray, "feature direction"]
    centres: Float[np.ndarray, "run direction"]
    centre_squares: Float[np.ndarray, " run"]
    weights: Float[np.ndarray, "run component"]
    trend: Float[np.ndarray, "direction component"]
    components: Float[np.ndarray, "component window"]
    mean: Float[np.ndarray, " window"]
    # How far each value varied among the runs.
    spread: Float[np.ndarray, " window"]
    links: Links

    def __call__(self, scores: Scores, fitted: Scores, xp: Any = np) -> Values:
        """`fitted` has the values of the parameters that the scores stand for."""
        points = (features(scores, fitted, self.is_positive, xp) - self.origin) @ self.metric
        kernel = matern(distances(points, self.centres, self.centre_squares, xp), xp)
        return self.links.back(
            (kernel @ self.weights + points @ self.trend) @ self.components + self.mean, xp
        )

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        own = {name: each for name, each in self._asdict().items() if name != "links"}
        return own | {f"link_{name}": each for name, each in self.links._asdict().items()}

    @classmethod
    def of(cls, arrays: dict[str, Any]) -> Emulator:
        links = Links(*(arrays[f"link_{name}"] for name in Links._fields))
        return cls(**{name: arrays[name] for name in cls._fields[:-1]}, links=links)
