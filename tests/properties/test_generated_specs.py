"""A seeded few. `python -m benchmarks.properties` runs 2,000."""

import dataclasses
import math

import numpy as np
import pytest

from benchmarks.generated.checks import LITERAL, ORACLE, Trial, changed
from benchmarks.generated.families import Family, I, Move, Output, Process, S, Stream, Threshold
from benchmarks.generated.oracle import Oracle, Period
from benchmarks.generated.terms import Term


def failures(trial, members):
    verdicts = [verdict for member in range(members) for verdict in trial.verdicts(member)]
    assert {verdict.variant for verdict in verdicts} == set(trial.variants)
    return [verdict for verdict in verdicts if not verdict.holds]


def only(trial, *properties):
    trial.variants = [variant for variant in trial.variants if variant.properties[0] in properties]
    return trial


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_every_property_holds(tmp_path, seed):
    """A state at rest, a threshold on the state, and a flow that empties its source."""
    assert not failures(Trial(Family(seed), tmp_path), 3)


@pytest.mark.parametrize("seed", range(100, 120))
def test_a_spec_has_the_equations_that_it_says(tmp_path, seed):
    trial = Trial(Family(seed), tmp_path)
    verdict = trial.by_equations(0, changed(trial.family, [LITERAL]))
    assert verdict.holds, verdict


def test_both_routes_notice_a_spec_that_says_something_else(tmp_path):
    family = Family(1)
    flow = family.flows[0]
    family.flows[0] = dataclasses.replace(flow, text=lambda w: f"{flow.text(w)} * 1.002")
    found = failures(only(Trial(family, tmp_path), ORACLE, LITERAL), 1)
    assert [(each.variant.properties, each.route, each.message) for each in found] == [
        ((ORACLE,), "solved", ""),
        ((LITERAL,), "equations", ""),
    ]


def test_the_oracle_empties_a_source_and_passes_on_whoever_arrives():
    family = Family(3)
    cells, span = math.prod(family.shape[1:]), family.setting.span

    def steady(total):
        return (Term(str, lambda n, t: total / span),)

    family.initial = {S: Term(str, lambda n, t, who: 100)}
    family.ageing, family.events, family.threshold = None, [], Threshold(S, None, False)
    doses = Stream(by_time=steady(500), sides=lambda n: (1, 0))
    family.flows = [Process("both", str, (Move(S, I, doses), Move(None, S, Stream(by_time=steady(100)))))]
    family.outputs = [Output(str, Stream((I,))), Output(str, accruing=(Stream((S,)),))]
    answers = Oracle(family, {}).solve([Period(0, span / 10, True), Period(0, span, True)])
    # S falls from 100 by 400 in a run, so it is empty after a quarter.
    np.testing.assert_allclose(answers / cells, [[50, 8 * span], [200, 12.5 * span]], rtol=1e-8)
