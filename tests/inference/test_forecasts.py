import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hbvdsl
from hbvdsl.inference import forecasting
from hbvdsl.inference.forecasting import LEVELS

SPEC = """
time 0 to {days} days starting 2024-01-01
axis place = north, south
compartments A by place
init A = 1 each
param x every 7 days ~ RandomWalk(start = Normal(0, 1), step = 2)
flow arrival: outside -> A total 1 each
output level = count(arrival, x) / 7
observe "data.csv" column level, each {period} {{ level ~ Normal(3) }}
"""
WEEKS = ["2024-01-01", "2024-01-08", "2024-01-15"]


@pytest.fixture
def spec(write):
    def save(days=35, period="week", dates=WEEKS):
        write("date,place,level\n" + "".join(f"{date},south,12\n" for date in dates), "data.csv")
        return write(SPEC.format(days=days, period=period))

    return save


def test_the_score_is_the_weighted_sum_of_interval_scores():
    quantiles, y = stats.gamma.ppf(LEVELS, 3), np.array([0.1, 2.5, 12])
    total = np.abs(y - quantiles[11]) / 2
    for k in range(11):
        alpha, low, high = 2 * LEVELS[k], quantiles[k], quantiles[-1 - k]
        total += alpha / 2 * (high - low + 2 / alpha * (np.maximum(low - y, 0) + np.maximum(y - high, 0)))
    np.testing.assert_allclose(forecasting.weighted_interval_score(quantiles[:, None], y), total / 11.5)


def test_python_gives_the_same_tables(spec):
    draws = {"x[0]": [0] * 100, "x[7]": [10] * 100}
    found = hbvdsl.forecast(hbvdsl.load(spec()), draws, origin=14, end=28)
    medians = found.quantiles.query("output_type_id == 0.5")
    assert list(medians["horizon"]) == [1, 2] and list(medians["value"]) == pytest.approx([10, 10], abs=0.3)
    assert list(found.scores["observed"]) == [12] and len(found.figure().axes) == 1


def test_a_walk_is_carried_on_with_noise_and_scored(spec, write, run, tmp_path):
    draws = write("x[0],x[7]\n" + "0,10\n" * 100, "draws.csv")
    status, out, err = run("forecast", spec(), "--params", draws, "--from", "2024-01-15", "--out", tmp_path)
    assert status == 0 and "warning" not in err and "x[14], x[21], x[28]" in err
    table = pd.read_csv(tmp_path / "quantiles.csv")
    assert table.iloc[::23, :5].values.tolist() == [
        ["2024-01-14", "level", horizon, day, "south"]
        for horizon, day in enumerate(["2024-01-21", "2024-01-28", "2024-02-04"], 1)
    ]
    shares = stats.norm.cdf(table["value"], 10, np.sqrt(4 * table["horizon"] + 9))
    np.testing.assert_allclose(shares, table["output_type_id"], atol=0.025)
    (score,) = pd.read_csv(tmp_path / "scores.csv").itertuples()
    exact = forecasting.weighted_interval_score(stats.norm.ppf(LEVELS, 10, 13**0.5)[:, None], np.array([12]))
    assert (score.observed, score.inside_90, score.wis) == (12, 1, pytest.approx(exact[0], rel=0.08))
    assert "1 held back" in out and "<svg" in (tmp_path / "forecast.svg").read_text()


@pytest.mark.parametrize(
    ("dates", "ends"),
    [(["2024-01-01", "2024-02-01"], [60, 91, 121]), (["2024-02-01", "2024-03-01"], [91, 121])],
)
def test_months_keep_to_the_calendar(spec, dates, ends):
    program = hbvdsl.load(spec(130, "month", dates)).program
    ((rows, _),) = forecasting._planned(program, program.observations, ends[0], 130)
    assert [(row.window.start, row.window.end) for row in rows[2:]] == list(zip(ends, ends[1:], strict=False))


def test_running_totals_stay_running_totals(spec, write):
    program = hbvdsl.load(write(spec(29).read_text().replace("each week", "cumulative"))).program
    ((rows, _),) = forecasting._planned(program, program.observations, 15, 29)
    assert [(row.window.start, row.window.end) for row in rows[2:]] == [(0, 15), (0, 22), (0, 29)]


@pytest.mark.parametrize(("days", "cause"), [(21, "the model runs from"), (25, "no series has a row")])
def test_a_run_that_ends_with_its_data_is_refused(spec, days, cause):
    with pytest.raises(hbvdsl.HbvError, match=cause):
        forecasting.forecast(hbvdsl.load(spec(days)), None)


def test_simulate_plots_a_line_for_each_stratum(spec):
    import xarray as xr

    from hbvdsl.report.simulation import simulation_figure

    values = np.arange(12.0).reshape(3, 2, 2)
    results = xr.Dataset(
        {"A": (("draw", "time", "place"), values), "level": (("draw", "time"), values[..., 0])},
        {"time": [7, 0], "place": ["north", "south"]},
    )
    _, people = simulation_figure(results, hbvdsl.load(spec()).program).axes
    assert {line.get_label(): list(line.get_ydata()) for line in people.lines} == {
        "north": [6, 4],
        "south": [7, 5],
    }
