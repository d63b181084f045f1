import numpy as np
import pytest
from scipy import optimize, stats

from hbvdsl.economics import decision
from hbvdsl.economics.correlation import partial_rank_correlations


def standings(cost, health):
    return decision.frontier(np.array(cost, float), np.array(health, float))


def test_the_published_sick_sicker_frontier():
    found = standings([151_580, 284_805, 259_100, 378_875], [20.711, 21.499, 22.184, 23.137])
    assert [(s.status, s.versus) for s in found] == [
        ("cheapest", None), ("dominated", 2), ("efficient", 0), ("efficient", 2)
    ]  # fmt: skip
    assert [found[2].icer, found[3].icer] == pytest.approx([72_988, 125_764], rel=1e-3)


def test_extended_dominance_removes_several_in_a_row():
    found = standings([0, 10, 25, 30], [0, 1, 2, 10])
    assert [s.status for s in found] == ["cheapest", *["extendedly dominated"] * 2, "efficient"]
    assert (found[3].versus, found[3].icer) == (0, 3)


def test_ties_and_points_on_the_line():
    assert [s.status for s in standings([5, 5, 5], [1, 1, 0])] == ["cheapest", "equal", "dominated"]
    assert [s.icer for s in standings([0, 0.1, 0.3], [0, 1, 3])[1:]] == pytest.approx([0.1, 0.1])
    assert standings([1e6, 1e6 * (1 + 1e-14)], [3, 3 + 1e-13])[1].status == "equal"
    assert standings([0, 9, 9, 10], [0, 1, 1, 10])[2].status == "extendedly dominated"
    assert standings([7], [2])[0].status == "cheapest"


@pytest.mark.parametrize("seed", range(25))
def test_dominance_agrees_with_a_linear_programme(seed):
    cost, health = np.random.default_rng(seed).integers(0, 9, (2, 7)).astype(float)
    for i, standing in enumerate(decision.frontier(cost, health)):
        # The most that any mix of scenarios can gain on this one, while doing no worse on either count.
        mix = optimize.linprog(cost - health, [cost, -health], [cost[i], -health[i]], [np.ones(7)], [1])
        is_beaten = mix.fun < cost[i] - health[i] - 1e-9
        outright = any(
            c <= cost[i] and h >= health[i] and c - h < cost[i] - health[i]
            for c, h in zip(cost, health, strict=True)
        )
        assert (standing.status == "dominated") == outright
        assert standing.status.endswith("dominated") == is_beaten


@pytest.mark.parametrize(
    ("cost", "health", "status", "icer"),
    [
        (10, 2, "costs more, gains health", 5),
        (0, 2, "same cost, gains health", 0),
        (-10, 2, "cost-saving", np.nan),
        (-10, 0, "cost-saving", np.nan),
        (10, -2, "dominated", np.nan),
        (10, 0, "dominated", np.nan),
        (0, -2, "dominated", np.nan),
        (-10, -2, "saves money, loses health", 5),
        (0, 0, "equal", np.nan),
    ],
)
def test_each_part_of_the_plane(cost, health, status, icer):
    assert decision.verdict(cost, health) == status
    np.testing.assert_equal(decision.ratio(np.float64(cost), np.float64(health)), icer)


def test_quantiles_of_the_ratio_never_mix_quadrants():
    def quantiles(*pairs):
        return decision.ratio_quantiles(*np.array(pairs, float).T, [0, 0.5, 1])

    assert quantiles((-5, 1), (4, 2), (9, -1)) == [-np.inf, 2, np.inf]
    assert quantiles((4, 2), (8, 2)) == [2, 3, 4]
    assert quantiles((4, 2)) == [2, 2, 2]
    assert np.isnan(quantiles((4, 2), (-4, -2))).all()


def test_acceptability_and_information_for_a_normal_net_benefit():
    scores = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    cost = np.c_[np.zeros_like(scores), np.full_like(scores, 300)]
    health = np.c_[np.zeros_like(scores), 2 + 0.5 * scores]
    for threshold in (100, 150, 220):
        mean, sd = 2 * threshold - 300, 0.5 * threshold
        z = abs(mean) / sd
        share = decision.best_shares(cost, health, threshold).mean(0)
        assert share == pytest.approx([stats.norm.sf(mean / sd), stats.norm.cdf(mean / sd)], abs=1e-4)
        loss = sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        assert decision.perfect_information(cost, health, threshold) == pytest.approx(loss, rel=1e-3)


def test_ties_share_and_one_draw_has_nothing_to_learn():
    cost, health = np.array([[1.0, 1, 3], [2, 2, 0]]), np.ones((2, 3))
    assert decision.best_shares(cost, health, 10).mean(0).tolist() == [0.25, 0.25, 0.5]
    assert decision.perfect_information(cost, health, 10) == 1
    assert decision.perfect_information(cost[:1], health[:1], 10) == 0
    assert decision.best_shares(np.zeros((1, 2)), np.zeros((1, 2)), 0).tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize(("seed", "ties"), [(0, False), (1, False), (2, True), (3, True)])
def test_partial_correlations_agree_with_the_inverse_of_spearmans_matrix(seed, ties):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 4)) @ rng.normal(size=(4, 4))
    x = x.round() if ties else x
    y = np.exp(x[:, 0]) - x[:, 1] + rng.normal(size=60)
    found, p = partial_rank_correlations(x, y[:, None])
    inverse = np.linalg.inv(stats.spearmanr(np.c_[x, y]).statistic)
    expected = -inverse[:4, 4] / np.sqrt(inverse.diagonal()[:4] * inverse[4, 4])
    assert found[:, 0] == pytest.approx(expected)
    # With no association, the squared coefficient has a beta distribution.
    assert p[:, 0] == pytest.approx(stats.beta.sf(expected**2, 0.5, (60 - 5) / 2))


def test_one_input_gives_spearmans_test():
    x, y = np.random.default_rng(0).normal(size=(2, 30, 1))
    assert np.ravel(partial_rank_correlations(x, y)) == pytest.approx(tuple(stats.spearmanr(x, y)))


def test_nothing_to_correlate_gives_no_number():
    x = np.random.default_rng(0).normal(size=(20, 2))
    assert np.isnan(partial_rank_correlations(x, np.zeros((20, 1)))).all()
    assert np.isnan(partial_rank_correlations(x[:1], x[:1, :1])).all()
    found, _ = partial_rank_correlations(np.c_[x, np.exp(x[:, 0])], x.sum(1, keepdims=True))
    assert np.isnan(found[:, 0]).tolist() == [True, False, True]
    found, p = partial_rank_correlations(x, x[:, :1] ** 3)
    assert (found[0, 0], p[0, 0]) == pytest.approx((1, 0))
