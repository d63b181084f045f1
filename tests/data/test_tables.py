"""How listed values land on a model's bins."""

import csv
import math

import numpy as np
import pytest

from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock


def bins(*edges, name="age"):
    return Axis(name, tuple(f"{edge:g}" for edge in edges[:-1]), edges)


SEX = Axis("sex", ("female", "male"))
FINE = bins(*np.arange(201) / 2)
BANDS = Axis("mixing", ("child", "adult"), (0, 15, 100), parent=FINE)


def test_a_bin_takes_the_mean_by_width_and_counts_are_shared(table):
    content = "age,x\n0-4,10\n5-19,30\n20+,80"
    assert table(content, bins(0, 10, 30, 60)).values == pytest.approx([20, 55, 80])
    assert table(content, bins(0, 10, 30, 60), counts=True).values == pytest.approx([20, 40, 60])


def test_rebinning_agrees_with_single_years(table):
    random = np.random.default_rng(1)
    for _ in range(30):
        listed, edges = (
            [0, *sorted(random.choice(np.arange(1, 60), 5, replace=False)), 60] for _ in range(2)
        )
        values = random.uniform(1, 9, 6)
        content = "age,x\n" + "".join(f"{listed[i]}-{listed[i + 1] - 1},{values[i]}\n" for i in range(6))
        yearly, widths = np.repeat(values, np.diff(listed)), np.repeat(np.diff(listed), np.diff(listed))
        means = np.add.reduceat(yearly, edges[:-1]) / np.diff(edges)
        assert table(content, bins(*edges)).values == pytest.approx(means)
        heads = np.add.reduceat(yearly / widths, edges[:-1])
        assert table(content, bins(*edges), counts=True).values == pytest.approx(heads)


def test_bins_beyond_the_listed_ages(table):
    content, axis = "age,x\n15-19,2\n20-24,4", bins(0, 10, 20, 30, 40)
    assert table(content, axis, elsewhere=0).values == pytest.approx([0, 1, 2, 0])
    assert table(content, axis, extended=True).values == pytest.approx([2, 2, 4, 4])
    assert table("age,x\n15,2\n20,4", axis, elsewhere=0).values == pytest.approx([0, 1, 2, 0])


def test_linear_in_age(table):
    axis = bins(0, 5, 10, 15, 20)
    assert table("age,x\n0,0\n10,1\n20,5", axis, linear=["age"]).values == pytest.approx([0, 0.5, 1, 3])
    assert table("age,x\n0-9,1\n10-19,3", axis, linear=["age"]).values == pytest.approx([1, 1, 2, 3])
    assert table("age,x\n5,1\n10,2", axis, linear=["age"], elsewhere=9).values == pytest.approx([9, 1, 2, 9])


def test_an_endless_last_bin(table):
    axis = bins(0, 65, math.inf)
    assert table("age,x\n0-64,1\n65+,2", axis).values == pytest.approx([1, 2])
    assert table("age,x\n0-64,1\n65-84,2\n85+,4", axis, counts=True).values == pytest.approx([1, 6])


def test_people_outside_the_axis_are_reported(table):
    grid = table("age,people\n0-99,70\n100+,3", FINE, counts=True)
    assert grid.values.sum() == pytest.approx(70)
    assert "3 of the 73 people" in str(grid.warnings[0])
    whole = table("age,people\n0-100,70", FINE, counts=True)
    assert whole.values.sum() == pytest.approx(70)
    assert not whole.warnings


def test_a_head_count_for_both_sexes_is_ambiguous(table, refused):
    assert "each one's or their total" in refused(table, "sex,people\nBoth,10", SEX, counts=True)


def test_periods_stand_at_their_midpoints_when_linear(table):
    content = "period,x\n1950-1955,1\n1955-1960,2"
    later = table(content, time=True, linear=["time"], clock=Clock(1953, 2000, "year"))
    assert later.times.tolist() == [1952.5, 1957.5]
    grid = table(content, time=True, linear=["time"])
    assert np.interp([1950, 1952.5, 1955], grid.times, grid.values).tolist() == [1, 1, 1.5]


@pytest.mark.parametrize("option", [{"extended": True}, {"elsewhere": 0}])
def test_a_late_start_needs_an_option(table, option):
    assert table("year,x\n1990,1", time=True, **option).times.tolist() == [1990]


def test_the_time_column_may_be_named_for_the_unit(table):
    assert table("Day,x\n0,1\n7,2", time=True, clock=Clock(0, 9, "day")).times.tolist() == [0, 7]
    assert table("year,years\n1950,31", time=True).values.tolist() == [31]


def test_axes_come_in_the_order_asked_for(table):
    content = "sex,age,x\nF,0,1\nF,15,2\nM,0,3\nM,15,4"
    assert table(content, BANDS, SEX).values.tolist() == [[1, 3], [2, 4]]


def test_compartments_keep_their_case_and_may_be_absent(table, refused):
    axis = Axis("compartment", ("IN", "In", "S", "R"))
    values = table("compartment,people\nIn,1\nIN,2\ns,3", axis).values
    np.testing.assert_equal(values, [2, 1, 3, np.nan])
    assert "could be `IN` or `In`" in refused(table, "compartment,people\nin,1", axis)


@pytest.mark.parametrize(
    "content",
    [
        "age,other_age,x\n0-14,0-14,1\n0-14,15+,2\n15+,0-14,3\n15+,15+,4",
        "mixing,other_mixing,x\nchild,child,1\nchild,adult,2\nAdult,child,3\nadult,adult,4",
        "age_from,age_to,other_age_from,other_age_to,x\n0,15,0,15,1\n0,15,15,,2\n15,,0,15,3\n15,,15,,4",
        "age,0-14,15+\n0-14,1,2\n15+,3,4",
        "Contacts a day\n,adult,child\nchild,2,1\nadult,4,3",
        "from/to,0,15\n0,1,2\n15,3,4",
    ],
)
def test_mixing_matrices(table, content):
    assert table(content, BANDS, BANDS.copy()).values.tolist() == [[1, 2], [3, 4]]


def test_a_matrix_of_categories(table, refused):
    assert table(",M,F\nF,2,1\nM,4,3", SEX, SEX.copy()).values.tolist() == [[1, 2], [3, 4]]
    content = "age,other_age,x\n0-14,0-14,1\n0-14,15+,2\n15+,0-14,3"
    assert "no row gives mixing 15+, mixing' 15+" in refused(table, content, BANDS, BANDS.copy())


def test_the_studys_mortality_row_by_row(table, shared):
    path = shared / "gambia-study" / "mortality.csv"
    grid = table(path, SEX, FINE, time=True)
    for row in csv.DictReader(path.read_text().splitlines()):
        ages = slice(2 * int(row["age_from"]), 2 * int(row["age_to"]))
        found = grid.values[grid.times.tolist().index(int(row["year"])), SEX.labels.index(row["sex"]), ages]
        assert (found == float(row["rate"])).all()
