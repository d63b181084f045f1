"""diffrax's Kvaerno5, with its stages solved to the accuracy that the state needs.

diffrax iterates until each stage's slope is accurate. In a very stiff model a slope is a small difference of huge
flows and has few digits, so the iteration fails although the state that it gives is exact.
"""

from __future__ import annotations

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix

from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.switching import Scalar

# The share of a step's allowed error that a stage may use.
_SHARE = 0.01


def _largest(weights: Arrays, change: tuple[Arrays, Arrays]) -> Scalar:
    return optimistix.max_norm([weight * each for weight, each in zip(weights, change[0], strict=True)])


class _Chord(diffrax.VeryChord):
    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        has_converged = state.diffsize < _SHARE
        has_diverged = ~has_converged & ~(state.diffsize < state.diffsize_prev)
        results = optimistix.RESULTS
        is_over = (state.step >= 2) & (has_converged | has_diverged)
        return is_over, results.where(
            is_over & has_diverged, results.nonlinear_divergence, results.successful
        )


class Implicit(diffrax.Kvaerno5):
    """It solves for a pair: the state, and running totals that follow from it."""

    tolerance: float = 1e-7

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y, h = jax.lax.stop_gradient((y0[0], t1 - t0))
        # A stratum that starts empty may not end so, and its rounding errors are then those of everyone.
        floor = 1e-6 * (1 + sum(jnp.abs(each).sum() for each in y))
        weights = [h / (self.tolerance * (jnp.abs(each) + floor)) for each in y]
        chord = _Chord(rtol=0.0, atol=1.0, norm=jax.tree_util.Partial(_largest, weights))
        solver = diffrax.Kvaerno5(scan_kind=self.scan_kind, root_finder=chord)
        return solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
