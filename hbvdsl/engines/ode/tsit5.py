"""Tsitouras's 5(4) pair, for the lean loop."""

from __future__ import annotations

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.stepper import Problem, Step, Stepper, blend

_TABLEAU: Any = diffrax.Tsit5.tableau
_ROWS = np.array([np.pad(row, (0, 7 - len(row))) for row in [np.zeros(0), *_TABLEAU.a_lower]])


class Tsit5(Stepper):
    """Seven evaluations a step, with diffrax's coefficients. It is the choice where accuracy limits the step."""

    error_order = 5
    reach = 3.3

    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]:
        slopes, time, h = problem
        layout, timed = self.field.layout, self.field.timed_stacks

        def stage(saved: Arrays, constants: tuple[Any, ...]) -> tuple[Arrays, Arrays]:
            i, share, row = constants
            weights = jnp.unstack(h * row)[:6]
            states = [u + blend(weights, k) for u, k in zip(y, saved, strict=True)]
            dy, growth = slopes(time + share * h, layout.unpack(states))
            pairs = zip(saved, layout.pack(dy), strict=True)
            saved = [jax.lax.dynamic_update_index_in_dim(k, du, i, 0) for k, du in pairs]
            return saved, [*(states[j] for j in timed), *growth]

        blank = [jnp.zeros((7, *value.shape)) for value in y]
        dys, growths = jax.lax.scan(stage, blank, (np.arange(7), np.array([0, *_TABLEAU.c]), _ROWS))
        step = Step(
            [u + h * blend(_TABLEAU.b_sol, k) for u, k in zip(y, dys, strict=True)],
            [h * blend(_TABLEAU.b_sol, k) for k in growths],
            [h * blend(_TABLEAU.b_error, k) for k in dys],
            [h * blend(_TABLEAU.b_error, k) for k in growths[len(timed) :]],
        )
        return step, scratch
