"""Travel, a roll-out, a gamma stay and two delays, side by side in one spec so that one gradient checks all."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import gamma, lognorm

import hbvdsl

SPEC = """
    time 0 to 11 days
    axis place = a, b, c
    axis age = 0, 18, 65 to 100
    compartments T by place; compartments S, R, V by age; compartments E, I, A, B
    param r = 0.2; param supply = 100; param latent = 5; param middle = 6; param lag = 3.004
    let trips by place, place = [[0, r, 0], [0.1, 0, 0.3], [0.05, 0, 0]]
    init T[a] = 1000; init S = 750 each; init R = 250 each; init E = 1000; init A = 1000
    flow travel: T -> T[place = other] at trips[place, other]
    flow jab: S, R -> V at 2 limited to supply in order age >= 65, age >= 18
    flow onset: E -> I after Gamma(mean = latent, shape = 3)
    flow death: E -> outside at 0.05
    flow fall: A -> B at 0.2
    output reported = delayed(count(fall), LogNormal(median = middle, sdlog = 0.4))
    output score = people(T[c] + V[age = 18] + I) + reported + delayed(count(fall), lag)
"""


def fallen(time):
    return 1000 * (1 - np.exp(-0.2 * time))


PARTS = {
    "r": lambda r: 1000 * expm(11 * np.array([[-r, r, 0], [0.1, -0.4, 0.3], [0.05, 0, -0.05]]))[0, 2],
    # The old take it all until half a day's supply of them are left, who then come forward at their rate.
    "supply": lambda x: 11 * x - 1000 + x / 2 * np.exp(-2 * (11 - (1000 / x - 0.5))),
    "latent": lambda x: 1000 * quad(lambda t: gamma.pdf(t, 3, scale=x / 3) * np.exp(-0.05 * t), 0, 11)[0],
    "middle": lambda x: quad(lambda lag: fallen(11 - lag) * lognorm.pdf(lag, 0.4, scale=x), 0, 11)[0],
    "lag": lambda x: fallen(11 - x),
}


def test_values_and_gradients_match_closed_forms(write):
    model = hbvdsl.load(write(SPEC))
    at = {name: each.value for name, each in model.program.parameters.items()}
    value, slopes = jax.value_and_grad(lambda x: model.read("score", [11], x)[0])(at)
    assert float(value) == pytest.approx(sum(part(at[name]) for name, part in PARTS.items()), rel=1e-6)
    for name, part in PARTS.items():
        difference = (part(at[name] + 1e-4) - part(at[name] - 1e-4)) / 2e-4
        assert float(slopes[name]) == pytest.approx(difference, rel=1e-3 if name == "lag" else 1e-5), name
