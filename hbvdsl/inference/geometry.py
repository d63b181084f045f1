"""Learns the posterior's shape from draws and their gradients: a warp that straightens it, then a scale.

Both minimise the Fisher divergence from a standard normal. Gradients show a shape in far fewer draws than
positions alone can.
"""

from __future__ import annotations

from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from hbvdsl.inference.gauss_newton import Matrix
from hbvdsl.inference.laplace import root_of_inverse
from hbvdsl.inference.priors import Scores
from hbvdsl.inference.warp import MOST_RIDGES, Warp

# A score lies on a ridge if knowing the others would cut its variance this many times.
_THIN = 10
# Below this `_crookedness`, a warp would not repay the time that it takes to compile.
_CROOKED = 3
_MOST_DRAWS = 600
_MOST_STEPS = 150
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


def _pivots(curvature: Matrix) -> Float[np.ndarray, "ridge fitted"]:
    """For each ridge, the score that the data fix most tightly, which is the last to reach a prior's edge."""
    pivots, variances = np.zeros((MOST_RIDGES, len(curvature))), np.diag(np.linalg.pinv(curvature))
    for row in pivots:
        stiffness = np.diag(curvature) * (np.diag(curvature) * variances > _THIN)
        if not stiffness.any():
            break
        j = np.argmax(stiffness)
        row[j] = 1
        curvature = curvature - np.outer(curvature[j], curvature[j]) / curvature[j, j]
    return pivots


def _parts(bends: Any, flat: Warp) -> tuple[Any, Any]:
    turns, shifts = bends[: flat.turns.size], bends[flat.turns.size :]
    return turns.reshape(flat.turns.shape), shifts.reshape(flat.shifts.shape)


def _bent(flat: Warp, bends: Any, thickness: Any, xp: Any) -> Warp:
    """Shifts are searched for in units of their ridge's thickness, so that one penalty suits all."""
    turns, shifts = _parts(bends, flat)
    return flat._replace(turns=0.99 * xp.tanh(turns), shifts=shifts * thickness[:, None, None])


@jax.jit
@jax.value_and_grad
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
    # Penalising each curve by its size, not its square, leaves out the scores that a ridge does not involve.
    sizes = jnp.sqrt((shifts**2).sum(-1) + 1e-3)
    return weights.sum() * divergence + _TURN_PENALTY * (turns**2).sum() + _SHIFT_PENALTY * sizes.sum()


def learnt_warp(scores: Scores, gradients: Scores, curvature: Matrix) -> Warp:
    """No warp, unless the draws are many enough to show that the posterior is curved."""
    size, none = len(curvature), Warp.none(len(curvature))
    distinct = np.sort(np.unique(scores, axis=0, return_index=True)[1])
    kept = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_DRAWS)).astype(int)]
    if size < 2 or len(kept) < 2 * size + 30 or not _crookedness(scores[kept], gradients[kept]) > _CROOKED:
        return none
    # The count is made up with draws of no weight, so that one program serves every warm-up.
    weights, padded = 1.0 * (np.arange(_MOST_DRAWS) < len(kept)), np.resize(kept, _MOST_DRAWS)
    flat = none._replace(centre=scores[kept].mean(0), width=scores[kept].std(0), pivots=_pivots(curvature))
    thickness = flat.pivots @ (1 / (gradients[kept].std(0) * flat.width))
    inputs = (flat, thickness, scores[padded], gradients[padded], weights)
    bends = scipy.optimize.minimize(
        lambda bends: tuple(map(np.asarray, _misfit(bends, *inputs))),
        np.zeros(flat.turns.size + flat.shifts.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MOST_STEPS},
    ).x
    return _bent(flat, bends, thickness, np) if np.isfinite(bends).all() else none
