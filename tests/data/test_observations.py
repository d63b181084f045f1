import datetime

import pytest

from hbvdsl.data.observations import read_observations
from hbvdsl.diagnostics import HbvError, Span
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

AGE = Axis("age", ("0", "10", "20"), (0, 10, 20, 40))
AXES = {
    "sex": Axis("sex", ("female", "male")),
    "age": AGE,
    "stage": Axis("stage", ("young", "old"), (0, 20, 40), parent=AGE),
}
YEARS = Clock(1950, 2100, "year")


@pytest.fixture
def observe(save):
    return lambda content, clock=YEARS: (
        read_observations(save(content), axes=AXES, clock=clock, span=Span("m")).rows
    )


def test_a_full_row(observe):
    (row,) = observe(
        "ID;Outcome;Cohort;Year;Year end;Sex;Age;Value;CI lower;CI upper;N;Events;Weight;Dose;Source\n"
        "a;prev;c1;2012,5;2014;M;5–19;12,5%;10%;15%;1.200;NA;0,1;3;Côte 2016"
    )
    assert (row.id, row.outcome, row.cohort, row.source) == ("a", "prev", "c1", "Côte 2016")
    assert (row.timing.time, row.timing.end, row.value, row.weight) == (2012.5, 2014, 0.125, 0.1)
    assert dict(row.strata) == {"sex": (0, 1), "age": (0.5, 1, 0)}
    assert row.interval == (0.1, 0.15)
    assert row.cells == {"ci_low": 0.1, "ci_high": 0.15, "n": 1200, "dose": 3}
    assert row.span.line == 2


@pytest.mark.parametrize("blank", ["", "NA", "N/A", "#N/A", "–"])
def test_defaults(observe, blank):
    (row,) = observe("value,year,cohort,sex,age,weight,n\n3" + f",{blank}" * 6)
    assert (row.id, row.outcome, row.cohort, row.timing.time, row.timing.end) == ("1", None, None, None, None)
    assert (row.strata, row.weight, row.interval, row.cells) == ((), 1, None, {})


@pytest.mark.parametrize(
    ("age", "shares"),
    [("15", (0, 1, 0)), ("<1", (0.1, 0, 0)), ("30+", (0, 0, 0.5)), ("10-19", (0, 1, 0)), ("Old", (0, 0, 1))],
)
def test_ages(observe, age, shares):
    assert observe(f"age,value\n{age},1")[0].strata == (("age", shares),)


def test_touching_ranges_are_judged_within_a_survey(observe):
    rows = observe("age,value,source\n0-10,1,a\n10-20,2,a\n0-10,3,b")
    assert [row.strata[0][1] for row in rows] == [(1, 0, 0), (0, 1, 0), (1, 0.1, 0)]


def test_bands_periods_and_dates(observe):
    (row,) = observe("period,stage,value\n1997-2001,young,1")
    assert (row.timing.time, row.timing.end, row.strata) == (1997, 2001, (("stage", (1, 0)),))
    (row,) = observe(
        "date,date_end,value\n02/03/2020,14/03/2020,1", Clock(0, 99, "day", datetime.date(2020, 3, 1))
    )
    assert (row.timing.time, row.timing.end) == (1, 13)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("year,value\n2000,1\n2000,1", "row 3: this repeats row 2"),
        ("id,value\n7,1\n7,2", "the id `7` is also in row 2"),
        ("id,value\n7,1\nTotal,1", "a row of totals"),
        ("outcome,value\np,5%\np,12\nq,40", "row 3, column `value`: a proportion cannot be 12"),
        ("outcome,value\n,1", "row 2, column `outcome`"),
        ("year,value\n2000,", "the column `value` has no value"),
        ("year,year_end,value\n2000,1999,1", "column `year_end`: the period ends before it starts"),
        ("year,year_end,value\n,1999,1", "E0411"),
        ("year_end,value\n1999,1", "no column `year`"),
        ("age,value\n50,1", "50 lies outside `age`"),
        ("age,value\nMay-09,1", "E0409"),
        ("age_from,value\n5,1", "no column `age_to`"),
        ("value,n\n1,many", "column `n`: `many` is not a number"),
        ("value,weight\n1,-1", "-1 is negative"),
        ("value,ci_low,ci_high\n1,2,0", "runs backwards"),
        ("value,wieght\n1,2", "did you mean `weight`"),
        ("year,cases\n2000,1", "no column `value`"),
    ],
)
def test_refusals(observe, refused, content, expected):
    assert expected in refused(observe, content)


def test_the_studys_targets_lose_no_row(shared):
    axes = {
        "sex": AXES["sex"],
        "age": Axis("age", tuple(map(str, range(200))), tuple(i / 2 for i in range(201))),
    }
    rows = read_observations(shared / "gambia-study/targets.csv", axes=axes, clock=YEARS, span=Span("m")).rows
    assert [row.id for row in rows] == [str(n) for n in range(1, 386)]
    assert dict(rows[0].strata)["age"] == (1,) * 49 + (0,) * 151


def test_quoted_decimal_commas_settle_the_other_columns(observe):
    (row,) = observe('value,n\n"0,5",1.200')
    assert (row.value, row.cells["n"]) == (0.5, 1200)


def test_a_column_called_end_ends_the_period(observe):
    (row,) = observe("year,end,value\n2000,2002,7")
    assert (row.timing.time, row.timing.end) == (2000, 2002)


def test_a_file_without_values_is_told_how_to_name_them(observe):
    with pytest.raises(HbvError, match="as in `column cases`"):
        observe("year,cases\n2000,7")
