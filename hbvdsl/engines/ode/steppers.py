"""One step of an explicit Runge-Kutta method, written out so that XLA can fuse each stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax

from hbvdsl.engines.ode.field import Arrays, Scalar

Slopes = Callable[[Scalar, Arrays], tuple[Arrays, Arrays]]


class Step(NamedTuple):
    y: Arrays
    growth: Arrays
    y_error: Arrays
    growth_error: Arrays


@dataclass(frozen=True)
class Stepper:
    """`reach` is the largest step that is stable, as a multiple of the mean stay in a compartment."""

    step: Callable[[Slopes, Scalar, Scalar, Arrays], Step]
    error_order: int
    reach: float


def _blend(weights: Sequence[float], stages: Sequence[Arrays], scale: Scalar | float = 1.0) -> Arrays:
    return [
        scale * sum(float(w) * value for w, value in zip(weights, values, strict=False) if w)
        for values in zip(*stages, strict=True)
    ]


_SSP_TIMES = (0, 1 / 6, 2 / 6, 3 / 6, 4 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6, 1)
_SSP_THIRD_ORDER = (1 / 5, 0, 0, 3 / 10, 0, 0, 1 / 5, 0, 3 / 10, 0)


def _ssp_step(slopes: Slopes, time: Scalar, h: Scalar, y: Arrays) -> Step:
    """Ketcheson's (2008) SSPRK(10,4), with a third-order estimate from Fekete, Conde and Shadid (2022).

    Each stage is a plain Euler step of h/6, so it costs one pass over the state. Ten stages buy a step five
    times as long as the classical RK4's four, where stability is the limit, as it is with ageing and fast exits.
    It is not an implicit method, and a very stiff model still needs one.
    """
    before, after, growths = [], [], []
    stage = y
    for i, share in enumerate(_SSP_TIMES):
        if i == 5:
            stage = _blend([3 / 5, 2 / 5], [y, stage])
        dy, growth = slopes(time + share * h, stage)
        before.append(stage)
        stage = jax.lax.optimization_barrier(
            [value + h / 6 * slope for value, slope in zip(stage, dy, strict=True)]
        )
        after.append(stage)
        growths.append(growth)
    end = _blend([1 / 25, 9 / 25, 3 / 5], [y, after[4], stage])
    weights = [6 * w for w in _SSP_THIRD_ORDER]
    error = _blend([1, -1, *(-w for w in weights), *weights], [end, y, *after, *before])
    return Step(
        end, _blend([0.1] * 10, growths, h), error, _blend([0.1 - w for w in _SSP_THIRD_ORDER], growths, h)
    )


def _tsit5_step(slopes: Slopes, time: Scalar, h: Scalar, y: Arrays) -> Step:
    """Tsitouras's 5(4) pair, with diffrax's coefficients. It is the better choice where accuracy is the limit."""
    import diffrax

    tableau = diffrax.Tsit5.tableau
    stages = [slopes(time, y)]
    for share, row in zip(tableau.c, tableau.a_lower, strict=True):
        moves = _blend(row, [dy for dy, _ in stages], h)
        stage = jax.lax.optimization_barrier([value + move for value, move in zip(y, moves, strict=True)])
        stages.append(slopes(time + float(share) * h, stage))
    dys, growths = zip(*stages, strict=True)
    return Step(
        stage,
        _blend(tableau.b_sol, growths, h),
        _blend(tableau.b_error, dys, h),
        _blend(tableau.b_error, growths, h),
    )


SSP = Stepper(_ssp_step, 4, 13.0)
TSIT5 = Stepper(_tsit5_step, 5, 3.3)
