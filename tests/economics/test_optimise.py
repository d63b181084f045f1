import numpy as np
import pandas as pd
import pytest

import hbvdsl
from hbvdsl import HbvError

MUS = np.array([0.06, 0.1, 0.13])
BOTH = ["effort", "reach"]


@pytest.fixture(scope="module")
def gains(exact):
    def mean_gains(effort, reach):
        new = exact(MUS, effort=np.asarray(effort)[..., None], reach=np.asarray(reach)[..., None])
        return [(new[name] - exact(MUS)[name]).mean(-1) for name in ("total_cost", "life_years")]

    return mean_gains


@pytest.fixture(scope="module")
def grid(gains):
    return gains(*np.meshgrid(*[np.linspace(0, 1, 401)] * 2))


def test_net_benefit_matches_or_beats_a_fine_grid(decay, gains, grid):
    found = hbvdsl.optimise(decay, BOTH, {"mu": MUS})
    cost, health = gains(**found.settings)
    assert found.converged and all(0.1 < value < 0.9 for value in found.settings.values())
    assert 60 * health - cost >= (60 * grid[1] - grid[0]).max()
    assert found.outcomes.net_benefit.mean() == pytest.approx(60 * health - cost, rel=1e-5)


@pytest.mark.parametrize("budget", [0, 2_000, 20_000, 1e9])
def test_health_under_a_budget_matches_or_beats_a_fine_grid(decay, gains, grid, budget):
    found = hbvdsl.optimise(decay, BOTH, {"mu": MUS}, budget=budget, scenario="push_1")
    cost, health = gains(**found.settings)
    assert found.outcomes.incremental_cost.mean() <= budget and cost <= budget + 0.01
    assert health >= grid[1][grid[0] <= budget].max() - 1e-6


def test_a_setting_that_follows_another_is_followed(write, decay_spec, gains):
    model = hbvdsl.load(write(decay_spec.read_text() + "scenario tied { reach = effort / 2 }"))
    found = hbvdsl.optimise(model, ["effort"], {"mu": MUS}, scenario="tied", starts=1)
    efforts = np.linspace(0, 1, 2001)
    cost, health = gains(efforts, efforts / 2)
    assert found.settings["effort"] == pytest.approx(efforts[(60 * health - cost).argmax()], abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "options", "code"),
    [
        (BOTH, {"budget": -1e6}, "E1007"),
        (["mu"], {}, "E1005"),
        ([], {}, "E1005"),
        ({"effort": (1, 0)}, {}, "E1005"),
        (["efort"], {}, "E0701"),
        (BOTH, {"scenario": "push"}, "E0703"),
        (BOTH, {"starts": 0}, "E1003"),
    ],
)
def test_bad_requests(decay, settings, options, code):
    with pytest.raises(HbvError, match=code):
        hbvdsl.optimise(decay, settings, **options)


def test_the_command_stops_at_the_end_of_a_range(run, decay_spec, tmp_path):
    status, text, _ = run("optimise", decay_spec, "--vary", "effort=0:20%", "--out", tmp_path)
    assert status == 0 and "effort = 0.2\n" in text
    assert pd.read_csv(tmp_path / "settings.csv").values.tolist() == [["effort", 0.2]]
