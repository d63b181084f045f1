"""What every engine provides."""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbvdsl.diagnostics import Diagnostic


class Reading(NamedTuple):
    """One run's result. Where `status` is not 0 the run failed, and its values are NaN."""

    values: Float[Array, " window"]
    status: Int[Array, ""]
    # What the engine needs in order to say why it failed.
    evidence: Any
    # Monte Carlo standard errors, from an engine that has them.
    errors: Float[Array, " window"] | None = None
    # What each group of people or runs adds to those errors, whose squares are the sums of these squared. Runs
    # with one key have the same groups, so the errors of a sum or difference follow from these.
    deviations: Float[Array, "group window"] | None = None


class Engine(abc.ABC):
    """Reads a fixed list of windows from one run of a program. It is traced by JAX, and holds no arrays of JAX's."""

    # Whether a run draws random numbers. One that does has no gradient.
    is_random = False

    @abc.abstractmethod
    def run(self, theta: Float[Array, " parameter"], key: PRNGKeyArray) -> Reading: ...

    @abc.abstractmethod
    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        """Why a run failed, in the user's terms."""
