"""What a solver gives back."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.switching import Scalar

OK, NEGATIVE, NOT_FINITE, TOO_MANY_STEPS, UNSETTLED = range(5)


class Ending(NamedTuple):
    """Where a run stopped: at its end, or where it failed. `action` is that of the event at fault, if any."""

    status: Int[Array, ""]
    time: Scalar
    y: Arrays
    action: Int[Array, ""]
    steps: Int[Array, ""]


class Solution(NamedTuple):
    y: list[Float[Array, "row compartment *strata"]]
    totals: list[Float[Array, "row ..."]]
    ending: Ending
