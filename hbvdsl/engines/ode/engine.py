"""The ODE engine: one run for the population, and one for each kind of follow-up cohort."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hbvdsl.compiler.lower import Values, evaluate, parameter_values  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbvdsl.compiler.cohorts import followed, in_cohort, with_cohort
from hbvdsl.compiler.native import linking
from hbvdsl.compiler.native.translation.call import with_derivatives
from hbvdsl.compiler.runtime import in_many_kernels
from hbvdsl.compiler.system import Action, system_for
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.base import Engine, Reading
from hbvdsl.engines.ode.failure import explain_ending, explain_unsettled
from hbvdsl.engines.ode.field import Field
from hbvdsl.engines.ode.outcome import OK, UNSETTLED
from hbvdsl.engines.ode.run import Accuracy, Result, Run
from hbvdsl.engines.ode.timeline import Segment
from hbvdsl.engines.readout import Assembly, Request
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.jumps import tie_of, with_ties
from hbvdsl.ir.program import Cohort, Program, latch_of
from hbvdsl.ir.reading import measures_in
from hbvdsl.ir.windows import Window

# A start has settled if no compartment's share changes by more than this in the last tenth of the time allowed.
SETTLED = 1e-3
# Nothing grows from a tiny seed in a closed cohort, so its nearly empty compartments need no close watch.
_COHORT_FLOOR = 2e-3


@dataclass(frozen=True)
class Fork:
    """A time at which a run takes over from another, before the events then, and who is there by that time."""

    time: float
    occupied: frozenset[str]


def _measures(windows: Sequence[Window]) -> list[Expr]:
    return list(
        dict.fromkeys(m for output in dict.fromkeys(w.output for w in windows) for m in measures_in(output))
    )


class OdeEngine(Engine):
    def __init__(
        self,
        program: Program,
        windows: Sequence[Window],
        accuracy: Accuracy,
        *,
        since: Fork | None = None,
        until: float | None = None,
        after_events: bool = False,
    ) -> None:
        """With `since`, a run starts from a given state. With `until`, it also gives its state at that time,
        before the events then unless `after_events`.
        """
        self.program, self.accuracy = program, accuracy
        self._equilibrium = None if since else program.equilibrium
        start = since.time if since else program.clock.start
        cohorts = [program.cohorts[name] for name in dict.fromkeys(w.cohort for w in windows) if name]
        own = [window for window in windows if window.cohort is None]
        occupied = (
            since.occupied
            if since
            else {n for n, c in program.compartments.items() if not c.initial.equals(0)}
        )

        self._followers: dict[frozenset[str], tuple[Run, list[Cohort], dict[Expr, Expr]]] = {}
        for without in dict.fromkeys(cohort.without for cohort in cohorts):
            self._follow([cohort for cohort in cohorts if cohort.without == without], windows)
        # A compartment that nothing reads may still go negative.
        kept = [compartment.state for compartment in program.compartments.values()]
        kept += [latch_of(name) for name, event in program.events.items() if event.trigger]

        end = max(
            [start, *(w.end for w in own), *(c.start for c in cohorts), *([] if until is None else [until])]
        )
        first = start - self._equilibrium.within if self._equilibrium else start
        system = system_for(program, _measures(own), occupied, first, end, kept)
        if self._equilibrium:
            actions, settling = list(system.actions), sum(action.settles for action in system.actions)
            actions.insert(
                settling,
                _back_to_starting_size(
                    program, [s for s in system.slopes if s.value in program.compartments]
                ),
            )
            system = replace(system, actions=tuple(actions))
        self._population = Run(
            Field(system, start if self._equilibrium else None), [Segment(first, end, True)], accuracy
        )
        timeline = self._population.timeline
        self._cohort_rows = {cohort.name: timeline.row(timeline.place(0, cohort.start)) for cohort in cohorts}
        last = None if until is None else timeline.place(0, until, before_events=not after_events)
        if self._equilibrium:
            if until == start and not after_events:
                last = timeline.place_after(settling)
            self._settling = [
                timeline.row(timeline.place(0, _a_tenth_before(program), before_events=True)),
                timeline.row(timeline.place(0, start, before_events=True)),
            ]
        self._until = None if last is None else timeline.row(last)
        self._assembly = Assembly(windows, self._ask)

    def _follow(self, cohorts: list[Cohort], windows: Sequence[Window]) -> None:
        program = self.program
        doubled = with_cohort(program, cohorts[0].without)
        ends = {cohort.name: max(w.end for w in windows if w.cohort == cohort.name) for cohort in cohorts}
        measures = {
            m: in_cohort(m, program, doubled) for m in _measures([w for w in windows if w.cohort in ends])
        }
        occupied = [
            *program.compartments,
            *(followed(program.compartments[n]).name for c in cohorts for n in c.initial),
        ]
        system = system_for(
            doubled, list(measures.values()), occupied, min(c.start for c in cohorts), max(ends.values())
        )
        is_alone = all(state.value not in program.compartments for state in system.slopes)
        field = Field(system, floor=_COHORT_FLOOR) if is_alone else Field(system)
        segments = [Segment(cohort.start, ends[cohort.name], False) for cohort in cohorts]
        self._followers[cohorts[0].without] = (Run(field, segments, self.accuracy), cohorts, measures)

    def _ask(self, measure: Expr, window: Window) -> tuple[Request, int, int]:
        if window.cohort is None:
            return self._population.ask(measure, window, 0)
        cohort = self.program.cohorts[window.cohort]
        run, cohorts, measures = self._followers[cohort.without]
        return run.ask(measures[measure], window, [each.name for each in cohorts].index(cohort.name))

    @property
    def occupied(self) -> frozenset[str]:
        return frozenset(state.value for state in self._population.field.states)

    def run(self, theta: Float[Array, " parameter"], key: PRNGKeyArray) -> Reading:
        return self.run_from(theta, None)[0]

    def run_from(
        self, theta: Float[Array, " parameter"], state: Mapping[str, Array] | None
    ) -> tuple[Reading, dict[str, Array]]:
        """The reading, and the state at `until`."""

        def solve(inputs: Any) -> Any:
            reading, last = self._solve(*inputs)
            return (reading.values, last), (reading.status, reading.evidence)

        # If the whole cannot be native code, as when stops must be sorted, its solver's loops still are.
        is_whole = (
            self.accuracy.solver == "fast"
            and linking.serves()
            and not any(run.system.lookback for run in self._runs)
        )
        (values, last), (status, evidence) = (with_derivatives(solve) if is_whole else solve)((theta, state))
        if any(run.is_large for run in self._runs):
            # A loop around the whole model must not become one kernel, even if it reads only the values.
            status = in_many_kernels(status)
            values = jnp.where(status == OK, values, jnp.nan)
        return Reading(values, status, evidence), last

    @property
    def _runs(self) -> list[Run]:
        return [self._population, *(run for run, _, _ in self._followers.values())]

    def _solve(
        self, theta: Float[Array, " parameter"], state: Mapping[str, Array] | None
    ) -> tuple[Reading, dict[str, Array]]:
        parameters = parameter_values(self.program, theta)
        compartments = self.program.compartments
        if state is None:
            values = evaluate(
                [with_ties(c.initial, tie_of(self.program)) for c in compartments.values()],
                {**parameters, build.TIME: self.program.clock.start},
            )
            state = dict(zip(compartments, values, strict=True))
        population = self._population.solve(
            parameters, [{compartments[n].state: value for n, value in state.items()}]
        )
        results = [population]
        for run, cohorts, _ in self._followers.values():
            results.append(
                run.solve(parameters, [self._recruit(cohort, population, parameters) for cohort in cohorts])
            )
        status = jnp.zeros((), int)
        drift = self._drift(population) if self._equilibrium else jnp.zeros(1)
        statuses: list[Int[Array, ""]] = [
            *(result.ending.status for result in results),
            jnp.where(drift.max() > SETTLED, UNSETTLED, OK),
        ]
        for each in reversed(statuses):
            status = jnp.where(each != OK, each, status)
        answers = self._assembly.values([pair for result in results for pair in result.answers], parameters)
        evidence = jax.lax.stop_gradient(([result.ending for result in results], drift))
        last = {} if self._until is None else population.state_at(self._until)
        reading = Reading(jnp.where(status == OK, answers, jnp.nan), status, evidence)
        return reading, {each.value: value for each, value in last.items() if each.value in compartments}

    def _recruit(self, cohort: Cohort, population: Result, parameters: Values) -> Values:
        compartments = self.program.compartments
        everyone = {c.state: jnp.zeros(shape_of(c.axes)) for c in compartments.values()}
        everyone |= population.state_at(self._cohort_rows[cohort.name])
        taken = [with_ties(each, tie_of(self.program)) for each in cohort.initial.values()]
        values = evaluate(taken, {**parameters, **everyone, build.TIME: cohort.start})
        return everyone | {
            followed(compartments[name]).state: value
            for name, value in zip(cohort.initial, values, strict=True)
        }

    def _drift(self, population: Result) -> Float[Array, " compartment"]:
        shares = []
        for row in self._settling:
            state = [v * (s.value in self.program.compartments) for s, v in population.state_at(row).items()]
            shares.append([value / sum(each.sum() for each in state) for value in state])
        # A share that is dying out may be ignored once it is small. One that is growing may not.
        changes = [
            jnp.abs(new - old).sum() / (new.sum() + jnp.where(new.sum() > old.sum(), 1e-30, SETTLED))
            for old, new in zip(*shares, strict=True)
        ]
        return jnp.stack(changes)

    def steps(self, reading: Reading) -> int:
        return sum(int(ending.steps) for ending in reading.evidence[0])

    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        endings, drift = reading.evidence
        known: dict[Expr, Any] = {
            build.param(name): float(v) for name, v in zip(self.program.parameters, theta, strict=True)
        }
        for run, ending in zip(self._runs, endings, strict=True):
            if ending.status != OK:
                return explain_ending(self.program, run.system, known, ending)
        return explain_unsettled(self.program, self._population.system, drift)


def _a_tenth_before(program: Program) -> float:
    """With an exact shift, this is a whole number of shifts before the start, so that like meets like."""
    assert program.equilibrium is not None
    gap, ageing = program.equilibrium.within / 10, program.ageing
    if ageing and ageing.exact:
        period = (ageing.axis.edges[1] - ageing.axis.edges[0]) / ageing.speed
        gap = min(max(round(gap / period), 1) * period, program.equilibrium.within)
    return program.clock.start - gap


def _back_to_starting_size(program: Program, states: list[Expr]) -> Action:
    wanted = build.add(*(build.total(compartment.initial) for compartment in program.compartments.values()))
    factor = build.div(wanted, build.add(*map(build.total, states)))
    return Action(
        "equilibrium", (build.const(program.clock.start),), ({s: build.mul(s, factor) for s in states},)
    )
