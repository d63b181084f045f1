import warnings

import libsbml
import numpy as np
import pytest
import roadrunner

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError
from hbvdsl.export.sbml import sbml

STRATIFIED = """
time 2000 to 2012 years
axis sex = female, male
axis age = 0 to 4 step 1, {ageing}
bands mixing of age = young: 0, old: 2
compartments S, I by sex, age
compartments R
param β = 1.5 ~ Uniform(0, 3)
param pi = 0.3
param seeded = 2001.3
table death by time, sex = "death.csv" column rate, linear in time
let contacts by mixing, mixing = [[1, 0.2], [0.5, 0.7]]
let share = sum(I by mixing) / sum(S + I by mixing)
let force = β * sum(contacts[mixing, other] * share[other] for other in mixing)
init S = 100 * pi each
flow infection: S -> I at force * (if sex == male then 2 else 1)
flow recovery: I -> R at max(0.4, 0.2 * age)
flow deaths: S, I -> outside at death
flow births: outside -> S[age = 0] total 12 each
event seed at seeded {{ move outside -> I[female, age = 1] total 3 }}
event campaign every 2 years from 2003 to 2009 {{ move S[age < 2] -> R fraction pi }}
event census at 2005 {{ move I -> S fraction 10%; scale S, I to 500 }}
output prevalence = people(I) / people(S + I)
output vaccinated = count(campaign)
output incidence = count(infection[male]) / at_start(S)
output years_ill = person_time(I)
"""


@pytest.mark.parametrize("ageing", ["ageing continuous", "ageing yearly, open ended"])
def test_libroadrunner_gives_our_trajectory(write, ageing):
    write("year,sex,rate\n2000,female,0.1\n2000,male,0.2\n2006,female,0.05\n2006,male,0.3\n", "death.csv")
    spec = write(STRATIFIED.format(ageing=ageing))
    document, left_out = sbml(analyse(spec)[None])
    assert [each.message for each in left_out] == ["the SBML leaves out: priors"]
    parsed = libsbml.readSBMLFromString(document)
    parsed.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    parsed.checkConsistency()
    assert parsed.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0, parsed.getErrorLog().toString()

    times = np.arange(0.25, 12, 0.5)
    names = ["S", "I", "R", "prevalence", "vaccinated", "incidence", "years_ill"]
    runner = roadrunner.RoadRunner(document)
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-10
    theirs = runner.simulate(times=[0, *times], selections=names)
    with warnings.catch_warnings(action="ignore"):
        ours = hbvdsl.load(spec, solver="fast", tolerance=1e-10).simulate(2000 + times)
    assert ours.vaccinated[0, -1] > 10 and ours.I[0].max() > 10
    for name in names:
        np.testing.assert_allclose(theirs[name][1:], ours[name][0], rtol=1e-6, atol=1e-7, err_msg=name)


def test_set_and_scenario_choose_the_exported_values(write, run):
    spec = write("""
        time 0 to 5
        compartments A
        param k = 1
        init A = 8
        flow decay: A -> outside at k
        scenario faster { k = 2 * k }
    """)
    status, document, _ = run("compile", spec, "--emit", "sbml", "--set", "k=0.1", "--scenario", "faster")
    assert status == 0
    result = roadrunner.RoadRunner(document).simulate(times=[0, 5], selections=["A"])
    assert result["A"][-1] == pytest.approx(8 * np.exp(-1), rel=1e-4)


@pytest.mark.parametrize(
    ("line", "named"), [("start at equilibrium", "equilibrium"), ("engine markov, cycle 1", "markov")]
)
def test_what_cannot_be_exported_is_named(write, line, named):
    spec = write(f"time 0 to 5 years\ncompartments A, B\ninit A = 1\nflow f: A -> B at 1\n{line}")
    with pytest.raises(HbvError, match=f"E1103.*{named}"):
        sbml(analyse(spec)[None])
