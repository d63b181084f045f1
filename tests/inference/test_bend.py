import numpy as np

from hbvdsl.inference.bend import learn_bend


def banana(count, curve):
    """Score 2 lies within 0.05 of a curve in scores 0 and 1. Gives draws, and the potential's gradients."""
    points = np.random.default_rng(0).standard_normal((count, 6))
    a, b, across = points[:, :3].T.copy()
    points[:, 2] = a + curve * (a * a - a * b) + 0.05 * across
    gradients = points.copy()
    gradients[:, :3] = np.column_stack([a, b, 0 * a]) + across[:, None] / 0.05 * np.column_stack(
        [-1 - curve * (2 * a - b), curve * a, 1 + 0 * a]
    )
    return points, gradients


def width_of_ridge(points):
    return np.linalg.inv(np.cov(points.T))[2, 2] ** -0.5


def test_a_curved_ridge_is_straightened_and_a_straight_one_is_left():
    points, gradients = banana(200, 0.2)
    bend = learn_bend(points, gradients)
    assert width_of_ridge(points) > 0.25
    assert width_of_ridge(points - bend.shift(points)) < 0.09
    assert not learn_bend(*banana(200, 0)).size.any()


def test_a_bend_keeps_volumes_and_carries_gradients():
    points, gradients = banana(200, 0.2)
    bend, at = learn_bend(points, gradients), points[0]
    jacobian = np.eye(6) + (bend.shift(at + 1e-6 * np.eye(6)) - bend.shift(at - 1e-6 * np.eye(6))).T / 2e-6
    np.testing.assert_allclose(np.linalg.det(jacobian), 1)
    np.testing.assert_allclose(bend.shift(at + bend.shift(at)), bend.shift(at))
    np.testing.assert_allclose(
        gradients[0] + bend.gradient_shift(at, gradients[0]), jacobian.T @ gradients[0], rtol=1e-6
    )
