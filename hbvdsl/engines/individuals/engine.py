"""Follows people one by one, a chunk at a time, so that memory does not grow with their number.

The Monte Carlo error is a jackknife over groups of chunks, which suits ratios as well as totals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hbvdsl.compiler.lower import parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbvdsl.compiler.runtime import in_many_kernels, on_a_cpu
from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.base import Engine, Reading
from hbvdsl.engines.cycles.calendar import Calendar, Index
from hbvdsl.engines.cycles.faults import Fault, earlier, explained, no_fault, place_of
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.engines.cycles.streams import seed_of
from hbvdsl.engines.individuals.entry import Segment, segments
from hbvdsl.engines.individuals.idle_cycles import through_quiet_cycles
from hbvdsl.engines.individuals.lives import Lives, State
from hbvdsl.engines.individuals.plan import Plan
from hbvdsl.engines.readout import Assembly
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.cycles import number_option
from hbvdsl.ir.expr import Expr, walk
from hbvdsl.ir.individuals import as_sums_over_people
from hbvdsl.ir.program import Program
from hbvdsl.ir.reading import is_above_measures
from hbvdsl.ir.windows import Window

Table = Float[Array, "row column"]

_USUAL_PEOPLE = 10_000
_GROUPS = 32
# Small enough for a chunk to stay in the processor's cache.
_CHUNK = 4096
# With many short cycles, a chunk of a few people has long stretches in which none of them moves.
_FEW, _MANY_CYCLES, _MOST_IN_ONE_KERNEL = 4, 200, 1500


def people_in(program: Program) -> int:
    return int(number_option(program, "people", _USUAL_PEOPLE))


def _in_sums(output: Expr) -> Expr:
    return build.rewrite(
        output, lambda old, _: as_sums_over_people(old) if old.op == "measure" else None, is_above_measures
    )


class IndividualsEngine(Engine):
    is_random = True

    def __init__(self, program: Program, windows: Sequence[Window]) -> None:
        self.program, self._calendar = program, Calendar(program)
        self._ledger = ledger = Ledger(self._calendar.cycles)
        names = list(dict.fromkeys(window.cohort for window in windows)) or [None]
        outputs = {output: _in_sums(output) for output in {window.output for window in windows}}
        self._assembly = Assembly(
            [replace(window, output=outputs[window.output]) for window in windows],
            lambda measure, window: ledger.ask(measure, window, names.index(window.cohort)),
        )
        self._cohorts = [program.cohorts[name] if name else None for name in names]
        self._plan = Plan(program, self._calendar, ledger, self._cohorts)
        self._count = people_in(program)
        self._groups = min(_GROUPS, self._count)
        self._hurries = (
            self._calendar.cycles.count >= _MANY_CYCLES
            and not any(map(ledger.narrowed, range(len(ledger.measures))))
            and len(walk(self._plan.expressions)) <= _MOST_IN_ONE_KERNEL
            and on_a_cpu()
        )
        self._chunks = self._groups * math.ceil(
            self._count / (self._groups * (_FEW if self._hurries else _CHUNK))
        )

    def run(self, theta: Float[Array, " parameter"], key: PRNGKeyArray) -> Reading:
        parameters = parameter_values(self.program, jax.lax.stop_gradient(theta))
        lives = Lives(self._plan, self._calendar, self._ledger, parameters, seed_of(key), self._count)
        stacked = jax.tree.map(
            lambda *each: jnp.stack(each), *segments(self._plan, self._calendar, self._cohorts, parameters)
        )

        stops = self._stops(lives, stacked.joined)

        def add_chunk(job: Index, so_far: tuple[Array, Fault]) -> tuple[Array, Fault]:
            chunk, segment = job % self._chunks, jax.tree.map(lambda each: each[job // self._chunks], stacked)
            table, fault = self._follow(lives, segment, chunk, stops)
            return so_far[0].at[chunk % self._groups].add(table), earlier(so_far[1], fault)

        nothing = (jnp.zeros((self._groups, *self._ledger.blank().shape)), no_fault())
        tables, fault = jax.lax.fori_loop(0, self._chunks * len(self._cohorts), add_chunk, nothing)

        # Person i is in group i modulo the number of groups. The first reading leaves nobody out.
        sizes = np.array([0, *(len(range(g, self._count, self._groups)) for g in range(self._groups))])
        whole, left_out = tables.sum(0), jnp.concatenate([jnp.zeros_like(tables[:1]), tables])

        def without(group: tuple[Table, Array]) -> Float[Array, " window"]:
            return self._assembly.values(self._ledger.answers((whole - group[0]) * group[1]), parameters)

        values = jax.lax.map(without, (left_out, self._count / jnp.asarray(self._count - sizes, float)))
        deviations = (values[1:].mean(0) - values[1:]) * ((self._groups - 1) / self._groups) ** 0.5
        errors = jnp.sqrt((deviations**2).sum(0))
        failed = fault.check > 0
        return Reading(jnp.where(failed, jnp.nan, values[0]), failed.astype(int), fault, errors, deviations)

    def _follow(
        self, lives: Lives, segment: Segment, chunk: Index, stops: Int[Array, "segment boundary"]
    ) -> tuple[Table, Fault]:
        ledger, count = self._ledger, len(self._cohorts)
        numbers = chunk + self._chunks * jnp.arange(math.ceil(self._count / self._chunks))
        each, share = segment.cumulative[-1] / self._count, (numbers < self._count).sum() / self._count
        rows = jnp.asarray(ledger.rows_by_boundary(count))[segment.number]
        last = jnp.array([ledger.last_boundary(i) for i in range(count)])[segment.number]

        def advance(carry: tuple[Index, State, Table]) -> Any:
            k, before, table = carry
            k = k if self._hurries else in_many_kernels(k)
            state = lives.boundary(before, segment, k)
            row = jax.lax.cond(
                rows[k] != ledger.spare,
                lambda: lives.row(before, state, k, each, share),
                lambda: jnp.zeros(table.shape[1]),
            )
            table, stop = table.at[rows[k]].set(row), jnp.minimum(stops[segment.number, k], last)
            is_last = k == last
            if self._hurries:
                k, state = through_quiet_cycles(lives, state, segment, k, stop)
            state = jax.lax.cond(k < stop, lambda s: lives.cycle(s, segment, k), lambda s: s, state)
            return k + ((k < stop) | is_last), state, table

        start = (segment.first, lives.enter(segment, numbers), ledger.blank())
        _, state, table = jax.lax.while_loop(lambda carry: carry[0] <= last, advance, start)
        return table, state.fault

    def _stops(self, lives: Lives, joined: Int[Array, " segment"]) -> Int[Array, "segment boundary"]:
        """After each boundary, the next at which anything is read or happens."""
        count, ageing = self._calendar.cycles.count, self.program.ageing
        k = jnp.arange(count + 1)
        busy = (self._ledger.rows_by_boundary(len(joined)) != self._ledger.spare) | (k == joined[:, None])
        busy |= sum(lives.timetable.occurrences.values()) > 0
        busy |= self._calendar.is_birthday(k) if ageing and ageing.exact else False
        later = jnp.roll(jnp.where(busy & (k > 0), k, count), -1, 1)
        return jax.lax.scan(
            lambda soonest, own: (jnp.minimum(soonest, own),) * 2, later[:, -1], later.T, reverse=True
        )[1].T

    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        return explain_fault(self._plan, self._calendar, reading.evidence)


def explain_fault(plan: Plan, calendar: Calendar, fault: Fault) -> Diagnostic:
    check, place = plan.checks[int(fault.check) - 1], None
    if check.kind in ("moves", "attribute"):
        index = dict(zip(plan.axes, np.unravel_index(int(fault.cell), shape_of(plan.axes)), strict=True))
        name = plan.compartment.labels[index[plan.compartment]]
        axes = plan.program.compartments[name].axes if name in plan.program.compartments else ()
        place = place_of(
            name, axes, int(np.ravel_multi_index([index[a] for a in axes], shape_of(axes))) if axes else 0
        )
    return explained(check, fault, calendar.cycles, place)
