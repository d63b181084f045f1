import numpy as np
import pytest
from scipy import stats

import hbvdsl
from hbvdsl import HbvError
from hbvdsl.economics.information import Information, Measurement

# The net benefit of `new` is 100 * effect - price - upkeep, which is normal with a mean of 10.
NORMAL = """
time 0 to 1 years
engine markov
compartments A
init A = 1
param effect = 1 ~ Normal(1, 0.4)
param price = 60 ~ Normal(60, 30)
param upkeep = 30 ~ Normal(30, 20)
param on = 0
cost spent = on * (price + upkeep)
benefit gained = on * effect * person_time(A)
economics { threshold 100 }
scenario old {}
scenario new { on = 1 }
"""


def loss(sd, mean=10):
    return sd * stats.norm.pdf(mean / sd) - mean * stats.norm.sf(mean / sd)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("normal") / "normal.hbv"
    path.write_text(NORMAL)
    return hbvdsl.load(path)


@pytest.fixture(scope="module")
def results(model):
    return hbvdsl.compare(model, draws=100_000)


def test_partial_information_matches_the_normal_loss_function(results):
    found = results.partial_information(["effect", "price", "upkeep", "price,upkeep"]).set_index("parameters")
    for name, sd in {"effect": 40, "price": 30, "upkeep": 20, "price, upkeep": np.hypot(30, 20)}.items():
        assert found.evppi[name] == pytest.approx(loss(sd), rel=0.03)
    assert results.value_of_information([100]).evpi[0] == pytest.approx(loss(2900**0.5), rel=0.03)


def test_sample_information_matches_the_preposterior(results):
    for row in results.sample_information("effect ~ Normal(sd = 2)", [10, 200]).itertuples():
        assert row.evsi == pytest.approx(loss(40 * (0.16 / (0.16 + 4 / row.size)) ** 0.5), rel=0.03)


def valued(benefit, **inputs):
    return Information(inputs, np.zeros((len(benefit), 2)), np.c_[0 * benefit, benefit], 0)


def test_curves_interactions_and_correlation():
    a, b, c, noise = np.random.default_rng(0).standard_normal((4, 30_000))

    def value(benefit, *names):
        return valued(benefit, a=a, b=b, c=c, near=0.6 * a + 0.8 * c).partial({"": names}, [1]).evppi[0]

    assert value(a * b + noise, "a", "b") == pytest.approx(1 / np.pi, rel=0.04)
    assert value(a * b + noise, "a") < 0.015
    assert value(np.sin(3 * a) + noise, "a") == pytest.approx(np.sin(3 * a).clip(0).mean(), rel=0.04)
    assert value(a, "near") == pytest.approx(0.6 * stats.norm.pdf(0), rel=0.04)


@pytest.mark.parametrize(
    ("family", "prior", "counts", "posterior_mean"),
    [
        ("Binomial", stats.beta(3, 7), stats.betabinom(20, 3, 7), lambda k: (3 + k) / 30),
        ("Poisson", stats.gamma(3, scale=0.1), stats.nbinom(3, 1 / 3), lambda k: (3 + k) / 30),
    ],
)
def test_counts_match_their_conjugate_sums(family, prior, counts, posterior_mean):
    p, k = prior.ppf((np.arange(20_000) + 0.5) / 20_000), np.arange(200)
    found = valued(p - 0.33, p=p).sample({"": [Measurement("p", family, 0)]}, [20], [1]).evsi[0]
    assert found == pytest.approx(counts.pmf(k) @ (posterior_mean(k) - 0.33).clip(0), rel=0.03)


def test_the_standard_error_is_the_spread_between_samples():
    rows = [
        valued(0.2 + a + 2 * noise, a=a).partial({"": ["a"]}, [1]).iloc[0]
        for a, noise in np.random.default_rng(1).standard_normal((60, 2, 1000))
    ]
    assert np.mean([r.error for r in rows]) == pytest.approx(np.std([r.evppi for r in rows]), rel=0.3)


@pytest.mark.parametrize(
    ("study", "size", "code"),
    [
        ("effect", 10, "E1009"),
        ("effect ~ Normal(1.2.3)", 10, "E1009"),
        ("effect ~ Binomial", 10, "E1009"),
        ("effect ~ Normal(1)", 0.5, "E1009"),
        ("on ~ Normal(1)", 10, "E1009"),
        ("efect ~ Normal(1)", 10, "E0701"),
    ],
)
def test_bad_studies(results, study, size, code):
    with pytest.raises(HbvError, match=code):
        results.sample_information(study, [size])


def test_too_few_draws_give_no_number(model):
    with pytest.raises(HbvError, match="E1009.*100 draws"):
        hbvdsl.compare(model, draws=50).partial_information()
