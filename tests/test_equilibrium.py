import jax
import numpy as np
import pytest

import hbvdsl

ENDEMIC = """
model endemic
time 2000 to 2010 years
start at equilibrium within 600 years
compartments S, I, R
param beta = 1.5
param gamma = 0.4
param mu = 0.1
param growth = 0
param cut = 0
init S = 990
init I = 10
flow births: outside -> S total (mu + growth) * everyone
flow infection: S -> I at beta * (1 - cut * (time >= 2001)) * I / everyone
flow recovery: I -> R at gamma
flow death: everyone -> outside at mu
output cases = count(infection)
"""


def infected(beta=1.5, gamma=0.4, mu=0.1, growth=0.0):
    births = mu + growth
    return 1000 * births * (1 / (gamma + births) - 1 / beta)


@pytest.fixture(scope="module")
def endemic(tmp_path_factory):
    path = tmp_path_factory.mktemp("equilibrium") / "endemic.hbv"
    path.write_text(ENDEMIC)
    return hbvdsl.load(path)


def test_the_start_is_the_endemic_state_at_the_stated_size(endemic):
    rng = np.random.default_rng(0)
    draws = {"beta": rng.uniform(1, 3, 4), "gamma": rng.uniform(0.1, 0.5, 4), "growth": [0, 0, 0.03, -0.03]}
    result = endemic.simulate([2000, 2010], draws)
    beta, gamma, growth = map(np.array, draws.values())
    np.testing.assert_allclose(result.S[:, 0], 1000 * (gamma + 0.1 + growth) / beta, rtol=1e-6)
    np.testing.assert_allclose(result.I[:, 0], infected(beta, gamma, 0.1, growth), rtol=1e-6)
    np.testing.assert_allclose(result.I[:, 1], result.I[:, 0] * np.exp(10 * growth), rtol=1e-6)
    # Nothing from before the start is counted.
    np.testing.assert_allclose(
        result.cases[:2], np.outer((gamma + 0.1) * result.I[:, 0], [0, 10])[:2], rtol=1e-6
    )


def test_infection_below_its_threshold_settles_at_none(endemic):
    assert endemic.simulate([2000, 2010], {"beta": 0.3}).S[0, 0] == pytest.approx(1000)


def test_the_gradient_matches_the_closed_form_and_finite_differences(endemic):
    values = {"beta": 1.5, "gamma": 0.4, "mu": 0.1, "growth": 0.02, "cut": 0.5}
    read = jax.jit(lambda params: endemic.read("I", [2000, 2005], params))
    slopes = jax.jit(jax.jacrev(read))(values)
    exact = jax.grad(lambda params: infected(**{k: v for k, v in params.items() if k != "cut"}))(values)
    for name, value in values.items():
        up, down = (read(values | {name: value + step}) for step in (1e-4, -1e-4))
        assert slopes[name][0] == pytest.approx(float(exact[name]), rel=1e-5, abs=1e-6)
        assert slopes[name][1] == pytest.approx(float(up[1] - down[1]) / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    "params", [{"mu": 0.002}, {"beta": 0.503}], ids=["still oscillating", "still creeping"]
)
def test_a_start_that_has_not_settled_is_an_error(endemic, params):
    with pytest.raises(hbvdsl.HbvError, match=r"(?s)E0604.*endemic.hbv:4"):
        endemic.simulate([2000, 2010], params)


def test_a_seed_that_has_yet_to_take_off_has_not_settled(write):
    slow = ENDEMIC.replace("init I = 10", "init I = 1e-9").replace("within 600", "within 10")
    with pytest.raises(hbvdsl.HbvError, match="E0604"):
        hbvdsl.load(write(slow)).simulate([2000, 2010])


@pytest.mark.parametrize("ageing", ["continuous", "yearly"])
def test_ages_settle_with_time_held_and_no_event_early(write, ageing):
    births = "flow births {" if ageing == "continuous" else "event births every 1 year { move"
    spec = write(f"""
        model ages
        time 0 to 5 years
        start at equilibrium within 100 years
        axis age = 0 to 4 step 1, ageing {ageing}
        compartments P by age
        init P = 25 each
        {births} outside -> P[age = 0] total 10 }}
        flow death: P -> outside at 0.25 + time
        event cull at 0 {{ scale P by 0.5 }}
    """)
    shape = (0.8 if ageing == "continuous" else np.exp(-0.25)) ** np.arange(4)
    found = hbvdsl.load(spec).simulate([0], by=["age"]).P.squeeze()
    np.testing.assert_allclose(found, 50 * shape / shape.sum(), rtol=1e-6)


def test_a_stochastic_run_starts_from_the_settled_shares_at_the_stated_size(write):
    spec = """
        time 0 to 2 years
        engine stochastic, cycle 1 month
        compartments S, V
        init S = 42000
        start at equilibrium within 100 years
        flow births: outside -> S total 0.02 * everyone
        flow jab: S -> V at 0.3
        flow waning: V -> S at 0.1
    """
    start = hbvdsl.load(write(spec)).simulate([0])
    assert [start.S.item(), start.V.item()] == pytest.approx([12000, 30000], abs=1)
