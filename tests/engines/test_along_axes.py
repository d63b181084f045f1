"""Flows along an axis, limited supplies and uneven bins, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError

ALONG = """
    time 0 to 10 years
    axis place = a, b, c
    axis dose = none, one, two, three
    axis strain = wild, variant
    axis age = 0, 1, 5, 15 to 40, ageing continuous
    compartments T by place; compartments V by dose; compartments S; compartments I by strain
    compartments A by age
    param r = 0.2
    let trips by place, place = [[0.5, r, 0], [0.1, 0, 0.3], [0.05, 0, 0]]
    let force by strain = [0.1, r]
    let price by strain = [1, 10]
    init T[a] = 1000; init V[none] = 1000; init S = 1000; init A[age = 0] = 1000
    flow travel: T[place] -> T[place = other] at trips[place, other]
    flow boost: V[dose] -> V[dose = next] at r
    flow infection: S -> I at force
    output cases = count(infection); output spent = count(infection, price); output new = count(infection[variant])
    output boosts = count(boost)
"""
AGEING = np.diag([-1, -1 / 4, -1 / 10, -1 / 25]) + np.diag([1, 1 / 4, 1 / 10], 1)


def travelled(r):
    rates = np.array([[0, r, 0], [0.1, 0, 0.3], [0.05, 0, 0]])
    return 1000 * expm(10 * (rates - np.diag(rates.sum(1))))[0]


def last(model):
    return model.simulate(times=[10], by=["place", "dose", "strain", "age"]).isel(draw=0, time=0)


def test_travel_doses_strains_and_uneven_ageing(write):
    model = hbvdsl.load(write(ALONG), solver="fast")
    found, doses = last(model), 1000 * np.r_[poisson.pmf(range(3), 2), poisson.sf(2, 2)]
    cases = 1000 * (1 - np.exp(-3)) * np.array([1, 2]) / 3
    wanted = {"T": travelled(0.2), "V": doses, "I": cases, "cases": cases, "spent": cases * [1, 10]}
    wanted |= {"A": 1000 * expm(10 * AGEING)[0], "new": cases * [0, 1]}
    for name, values in wanted.items():
        assert found[name].values == pytest.approx(values, rel=1e-5, abs=1e-4), name
    assert found["boosts"].sum() == pytest.approx(doses @ range(4))


@pytest.mark.parametrize(("engine", "error"), [("markov", 1e-9), ("individuals, people 40000", 35)])
def test_the_same_with_cycles(write, engine, error):
    found = last(hbvdsl.load(write(f"{ALONG}    engine {engine}")))
    cases = 1000 * (1 - np.exp(-3)) * np.array([1, 2]) / 3
    assert found["I"].values == pytest.approx(cases, abs=error)
    assert [found["cases"].sum(), found["new"].sum()] == pytest.approx([cases.sum(), cases[1]], abs=error)
    assert found["V"][0] == pytest.approx(1000 * np.exp(-2), abs=error)
    aged = 1000 * np.linalg.matrix_power(np.eye(4) + AGEING, 10)[0]
    assert found["A"].values == pytest.approx(aged, abs=error)


ROLLOUT = """
    time 0 to 30 days
    axis age = 0, 18, 65 to 100
    compartments S, R, V by age
    param supply = 100
    init S = 750 each; init R = 250 each
    flow jab: S, R -> V probability 1 limited to supply in order age >= 65, age >= 18
    engine markov, cycle 3 days
"""


def test_a_supply_with_cycles(write):
    model = hbvdsl.load(write(ROLLOUT))
    found = model.simulate(times=[9, 12, 24], by=["age"])["V"].values[0]
    assert found == pytest.approx(np.array([[0, 0, 900], [0, 200, 1000], [400, 1000, 1000]]))


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("flow f: S -> I at 0.1", "E0302"),
        ("flow f: T -> T[place = other] at 0.1", "E0302"),
        ("flow f: S -> V[dose = next] at 0.1", "E0302"),
        ("flow f: S -> T[a] at 1 limited to force", "E0302"),
        ("flow f: S -> T[a] at 1 limited to 5 - time", "E0318"),
        ("flow f: S -> T[a] at 1 limited to 5; engine markov", "E0318"),
        ("axis size = 0, 5, 3 to 10", "E0301"),
    ],
)
def test_refusals(line, code):
    with pytest.raises(HbvError, match=code):
        analyse(Path("m.hbv"), text=ALONG + line)
