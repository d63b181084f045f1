from math import exp, factorial, log

import numpy as np
import pytest
from scipy.optimize import brentq

import hbvdsl
from hbvdsl.engines.ode import ssp


def test_the_stability_limited_method_has_the_orders_that_it_claims():
    a = np.tril(np.full((10, 10), 1 / 6), -1)
    a[5:, :5] = 1 / 15
    c = ssp.TIMES
    np.testing.assert_allclose(a.sum(1), c)
    third = lambda b: [b.sum(), b @ c, b @ c**2, b @ a @ c]  # noqa: E731
    b = np.full(10, 0.1)
    for weights in (b, ssp.THIRD_ORDER_WEIGHTS):
        np.testing.assert_allclose(third(weights), [1, 1 / 2, 1 / 3, 1 / 6])
    np.testing.assert_allclose(
        [b @ c**3, b @ (c * (a @ c)), b @ a @ c**2, b @ a @ a @ c], [1 / 4, 1 / 8, 1 / 12, 1 / 24]
    )
    for z in -np.linspace(0, ssp.Ssp.reach, 50):
        assert abs(1 + z * b @ np.linalg.solve(np.eye(10) - z * a, np.ones(10))) <= 1


def test_final_size_of_an_outbreak_from_one_case_in_millions(write):
    spec = """
        time 0 to 900 days
        compartments S, I, R
        init S = 1e7
        init I = 1
        flow infection: S -> I at 0.2 * I / everyone
        flow recovery: I -> R at 1 / (10 days)
    """
    left = brentq(lambda s: log(s / 1e7) + 2 * (1e7 + 1 - s) / (1e7 + 1), 1, 9e6)
    assert hbvdsl.load(write(spec)).read("S", [900])[0] == pytest.approx(left, rel=1e-6)


def test_continuous_ageing_smears_a_cohort_as_a_poisson_count(write):
    spec = """
        time 0 to 730.5 days
        axis age = 0 to 10 step 0.5, ageing continuous
        compartments A by age
        init A[age = 0] = 1
        flow death: A -> outside at 0.1 per year
    """
    ours = hbvdsl.load(write(spec)).simulate([730.5], by=["age"]).A.values.ravel()
    np.testing.assert_allclose(ours, [exp(-4.2) * 4**k / factorial(k) for k in range(20)], atol=1e-8)


@pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
def test_exact_ageing_does_not_smear(write):
    spec = """
        time 2000 to 2010 years
        axis age = 0 to 4 step 1, ageing yearly
        bands stage of age = young: 0, old: 2
        compartments A by age
        init A[age = 0] = 8
        output mean_age = people(A, age) / people(A)
    """
    results = hbvdsl.load(write(spec)).simulate([2000.99, 2001, 2003.5, 2004], by=["stage"])
    assert results.A.values[0].tolist() == [[8, 0], [8, 0], [0, 8], [0, 0]]
    assert results.mean_age.values[0].tolist() == [[0, 0], [1, 0], [0, 3], [0, 0]]


def test_rows_read_their_own_periods_strata_and_cohorts(write):
    spec = """
        time 0 to 10 years
        axis sex = female, male
        compartments S, I by sex
        let rate by sex = [0.1, 0.3]
        init S = 100 each
        flow onset: S -> I at rate
        flow births: outside -> S total 0 each
        event campaign at 4 { move S -> I fraction 0.5 }
        cohort followed from 2 { take S[male]; scale S to 10; without campaign }
        output cases = count(onset)
        output treated = count(campaign)
        output risk = count(-> I) / at_start(S)
        output stay = person_time(S)
        output mean_rate = rate
        observe "rows.csv"
    """
    rows = {
        "cases,,0.123,3.21,female": 100 * (exp(-0.0123) - exp(-0.321)),
        "cases,,1.5,,male": 100 * (1 - exp(-0.45)),
        "S,,4,,male": 50 * exp(-1.2),
        "treated,,3,4,male": 0,
        "treated,,4,5,male": 50 * exp(-1.2),
        "treated,,4,,male": 50 * exp(-1.2),
        "risk,followed,2,7,": 1 - exp(-1.5),
        "stay,followed,3,7,": 10 * (exp(-0.3) - exp(-1.5)) / 0.3,
        "risk,followed,2,7,female": 0,
        "mean_rate,,,,": 0.2,
        "mean_rate,,,,male": 0.3,
    }
    write("outcome,cohort,time,time_end,sex,value\n" + "".join(f"{row},1\n" for row in rows), "rows.csv")
    np.testing.assert_allclose(
        hbvdsl.load(write(spec)).targets().predicted[0], list(rows.values()), rtol=1e-6
    )


def test_a_cohort_feels_the_populations_force_of_infection(write):
    spec = """
        time 0 to 30 days
        compartments S, I
        init S = 99
        init I = 1
        flow infection: S -> I total 0.3 * S * I / everyone
        cohort nurses from 5 { init S = 7 }
        observe "rows.csv"
    """
    write("outcome,cohort,time,value\nS,nurses,20,1", "rows.csv")
    susceptible = lambda t: 99 / (99 + exp(0.3 * t))  # noqa: E731
    assert hbvdsl.load(write(spec)).predict()[0] == pytest.approx(
        7 * susceptible(20) / susceptible(5), rel=1e-6
    )


def test_a_stiff_model_turns_to_the_implicit_solver(write):
    spec = """
        time 0 to 40
        compartments A, B, C
        init A = 1
        flow slow: A -> B at 0.04
        flow back: B -> A at 1e4 * C
        flow fast: B -> C total 3e7 * B ^ 2
    """
    # Robertson's problem, as tabulated in Hairer and Wanner's test set.
    results = hbvdsl.load(write(spec)).simulate([40])
    np.testing.assert_allclose(
        [results[n].item() for n in "ABC"], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-5
    )
