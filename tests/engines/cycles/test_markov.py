import jax
import numpy as np
import pytest
from pytest import approx

import hbvdsl
from hbvdsl.diagnostics import HbvError, HbvWarning

STRATEGIES = ["standard", "A", "B", "AB"]


def test_sick_sicker_matches_the_tutorial(specs):
    model = hbvdsl.load(specs / "examples/sick_sicker.hbv")
    totals = hbvdsl.compare(model).totals.sel(scenario=STRATEGIES).squeeze()
    assert totals["cost"].values == approx([152262.29, 285676.92, 259991.52, 379955.45], rel=1e-6)
    assert totals["qalys"].values == approx([21.03815, 21.82884, 22.51120, 23.46685], rel=1e-6)

    published = hbvdsl.compare(model.with_values({"published_weights": 1}))
    totals = published.totals.sel(scenario=STRATEGIES).squeeze()
    assert totals["cost"].values.round().tolist() == [151580, 284805, 259100, 378875]
    assert totals["qalys"].values.round(3).tolist() == [20.711, 21.499, 22.184, 23.137]
    icers = published.icer().set_index("scenario")["icer"]
    assert icers[["B", "AB"]].round().tolist() == [72988, 125764]
    assert np.isnan(icers["A"])


RACE = """
    time 0 to 3 years
    compartments A, B, C
    param b = 0.7
    param c = 1.9
    init A = 1
    flow to_b: A -> B at b
    flow to_c: A -> C at c
    output lived = person_time(A)
    output early = person_time(A, time < 7 months)
    output fees = count(to_b, 100)
"""


def test_rates_compete_exactly_and_have_a_gradient(load):
    model = load(RACE, "markov, cycle 6 months")

    def exact(b, c):
        return 100 * b / (b + c) * (1 - jax.numpy.exp(-3 * (b + c)))

    value, slope = jax.jit(jax.value_and_grad(lambda p: model.read("fees", [3], p)[0]))({"b": 0.7, "c": 0.0})
    assert float(value) == approx(float(exact(0.7, 0.0)), rel=1e-12)
    assert np.array([slope["b"], slope["c"]]) == approx(np.array(jax.grad(exact, (0, 1))(0.7, 0.0)), rel=1e-9)


@pytest.mark.parametrize(
    ("option", "weights"),
    [
        ("correction none", [1] * 36 + [0]),
        ("correction half_cycle", [0.5] + [1] * 35 + [0.5]),
        ("weights b + time", 0.7 + np.arange(37) / 12),
    ],
)
def test_corrections_weight_the_boundaries_and_periods_add_up(load, read, option, weights):
    model = load(RACE, f"markov, cycle 1 month, {option}")
    rows = [("lived", 0, 3), ("lived", 0, 7 / 12), ("lived", 7 / 12, 3), ("early", 0, 3)]
    (whole, first, rest, early), _ = read(model, *rows)
    assert whole == approx(np.exp(-2.6 * np.arange(37) / 12) @ weights / 12, rel=1e-12)
    assert first + rest == approx(whole, rel=1e-12)
    assert early == approx(first, rel=1e-12)


def test_time_in_state_matches_tunnels_made_by_hand(load, read, write):
    write("time,value\n0,0.5\n1,0.2\n3,0.05\n", "hazard.csv")
    model = load("""
        time 0 to 8 years
        engine markov, correction none
        compartments well, ill
        table hazard by time = "hazard.csv"
        init well = 1
        order death then others
        flow onset: well -> ill probability 0.3
        flow death: ill -> outside probability hazard[time = time_in_state]
        flow cure: ill[time_in_state >= 2 years] -> well probability 0.4
        output first_year = person_time(ill[time_in_state < 1])
        output waited = count(cure, time_in_state)
    """)
    well, ill, first_year, waited = 1.0, np.zeros(9), 0, 0
    for _ in range(8):
        first_year += ill[0]
        ill = ill * (1 - np.array([0.5, 0.2, 0.2] + [0.05] * 6))
        cured = ill * 0.4 * (np.arange(9) >= 2)
        waited += cured @ np.arange(9)
        well, ill = well * 0.7 + cured.sum(), np.array([well * 0.3, *(ill - cured)[:-1]])
    values, _ = read(model, *((name, 0, 8) for name in ["well", "ill", "first_year", "waited"]))
    assert values == approx([well, ill.sum(), first_year, waited], rel=1e-12)


def test_impossible_probabilities_name_the_state_cycle_and_draw(load, write):
    model = load("""
        time 0 to 5 years
        engine markov
        axis sex = female, male
        compartments A, B, C by sex
        param p = 0.1
        init A = 1 each
        flow one: A[male] -> B probability p * time
        flow two: A -> C probability 0.5
    """)
    with pytest.raises(HbvError, match=r"in draw \w+, .* `A\[sex = male\]` sum to 1.1 in cycle 4 "):
        model.with_values({"p": 0.2}).simulate([5])
    with pytest.warns(HbvWarning, match=r"In draw bad, .*`one` from `A\[sex = male\]` is -0.1 in cycle 2 "):
        results = model.simulate([5], write("draw,p\ngood,0.125\nbad,-0.1\n", "draws.csv"))
    # The good draw would fail only in a sixth cycle.
    assert np.isfinite(results["A"].values).ravel().tolist() == [True, False]
    with pytest.raises(HbvError, match="E1202"):
        model.simulate([2.5])
