import re
import warnings

import pytest

NESTED = """
param top = 0.25 ~ Uniform(0.03, 0.7)
param inner = 0.05 ~ Uniform(0, top)
param above = 0.3 ~ Normal(0.3, 1) above top
param near = 0.25 ~ Normal(top, 0.01)
output x = top + inner + above + near
"""


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"top": 0.04}, ["W0802.*`inner` = 0.05 impossible when `top` = 0.04"]),
        ({"top": 0.5}, ["W0802.*`above` = 0.3 impossible"]),
        ({"top": 0.2, "inner": 0.21}, ["W0802.*`inner` = 0.21 impossible"]),
        # (0.6 - 0.03) / 0.67 of the parent's prior lies below it.
        ({"inner": 0.6}, ["W0803.*85% of the prior of `top`"]),
        ({"top": 0.3}, []),
        ({"inner": 0.1}, []),
        ({"near": -50}, []),
        ({"top": 0.65, "inner": 0.6, "above": 1}, []),
    ],
)
def test_a_fixed_value_that_contradicts_a_dependent_prior_gets_a_warning(toy, values, expected):
    model = toy(NESTED, "")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.with_values(values)
    assert len(caught) == len(expected)
    assert all(re.search(pattern, str(each.message)) for pattern, each in zip(expected, caught, strict=True))
