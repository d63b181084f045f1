"""Levenberg-Marquardt with geodesic acceleration, for any of the likelihoods or distances.

Its Jacobian is by finite differences, so it runs in parallel, compiles no gradient, and gives the curvature
that `laplace` and `nuts` start from.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.posterior.priors import Scores, Thetas
from hbvdsl.inference.posterior.problem import ByDraw, Problem, Values

Matrix = Float[np.ndarray, "fitted fitted"]
_LONGEST_STEP = 2.0
_LONGEST_DIFFERENCE = 0.02
# In standard deviations. It is long enough to step over an adaptive solver's jitter.
_DIFFERENCE = 0.05
_MARGIN = 1e-3


def root_of_inverse(curvature: Matrix, least: float = 1e-12) -> Matrix:
    """A matrix that turns standard normals into draws with this curvature."""
    roots, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(roots, least)) @ axes.T


class Objective:
    """Minus the log posterior.

    With a `pull` of 1 it is the density of the normal scores. As `pull` falls to 0 it becomes the density of
    the user's own parameters, or the distance alone, and the pull that is left keeps each off its limits.
    """

    def __init__(self, problem: Problem, pull: float = 1.0) -> None:
        self.problem, self.pull = problem, pull
        self._in_own_units = np.ones(problem.size, bool)
        if pull < 1 and problem.objective == "likelihood":
            self._in_own_units = ~problem.prior.is_unbounded(problem.base)
        widths = problem.highs - problem.lows
        self._margins = [
            _MARGIN * np.minimum(widths, np.where(bound == 0, 1.0, np.abs(bound)))
            for bound in (problem.lows, problem.highs)
        ]

    def smooth(self, scores: Scores, thetas: Thetas, values: Values) -> ByDraw:
        problem = self.problem
        total = (
            problem.loss(values, thetas)
            + (np.where(self._in_own_units, self.pull, 1) * scores**2).sum(-1) / 2
        )
        if self.pull < 1 and problem.objective == "likelihood":
            total = total - (1 - self.pull) * problem.prior.log_densities(thetas)[
                ..., self._in_own_units
            ].sum(-1)
        return np.where(np.isfinite(total), total, np.inf)

    def walls(self, values: Values) -> tuple[Values, Values]:
        """Each `require` is a steep parabola that starts just inside it: the overshoot, and the steepness."""
        problem, (under, over) = self.problem, self._margins
        bounded = problem.bounded(values)
        overshoot = bounded - np.clip(bounded, problem.lows + under, problem.highs - over)
        return overshoot, np.where(overshoot == 0, 0.0, 10 / np.where(overshoot < 0, under, over) ** 2)

    def total(self, scores: Scores, values: Values) -> ByDraw:
        overshoot, steepness = self.walls(values)
        total = (
            self.smooth(scores, self.problem.thetas(scores), values) + (steepness * overshoot**2).sum(-1) / 2
        )
        return np.where(np.isnan(total), np.inf, total)

    def run(self, scores: Scores) -> tuple[Values, ByDraw]:
        values = self.problem.simulate(self.problem.thetas(scores))
        return values, self.total(scores, values)


@dataclass(frozen=True)
class Local:
    """The quadratic that stands for the objective near a point. `curvature` leaves the walls out."""

    jacobian: Float[np.ndarray, "window fitted"]
    weights: Float[np.ndarray, " window"]
    gradient: Scores
    hessian: Matrix
    curvature: Matrix


class Search:
    def __init__(self, objective: Objective, scores: Scores, values: Values) -> None:
        self.objective, self.scores, self.values = objective, scores, values
        self.potential = float(objective.total(scores, values))
        self.is_finished = False
        self._differences = np.full(len(scores), _LONGEST_DIFFERENCE)
        self._damping, self._central, self._small_gains = 1.0, False, 0
        self.local = self._fit_local()

    def _fit_local(self) -> Local:
        for _ in range(6):
            local = self._differenced()
            used = self._differences
            stiffness = np.sqrt(np.maximum(np.diag(local.hessian), 1e-12))
            self._differences = np.clip(_DIFFERENCE / stiffness, 1e-7, _LONGEST_DIFFERENCE)
            if (used < 10 * self._differences).all():
                break
        return local

    def _differenced(self) -> Local:
        objective, problem, h = self.objective, self.objective.problem, self._differences
        scores = self.scores + np.stack([np.diag(h), -np.diag(h)])
        theta, thetas = problem.thetas(self.scores), problem.thetas(scores)
        up = problem.simulate(thetas[0])
        # Far from the optimum, one side is enough.
        needed = ~np.isfinite(objective.smooth(scores[0], thetas[0], up)) | self._central
        down = 2 * self.values - up
        down[needed] = problem.simulate(thetas[1][needed])
        here = objective.smooth(self.scores, theta, self.values)
        with np.errstate(all="ignore"):
            sides = np.stack([up, down])
            potentials = objective.smooth(scores, thetas, sides)
            usable = np.isfinite(potentials)
            span = np.maximum(usable.sum(0), 1) * h
            gradient = np.subtract(*np.where(usable, potentials, here)) / span
            jacobian = np.nan_to_num(np.subtract(*np.where(usable[..., None], sides, self.values)).T / span)
            # What the scores do apart from the model's values: through the priors and the spreads.
            direct = objective.smooth(scores, thetas, np.broadcast_to(self.values, sides.shape))
            bend = np.nan_to_num(np.abs(direct.sum(0) - 2 * here) / h**2, posinf=1.0)
        overshoot, steepness = objective.walls(self.values)
        weights = np.concatenate([problem.curvatures(self.values, theta), steepness])
        rows, walls = jacobian[: len(problem.rows)], jacobian[len(problem.rows) :]
        curvature = rows.T @ (weights[: len(rows), None] * rows) + np.diag(np.maximum(bend, objective.pull))
        hessian = curvature + walls.T @ (steepness[:, None] * walls)
        return Local(jacobian, weights, gradient + (steepness * overshoot) @ walls, hessian, curvature)

    def _best_trial(self) -> tuple[Scores, Values, float, float]:
        local = self.local
        roots, axes = np.linalg.eigh(local.hessian)
        dampings = self._damping * np.array([0.05, 1, 20])

        def solve(gradients: Scores) -> Scores:
            steps = -((gradients @ axes) / (np.maximum(roots, 0) + dampings[:, None])) @ axes.T
            return steps / np.maximum(np.abs(steps).max(1, keepdims=True) / _LONGEST_STEP, 1)

        steps = solve(local.gradient)
        values, potentials = self.objective.run(self.scores + steps)
        # The values bend away from their tangent. A second step takes that out, and so follows a
        # curved valley.
        bent = np.nan_to_num(values - self.values - steps @ local.jacobian.T, posinf=0, neginf=0)
        turns = solve((bent * local.weights) @ local.jacobian)
        more = np.concatenate([steps + turns, 2 * steps[:1] + 4 * turns[:1]])
        more_values, more_potentials = self.objective.run(self.scores + more)
        best = int(np.argmin(np.concatenate([potentials, more_potentials])))
        return (
            self.scores + np.concatenate([steps, more])[best],
            np.concatenate([values, more_values])[best],
            float(np.concatenate([potentials, more_potentials])[best]),
            float(dampings[best % 3]),
        )

    @property
    def expected_gain(self) -> float:
        gradient = self.local.gradient
        return float(gradient @ np.linalg.lstsq(self.local.hessian, gradient, rcond=1e-15)[0] / 2)

    def step(self, precision: float) -> None:
        """One step downhill. The search is finished once steps gain less than `precision`."""
        gain, damping = 0.0, self._damping
        for _ in range(5):
            scores, values, potential, self._damping = self._best_trial()
            if potential < self.potential:
                gain, damping = self.potential - potential, max(self._damping, 1e-9)
                self.scores, self.values, self.potential = scores, values, potential
                break
            self._damping = 1000 * max(self._damping, 1e-3)
        self._damping = damping
        self._small_gains = self._small_gains + 1 if gain < precision else 0
        self.is_finished = self._central and (gain == 0 or self._small_gains >= 3)
        if not self.is_finished:
            self._central = self._central or gain < 0.02
            self.local = self._fit_local()
            self.is_finished = self._central and self.expected_gain < precision / 1000
