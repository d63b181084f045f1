"""An engine that counts people in cycles: one run for the population, and one for each kind of cohort."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.base import Engine, Reading
from hbvdsl.engines.cycles.calendar import Calendar
from hbvdsl.engines.cycles.counting import Arithmetic, CountingRun, People
from hbvdsl.engines.cycles.faults import Fault, explained
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.engines.readout import Assembly, Request
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window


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
        self, parameters: Values, initial: Mapping[str, People], arithmetic: Arithmetic
    ) -> tuple[Float[Array, " window"], list[Fault]]:
        results = [run.solve(parameters, initial, arithmetic) for run in self._runs]
        answers = [run.ledger.answers(table) for run, (table, _) in zip(self._runs, results, strict=True)]
        values = self._assembly.values([pair for each in answers for pair in each], parameters)
        return values, [fault for _, fault in results]

    @staticmethod
    def reading(values: Float[Array, " window"], faults: list[Fault]) -> Reading:
        failed = sum((fault.check for fault in faults), jnp.zeros((), int)) > 0
        return Reading(jnp.where(failed, jnp.nan, values), failed.astype(int), faults)

    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        run, fault = next(pair for pair in zip(self._runs, reading.evidence, strict=True) if pair[1].check)
        return explained(run.plan.checks[int(fault.check) - 1], fault, self.calendar.cycles)
