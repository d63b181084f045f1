import numpy as np
import pandas as pd

from hbvdsl.analysis.program import analyse
from hbvdsl.compiler.dependence import likelihood_parameters
from hbvdsl.compiler.divergence import history_of


def test_the_shipped_spec_adds_to_the_fitted_one_and_changes_none_of_its_past(specs):
    base, programs = analyse(specs / "gambia.hbv")[None], analyse(specs / "gambia_screening.hbv")
    screening = programs[None]
    assert len(screening.compartments) == 23 and not screening.warnings
    assert not any(scenario.structural for scenario in screening.scenarios.values())
    assert likelihood_parameters(screening) == {name for name in base.parameters if name.endswith("_spread")}
    past = history_of(screening, 2020, {})
    assert past.occupied == set(base.compartments) and past.parameters <= set(base.parameters)


def test_the_studys_scenario_totals(run, specs, shared, tmp_path):
    study = shared / "gambia-study"
    pd.read_csv(study / "accepted_parameters.csv")[:2].to_csv(tmp_path / "draws.csv", index=False)
    options = ["--data", study, "--params", tmp_path / "draws.csv", "--no-one-way", "--project", "dalys"]
    assert run("compare", specs / "gambia_screening.hbv", *options, "--out", tmp_path)[0] == 0
    expected = pd.read_csv(study / "expected_scenarios.csv").set_index(["draw", "scenario"]).stack()
    found = pd.read_csv(tmp_path / "totals.csv").set_index(["draw", "scenario", "name"]).value
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-3)
