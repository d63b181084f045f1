import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hbvdsl

SKEWED = """
time 0 to 2 years
engine markov, cycle 6 months, correction none
compartments A, B
init A = 1
param risk = 0.2 "=HYPERLINK(1)"
param price = 300 ~ LogNormal(median = 250, sdlog = 1)
param effect = 0.5 ~ Beta(1, 3)
param on = 0
flow f: A -> B probability risk * (1 - on * effect)
cost spent = on * price
burden lost = person_time(B)
economics { threshold 7000 }
scenario old {}
scenario new { on = 1 }
"""


def lost(risk):
    return sum(0.5 * (1 - (1 - risk) ** k) for k in range(4))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "skewed.hbv").write_text(SKEWED)
    results = hbvdsl.compare(hbvdsl.load(folder / "skewed.hbv"), draws=300, seed=7)
    results.save(folder, one_way=results.one_way(), subgroups=results.subgroups({"risk": [0.1, 0.3]}))
    return folder


def test_the_figures_of_a_row_agree_by_hand(folder):
    section = (folder / "report.html").read_text().split("Each scenario against old")[1]
    cells = re.findall(r'<td class="number">(-?[\d,.]+)', section)
    cost, gain, icer, benefit = (float(cell.replace(",", "")) for cell in cells[:4])
    assert cost == pytest.approx(pd.read_csv(folder / "parameter_draws.csv").price.mean(), rel=1e-3)
    assert (icer, benefit) == pytest.approx((cost / gain, 7000 * gain - cost), rel=2e-3)


def test_the_base_case_has_the_specs_values_and_centres_the_tornado(folder):
    expected = 7000 * (lost(0.2) - lost(0.1)) - 300
    assert pd.read_csv(folder / "base_case.csv").net_benefit[1] == pytest.approx(expected)
    assert list(pd.read_csv(folder / "one_way.csv").query("end == 'centre'").net_benefit) == pytest.approx(
        [expected] * 2
    )
    trace = pd.read_csv(folder / "state_trace.csv").query("scenario == 'new' and compartment == 'A'")
    assert list(trace.people) == pytest.approx(0.9 ** np.arange(5))


def test_the_draws_line_up_and_run_again(folder):
    inputs, costs, effects = (
        pd.read_csv(folder / f"{n}_draws.csv", index_col=0) for n in ("parameter", "cost", "effect")
    )
    np.testing.assert_allclose(costs.new, inputs.price)
    np.testing.assert_allclose(effects.new, -lost(0.2 * (1 - inputs.effect)))
    again = hbvdsl.compare(hbvdsl.load(folder / "skewed.hbv"), folder / "parameter_draws.csv")
    np.testing.assert_allclose(again.totals.lost, -effects)


def test_the_methods_and_inputs_are_stated(folder):
    stated = pd.read_csv(folder / "methods.csv").set_index("item").value
    assert [stated[item] for item in ("horizon", "cycle", "seed")] == [
        "2 years, from 0 to 2",
        "6 months",
        "7",
    ]
    assert "start of each cycle" in stated["correction"]
    assert (
        "LogNormal(median = 250, sdlog = 1)" in (folder / "report.html").read_text().split("<h3>Structure")[0]
    )


def test_the_workbook_has_every_table_and_no_formula(folder):
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    assert set(book.sheetnames) == {"contents", *(path.stem for path in folder.glob("*.csv"))}
    assert (book["model_inputs"]["B2"].value, book["model_inputs"]["B2"].data_type) == ("=HYPERLINK(1)", "s")
    pd.testing.assert_frame_equal(
        pd.read_excel(folder / "tables.xlsx", "icer"), pd.read_csv(folder / "icer.csv")
    )


@pytest.mark.parametrize("engine", ["individuals, people 400", "stochastic, runs 50"])
def test_the_errors_of_differences_are_their_spread_between_seeds(write, engine):
    spec = (
        SKEWED.replace("markov", engine)
        .replace("A = 1", "A = 20")
        .replace("on * price", "on * price * person_time(A)")
    )
    model = hbvdsl.load(write(spec))
    fixed = {"price": [300.0] * 300, "effect": [0.2] * 300}
    results = hbvdsl.compare(model, fixed)
    cost, gain = (np.diff(each)[:, 0] for each in results.cost_and_health())
    row, count = results.pairwise().iloc[0], len(cost) ** 0.5
    found = [row.incremental_cost_error, row.health_gained_error, row.net_benefit_error, row.icer_error]
    spreads = [
        cost.std(),
        gain.std(),
        (7000 * gain - cost).std(),
        (cost - row.icer * gain).std() / gain.mean(),
    ]
    assert found == pytest.approx(np.array(spreads) / count, rel=0.15)
    assert results.differences().set_index("name").error["lost"] == pytest.approx(row.health_gained_error)
    assert results.icer().icer_error[1] == pytest.approx(row.icer_error)
