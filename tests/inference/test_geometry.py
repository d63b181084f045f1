"""The warp and the split leapfrog, on posteriors whose answers are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hbvdsl
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.methods.nuts.adaptation import learnt_warp
from hbvdsl.inference.methods.nuts.kernel import Launch, transition
from hbvdsl.inference.methods.nuts.leapfrog import MOST_HALVINGS, Carried, splitting_leapfrog
from hbvdsl.inference.methods.nuts.warp import Warp

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
PRODUCT = """
param a ~ Uniform(0.1, 10)
param b ~ Uniform(1, 5)
output ab = a * b
observe "data.csv" { ab ~ LogNormal(0.01) }
"""


def random_warp(rng, size=5):
    none = Warp.none(size)
    none.pivots[[0, 1], rng.choice(size, 2, replace=False)] = 1
    return none._replace(
        centre=rng.normal(size=size),
        width=rng.uniform(0.1, 2, size),
        turns=rng.uniform(-0.9, 0.9, none.turns.shape),
        shifts=rng.normal(size=none.shifts.shape),
    )


@pytest.mark.parametrize("seed", range(5))
def test_any_warp_is_undone_exactly_and_its_terms_match_finite_differences(seed):
    rng = np.random.default_rng(seed)
    warp = random_warp(rng)
    scores, gradient = rng.normal(0, 3, (2, 20, 5))
    straight, slope = warp.straightened(scores, gradient)
    np.testing.assert_allclose(warp.scores(straight)[0], scores, atol=1e-8)
    np.testing.assert_allclose(warp.gradient_by_scores(scores, slope), gradient, atol=1e-8)
    up, down = (warp.scores(straight[:, None] + h * np.eye(5)) for h in (1e-6, -1e-6))
    jacobian, rise = ((high - low) / 2e-6 for high, low in zip(up, down, strict=True))
    np.testing.assert_allclose(-np.linalg.slogdet(jacobian)[1], warp.scores(straight)[1], atol=1e-4)
    np.testing.assert_allclose(
        np.einsum("nij,nj->ni", jacobian, gradient) + rise, slope, rtol=1e-3, atol=1e-4
    )


def test_a_normal_posterior_is_left_unwarped():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    curvature = np.linalg.inv(root @ root.T)
    scores = rng.normal(size=(200, 6)) @ root.T
    warp = learnt_warp(scores, scores @ curvature, curvature)
    assert not warp.turns.any() and not warp.shifts.any()


def test_two_curved_ridges_are_both_straightened():
    """Exact draws, in which the last two scores follow curves in the first three."""

    def normals(x):
        crests = jnp.array([x[0] ** 2 / 4 + jnp.tanh(x[1]), jnp.exp(x[2] / 2) - x[0]])
        return jnp.concatenate([x[:3], (x[3:] - crests) / 0.05])

    def potential(x):
        return (normals(x) ** 2).sum() / 2

    def most_crooked(positions, gradients):
        return np.linalg.eigvals(np.cov(positions.T) @ np.cov(gradients.T)).real.max()

    scores = np.random.default_rng(0).normal(size=(600, 5))
    scores[:, 3:] = 0.05 * (scores - jax.vmap(normals)(scores * [1, 1, 1, 0, 0]))[:, 3:]
    gradients = np.asarray(jax.vmap(jax.grad(potential))(scores))
    jacobian = np.asarray(jax.jacobian(normals)(np.zeros(5)))
    warp = learnt_warp(scores[:400], gradients[:400], jacobian.T @ jacobian)
    unseen = scores[400:], gradients[400:]
    assert warp.pivots.sum() == 2 and most_crooked(*unseen) > 100
    assert most_crooked(*warp.straightened(*unseen)) < 3


def test_a_thin_ridge_is_sampled_rightly_and_cheaply_even_after_an_interruption(toy, tmp_path, monkeypatch):
    """Across the ridge the flat prior of `a` integrates to 1 / b, so `b` is log-uniform."""
    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "")
    model = toy(PRODUCT, "outcome,value\nab,4\n")
    fit = hbvdsl.fit(model, "nuts")
    assert fit.converged and fit.summary["diagnostics"]["divergences"] < 5
    assert stats.kstest(fit.draws["b"], stats.loguniform(1, 5).cdf).statistic < 0.05
    assert np.log(fit.draws["a"] * fit.draws["b"]).std() == pytest.approx(0.01, rel=0.1)
    scores = stats.norm.ppf((fit.draws[["a", "b"]] - [0.1, 1]) / [9.9, 4])
    density = stats.norm.logpdf(np.log(fit.draws.prod(axis=1) / 4), 0, 0.01) - (scores**2).sum(1) / 2
    assert np.ptp(fit.groups["sample_stats"]["lp"].to_numpy().ravel() - density) < 1e-6
    least = min(each["ess_bulk"] for each in fit.summary["parameters"].values())
    assert fit.groups["sample_stats"]["n_steps"].sum() / least < 30

    put = Checkpoint.put

    def put_until_warped(self, stage, state, **header):
        put(self, stage, state, **header)
        if np.any(state.get("shifts", 0)):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "put", put_until_warped)
        hbvdsl.fit(model, "nuts", out=tmp_path / "fit")
    assert hbvdsl.fit(model, out=tmp_path / "fit", resume=True).draws.equals(fit.draws)


def funnel(x):
    """The first is normal with an sd of 3, and is the log of the others' variance."""
    return x[0] ** 2 / 18 + (x[1:] ** 2).sum() * jnp.exp(-x[0]) / 2 + x[0] * (len(x) - 1) / 2


def open_funnel(x):
    return funnel(x), jnp.array(True)


def test_a_split_step_retraces_its_path_unless_it_is_marked_one_way():
    def there_and_back(position, momentum):
        update = splitting_leapfrog(open_funnel, MOST_HALVINGS)
        start = (position, momentum, None, Carried(*jax.value_and_grad(funnel)(position)[::-1]))
        there = update(0.5, jnp.eye(3), start)
        return there.z_grad, update(-0.5, jnp.eye(3), there).z

    rng = np.random.default_rng(0)
    neck = rng.uniform(-7, 0, (300, 1))
    positions = np.hstack([neck, np.exp(neck / 2) * rng.normal(size=(300, 2))])
    carried, back = jax.jit(jax.vmap(there_and_back))(positions, rng.normal(size=(300, 3)))
    two_way = ~np.asarray(carried.is_one_way)
    assert (two_way & (carried.gradients_taken > 1)).sum() > 50 and not two_way.all()
    np.testing.assert_allclose(back[two_way], positions[two_way], atol=1e-8)


def test_split_steps_reach_the_neck_of_a_funnel_and_plain_ones_diverge():
    step = jax.jit(functools.partial(transition, open_funnel))

    def run(halvings):
        """Exact draws must stay exact, and those in the neck must move."""
        rng = np.random.default_rng(0)
        neck = rng.normal(0, 3, (1500, 1))
        starts = np.hstack([neck, np.exp(neck / 2) * rng.normal(size=(1500, 3))])
        ends, diverged = [], 0
        for start, potential, gradient in zip(starts, *map(np.array, values(starts)), strict=True):
            here = (start, gradient, potential)
            for _ in range(5):
                key = rng.integers(2**32, size=2, dtype=np.uint32)
                end = step(Launch(*here, rng.normal(size=4), np.eye(4), 0.5, 6, halvings, key))
                here = tuple(np.asarray(end[name]) for name in ("position", "gradient", "potential"))
                diverged += bool(end["diverging"])
            ends.append(here[0])
        is_deep = (neck[:, 0] > -7) & (neck[:, 0] < -4)
        return np.array(ends), (np.array(ends) != starts).any(1)[is_deep].mean(), diverged

    values = jax.jit(jax.vmap(jax.value_and_grad(funnel)))
    ends, moved, diverged = run(MOST_HALVINGS)
    assert stats.kstest(ends[:, 0] / 3, "norm").pvalue > 0.01
    assert stats.kstest((ends[:, 1:] / np.exp(ends[:, :1] / 2)).ravel(), "norm").pvalue > 0.01
    _, plain_moved, plain_diverged = run(0)
    assert moved > 0.9 and plain_moved < 0.4 and 0 < diverged < plain_diverged / 4
