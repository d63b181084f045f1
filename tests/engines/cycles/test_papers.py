"""The quick parts. `python -m benchmarks.papers` makes the whole comparison."""

import numpy as np
import pytest
from pytest import approx

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.ir.windows import Window


@pytest.mark.parametrize("name", ["treat_all", "china_screening", "hepa_b", "examples/sick_sicker"])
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
