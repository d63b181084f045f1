import numpy as np
import pytest
from pytest import approx

CLOSED = """
    time 2000 to 2010 years
    axis sex = female, male
    axis age = 0 to 12 step 1, ageing {ageing}
    bands stage of age = young: 0, old: 6
    compartments well, ill by sex, age
    compartments cured
    let onset_rate by stage = [0.2, 0.4]
    init well = 500 * (age < 8) * match sex {{ female: 1; male: 2 }}
    order death then others
    flow death: everyone -> outside at 0.02 + 0.03 * (time >= 2004) + 0.1 * (compartment == ill)
    flow onset: well -> ill at onset_rate * (if sex == male then 1.5 else 1)
    flow cure {{ ill -> cured at {cure}; ill -> well at 0.1 }}
    event campaign at 2003, 2006 {{ move ill[age < 7] -> well fraction 0.5 }}
    cohort patients from 2002 {{ take ill[female]; without campaign }}
    cohort babies from 2003 {{ init ill[age = 0] = 50 each; without campaign }}
    output cases = count(onset)
    output reached = count(campaign, age)
    output seen = at_event(campaign, ill)
    output incidence = count(onset) / person_time(well)
    output survival = people(everyone) / at_start(everyone)
    output cost = discounted(person_time(ill, 3) + count(cure[cured], 10) + over_time(5), 3%)
    output share = cured / (cured + sum(ill))
"""
MEN, OLD = (("sex", (0.0, 1.0)),), (("age", (0.0,) * 6 + (1.0,) * 6),)
ROWS = [
    ("ill", 2000, 2006),
    ("well", 2000, 2010, OLD),
    ("cases", 2002, 2007, MEN),
    ("reached", 2003, 2006, (), None, False),
    ("reached", 2003, 2006),
    ("seen", 2000, 2010),
    ("incidence", 2001, 2009, MEN + OLD),
    ("cost", 2000, 2010),
    ("share", 2000, 2008),
    ("survival", 2002, 2007, (), "patients"),
    ("cost", 2002, 2010, (), "patients"),
    ("ill", 2003, 2007, (), "babies"),
]


@pytest.mark.parametrize(
    ("ageing", "cure"), [("yearly", "0.1 + 0.3 * time_in_state"), ("continuous, open ended", "0.3")]
)
def test_random_engines_match_markov_within_their_errors(load, read, ageing, cure):
    text = CLOSED.format(ageing=ageing, cure=cure)
    expected, _ = read(load(text, "markov, cycle 6 months"), *ROWS)
    # One seed gives each engine's error, and a wrong error would fail one bound or the other.
    engines = ["individuals, people 50000", *(["stochastic, runs 60"] if "open" in ageing else [])]
    for engine in engines:
        values, errors = read(load(text, f"{engine}, cycle 6 months"), *ROWS)
        scores = (values - expected) / errors
        assert np.abs(scores).max() < 3.5
        assert np.std(scores) > 0.3
        assert (errors < 0.06 * expected).all()


def test_markov_approaches_the_ode_in_proportion_to_the_cycle(load, read):
    text = """
        time 0 to 4 years
        axis age = 0 to 3 step 1, ageing continuous
        compartments S, I by age
        init S = 100 each
        init I[age = 1] = 5
        flow infection: S -> I at 2 * people(I) / people(everyone)
        flow recovery: I -> S total 0.3 * I
        flow births: outside -> S[age = 0] total 80 + 10 * time
        flow migration: everyone -> outside at -0.05
        event census at 2 { scale everyone to 400 }
        event cases at 1 { move S[age = 0] -> I total 3 }
        output incidence = count(infection) / person_time(S)
    """
    rows = [("S", 0, 4), ("I", 0, 4), ("incidence", 1, 3)]
    exact, _ = read(load(text), *rows)
    coarse, fine = (read(load(text, f"markov, cycle {h}"), *rows)[0] / exact - 1 for h in (0.01, 0.001))
    assert np.abs(fine).max() < 5e-3
    assert coarse / fine == approx(10, rel=0.1)
