"""One step of an explicit Runge-Kutta method, as a loop over its stages.

Written out one after another, stages get fused by XLA into kernels that repeat most of the work.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.engines.ode.field import Field, Scalar
from hbvdsl.engines.ode.layout import Arrays

Slopes = Callable[[Scalar, Arrays], tuple[Arrays, Arrays]]


class Step(NamedTuple):
    y: Arrays
    growth: Arrays
    y_error: Arrays
    # Person-time is as accurate as the state, so this covers the other totals only.
    growth_error: Arrays


@dataclass(frozen=True)
class Stepper:
    """`reach` is the largest step that is stable, as a multiple of the mean stay in a compartment."""

    step: Callable[[Field, Slopes, Scalar, Scalar, Arrays], Step]
    error_order: int
    reach: float


def _blend(weights: Sequence[Any], stages: Float[Array, "stage *strata"]) -> Float[Array, "*strata"]:
    """A weighted sum of rows. Written as a reduction or a product, it would not be vectorised."""
    rows = jnp.unstack(stages)
    terms = [w * row for w, row in zip(weights, rows, strict=False) if not isinstance(w, float) or w]
    return sum(terms[1:], terms[0])


_SSP_TIMES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
# The fifth stage alone is pulled back toward the step's start.
_SSP_PULL = np.array([0, 0, 0, 0, 3 / 5, 0, 0, 0, 0, 0])
_SSP_THIRD_ORDER = np.array([1 / 5, 0, 0, 3 / 10, 0, 0, 1 / 5, 0, 3 / 10, 0])
# The same two solutions, as weights on the stages. The fourth-order one adds 0.6 of the last Euler step.
_SSP_END = np.array([-0.5, 0, 0, 0, 0, 0.9, 0, 0, 0, 0])
_SSP_THIRD_END = np.eye(10)[0] + 6 * (np.roll(_SSP_THIRD_ORDER, 1) - _SSP_THIRD_ORDER)


def _ssp_step(field: Field, slopes: Slopes, time: Scalar, h: Scalar, y: Arrays) -> Step:
    """Ketcheson's (2008) SSPRK(10,4), with a third-order estimate from Fekete, Conde and Shadid (2022).

    Each stage is a plain Euler step of h/6, so it costs one pass over the state. Ten stages buy a step five
    times as long as the classical RK4's four, where stability is the limit, as it is with ageing and fast exits.
    It is not an implicit method, and a very stiff model still needs one.
    """
    layout = field.layout

    def euler(stage: Arrays, constants: tuple[Scalar, Scalar]) -> tuple[Arrays, Any]:
        share, pull = constants
        states = layout.unpack(stage)
        dy, growth = slopes(time + share * h, states)
        pairs = zip(states, dy, layout.unpack(y), strict=True)
        moved = [(1 - pull) * (u + h / 6 * du) + pull * start for u, du, start in pairs]
        return layout.pack(moved), (stage, growth)

    last, (stages, growths) = jax.lax.scan(jax.checkpoint(euler, prevent_cse=False), y, (_SSP_TIMES, _SSP_PULL))
    ends = list(zip(stages, last, strict=True))
    return Step(
        [_blend(_SSP_END, saved) + 0.6 * value for saved, value in ends],
        [h / 10 * _blend([1.0] * 10, saved) for saved in [*(stages[i] for i in field.timed_stacks), *growths]],
        [_blend(_SSP_END - _SSP_THIRD_END, saved) + 0.6 * value for saved, value in ends],
        [h * _blend(0.1 - _SSP_THIRD_ORDER, saved) for saved in growths],
    )


def _tsit5_step(field: Field, slopes: Slopes, time: Scalar, h: Scalar, y: Arrays) -> Step:
    """Tsitouras's 5(4) pair, with diffrax's coefficients. It is the better choice where accuracy is the limit."""
    import diffrax

    tableau = diffrax.Tsit5.tableau
    rows = np.array([np.pad(row, (0, 7 - len(row))) for row in [np.zeros(0), *tableau.a_lower]])

    def stage(saved: Arrays, constants: tuple[Any, ...]) -> tuple[Arrays, Arrays]:
        i, share, row = constants
        weights = jnp.unstack(h * row)[:6]
        states = [u + _blend(weights, k) for u, k in zip(y, saved, strict=True)]
        dy, growth = slopes(time + share * h, field.layout.unpack(states))
        pairs = zip(saved, field.layout.pack(dy), strict=True)
        lived = [states[j] for j in field.timed_stacks]
        return [jax.lax.dynamic_update_index_in_dim(k, du, i, 0) for k, du in pairs], [*lived, *growth]

    blank = [jnp.zeros((7, *value.shape)) for value in y]
    dys, growths = jax.lax.scan(stage, blank, (np.arange(7), np.array([0, *tableau.c]), rows))
    return Step(
        [u + h * _blend(tableau.b_sol, k) for u, k in zip(y, dys, strict=True)],
        [h * _blend(tableau.b_sol, k) for k in growths],
        [h * _blend(tableau.b_error, k) for k in dys],
        [h * _blend(tableau.b_error, k) for k in growths[len(field.timed_stacks) :]],
    )


SSP = Stepper(_ssp_step, 4, 13.0)
TSIT5 = Stepper(_tsit5_step, 5, 3.3)
