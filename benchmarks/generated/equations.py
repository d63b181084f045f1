"""Compares a checked program with the oracle at random times and states, which needs no compiling."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.generated.oracle import Oracle
from benchmarks.generated.writing import DAYS
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.operations import interpret, spread
from hbvdsl.ir.program import Leg, Program
from hbvdsl.ir.reading import measures_in


def outputs_of(program: Program) -> list[Expr]:
    """In the family's order, whatever the spec's."""
    return [program.outputs[f"out_{i}"].expr for i in range(len(program.outputs))]


def side_by_side(program: Program, oracle: Oracle) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
    """The program's start, slopes, events and outputs, each with the oracle's and with what is negligible in it."""
    family, style = oracle.family, oracle.family.setting.style
    rng, days = np.random.default_rng(family.seed), DAYS[style.unit]
    compartments = [program.compartments[name] for name in family.names]
    axes, (few, little) = compartments[0].axes, oracle.negligible()
    is_turned = [axis.name for axis in axes] == ["age", "place"]

    def cells(expr: Expr, known: dict[Expr, Any]) -> np.ndarray:
        value = spread(interpret(expr, known), expr.axes, axes)
        return (value.T if is_turned else value).reshape(family.shape[1:])

    def probe(t: float) -> tuple[np.ndarray, dict[Expr, Any]]:
        state = oracle.start()
        oracle.people(state)[:] = 10 ** rng.uniform(2, 4.5, family.shape)
        known = {
            c.state: (y.T if is_turned else y).reshape([axis.size for axis in axes])
            for c, y in zip(compartments, oracle.people(state), strict=True)
        }
        return state, known | {build.TIME: style.clock(t)}

    def changes(legs: Sequence[Leg], known: dict[Expr, Any]) -> np.ndarray:
        result = np.zeros(family.shape)
        for leg in legs:
            known = known | {leg.amount: interpret(leg.amount, known)}
            if leg.source:
                result[family.names.index(leg.source.name)] -= cells(leg.amount, known)
            if leg.target:
                result[family.names.index(leg.target.name)] += cells(leg.arriving(leg.amount), known)
        return result

    def outputs(known: dict[Expr, Any], event: str, duration: float) -> np.ndarray:
        """As if the state stood still for `duration`, and only `event` happened."""
        values = []
        for output in outputs_of(program):
            measured = {}
            for m in measures_in(output):
                weight = {"end": 1, "event": m.value.event == event}.get(m.value.kind, duration)
                measured[m] = weight and weight * interpret(m.args[0], known).sum()
            values.append(interpret(output, measured))
        return np.array(values) * family.to_days(style)

    yield np.array([cells(c.initial, {}) for c in compartments]), oracle.people(oracle.start()), few
    legs, pieces = (
        [leg for flow in program.flows.values() for leg in flow.legs],
        list(itertools.pairwise(oracle.stops())),
    )
    for index in rng.permutation(len(pieces))[:6]:
        state, known = probe(t := np.interp(rng.uniform(0.1, 0.9), [0, 1], pieces[index]))
        length = pieces[index][1] - pieces[index][0]
        accrued = oracle.field(t)(t, state, family.threshold and oracle.gap(state) > 0) * length
        given = changes(legs, known) * length / days
        if program.ageing and not program.ageing.exact:
            step = program.ageing.axis.edges[1] - program.ageing.axis.edges[0]
            leaving = oracle.people(state)[..., :-1] * program.ageing.speed / step * length / days
            given -= np.diff(leaving, prepend=0, append=0)
        yield given, oracle.people(accrued), few
        yield (
            outputs(known, "", length / days)[None],
            oracle.values(t, state, accrued)[None],
            oracle.negligible(length)[1],
        )
    for event in family.events:
        ours, right = program.events[event.name], np.array(oracle.event_times(event))
        times = np.sort([(float(interpret(each, {})) - style.origin) * days for each in ours.times])
        times = times[times <= oracle.span * (1 + 1e-10)]
        yield times if len(times) == len(right) else right * np.nan, right, 0
        # Just after its first time, since only an engine rounds two times to one.
        state, known = probe(right[0] + 1e-7 * oracle.span)
        change = oracle.after(event, right[0], state) - state
        yield changes(ours.moves, known), oracle.people(change), few
        yield outputs(known, event.name, 0)[None], oracle.values(right[0], state, change)[None], little
