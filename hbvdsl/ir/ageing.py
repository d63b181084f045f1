"""What ageing does to a state."""

from __future__ import annotations

import numpy as np

from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Ageing


def _leaving_share(ageing: Ageing) -> Expr:
    axis = ageing.axis
    return build.const(np.arange(axis.size) < axis.size - ageing.last_bin_keeps, [axis])


def aged(state: Expr, ageing: Ageing) -> Expr:
    """The change in a state if everyone moves up one bin."""
    leaving = _leaving_share(ageing) if ageing.last_bin_keeps else build.ONE
    return build.sub(build.shift(state, ageing.axis), build.mul(leaving, state))


def growing_older(state: Expr, ageing: Ageing) -> Expr:
    """The slope that continuous ageing gives a state."""
    if ageing.rate.axes:
        return aged(build.mul(ageing.rate, state), ageing)
    return build.mul(ageing.rate, aged(state, ageing))
