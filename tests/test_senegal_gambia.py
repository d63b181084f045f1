import numpy as np
import pytest

import hbvdsl
from benchmarks.senegal_gambia import SPEC, YEARS, head_start, stationary, trends
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.operations import interpret


@pytest.fixture(scope="module")
def model():
    return hbvdsl.load(SPEC)


def values_of(model, time=1790.0, **params):
    """Reads definitions in a random population."""
    program, rng = model.program, np.random.default_rng(0)
    known = {build.param(name): params.get(name, p.value) for name, p in program.parameters.items()}
    people = {c.name: rng.uniform(1, 9, shape_of(c.axes)) * [[1], [2]] for c in program.compartments.values()}
    known |= {c.state: people[c.name] for c in program.compartments.values()} | {build.TIME: time}
    return lambda expr: interpret(program.definitions.get(expr, expr), known), people


def test_the_old_population_is_stationary_with_the_papers_life_expectancy(model):
    growth, life_expectancy = stationary(model)
    assert abs(growth) < 0.001
    assert life_expectancy == pytest.approx(20.9, abs=1)


def test_as_many_survive_as_in_the_life_tables(model):
    alive = np.cumprod(1 / (1 + 0.5 * values_of(model)[0]("mortality")), axis=1)
    # To ages 1, 5 and 50.
    expected = [[0.54316, 0.42582, 0.22552], [0.49812, 0.36756, 0.19955]]
    np.testing.assert_allclose(alive[:, [1, 9, 99]], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("year", "table"),
    [
        (1856.4, "ancien_mortality"),
        (1889.5, "interim_mortality"),
        (1908.4, "un_mortality"),
        (2000, "un_mortality"),
    ],
)
def test_mortality_passes_through_each_stage(model, year, table):
    read = values_of(model, year)[0]
    np.testing.assert_allclose(read("mortality"), read(table), rtol=1e-9)


def test_sexual_force_against_the_papers_mixing_matrix(model):
    read, people = values_of(model)
    heads, infective = (
        each[:, 30:100].reshape(2, 7, 10).sum(2)
        for each in (sum(people.values()), people["Acute"] + 0.151 * people["Chronic"])
    )
    np.testing.assert_allclose(read("wanted")[:, 1:8].mean(1), [2.07, 2.88])
    rates = read("balanced")[:, 1:8]
    offers = rates * heads
    assert offers[0].sum() == pytest.approx(offers[1].sum())
    for own, other, risk in ((0, 1, 0.465), (1, 0, 0.465 * 0.284)):
        mixing = 0.784 * np.eye(7) + 0.216 * offers[other] / offers[other].sum()
        expected = rates[own] * risk * (mixing @ (infective[other] / heads[other]))
        np.testing.assert_allclose(read("sexual_force")[own], [0, *expected, 0])


def test_vaccination_leaves_the_number_of_births_alone(model):
    read = values_of(model, 2010, infant_coverage=0.6, birth_coverage=0.3)[0]
    legs = [leg for flow in model.program.flows.values() for leg in flow.legs if not leg.source]
    np.testing.assert_allclose(sum(read(leg.amount) for leg in legs), read("born"))


def test_the_birth_dose_gains_a_decade_or_two_and_more_if_fertility_stays_high(model):
    prevalence = trends(model, {"own": {}})["own"]
    assert 1990 <= YEARS[prevalence["no_vaccine"].argmax()] <= 2010
    assert 10 <= head_start(prevalence, 2100) <= 25
    assert head_start(prevalence, 2150, "_fertility_1990") > 2 * head_start(prevalence, 2150)
