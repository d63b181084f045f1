import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import hbvdsl
from hbvdsl.diagnostics import HbvError, HbvWarning
from hbvdsl.engines.stochastic.memory import slots_for
from hbvdsl.inference.filtering.data_filter import DataFilter
from hbvdsl.inference.filtering.estimates import pooled
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.model.evaluator import keys_for
from tests.inference import forward

SIR = """
time 0 to 12 days
engine stochastic
compartments S, I, R
param noisiness = 0
init S = 12
init I = 2
table beta by time = "beta.csv"
flow infection: S -> I at beta * I / everyone, noise noisiness
flow recovery: I -> R at 0.25
event isolation at 6 { move I -> R fraction 0.4 }
output cases = 0.7 * count(infection) + 0.1
observe "cases.csv" { cases ~ Poisson() }
observe "ill.csv" { I ~ Normal(1.5) }
"""


def test_the_filter_matches_the_forward_algorithm(write):
    """With a missing row, a weighted one, a second file, an event and a table, and with noise and without."""
    write("time,value\n0,0.9\n4,0.5\n", "beta.csv")
    write(
        "time,time_end,value,weight\n0,2,2,1\n2,4,3,1\n4,6,,1\n6,8,1,0.5\n8,10,0,1\n10,12,7,0\n", "cases.csv"
    )
    write("time,value\n4,5\n6,2\n12,1\n", "ill.csv")
    model = hbvdsl.load(write(SIR))
    run = DataFilter(model.program, model.accuracy, model.program.observations).batched(3000, 1000)
    for noise in (0.0, 1.2):
        early, late = (np.linalg.matrix_power(forward.day(beta, 0.25, noise), 2) for beta in (0.9, 0.5))
        steps = [
            early * forward.counted(2, 0.7),
            early * forward.counted(3, 0.7) * stats.norm.pdf(5, forward.I, 1.5),
            late @ forward.isolation(0.4) * stats.norm.pdf(2, forward.I, 1.5),
            late * forward.counted(1, 0.7) ** 0.5,
            late * forward.counted(0, 0.7),
            late * stats.norm.pdf(1, forward.I, 1.5),
        ]
        exact, beliefs = forward.filtered(steps)
        found = run(np.full((100, 1), noise), keys_for(1, 100))
        estimate, error = pooled(found.terms.sum(1))
        assert error < 0.006 and estimate == approx(exact, abs=3.5 * error)
        assert found.people[:, 1:, :, 1].mean((0, 2)) == approx(beliefs @ forward.I, abs=0.03)
        # The first period's cases, given all of the data.
        smoothed = np.exp(
            forward.filtered([steps[0] * (0.7 * forward.INFECTED + 0.1), *steps[1:]])[0] - exact
        )
        assert found.paths[:, :, 0].mean() == approx(smoothed, abs=0.02)


def test_the_filter_matches_a_mean_over_plain_runs(write):
    """With strata, a cohort, delays, a trigger, a peak, a count of an event and a `require`."""
    rows = """
        outcome,time,time_end,sex,cohort,value
        onsets,0,3,male,,4
        onsets,1,5,,,9
        late,4,6,female,,2
        spread,2,4,,,3
        spread,4,8,male,,5
        worst,8,,,,9
        doses,2,6,,,3
        doses,6,8,,,4
        I,7,,,early,1
    """
    write(rows, "rows.csv")
    model = hbvdsl.load(
        write("""
        time 0 to 8 days
        engine stochastic
        axis sex = female, male
        compartments S, I by sex
        init S = 15 each
        flow onset: S -> I at (if alarm then 0.04 else 0.12), noise 0.6 by sex
        flow leaving: I -> outside at 0.2
        event alarm when people(I) > 7
        event jab at 2, 6 { move S -> outside fraction 0.2 }
        cohort early from 3 { take I }
        output onsets = count(onset)
        output late = delayed(count(onset), 2 days)
        output spread = delayed(count(onset), Gamma(mean = 2 days, shape = 2))
        output worst = peak(people(I))
        output doses = count(jab)
        observe "rows.csv" { otherwise ~ Normal(2.5) }
        require S at 5 between 10 and 17
        """)
    )
    problem, thetas = Problem(model, "likelihood", smooth=False), np.empty((8000, 0))
    values = problem.simulate(thetas, np.random.default_rng(0))
    weights = np.exp(-problem.loss(values, thetas)) * problem.is_allowed(values)
    error = weights.std() / weights.mean() / len(weights) ** 0.5
    found = model.log_likelihood(particles=2000, replicates=15)
    assert error < 0.04
    assert found.log_likelihood.item() == approx(
        np.log(weights.mean()), abs=3.5 * np.hypot(error, found.error.item())
    )


DEATHS = """
time 0 to 3 days
engine stochastic
compartments A
param rate = 0.3
param share = 0
init A = 10
flow death: A -> outside at rate
flow other: A -> outside probability share
output deaths = count(death)
observe "deaths.csv" each day { deaths ~ Poisson() }
"""


def test_the_command_says_where_the_filter_collapses(write, run):
    write("time,deaths\n0,0\n1,2\n2,1\n", "deaths.csv")
    spec = write(DEATHS)
    status, _, err = run("likelihood", spec, "--set", "rate=0")
    assert status == 2 and "E0820" in err and "deaths.csv:3" in err and "all gave 0" in err
    status, out, err = run(
        "likelihood", spec, "--params", write("rate,share\n0.3,0\n0,0\n0.3,0.9\n", "draws.csv")
    )
    assert status == 0 and "collapsed in draw 2" in err and "probabilities of leaving `A` sum to" in err
    values = [float(line.split(",")[1]) for line in out.splitlines()[1:]]
    chances = np.exp(-0.3 * np.arange(3)) * -np.expm1(-0.3)
    deaths = np.indices((11, 11, 11)).reshape(3, -1).T
    deaths = deaths[deaths.sum(1) <= 10]
    prior = stats.multinomial.pmf(np.c_[deaths, 10 - deaths.sum(1)], 10, [*chances, 1 - chances.sum()])
    exact = np.log(prior @ stats.poisson.pmf([0, 2, 1], deaths).prod(1))
    assert values == [approx(exact, abs=0.07), -np.inf, -np.inf]


def test_a_row_that_no_particle_comes_near_gets_a_warning(write):
    write("time,deaths\n0,3\n1,60\n2,1\n", "deaths.csv")
    with pytest.warns(HbvWarning, match=r"(?s)W0821.*probably too low.*deaths.csv:3"):
        hbvdsl.load(write(DEATHS)).log_likelihood()


def test_other_engines_are_exact_or_refused(write):
    write("time,deaths\n0,0\n1,2\n2,1\n", "deaths.csv")
    markov = hbvdsl.load(write(DEATHS), engine="markov")
    exact = stats.poisson.logpmf([0, 2, 1], 10 * np.exp(-0.3 * np.arange(3)) * -np.expm1(-0.3)).sum()
    found = markov.log_likelihood()
    assert (found.log_likelihood.item(), found.error.item()) == approx((exact, 0))
    with pytest.raises(HbvError, match="E0804"):
        markov.log_likelihood(particles=100)
    with pytest.raises(HbvError, match="E0804"):
        hbvdsl.load(write(DEATHS)).log_likelihood(replicates=1)
    with pytest.raises(HbvError, match="E0805"):
        hbvdsl.load(write(DEATHS), engine="individuals").log_likelihood()


def test_the_error_is_the_spread_of_the_estimate():
    logs = np.random.default_rng(0).normal(-3000, 0.5, (2000, 10))
    estimates, errors = np.array([pooled(each) for each in logs]).T
    assert estimates == approx(special.logsumexp(logs, 1) - np.log(10))
    assert np.sqrt(np.mean(errors**2)) == approx(estimates.std(), rel=0.08)


def test_rows_that_are_needed_together_never_share_a_slot():
    rng = np.random.default_rng(0)
    for _ in range(50):
        written = rng.permutation(30)
        until = written + rng.integers(0, 8, 30)
        slots, alive = (
            slots_for(written, until),
            (written[:, None] <= range(40)) & (until[:, None] >= range(40)),
        )
        assert all(len(set(slots[now])) == now.sum() for now in alive.T)
        assert slots.max() + 1 == alive.sum(0).max()
