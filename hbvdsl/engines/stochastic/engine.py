"""Whole numbers of people: each cycle's moves are multinomial, and arrivals are Poisson.

This is a chain-binomial model. It is not Gillespie's algorithm, which it approaches as the cycle shrinks.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from hbvdsl.compiler.lower import parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.base import Reading
from hbvdsl.engines.cycles.calendar import Index
from hbvdsl.engines.cycles.counting import Note, People
from hbvdsl.engines.cycles.engine import Attempt, CountingEngine
from hbvdsl.engines.cycles.faults import earlier, no_fault
from hbvdsl.engines.cycles.streams import branch, seed_of
from hbvdsl.engines.ode.engine import OdeEngine
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.engines.stochastic.drawn import Drawn
from hbvdsl.ir.cycles import number_option
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window

_GROUPS = 32


class StochasticEngine(CountingEngine):
    is_random = True

    def __init__(self, program: Program, windows: Sequence[Window], accuracy: Accuracy) -> None:
        super().__init__(program, windows)
        self._repeats, self._windows = int(number_option(program, "runs", 1)), len(windows)
        self._settler = (
            OdeEngine(program, [], accuracy, until=program.clock.start) if program.equilibrium else None
        )

    def start(self, theta: Float[Array, " parameter"]) -> tuple[Reading | None, Mapping[str, People]]:
        """The search for an equilibrium, if there is one, and the people before they are rounded."""
        if self._settler:
            return self._settler.run_from(theta, None)
        return None, self.initial(parameter_values(self.program, theta))

    def attempt(self, theta: Float[Array, " parameter"], key: PRNGKeyArray, note: Note) -> Attempt:
        theta = jax.lax.stop_gradient(theta)
        parameters = parameter_values(self.program, theta)
        settled, initial = self.start(theta)

        def once_more(so_far: Any, done: Index) -> Any:
            sums, faults = so_far
            values, found = self.solve(parameters, initial, Drawn(branch(seed_of(key), done)), note)
            return (sums.at[done % groups].add(values), list(map(earlier, faults, found))), None

        groups = min(_GROUPS, self._repeats)
        nothing = (jnp.zeros((groups, self._windows)), [no_fault() for _ in self._runs])
        (sums, faults), _ = jax.lax.scan(once_more, nothing, jnp.arange(self._repeats))
        mean = sums.sum(0) / self._repeats
        if groups == 1:
            return Attempt(mean, None, faults, settled)
        # The error is that of batch means.
        sizes = np.bincount(np.arange(self._repeats) % groups)[:, None]
        deviations = (sums - sizes * mean) / np.sqrt(sizes * self._repeats * (groups - 1))
        return Attempt(mean, deviations, faults, settled)

    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        settled = reading.evidence[1]
        if self._settler and settled.status:
            return self._settler.explain(theta, settled)
        return super().explain(theta, reading)
