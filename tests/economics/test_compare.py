import numpy as np
import pandas as pd
import pytest

import hbvdsl
from hbvdsl import HbvError, HbvWarning

MUS = np.linspace(0.06, 0.14, 9)
EFFORTS = {"usual": 0, "push_0.5": 0.5, "push_1": 1}


@pytest.fixture(scope="module")
def results(decay):
    return hbvdsl.compare(decay, {"mu": MUS})


def gains(exact, **values):
    new, old = exact(**values), exact(**values | {"effort": 0})
    return new["total_cost"] - old["total_cost"], new["life_years"] - old["life_years"]


def test_every_kind_of_cost_and_health_is_discounted_as_the_closed_form_says(results, exact):
    for scenario, effort in EFFORTS.items():
        expected = exact(MUS, effort=effort)
        assert set(results.totals) == set(expected)
        for name, value in expected.items():
            np.testing.assert_allclose(results.totals[name].sel(scenario=scenario), value, rtol=1e-6)


def test_differences_are_paired_by_draw(results, exact):
    row = results.differences().set_index(["scenario", "name"]).loc["push_1", "deaths"]
    gap = exact(MUS, effort=1)["deaths"] - exact(MUS)["deaths"]
    assert list(row[["mean", "median", "low", "high"]]) == pytest.approx(
        [gap.mean(), *np.quantile(gap, [0.5, 0.025, 0.975])], rel=1e-5
    )


def test_ratios_net_benefit_and_information(results, exact):
    (cost_a, gain_a), (cost_b, gain_b) = (gains(exact, mu=MUS, effort=e) for e in (0.5, 1))
    steps = [cost_a.mean() / gain_a.mean(), (cost_b - cost_a).mean() / (gain_b - gain_a).mean()]
    assert list(results.icer().icer[1:]) == pytest.approx(steps, rel=1e-5)
    row = results.pairwise().set_index("scenario").loc["push_1"]
    assert row.net_benefit == pytest.approx((60 * gain_b - cost_b).mean(), rel=1e-5)
    assert row.icer_median == pytest.approx(np.median(cost_b / gain_b), rel=1e-5)
    threshold = np.median(cost_a / gain_a) * 1.01
    benefits = np.c_[0 * MUS, threshold * gain_a - cost_a, threshold * gain_b - cost_b]
    assert list(results.acceptability([threshold]).probability) == pytest.approx([4 / 9, 5 / 9, 0])
    evpi = benefits.max(1).mean() - benefits.mean(0).max()
    assert results.value_of_information([threshold]).evpi[0] == pytest.approx(evpi, rel=1e-4)
    assert results.against("push_0.5").pairwise().set_index("scenario").icer["push_1"] == pytest.approx(
        steps[1], rel=1e-5
    )


def test_a_burden_is_better_when_smaller(decay, exact):
    row = hbvdsl.compare(decay, health="lost", scenarios=["push_1"]).pairwise().iloc[0]
    assert row.health_gained == pytest.approx(exact()["lost"] - exact(effort=1)["lost"], rel=1e-5)


def test_the_budget_is_undiscounted_and_a_fixed_sum_falls_once(decay):
    budget = hbvdsl.compare(decay).budget().query("scenario == 'push_1'").set_index("category")
    assert list(budget.impact["start_up"]) == [500] + [0] * 19
    assert list(budget.spending["running"]) == pytest.approx([40] * 20)
    alive = 1000 * np.exp(-1 - 0.05 * np.arange(21))
    assert list(budget.spending["funerals"]) == pytest.approx(-3 * np.diff(alive), rel=1e-5)
    assert list(budget.spending["checks"]) == pytest.approx(
        2 * alive[:20] * np.isin(range(20), [0, 5]), rel=1e-5
    )
    assert budget.impact["(all)"].sum() == pytest.approx(budget.impact.sum() / 2)


def test_projections_count_each_period_alone(results):
    alive = 1000 * np.exp(-MUS[:, None] * np.arange(10, 31))
    usual = results.projections.sel(scenario="usual")
    np.testing.assert_allclose(usual.alive, alive[:, 1:], rtol=1e-5)
    np.testing.assert_allclose(usual.deaths, -np.diff(alive), rtol=1e-5)
    np.testing.assert_allclose(usual.lost, -10 * np.diff(alive), rtol=1e-5)


def test_one_and_two_way_analyses(results, exact):
    table = results.one_way().query("scenario == 'push_1'").set_index(["parameter", "end"])
    assert set(table.index.levels[0]) == {"mu", "price", "reach"}
    assert list(table.value["mu"]) == pytest.approx([0.062, 0.1, 0.138])
    for (name, _), row in table.iterrows():
        assert (row.incremental_cost, row.health_gained) == pytest.approx(
            gains(exact, effort=1, **{name: row.value}), rel=1e-5
        )
    grid = results.two_way({"mu": (0.05, 0.2), "price": None}, points=3).query("scenario == 'push_1'")
    cost, gain = gains(exact, effort=1, mu=grid.first_value, price=grid.second_value)
    np.testing.assert_allclose(grid.net_benefit, 60 * gain - cost, rtol=1e-5)


def test_elasticities_match_differences_of_the_closed_form(results, exact):
    table = results.elasticities().query("scenario == 'push_1'").set_index("parameter")
    for name, value in {"mu": 0.1, "price": 20}.items():
        low, high = (np.log(gains(exact, effort=1, **{name: value * np.exp(step)})) for step in (-1e-5, 1e-5))
        cost, gain = (high - low) / 2e-5
        found = table.loc[name, ["incremental_cost", "health_gained", "icer"]]
        assert list(found) == pytest.approx([cost, gain, cost - gain], abs=1e-4)


def test_correlations_find_a_monotone_effect(results):
    table = results.correlations().set_index(["scenario", "outcome", "parameter"])
    assert table.prcc["push_1", "incremental_cost", "mu"] == pytest.approx(-1)


def test_priors_are_sampled_only_when_asked_and_never_over_given_values(decay, exact):
    def mus(*args, **options):
        alive = hbvdsl.compare(*args, **options).totals.alive.sel(scenario="usual")
        return -np.log(alive.values / 1000) / 30

    with pytest.warns(HbvWarning, match="W1005.*: mu"):
        assert mus(decay, {"price": [10, 30]}) == pytest.approx([0.1, 0.1])
    drawn = mus(decay, draws=200)
    assert np.quantile(drawn, [0, 0.5, 1]) == pytest.approx([0.05, 0.1, 0.15], abs=0.01)
    assert (mus(decay, draws=200) == drawn).all() and (mus(decay, draws=200, seed=1) != drawn).all()
    assert mus(decay, {"mu": MUS}, draws=3) == pytest.approx(MUS[[0, 3, 6]])
    assert mus(decay.with_values({"mu": 0.07}), draws=2) == pytest.approx([0.07, 0.07])


def test_a_draw_with_no_finite_cost_is_left_out_of_every_scenario(decay, exact):
    with pytest.warns(HbvWarning, match="W1001.*1 of 2 draws.*draw 2"):
        found = hbvdsl.compare(decay, {"price": [20, 1e308], "mu": [0.1, 0.05]})
    assert found.icer().cost[0] == pytest.approx(exact()["total_cost"])
    with pytest.raises(HbvError, match="E1006.*in draw 1 of `push_0.5`, `care`"):
        hbvdsl.compare(decay, {"price": 1e308})


def test_a_run_that_fails_before_or_after_the_fork_fails_alone(write):
    text = (
        "time 0 to 10\ncompartments A, B\nparam early = 0\nparam late = 0\ninit A = 8\noutput b = people(B)\n"
    )
    text += "event e at 2 { move A -> B fraction early }\nevent l at 9 { move A -> B fraction late }\n"
    model = hbvdsl.load(write(text + "economics { horizon 8 to 10 }\nscenario s { late = 2 * late }"))
    with pytest.warns(HbvWarning, match="W1001.*2 of 3 draws.*draw 2 of `base`"):
        found = hbvdsl.compare(model, {"early": [0.5, 2, 0.5], "late": [0.25, 0, 0.75]})
    assert found._runner.fork == 8
    np.testing.assert_equal(found.totals.b.values, [[5, 6], [np.nan, np.nan], [7, np.nan]])
    assert found.differences()["mean"][0] == 1


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"scenarios": ["pusher"]}, "E0703"),
        ({"reference": "push"}, "E0703"),
        ({"health": "care"}, "E1004"),
        ({"threshold": -1}, "E1003"),
        ({"threshold": float("nan")}, "E1003"),
        ({"draws": 0}, "E1003"),
        ({"project": ["dead"]}, "E0704"),
    ],
)
def test_bad_requests(decay, options, code):
    with pytest.raises(HbvError, match=code):
        hbvdsl.compare(decay, **options)


def test_the_command_writes_its_folder_and_keeps_text_as_text(run, write, decay_spec, tmp_path, exact):
    spec = write(decay_spec.read_text().replace("usual {}", 'usual "<script>$x$" {}'))
    params = write("draw,mu\n=1+1,0.08\nb,0.12\n", "params.csv")
    out = tmp_path / "out"
    status, text, _ = run(
        "compare",
        spec,
        "--params",
        params,
        "--scenario",
        "push",
        "--project",
        "deaths",
        "--two-way",
        "mu,price=0:9",
        "--out",
        out,
    )
    assert status == 0 and "cheapest" in text
    totals = pd.read_csv(out / "totals.csv").set_index(["draw", "scenario", "name"]).value
    assert totals["'=1+1", "push_1", "care"] == pytest.approx(exact(0.08, effort=1)["care"])
    assert list(pd.read_csv(out / "icer.csv").scenario) == list(EFFORTS)
    page = (out / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    for name in ("plane", "frontier", "acceptability", "tornado", "two_way", "budget", "projection_deaths"):
        assert (out / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")


PLAIN = (
    "time 0 to 10 days\ncompartments A\nparam k = 0.1 range 0 to 1\ninit A = 1\nflow f: A -> outside at k\n"
)


def test_scenarios_without_costs(run, write, tmp_path):
    spec = write(PLAIN + "output left = people(A)\nscenario fast { k = 2 * k }")
    assert run("compare", spec, "--out", tmp_path)[0] == 0
    totals = pd.read_csv(tmp_path / "totals.csv")
    assert dict(zip(totals.scenario, totals.value, strict=True)) == pytest.approx(
        {"base": np.exp(-1), "fast": np.exp(-2)}
    )
    assert list(pd.read_csv(tmp_path / "icer.csv").status) == ["no costs"] * 2


def test_costs_without_scenarios(run, write, tmp_path):
    (tmp_path / "pairwise.csv").write_text("from another run")
    status, _, messages = run("compare", write(PLAIN + "cost c = 5 * count(f)"), "--out", tmp_path)
    assert status == 0 and "W1004" in messages
    assert pd.read_csv(tmp_path / "budget.csv").spending[0] == pytest.approx(5 * (1 - np.exp(-1)))
    assert list(pd.read_csv(tmp_path / "one_way.csv").cost) == pytest.approx(5 * (1 - np.exp([0, -1, -10])))


def test_nothing_to_compare(run, write, tmp_path):
    status, _, messages = run("compare", write(PLAIN), "--out", tmp_path / "out")
    assert status == 2 and "E1002" in messages and not (tmp_path / "out").exists()


def test_a_random_engine_gives_every_scenario_the_same_random_numbers(write):
    text = PLAIN.replace("A = 1", "A = 200") + "engine stochastic\nparam fee = 1\ncost c = fee * count(f)\n"
    found = hbvdsl.compare(hbvdsl.load(write(text + "scenario dear { fee = 2 }")), draws=20).totals.c
    assert len(np.unique(found.sel(scenario="base"))) > 5
    assert (found.sel(scenario="dear") == 2 * found.sel(scenario="base")).all()


def test_a_parameter_of_a_cohort_and_a_likelihood_reaches_the_one_way_analysis(write):
    write("outcome,time,value\nA,1,90\n", "rows.csv")
    spec = """
        time 0 to 2 years
        compartments A
        param enrolled = 50 ~ Uniform(20, 80)
        param spread = 1 ~ Uniform(0.5, 2)
        param mu = 0.1 ~ Uniform(0.05, 0.2)
        init A = 100
        flow death: A -> outside at mu
        cohort trial from 1 { init A = enrolled }
        observe "rows.csv" { A ~ Normal(spread * 100 / enrolled) }
        benefit lived = person_time(A)
        cost care = 10 * person_time(A)
    """
    assert set(hbvdsl.compare(hbvdsl.load(write(spec))).one_way().parameter) == {"enrolled", "mu"}
