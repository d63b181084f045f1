"""The quick parts. `python -m benchmarks.papers` makes the whole comparison."""

import numpy as np
import pytest
from pytest import approx

import hbvdsl
from benchmarks.hepa_b import measures_of_fit
from hbvdsl.analysis.program import analyse
from hbvdsl.ir.windows import Window


@pytest.mark.parametrize(
    "name",
    [
        "treat_all",
        "china_screening",
        "hepa_b",
        "examples/sick_sicker",
        "examples/hiv_therapy",
        "examples/hip_replacement",
    ],
)
def test_the_spec_has_no_warnings(specs, name):
    assert analyse(specs / f"{name}.hbv")[None].warnings == ()


def test_china_meets_table_s4(specs):
    rows = hbvdsl.load(specs / "china_screening.hbv").targets()
    assert len(rows["id"]) == 19
    assert rows["predicted"].values[0] == approx(rows["observed"].values, abs=0.02)


def test_treat_all_costs_what_the_paper_says(specs):
    model = hbvdsl.load(specs / "treat_all.hbv")
    evaluator = model.evaluator(
        [Window(model.program.outputs[name].expr, 0, 70) for name in ("costs", "dalys")]
    )
    switches = ["uses_treat_b", "uses_who", "uses_easl", "treats_all"]
    costs, dalys = evaluator.read(np.array([model.theta({name: 1}) for name in switches])).values.T
    assert costs / 1e5 == approx([866, 1145, 1215, 1346], rel=0.15)
    assert (costs.argmin(), dalys.argmin()) == (0, 3)


def test_treat_all_is_not_cost_effective_on_either_reading(specs):
    model = hbvdsl.load(specs / "treat_all.hbv")
    names = ("costs", "dalys", "ever_eligible", "missed", "over_treated")
    evaluator = model.evaluator([Window(model.program.outputs[name].expr, 0, 70) for name in names])
    settings = [
        {rule: 1, "closest_reading": switch} for switch in (0, 1) for rule in ("uses_who", "treats_all")
    ]
    values = evaluator.read(np.array([model.theta(each) for each in settings])).values
    usual, closest = (values[1::2, 0] - values[::2, 0]) / (values[::2, 1] - values[1::2, 1])
    assert usual > 352 and closest == approx(2149, rel=0.3)
    assert values[1, 3:] == approx([0, 100_000 - values[1, 2]], abs=1e-6)


def test_the_intraclass_correlation_is_that_of_a_two_way_analysis_of_variance():
    ratings = np.array([[9.0, 2], [6, 1], [8, 4], [7, 1], [10, 5], [6, 2]])
    rows, columns = (
        ratings.size / (size - 1) * ratings.mean(1 - axis).var() for axis, size in enumerate(ratings.shape)
    )
    error = (ratings.size * ratings.var() - 5 * rows - columns) / 5
    assert measures_of_fit(*ratings.T)["ICC"] == approx(
        (rows - error) / (rows + error + (columns - error) / 3)
    )
