"""Thresholds inside a bin, against a sum over people of every age."""

import random
from pathlib import Path

import numpy as np
import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.ir import build
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.reading import measures_in

HEAD = """
time 0 to 1 years
axis age = 0 to 20 step 10
axis sex = f, m
compartments S, I by age, sex
init S = 1 each
param a = 3
param b = 12
let under(x, limit) = x < limit
"""
LIMITS = {"a": 3, "b": 12, **{str(n): n for n in (1, 3, 5, 10, 12, 17)}}
AGES = np.arange(20) + 0.5


def condition(rng, depth):
    """Its text, and its value by sex and year of age."""
    kind = rng.choice(["age", "age", "sex", "call"] if depth == 0 else ["and", "or", "not", "*"])
    limit = rng.choice(list(LIMITS))
    if kind == "sex":
        return "sex == f", np.array([[True], [False]])
    if kind == "call":
        return f"under(age, {limit})", LIMITS[limit] > AGES
    if kind == "age":
        return f"age >= {limit}", LIMITS[limit] <= AGES
    (p, x), (q, y) = condition(rng, depth - 1), condition(rng, rng.randrange(depth))
    if kind == "not":
        return f"not ({p})", ~x
    return f"({p}) {kind} ({q})", x | y if kind == "or" else x & y


def value(rng, depth):
    if depth == 0:
        return str(n := rng.randint(1, 9)), n
    (c, holds), (p, x), (q, y) = condition(rng, 2), value(rng, depth - 1), value(rng, depth - 1)
    if rng.random() < 0.6:
        return f"if {c} then ({p}) else ({q})", np.where(holds, x, y)
    return f"({p}) / (({c}) + ({q}))", x / (holds + y)


def by_bin(per_year):
    return np.broadcast_to(per_year, (2, 20)).reshape(2, 2, 10).mean(2).T


def values(text, pick, **changed):
    program = analyse(Path("m.hbv"), text=HEAD + text)[None]
    known = {build.param(name): changed.get(name, each.value) for name, each in program.parameters.items()}
    source = program.compartments["S"]
    return interpret(build.widen(pick(program), source.axes), {**known, source.state: np.ones((2, 2))})


@pytest.mark.parametrize("seed", range(25))
def test_selectors_rates_and_weights_combine_as_for_each_person(seed):
    rng = random.Random(seed)
    (who, x), (rate, y), (weight, z) = condition(rng, 1), value(rng, 2), value(rng, 2)
    text = f"""flow go: S[({who}) and 1] -> I at {rate}
        output moved = count(go, {weight})
        output priced = ({weight}) * (2 * count(go)) * ({who})
        output weighed = people(S[({who}) and 1], {weight})"""
    np.testing.assert_allclose(values(text, lambda p: p.flows["go"].legs[0].size), by_bin(x * y), atol=1e-12)
    np.testing.assert_allclose(
        values(text, lambda p: p.outputs["moved"].expr.args[0]), by_bin(x * y * z), atol=1e-12
    )
    np.testing.assert_allclose(
        values(text, lambda p: p.outputs["weighed"].expr.args[0]), by_bin(x * z), atol=1e-12
    )
    priced = values(text, lambda p: measures_in(p.outputs["priced"].expr)[0].args[0])
    np.testing.assert_allclose(priced, by_bin(x * y * z), atol=1e-12)


def test_a_price_tells_apart_two_halves_of_a_bin():
    text = "output x = (if age < 1 then 9 else 1) * (people(S[age < 5]) - people(S[5 <= age < 10]))"
    first, second = (values(text, lambda p, i=i: measures_in(p.outputs["x"].expr)[i].args[0]) for i in (0, 1))
    assert [first[0, 0], second[0, 0]] == pytest.approx([1.3, 0.5])


@pytest.mark.parametrize(("a", "b", "share"), [(2, 6, 0.4), (6, 2, 0), (4, 4, 0), (-1, 30, 1)])
def test_parameters_may_put_thresholds_in_either_order(a, b, share):
    got = values("let x = age >= a and sex == f and age < b", lambda p: p.definitions["x"], a=a, b=b)
    assert got[0].tolist() == pytest.approx([share, 0])


@pytest.mark.parametrize(
    ("step", "selector", "years", "is_flagged"),
    [
        (5, "age <= 14", 15, False),
        (5, "age <= limit", 15, False),
        (5, "14 >= age", 15, False),
        (5, "not age > 12", 13, False),
        (5, "15 <= age <= 49", 35, False),
        (5, "age > 64", 15, False),
        (1, "age <= 14", 15, False),
        (1, "age <= 6 months", 0.5, False),
        (5, "age = 15 to 50", 35, False),
        (5, "age <= 15", 20, True),
        (5, "age = 15 to 49", 34, True),
        (1, "age = 15 to 49", 34, True),
        (5, "age == 12", 0, True),
    ],
)
def test_inclusive_ages_are_right_or_flagged(step, selector, years, is_flagged):
    text = f"""time 0 to 1 years; axis age = 0 to 80 step {step}; compartments S by age
        param limit = 14; init S[{selector}] = {step} each"""
    program = analyse(Path("m.hbv"), text=text)[None]
    assert interpret(program.compartments["S"].initial, {build.param("limit"): 14}).sum() == pytest.approx(
        years
    )
    assert ("W0525" in [each.code for each in program.warnings]) == is_flagged
