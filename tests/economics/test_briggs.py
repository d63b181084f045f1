"""The exercises of Briggs, Claxton and Sculpher. The totals are those in the tests of the R package heemod."""

import numpy as np
import pytest

import hbvdsl

MEANS = [0.3740968, -5.490935, -0.0367022, 0.768536, -1.344474]
SDS = np.array([0.0474501, 0.207892, 0.0052112, 0.109066, 0.3825815])
BELOW = [-0.005691, 2.8e-8, -0.000783, 5.1e-6, -0.007247, 0.000033, 0.000259, -0.000642, -0.000111, 0.000184]

pytestmark = pytest.mark.filterwarnings("error::hbvdsl.HbvWarning")


def test_hiv(specs):
    table = hbvdsl.compare(hbvdsl.load(specs / "examples/hiv_therapy.hbv")).icer()
    expected = [44_663.45, 50_601.65, 7.99121, 8.93739, 6275.96]
    assert [*table.cost, *table.health, table.icer[1]] == pytest.approx(expected, rel=1e-6)


def hip_by_hand(coefficients, death, again, price, utilities, new):
    """Cost and QALYs for a woman of 60, from the book's transition matrix."""
    log_shape, constant, per_year, _, if_new = coefficients
    shape, scale = np.exp(log_shape), np.exp(constant + 60 * per_year + new * if_new)
    working, revision, revised = 1 - death, 0, 0
    cost, qalys = 579 if new else 394, utilities[0] * working / 1.015
    for year in range(2, 61):
        dies = [0.0067, 0.0193, 0.0535, 0.1548][min((year + 5) // 10, 3)]
        fails = 1 - np.exp(scale * ((year - 1) ** shape - year**shape))
        working, revision, revised = (
            working * (1 - fails - dies),
            working * fails + revised * again,
            revision * (1 - death - dies) + revised * (1 - again - dies),
        )
        cost = cost + price * revision / 1.06**year
        qalys = qalys + (utilities * np.array([working, revision, revised])).sum(0) / 1.015**year
    return np.array([cost, qalys])


def test_hip_replacement(specs):
    results = hbvdsl.compare(hbvdsl.load(specs / "examples/hip_replacement.hbv"), draws=10_000, project=[])
    table = results.base_case()
    expected = [512.434658, 610.311818, 14.6531896, 14.6977099]
    assert [*table.cost, *table.health] == pytest.approx(expected, rel=1e-6)

    own = results.parameters.to_dict("series")
    inputs = (
        [own[name] for name in ("log_shape", "constant", "per_year_of_age", "if_male", "if_np1")],
        *(own[name] for name in ("operative_death", "second_failure", "revision_price")),
        np.array([own[name] for name in ("u_working", "u_revision", "u_revised")]),
    )
    np.testing.assert_allclose(
        np.array(results.cost_and_health())[..., 1], hip_by_hand(*inputs, 1), rtol=1e-9
    )

    rng, count, covariance = np.random.default_rng(0), 200_000, np.zeros((5, 5))
    covariance[np.tril_indices(5, -1)] = BELOW
    sizes = [(mean, mean * (1 - mean) / sd**2 - 1) for mean, sd in ((0.85, 0.03), (0.3, 0.03), (0.75, 0.04))]
    inputs = (
        rng.multivariate_normal(MEANS, covariance + covariance.T + np.diag(SDS**2), count).T,
        rng.beta(2, 98, count),
        rng.beta(4, 96, count),
        rng.gamma((5294 / 1487) ** 2, 1487**2 / 5294, count),
        np.array([rng.beta(mean * size, (1 - mean) * size, count) for mean, size in sizes]),
    )
    cost, gain = (hip_by_hand(*inputs, 1) - hip_by_hand(*inputs, 0)).mean(1)
    # Independent coefficients would give 16% less.
    assert results.icer().icer[1] == pytest.approx(cost / gain, rel=0.02)
