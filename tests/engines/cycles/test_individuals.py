import csv
import io

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from hbvdsl.diagnostics import HbvError
from hbvdsl.engines.individuals import engine

LIVES = """
    time 0 to 20 years
    engine individuals, cycle 1 month, people 150
    axis age = 30 to 45 step 1, ageing yearly
    compartments well, ill by age
    param rate = 0.05
    param noise = 1
    init well[age = 30] = 300
    attribute level = Uniform(4, 6) within 3 to 7 { each cycle: level + Normal(0, noise) }
    attribute at_onset = 0 { on onset: average(level, 6 months) }
    attribute lasts = 0 { on onset: DiscreteUniform(2, 9) * 1 month }
    flow onset: well -> ill at rate * average(level, 6 months)
    flow cure: ill[time_in_state + 1 month >= lasts] -> well probability 1
    event screen at 5 { move ill[level > 5] -> outside fraction 1 }
    output remembered = people(ill, at_onset)
    output high = count(onset[level > 5]) / person_time(well[level > 5])
    output lived = person_time(everyone, level)
"""


def test_traces_obey_the_rules_and_add_up_to_the_results(load, monkeypatch):
    model = load(LIVES)
    story = model.trace(150)
    level, ill = story["level"].values, story["compartment"].values == "ill"
    assert (np.nanmin(level), np.nanmax(level)) == (3, 7)
    assert (story["compartment"].sel(time=15) == "outside").all()
    assert np.nanmax(story["age"].sel(time=14)) == 44
    onsets = [
        (i, k) for i, k in np.argwhere(~ill[:, :-1] & ill[:, 1:]) if k >= 5 and not 45 < k < 61 and k < 160
    ]
    assert len(onsets) > 200
    for i, k in onsets:
        assert story["at_onset"].values[i, k + 1] == approx(level[i, k - 5 : k + 1].mean())
        assert np.argmin(ill[i, k + 1 :]) == round(story["lasts"].values[i, k + 1] * 12)

    results = model.simulate([3, 10, 20])
    at_ten = story.sel(time=10)
    assert results["remembered"].sel(time=10).item() == approx(
        2 * at_ten["at_onset"].values[ill[:, 120]].sum()
    )
    # Skipping quiet cycles must change nothing.
    monkeypatch.setattr(engine, "_MANY_CYCLES", 10**9)
    plain = load(LIVES).simulate([3, 10, 20])
    for name in results:
        assert plain[name].values == approx(results[name].values, rel=1e-9, abs=1e-9)

    with pytest.raises(HbvError, match=r"`level` is nan for someone in `well\[age = 30\]` in cycle 1 "):
        model.with_values({"noise": -1}).simulate([3, 10, 20])
    with pytest.raises(HbvError, match=r"`onset` from `well\[age = 30\]` is -0.\d+ in cycle 1 "):
        model.with_values({"rate": -1}).simulate([3, 10, 20])


LAWS = {
    "Normal(1, 2)": stats.norm(1, 2),
    "LogNormal(median = 2, sdlog = 0.5)": stats.lognorm(0.5, scale=2),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "LogUniform(1, 9)": stats.loguniform(1, 9),
    "Exponential(mean = 4)": stats.expon(scale=4),
    "Weibull(2, 5)": stats.weibull_min(2, scale=5),
    "Gamma(3, 2)": stats.gamma(3, scale=0.5),
    "Beta(2, 0.5)": stats.beta(2, 0.5),
    "Uniform(0, 1) + Uniform(0, 1)": stats.triang(0.5, scale=2),
}


def test_draws_follow_their_laws_independently(load):
    lines = [f"attribute x{i} = {text}" for i, text in enumerate(LAWS)]
    model = load("\n".join(["time 0 to 1", "engine individuals", "compartments A", "init A = 1", *lines]))
    story = model.trace(5000, times=[0])
    samples = np.array([story[f"x{i}"].values.ravel() for i in range(len(LAWS))])
    assert min(stats.kstest(x, law.cdf).pvalue for x, law in zip(samples, LAWS.values(), strict=True)) > 1e-3
    assert np.abs(np.corrcoef(samples) - np.eye(len(LAWS))).max() < 0.06


PAIRED = """
    time 0 to 10 years
    engine individuals, people 2000
    compartments A, B, C
    param p = 0.05
    init A = 1
    flow first: A -> B probability p
    flow second: A -> C probability 0.01
    output rate = count(first) / person_time(A)
    scenario lower { p = 0.048 }
    scenario with_more { flow unrelated: B -> outside probability 0.5 }
"""


def test_errors_match_the_spread_of_replicates_and_scenarios_are_paired(load):
    model = load(PAIRED)
    base, lower, more = (
        model.with_scenario(name).simulate([10], replicates=200) for name in (None, *model.scenarios)
    )
    for name in ("C", "rate"):
        assert base[f"{name}.error"].values.mean() == approx(base[name].values.std(), rel=0.15)
        assert (lower[name] - base[name]).std() < 0.3 * base[name].std()
        assert more[name].equals(base[name])


def test_the_commands_write_errors_replicates_and_traces(run, write):
    spec = write(PAIRED)
    status, out, _ = run("simulate", spec, "--times", "10", "--replicates", "2")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert status == 0 and list(rows[0]) == [
        "draw",
        "replicate",
        "scenario",
        "time",
        "name",
        "value",
        "error",
    ]
    assert [float(row["value"]) for row in rows if row["name"] == "A"] == approx([0.94**10] * 2, abs=0.04)
    status, out, _ = run("trace", spec, "--people", "3", "--times", "0")
    assert status == 0 and [line.split(",")[1:] for line in out.split()[1:]] == [["0", "A"]] * 3
    for bad in (
        ["trace", "--people", "0"],
        ["trace", "--engine", "markov"],
        ["simulate", "--replicates", "0"],
    ):
        status, _, err = run(bad[0], spec, *bad[1:])
        assert status == 2 and "E1208" in err
