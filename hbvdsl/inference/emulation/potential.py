"""The posterior that an emulator gives, for NUTS to sample."""

from __future__ import annotations

from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvdsl.inference.emulation.emulator import Emulator
from hbvdsl.inference.posterior.priors import Prior
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.ir.expr import names_in

_GRID = np.linspace(-8, 8, 2049)
# In standard deviations of the value that a `require` bounds.
_WALL_THICKNESS = 0.15


class EmulatedPotential:
    """Its inputs are an emulator, and the power to which the posterior is raised.

    Gamma and beta quantiles would cost more than the emulator, so they are read from a table. A `require` is a
    slope and not a wall, since the emulator must not rule out what the model may allow.
    """

    runs = 0
    run_time = ("_table",)

    def __init__(self, problem: Problem) -> None:
        self.problem, names = problem, problem.prior.names
        priors = [problem.program.parameters[name].prior for name in names]
        is_tabled = np.array(
            [
                bool(
                    prior
                    and prior.family in ("Gamma", "Beta")
                    and not names_in(prior.expressions, "param") & set(names)
                )
                for prior in priors
            ]
        )
        self._tabled, self._rest = np.flatnonzero(is_tabled), np.flatnonzero(~is_tabled)
        self._columns = np.array(problem.prior.columns)
        thetas = problem.thetas(_GRID[:, None] * is_tabled)
        self._table = np.log(np.maximum(thetas[:, self._columns[self._tabled]], 1e-300))
        self._others = Prior(problem.program, [names[i] for i in self._rest], relaxed=True)

    def _theta(self, scores: Any) -> Any:
        place = (scores[self._tabled] - _GRID[0]) / (_GRID[1] - _GRID[0])
        cell, each = jnp.clip(place.astype(int), 0, len(_GRID) - 2), np.arange(len(self._tabled))
        below, above = (jnp.asarray(self._table)[cell + step, each] for step in (0, 1))
        base: Any = (
            jnp.asarray(self.problem.base)
            .at[self._columns[self._tabled]]
            .set(jnp.exp(below + (place - cell) * (above - below)))
        )
        return self._others.thetas(scores[self._rest], base, jnp)

    def __call__(self, inputs: tuple[Emulator, Any], scores: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        problem, (emulator, power), theta = self.problem, inputs, self._theta(scores)
        values = emulator(scores, theta[self._columns], jnp)
        bounded = problem.bounded(values)
        beyond = (bounded - jnp.clip(bounded, problem.lows, problem.highs)) / problem.bounded(emulator.spread)
        walls = (jnp.sqrt(1 + (beyond / _WALL_THICKNESS) ** 2) - 1).sum()
        return power * (problem.loss(values, theta, jnp) + scores @ scores / 2 + 2 * walls), jnp.array(True)
