import numpy as np
import pytest
from pytest import approx

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError
from hbvdsl.syntax.formatting import format_source

HEAD = """
time 0 to 4 days
engine stochastic, cycle 0.5 days
axis place = north, south
compartments A, B, C by place
param size = 0.4
init A = 1e7 each
"""


def test_noise_has_its_variance_and_is_shared_as_stated(write):
    """A pure death's hazard over the run is gamma, so its survival has closed moments."""
    flows = """
    compartments D, E by place
    init B = 1e7 each
    init C = 1e7 each
    init D = 1e7 each
    flow shared: A, B -> outside at 0.3, noise size
    flow apart: C -> outside at 0.3, noise (size / sqrt(365.25)) * sqrt(1 year) by place
    flow other: D -> outside at 0.3, noise size
    flow imports: outside -> E total 20 each, noise size
    """
    runs = hbvdsl.load(write(HEAD + flows)).simulate([4], by=["place"], replicates=3000)
    a, b, c, d, e = (runs[name].squeeze().transpose("place", ...).values for name in "ABCDE")
    for left in (a, c, d):
        hazards = -np.log(left / 1e7)
        assert hazards.mean() == approx(1.2, rel=0.015) and hazards.var() == approx(0.09 * 0.16 * 4, rel=0.1)
        assert (left / 1e7).mean() == approx((1 + 0.3 * 0.16) ** (-4 / 0.16), rel=0.015)
    assert e.mean() == approx(80, rel=0.015) and e.var() == approx(80 + 400 * 0.16 * 4, rel=0.1)
    correlations = np.corrcoef([a[0], a[1], b[0], d[0], c[0], c[1]])
    assert correlations[0, 1:4] == approx([1, 1, 0], abs=0.06) and correlations[4, 5] == approx(0, abs=0.06)


@pytest.mark.parametrize(
    "flow, engine, code",
    [
        ("A -> B at 0.3, noise size", "ode", "E1201"),
        ("A -> B at 0.3, noise size", "markov", "E1201"),
        ("A -> B at 0.3, noise size", "individuals", "E1201"),
        ("A -> B at 0.3, noise delayed(people(B), 1 day)", None, "E1201"),
        ("A -> B probability 0.3, noise size", None, "E1212"),
        ("A -> B total 3 each, noise size", None, "E1212"),
        ("A -> B at 0.3, noise 2 days", None, "E1212"),
        ("A -> B at 0.3, noise 10% per day", None, "E1212"),
        ("A -> B at 0.3, noise -size", None, "E1212"),
        ("A -> B at 0.3, noise if place == north then 1 else 2", None, "E1212"),
        ("outside -> B[north] total 3, noise size by place", None, "E0302"),
        ("A -> B at 0.3, noise time_in_state", None, "E1212|E1204"),
    ],
)
def test_refusals(write, flow, engine, code):
    with pytest.raises(HbvError, match=code):
        hbvdsl.load(write(f"{HEAD}flow f: {flow}"), engine=engine)


def test_noise_is_still_a_name_and_is_formatted(write):
    text = HEAD + "param noise = 0.2\nflow f: A -> B at noise ,noise  noise by place\n"
    assert format_source(text, "model.hbv").endswith("at noise, noise noise by place\n")
    assert analyse(write(text))[None].flows["f"].legs[0].noise.intensity.value == "noise"


def test_a_percentage_that_may_be_meant_for_one_cycle_gets_a_warning(write):
    for noise, codes in (("size * 20%", ["W0521"]), ("size * 20% * sqrt(0.5 days)", [])):
        program = analyse(write(f"{HEAD}flow f: A, B -> C at 0.3, noise {noise}\nflow g: A -> B at 1"))[None]
        assert [each.code for each in program.warnings] == codes
