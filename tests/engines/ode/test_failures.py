import re

import jax
import numpy as np
import pytest

import hbvdsl

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
SPEC = """
    time 0 to 10 days
    axis sex = female, male
    compartments S, V by sex
    param doses = 1; param root = 100; param reach = 0.5
    let start by sex = [100, 20]
    init S = start
    flow vaccination: S -> V total doses each
    flow waning: V -> S at 1e-12 * sqrt(root - time)
    event campaign at 8 { move S -> V fraction reach }
"""


@pytest.mark.parametrize("solver", ["fast", "tsit5"])
@pytest.mark.parametrize(
    ("values", "code", "time", "words"),
    [
        ({"doses": 5}, "E0601", 4, ["`S[sex = male]`", "`vaccination`"]),
        ({"root": 3}, "E0602", 3, ["`waning`"]),
        ({"reach": 1.5}, "E0601", 8, ["`S[sex = female]`", "`campaign`"]),
    ],
)
def test_a_failure_names_the_time_the_compartment_and_the_flow(write, solver, values, code, time, words):
    with pytest.raises(hbvdsl.HbvError) as failure:
        hbvdsl.load(write(SPEC), solver=solver).simulate([10], values)
    (diagnostic,) = failure.value.diagnostics
    assert diagnostic.code == code
    assert all(word in diagnostic.message for word in words), diagnostic
    assert float(re.search(r"at time ([\d.]+)", diagnostic.message)[1]) == pytest.approx(time, abs=0.01)
    assert diagnostic.span.line > 0


def test_a_failed_draw_fails_alone(write):
    with pytest.warns(hbvdsl.HbvWarning, match="1 of 3 draws failed"):
        results = hbvdsl.load(write(SPEC), solver="fast").simulate([10], {"doses": [1, 5, 0]})
    np.testing.assert_allclose(results.S.values.ravel(), [48, np.nan, 60])


def test_a_failed_run_has_no_gradient(write):
    model = hbvdsl.load(write(SPEC))
    assert np.isnan(jax.jit(jax.grad(lambda doses: model.read("V", [10], {"doses": doses})[0]))(5.0))
