"""A Markov cohort: each move takes exactly its expected share. It is deterministic, and has a gradient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hbvdsl.compiler.lower import parameter_values  # isort: skip

from jaxtyping import Array, Float, PRNGKeyArray

from hbvdsl.engines.cycles.calendar import Index
from hbvdsl.engines.cycles.counting import Arithmetic, Note, People
from hbvdsl.engines.cycles.engine import Attempt, CountingEngine


class _Expected(Arithmetic):
    def split(self, k: Index, groups: Sequence[tuple[People, Mapping[str, People]]]) -> dict[str, People]:
        return {label: people * share for people, shares in groups for label, share in shares.items()}

    def arrivals(self, k: Index, means: Mapping[str, People]) -> dict[str, People]:
        return dict(means)

    def stated(self, k: Index, numbers: Mapping[str, People]) -> dict[str, People]:
        return dict(numbers)


class MarkovEngine(CountingEngine):
    def attempt(self, theta: Float[Array, " parameter"], key: PRNGKeyArray, note: Note) -> Attempt:
        parameters = parameter_values(self.program, theta)
        values, faults = self.solve(parameters, self.initial(parameters), _Expected(), note)
        return Attempt(values, None, faults)
