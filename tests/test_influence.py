import csv
import io

import numpy as np
import pytest

import hbvdsl
from hbvdsl.inference.influence import influence

DRAWS = {"small": [2.0, 1.0, 0.0, 1.5], "large": [0.0, 1.0, 3.0, 0.5]}


@pytest.fixture
def spec(write):
    write("outcome,time,value\nA,1,11\n", "data.csv")
    return write("""
        model line
        time 0 to 1 years
        compartments A
        param small ~ Uniform(0, 5)
        param large ~ Uniform(0, 5)
        flow arrivals: outside -> A total small + 10 * large
        observe "data.csv" { A ~ Normal(2) }
        distance = (observed - predicted) ^ 2
        require A at 1 between 0 and 30
    """)


def test_each_parameter_moves_alone_from_the_best_draw(spec):
    found = influence(hbvdsl.load(spec), DRAWS)
    assert found.parameter.values.tolist() == ["large", "small"] and found.best_draw == "2"
    np.testing.assert_allclose(found.misfit, [[100, 0, np.inf, 25], [1, 0, 1, 0.25]], atol=1e-9)
    np.testing.assert_allclose(found.influence, [62.5, 0.625])


def test_the_command_on_the_likelihood(spec, write, run):
    draws = write("small,large\n2,0\n1,1\n0,3\n1.5,0.5\n", "draws.csv")
    status, out, _ = run("influence", spec, "--params", draws, "--objective", "likelihood")
    found = {row["parameter"]: float(row["influence"]) for row in csv.DictReader(io.StringIO(out))}
    assert status == 0 and found == pytest.approx({"large": 62.5 / 8, "small": 0.625 / 8})


@pytest.mark.parametrize("params", [None, {"large": [4, 5]}])
def test_one_draw_or_none_that_is_allowed_is_an_error(spec, params):
    with pytest.raises(hbvdsl.HbvError, match="E1310"):
        influence(hbvdsl.load(spec), params)
