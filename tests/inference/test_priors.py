import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hbvdsl
from hbvdsl.inference.posterior.priors import Prior, sample_priors
from hbvdsl.inference.search.latin_hypercube import LatinHypercube

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
FRAME = "model m\ntime 0 to 1 years\ncompartments A\ninit A = 1\n"
CASES = {
    "Uniform(2, 5)": (stats.uniform(2, 3), lambda: dist.Uniform(2.0, 5.0)),
    "LogUniform(0.01, 10)": (stats.loguniform(0.01, 10), lambda: dist.LogUniform(0.01, 10.0)),
    "Normal(1, 2)": (stats.norm(1, 2), lambda: dist.Normal(1.0, 2.0)),
    "LogNormal(1, 0.5)": (stats.lognorm(0.5, scale=np.e), lambda: dist.LogNormal(1.0, 0.5)),
    "HalfNormal(3)": (stats.halfnorm(scale=3), lambda: dist.HalfNormal(3.0)),
    "Exponential(4)": (stats.expon(scale=0.25), lambda: dist.Exponential(4.0)),
    "Gamma(1.22, 44.2)": (stats.gamma(1.22, scale=1 / 44.2), lambda: dist.Gamma(1.22, 44.2)),
    "Beta(7.07, 0.37)": (stats.beta(7.07, 0.37), lambda: dist.Beta(7.07, 0.37)),
    "Cauchy(1, 2)": (stats.cauchy(1, 2), lambda: dist.Cauchy(1.0, 2.0)),
    "HalfCauchy(3)": (stats.halfcauchy(scale=3), lambda: dist.HalfCauchy(3.0)),
    "StudentT(3, 1, 2)": (stats.t(3, 1, 2), lambda: dist.StudentT(3.0, 1.0, 2.0)),
    "Weibull(1.5, 4)": (stats.weibull_min(1.5, scale=4), lambda: dist.Weibull(4.0, 1.5)),
    "Triangular(1, 2, 5)": (stats.triang(0.25, 1, 4), None),
    "Triangular(1, 1, 5)": (stats.triang(0, 1, 4), None),
    "Triangular(1, 5, 5)": (stats.triang(1, 1, 4), None),
}


def priors_of(write, text, **options):
    model = hbvdsl.load(write(FRAME + text))
    return Prior(model.program, model.program.parameters, **options), np.asarray(model.theta())


@pytest.mark.parametrize("text", CASES)
@pytest.mark.parametrize("shares", [(0, 1), (0.2, 1), (0, 0.7), (0.9, 0.99)])
def test_quantiles_and_densities_match_scipy_and_numpyro(write, text, shares):
    reference, numpyros = CASES[text]
    low, high = map(float, reference.ppf(shares))
    limits = {(0, 1): "", (0.2, 1): f"above {low!r}", (0, 0.7): f"below {high!r}"}
    prior, base = priors_of(write, f"param x ~ {text} " + limits.get(shares, f"between {low!r} and {high!r}"))
    scores = np.linspace(-3, 2, 11)[:, None]
    x = prior.thetas(scores, base)
    mass = shares[1] - shares[0]
    np.testing.assert_allclose(
        x, reference.ppf(shares[0] + mass * stats.norm.cdf(scores)), rtol=1e-8, atol=1e-14
    )
    np.testing.assert_allclose(prior.scores(x), scores, atol=1e-6)
    logs = numpyros().log_prob(x) if numpyros else reference.logpdf(x)
    np.testing.assert_allclose(prior.log_densities(x), logs - np.log(mass), atol=1e-6)
    assert base[0] == pytest.approx(reference.ppf(shares[0] + mass / 2))


@pytest.mark.parametrize(
    "family", ["Normal", "LogNormal", "Uniform", "LogUniform", "Cauchy", "Weibull", "Gamma", "Beta"]
)
def test_a_published_interval_holds_95_percent(write, family):
    ends = [(0.2, 0.6), (1e-6, 3e-6), (0.001, 0.999), (0.97, 0.9999), (0.5, 0.501)]
    text = "".join(f"param x{i} ~ {family}(ci_low = {a}, ci_high = {b})\n" for i, (a, b) in enumerate(ends))
    prior, base = priors_of(write, text)
    scores = stats.norm.ppf([[0.025] * len(ends), [0.975] * len(ends)])
    np.testing.assert_allclose(prior.thetas(scores, base).T, ends, rtol=1e-7)


def test_a_log_normal_has_the_mean_and_sd_that_it_is_given(write):
    prior, base = priors_of(write, "param x ~ LogNormal(mean = 6 months, sd = 3 months)")
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    keep = np.abs(scores) < 8
    x, weights = prior.thetas(scores[keep, None], base)[:, 0], weights[keep] / weights.sum()
    assert (weights @ x, weights @ (x - 0.5) ** 2) == pytest.approx((0.5, 0.25**2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("LogNormal(log(5), sd = 1)", "not clear"),
        ("LogNormal(mean = log(5), sd = 1)", "not clear"),
        ("LogNormal(mean = 0, sd = 1)", "above 0"),
        ("Triangular(1, 5, 2)", "outside its limits"),
        ("Beta(ci_low = 20, ci_high = 60)", "95% interval"),
        ("Gamma(ci_low = 3, ci_high = 2)", "95% interval"),
        ("StudentT(0, 1, 3)", "`df` is 0"),
        ("HalfCauchy(-1)", "`scale` is -1"),
    ],
)
def test_arguments_that_make_no_prior_are_refused(write, text, cause):
    with pytest.raises(hbvdsl.HbvError, match=cause):
        priors_of(write, f"param x ~ {text}")


def test_numpyro_is_given_the_same_priors(toy):
    from numpyro import handlers

    body = "param w ~ Weibull(50, 4)\nparam t ~ Triangular(1, 2, 5)\noutput x = w + t\n"
    model = toy(body + 'observe "data.csv" { x ~ Normal(1) }', "value\n1\n")
    sites = handlers.trace(handlers.seed(model.numpyro_model(), 0)).get_trace()
    assert 3 < sites["w"]["value"] < 4.3 and 1 < sites["t"]["value"] < 5


def test_a_truncation_far_out_in_the_tail_keeps_its_digits(write):
    prior, base = priors_of(write, "param x = 6.1 ~ Normal(0, 1) above 6")
    scores = np.array([[-2.0], [0], [6]])
    np.testing.assert_allclose(
        prior.thetas(scores, base), stats.norm.isf(stats.norm.sf(6) * stats.norm.sf(scores))
    )


def test_jax_gives_the_same_values_and_true_gradients_through_dependent_shapes_and_limits(write):
    text = """
    param a ~ Uniform(0.3, 4)
    param g ~ Gamma(a, 2) above a / 10
    param b ~ Beta(a, 0.4)
    param t ~ StudentT(1 + a, 2, a) above 1 + a / 2
    param c ~ HalfCauchy(a)
    param w ~ Weibull(1 + a, a)
    param r ~ Triangular(0.1, a, 5)
    """
    prior, base = priors_of(write, text)
    gradient = jax.jit(jax.value_and_grad(lambda z: jnp.log(prior.thetas(z, base, jnp)).sum()))

    def plain(z):
        return np.log(prior.thetas(z, base)).sum(-1)

    for z in [np.zeros(7), *2 * np.random.default_rng(0).standard_normal((20, 7))]:
        value, slope = gradient(z)
        assert value == pytest.approx(plain(z), abs=1e-7)
        differences = (plain(z + 1e-5 * np.eye(7)) - plain(z - 1e-5 * np.eye(7))) / 2e-5
        np.testing.assert_allclose(slope, differences, rtol=1e-4, atol=1e-6)


def test_a_student_t_has_its_slope_at_its_centre(write):
    prior, base = priors_of(write, "param t ~ StudentT(3, 0, 1)")
    both = jax.jit(jax.value_and_grad(lambda z: prior.thetas(z[None], base, jnp)[0]))
    for z in (0.0, 1e-4, -2e-3, 0.5, -6.0):
        t = stats.t.ppf(stats.norm.cdf(z), 3)
        assert both(z) == pytest.approx((t, stats.norm.pdf(z) / stats.t.pdf(t, 3)), rel=1e-6, abs=1e-10)


def test_sampling_honours_dependence_whole_numbers_and_given_columns(write):
    text = "param top ~ Uniform(1, 3)\nparam x ~ Uniform(0, top)\nparam k ~ DiscreteUniform(0, 3)"
    program = hbvdsl.load(write(FRAME + text)).program
    thetas = np.tile([2.5, 0, 0], (8000, 1))
    top, x, k = sample_priors(program, thetas, ["top", "x", "k"], 1).T
    assert stats.kstest(x / top, "uniform").pvalue > 0.01
    assert stats.kstest(top, "uniform", (1, 2)).pvalue > 0.01
    assert set(k) == {0, 1, 2, 3} and stats.chisquare(np.bincount(k.astype(int))).pvalue > 0.01
    alone = sample_priors(program, thetas[:100], ["x"], 1)
    np.testing.assert_allclose(alone, np.stack([thetas[:100, 0], 2.5 * (x / top)[:100], thetas[:100, 2]], 1))
    with pytest.raises(hbvdsl.HbvError, match="`x` allows no value when `top` is -1"):
        sample_priors(program, np.array([[-1.0, 0, 0]]), ["x"], 1)


def test_which_densities_have_no_peak(write):
    text = """
    param a ~ Beta(7.07, 0.37)
    param b ~ Gamma(0.5, 1)
    param c ~ Uniform(0, 1)
    param d ~ Uniform(0, c)
    param e ~ Exponential(1)
    param f ~ Normal(c, 1)
    param g ~ Uniform(0, 1 + c)
    """
    prior, base = priors_of(write, text)
    assert np.array(prior.names)[prior.is_unbounded(base)].tolist() == ["a", "b", "d"]


@pytest.mark.parametrize("count", [1, 10, 1000, 4097])
def test_a_latin_hypercube_has_one_point_in_each_slice_however_it_is_read(count):
    design = LatinHypercube(count, 6, np.random.default_rng(count))
    scores = design.scores()
    cells = np.sort(np.floor(stats.norm.cdf(scores) * count), 0)
    assert (cells == np.arange(count)[:, None]).all()
    assert (np.concatenate([design.scores(i, i + 300) for i in range(0, count, 300)]) == scores).all()
    if count >= 1000:
        assert np.abs(np.corrcoef(np.c_[scores, np.arange(count)].T) - np.eye(7)).max() < 4 / count**0.5
