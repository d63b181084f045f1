import numpy as np
import pandas as pd
import pytest

import hbvdsl


@pytest.fixture(scope="module")
def study(shared):
    return shared / "gambia-study"


def test_the_spec_has_the_studys_parameters_and_stays_short(specs, study):
    model = hbvdsl.load(specs / "gambia.hbv", data=study)
    names = set(pd.read_csv(study / "accepted_parameters.csv")) - {"draw"}
    assert len(names) == 32
    assert all(model.program.parameters[name].prior for name in names)
    assert len((specs / "gambia.hbv").read_text().splitlines()) < 250


def test_states_match_the_studys(specs, study):
    draws = pd.read_csv(study / "accepted_parameters.csv").head(2)
    expected = pd.read_csv(study / "expected_states.csv")
    results = hbvdsl.load(specs / "gambia.hbv", data=study).simulate(
        expected.year.unique(), draws, by=["sex"]
    )
    ours = [
        results[row.compartment].sel(draw=str(row.draw), time=row.year, sex=row.sex).item()
        for row in expected.itertuples()
    ]
    np.testing.assert_allclose(ours, expected.people, rtol=1e-4)


def test_targets_match_the_studys_on_the_path_that_fits_use(specs, study):
    draws = pd.read_csv(study / "accepted_parameters.csv").head(4)
    expected = pd.read_csv(study / "expected_targets.csv").pivot(index="draw", columns="id", values="value")
    errors = np.abs(
        hbvdsl.load(specs / "gambia.hbv", data=study).targets(draws).predicted.values / expected.values - 1
    )
    assert errors.shape == (4, 385)
    assert errors.max() < 0.01
    assert np.median(errors) < 0.001
