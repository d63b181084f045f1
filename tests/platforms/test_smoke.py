"""One pass through everything that leans on a dependency. `make test-floors` runs it with the oldest of each."""

import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.conftest import ROOT

SPEC = """
time 0 to 70 days starting "2020-01-06"
compartments A
param rate = 2 ~ Gamma(mean = 2, sd = 1)
flow arrival: outside -> A total rate
output cases = count(arrival)
observe "weeks.xlsx" ISO weeks { cases ~ Poisson() }
"""
COUNTS = [18, 25, 20, 23, 17, 22, 19, 24]


@pytest.fixture
def spec(write, tmp_path):
    book = openpyxl.Workbook()
    for row in [["year", "week", "cases"], *([2020, week, count] for week, count in enumerate(COUNTS, 2))]:
        book.active.append(row)
    book.save(tmp_path / "weeks.xlsx")
    return write(SPEC)


def test_every_dependency_has_a_floor():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert [each for each in project["dependencies"] if not re.match(r"[\w-]+>=[0-9]", each)] == []


@pytest.mark.parametrize("solver", ["fast", "tsit5", "implicit"])
def test_simulate(run, spec, solver):
    status, out, err = run("simulate", spec, "--times", "70", "--solver", solver)
    assert status == 0, err
    assert float(out.splitlines()[1].split(",")[-1]) == pytest.approx(140)


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_fit_finds_the_conjugate_posterior(run, spec, tmp_path, method):
    import arviz

    status, _, err = run("fit", spec, "--method", method, "--out", tmp_path / "fit")
    assert status == 0, err
    draws = pd.read_csv(tmp_path / "fit/draws.csv").rate
    shape, days = 4 + sum(COUNTS), 2 + 7 * len(COUNTS)
    assert [draws.mean(), draws.std()] == pytest.approx([shape / days, np.sqrt(shape) / days], abs=0.04)
    stored = arviz.from_netcdf(tmp_path / "fit/posterior.nc")
    assert float(stored.posterior["rate"].mean()) == pytest.approx(draws.mean())
    assert "<svg" in (tmp_path / "fit/report.html").read_text(encoding="utf-8")


def test_compare(run, specs, tmp_path):
    status, _, err = run("compare", specs / "examples/sick_sicker.hbv", "--out", tmp_path / "out")
    assert status == 0, err
    assert (tmp_path / "out/report.html").stat().st_size > 10_000
