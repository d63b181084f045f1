import numpy as np
import pytest

import hbvdsl
from hbvdsl import HbvError, HbvWarning
from hbvdsl.cli.economics import subgroups

SEXES = """
time 0 to 10 years
axis sex = female, male
compartments A by sex
param on = 0
param frailty = 1
let mu by sex = [0.1, 0.2]
let people_of by sex = [300, 100]
init A = people_of
flow death: A -> outside at frailty * mu * (1 - on / 2)
economics { threshold 50 }
scenario old {}
scenario new { on = 1 }
"""
MU, PEOPLE = np.array([0.1, 0.2]), np.array([300, 100])


def lived(mu):
    return -np.expm1(-10 * mu) / mu


def test_strata_add_up_and_a_fixed_sum_is_shared(write):
    spec = SEXES + "cost c = on * (1000 + person_time(A, 5))\nbenefit years_lived = person_time(A)"
    results = hbvdsl.compare(hbvdsl.load(write(spec)))
    with pytest.warns(HbvWarning, match="W1006.*`c`"):
        table = results.subgroups({"sex": None, "frailty": [1, 2]}).query("scenario == 'new'")
    assert table.subgroup.iloc[1] == "frailty = 1, sex = male"
    mu, people = np.r_[MU, 2 * MU], np.tile(PEOPLE, 2)
    assert list(table.cost) == pytest.approx(people * (2.5 + 5 * lived(mu / 2)), rel=1e-5)
    assert list(table.health_gained) == pytest.approx(people * (lived(mu / 2) - lived(mu)), rel=1e-4)
    assert table.cost[:2].sum() == pytest.approx(results.icer().cost[1])


def test_a_fixed_sum_beside_means_is_each_persons_own(write):
    spec = SEXES + "cost c = on * 70\nbenefit each = person_time(A) / at_start(A)"
    table = hbvdsl.compare(hbvdsl.load(write(spec))).subgroups(["sex"]).query("scenario == 'new'")
    assert list(table.icer) == pytest.approx(70 / (lived(MU / 2) - lived(MU)), rel=1e-4)


def test_moving_between_strata_is_warned_of_and_bad_names_are_refused(write):
    spec = SEXES + "flow change: A[female] -> A[male] at 0.1\ncost c = person_time(A)"
    results = hbvdsl.compare(hbvdsl.load(write(spec)))
    with pytest.warns(HbvWarning, match="W1007"):
        results.subgroups("sex")
    for by in (["frailty"], {"sex": [1]}, ["age"]):
        with pytest.raises(HbvError, match="E0704"):
            results.subgroups(by)


def test_the_option_mixes_axes_and_values():
    assert subgroups(["sex,start=40,-1.5", "risk"]) == {"sex": None, "start": [40, -1.5], "risk": None}
