"""An engine that counts people in cycles: one run for the population, and one for each kind of cohort."""

from __future__ import annotations

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.base import Engine, Reading
from hbvdsl.engines.cycles.calendar import Calendar
from hbvdsl.engines.cycles.counting import Arithmetic, CountingRun, Note, People
from hbvdsl.engines.cycles.faults import Fault, explained, flagged, noted
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.engines.readout import Assembly, Request
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window


class Attempt(NamedTuple):
    values: Float[Array, " window"]
    deviations: Float[Array, "group window"] | None
    faults: list[Fault]
    # The search for a starting equilibrium, if there was one.
    start: Reading | None = None


class CountingEngine(Engine):
    def __init__(self, program: Program, windows: Sequence[Window]) -> None:
        self.program, self.calendar = program, Calendar(program)
        kinds: dict[frozenset[str] | None, list[str | None]] = {}
        for name in dict.fromkeys(window.cohort for window in windows):
            kinds.setdefault(program.cohorts[name].without if name else None, []).append(name)
        ledgers = [Ledger(self.calendar.cycles) for _ in kinds]
        places = {
            name: (ledger, segment)
            for ledger, names in zip(ledgers, kinds.values(), strict=True)
            for segment, name in enumerate(names)
        }

        def ask(measure: Expr, window: Window) -> tuple[Request, int, int]:
            ledger, segment = places[window.cohort]
            return ledger.ask(measure, window, segment)

        self._assembly = Assembly(windows, ask)
        self._runs = [
            CountingRun(program, self.calendar, ledger, [program.cohorts[name] for name in names if name])
            for ledger, names in zip(ledgers, kinds.values(), strict=True)
        ]

    def initial(self, parameters: Values) -> dict[str, People]:
        stated = {name: c.initial for name, c in self.program.compartments.items() if not c.initial.equals(0)}
        values = evaluate(stated.values(), {**parameters, build.TIME: self.program.clock.start})
        return dict(zip(stated, values, strict=True))

    def solve(
        self, parameters: Values, initial: Mapping[str, People], arithmetic: Arithmetic, note: Note
    ) -> tuple[Float[Array, " window"], list[Fault]]:
        results = [run.solve(parameters, initial, arithmetic, note) for run in self._runs]
        answers = [run.ledger.answers(table) for run, (table, _) in zip(self._runs, results, strict=True)]
        values = self._assembly.values([pair for each in answers for pair in each], parameters)
        return values, [fault for _, fault in results]

    @abc.abstractmethod
    def attempt(self, theta: Float[Array, " parameter"], key: PRNGKeyArray, note: Note) -> Attempt: ...

    def run(self, theta: Float[Array, " parameter"], key: PRNGKeyArray) -> Reading:
        values, deviations, faults, start = self.attempt(theta, key, flagged)
        errors = None if deviations is None else jnp.sqrt((deviations**2).sum(0))
        status = sum((fault.check for fault in faults), start.status if start else jnp.zeros((), int))
        return Reading(jnp.where(status == 0, values, jnp.nan), status, (key, start), errors, deviations)

    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        """Repeats the run, this time keeping the details."""
        faults = _faults(self, theta, reading.evidence[0])
        run, fault = next(pair for pair in zip(self._runs, faults, strict=True) if pair[1].check)
        return explained(run.plan.checks[int(fault.check) - 1], fault, self.calendar.cycles)


@functools.partial(jax.jit, static_argnums=0)
def _faults(engine: CountingEngine, theta: Float[Array, " parameter"], key: PRNGKeyArray) -> list[Fault]:
    return engine.attempt(theta, key, noted).faults
