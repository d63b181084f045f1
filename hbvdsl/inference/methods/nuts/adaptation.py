"""Learns the posterior's shape from draws and their gradients: a warp that straightens it, then a scale.

Both minimise the Fisher divergence from a standard normal. Gradients show a shape in far fewer draws than
positions alone can.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jaxtyping import Array, Float

from hbvdsl.compiler.stored import Stored
from hbvdsl.inference.methods.nuts.warp import MOST_RIDGES, Warp
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.search.gauss_newton import Matrix, root_of_inverse

# A score lies on a ridge if knowing the others would cut its variance this many times.
_THIN = 10
# Below this `_crookedness`, a warp would not repay the time that it takes to compile.
_CROOKED = 3
_MOST_DRAWS = 600
_MOST_STEPS = 150
# Sharper turns crush the tails that the warm-up has not seen.
_MOST_TURN = 0.6
# What each bend must gain, in divergence summed over the draws.
_TURN_PENALTY, _SHIFT_PENALTY = 90, 10


def learnt_scale(positions: Scores, gradients: Scores, guess: Matrix) -> Matrix:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    For a normal posterior that is exact after a few draws, where their covariance alone needs thousands.
    """
    count, size = positions.shape
    trust = count / (count + size / 2 + 2)
    spread, steepness = (
        trust * np.cov(each) + (1 - trust) * np.eye(size)
        for each in (np.linalg.solve(guess, positions.T), guess.T @ gradients.T)
    )
    whitener = root_of_inverse(steepness)
    inverse = np.linalg.inv(whitener)
    roots, axes = np.linalg.eigh(inverse @ spread @ inverse)
    return guess @ whitener @ axes * np.maximum(roots, 1e-12) ** 0.25


def _crookedness(scores: Scores, gradients: Scores) -> float:
    """The most that a direction's variance exceeds what its gradients imply, beyond sampling noise."""
    count, size = scores.shape
    excess = np.linalg.eigvals(np.cov(scores.T) @ np.cov(gradients.T)).real.max()
    return float(excess / (1 + np.sqrt(size / count)) ** 4)


def _pivots(order: Sequence[int], curvature: Matrix, scores: Scores) -> tuple[int, ...]:
    """For each ridge, the first score in `order` that lies on it."""
    # The peak's curvature misses a ridge that turns there, and early draws miss the length of any.
    variances = np.maximum(np.diag(np.linalg.pinv(curvature)), scores.var(0))
    pivots: list[int] = []
    for j in order:
        if len(pivots) < MOST_RIDGES and curvature[j, j] * variances[j] > _THIN:
            pivots.append(j)
            curvature = curvature - np.outer(curvature[j], curvature[j]) / curvature[j, j]
    return tuple(sorted(pivots))


def _parts(bends: Any, flat: Warp) -> tuple[Any, Any]:
    turns, shifts = bends[: flat.turns.size], bends[flat.turns.size :]
    return turns.reshape(flat.turns.shape), shifts.reshape(flat.shifts.shape)


def _bent(flat: Warp, bends: Any, thickness: Any, xp: Any) -> Warp:
    """Shifts are searched for in units of their ridge's thickness, so that one penalty suits all."""
    turns, shifts = _parts(bends, flat)
    return flat._replace(turns=_MOST_TURN * xp.tanh(turns), shifts=shifts * thickness[:, None, None])


def _misfit(
    bends: Float[Array, " bend"],
    flat: Warp,
    thickness: Float[Array, " ridge"],
    scores: Float[Array, "draw fitted"],
    gradients: Float[Array, "draw fitted"],
    weights: Float[Array, " draw"],
) -> Float[Array, ""]:
    """The divergence that the best scale would leave, which has a closed form, plus the penalties."""
    straight, slopes = _bent(flat, bends, thickness, jnp).straightened(scores, gradients, jnp)
    shares = weights / weights.sum()
    straight, slopes = (straight - shares @ straight) / flat.width, slopes * flat.width
    root = jnp.linalg.cholesky(straight.T * shares @ straight)
    divergence = 2 * jnp.sqrt(jnp.linalg.eigvalsh(root.T @ (slopes.T * shares @ slopes) @ root)).sum()
    turns, shifts = _parts(bends, flat)
    # This leaves out the scores that a ridge does not involve, and hardly shrinks those that it does.
    sizes = jnp.sqrt((shifts**2).sum(-1) + 1e-3)
    return (
        weights.sum() * divergence
        + _TURN_PENALTY * (turns**2).sum()
        + _SHIFT_PENALTY * jnp.log1p(sizes).sum()
    )


@Stored
def _misfit_and_gradient(*args: Any) -> Any:
    return jax.value_and_grad(_misfit)(*args)


def _fitted(pivots: Sequence[int], scores: Scores, gradients: Scores) -> tuple[float, Warp]:
    """The best warp with these pivots, after its misfit."""
    flat = Warp.none(scores.shape[1])._replace(centre=scores.mean(0), width=scores.std(0))
    flat.pivots[: len(pivots)] = np.eye(scores.shape[1])[list(pivots)]
    thickness = flat.pivots @ (1 / (gradients.std(0) * flat.width))
    # The count is made up with draws of no weight, so that one program serves every warm-up.
    rows = np.arange(_MOST_DRAWS)
    draws = (scores[rows % len(scores)], gradients[rows % len(scores)], 1.0 * (rows < len(scores)))
    found = scipy.optimize.minimize(
        lambda bends: tuple(map(np.asarray, _misfit_and_gradient(bends, flat, thickness, *draws))),
        np.zeros(flat.turns.size + flat.shifts.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MOST_STEPS},
    )
    if not np.isfinite(found.fun):
        return np.inf, Warp.none(scores.shape[1])
    return found.fun, _bent(flat, found.x, thickness, np)


def learnt_warp(scores: Scores, gradients: Scores, curvature: Matrix) -> Warp:
    """No warp, unless the draws are many enough to show that the posterior is curved."""
    size, distinct = len(curvature), np.sort(np.unique(scores, axis=0, return_index=True)[1])
    kept = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_DRAWS)).astype(int)]
    scores, gradients = scores[kept], gradients[kept]
    if size < 2 or len(kept) < 2 * size + 30 or not _crookedness(scores, gradients) > _CROOKED:
        return Warp.none(size)
    fitted = functools.cache(lambda pivots: _fitted(pivots, scores, gradients))

    def best_of(orders: Sequence[Sequence[int]]) -> tuple[Sequence[int], tuple[int, ...], Warp]:
        choices = [(order, _pivots(order, curvature, scores)) for order in orders]
        order, pivots = min(choices, key=lambda choice: fitted(choice[1])[0])
        return order, pivots, fitted(pivots)[1]

    # A good pivot is tightly fixed, and its ridge is of one thickness, which gives its gradient light tails.
    order, pivots, warp = best_of(np.argsort([-np.diag(curvature), scipy.stats.kurtosis(gradients)]).tolist())
    if _crookedness(*warp.straightened(scores, gradients)) > _CROOKED:
        # No shift can depend on a pivot, so a score that two ridges share is a poor one.
        _, _, warp = best_of([order, *([j for j in order if j != pivot] for pivot in pivots)])
    return warp
