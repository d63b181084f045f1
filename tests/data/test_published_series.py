"""Series of observations, laid out as public sources lay them out. All the figures are made up."""

import datetime
import gzip
import re

import numpy as np
import pytest

from hbvdsl.report.describe import overview

# Day 60 is Sunday 1 March 2020.
DAILY = [(60, 61, 5), (61, 62, 0), (62, 63, 9)]
ISO_WEEKS = [(61, 68, 5), (68, 75, 9)]
MMWR_WEEKS = [(60, 67, 5), (67, 74, 9)]
MONTHS = [(31, 60, 5), (60, 91, 9)]
LONG = "date,state,fips,new\n" + "".join(
    f"2020-03-0{day},Ohio,39,{n}\n2020-03-0{day},Utah,49,{n + 70}\n" for day, n in ((1, 5), (2, 0), (3, 9))
)
WIDE = "Province/State,Country/Region,Lat,2/29/20,3/1/20,3/13/20\nN,Peru,1,1,2,3\nS,Peru,2,10,20,30\n,Chad,3,7,8,9"


def observe(options, outcome="cases"):
    return f'observe "d.csv" {options} {{ {outcome} ~ Normal(1) }}'


def rows(program):
    assert not program.warnings
    return [(row.window.start, row.window.end, row.value) for row in program.observations]


FORMS = {
    "clean": ("", "time,time_end,value\n60,61,5\n61,62,0\n62,63,9", DAILY),
    "one state": ('column new, where state == "ohio", each day', LONG, DAILY),
    "by code": ("column new, where fips < 40 and date >= 2020-03-01, each day", LONG, DAILY),
    "not the other": ('column new, where not state in ("Utah"), each day', LONG, DAILY),
    "either": ("column new, where state == Ohio or fips == 1, each day", LONG, DAILY),
    "between": (
        "column new, where 2020-03-01 < date <= 2020-03-02, where fips == 39, each day",
        LONG,
        DAILY[1:2],
    ),
    "summed": ("column new, summed, each day", LONG, [(60, 61, 80), (61, 62, 70), (62, 63, 88)]),
    "packed": ("column new, where state == Ohio, each day", gzip.compress(LONG.encode()), DAILY),
    "named as the outcome": ("each day", "date,cases\n2020-03-01,5\n2020-03-02,0\n2020-03-03,9", DAILY),
    "days as numbers": ("each day", "day,value\n60,5\n61,0\n62,9", DAILY),
    "named by the spec": ("column t as time, column y, each day", "t,y\n60,5\n61,0\n62,9", DAILY),
    "day first": (
        "each day, dates day first",
        "dateRep,value\n01/03/2020,5\n02/03/2020,0\n03/03/2020,9",
        DAILY,
    ),
    "three columns": ("each day", "day,month,year,value\n1,3,2020,5\n2,3,2020,0\n3,Mar,2020,9", DAILY),
    "lined up": (
        "each day",
        "date         value\n2020-03-01       5\n2020-03-02       0\n2020-03-03       9",
        DAILY,
    ),
    "across": ("where country_region == Chad, cumulative", WIDE, [(0, 60, 7), (0, 61, 8), (0, 73, 9)]),
    "provinces": (
        "where country_region == Peru and date >= 2020-03-01, summed, cumulative",
        WIDE,
        [(0, 61, 22), (0, 73, 33)],
    ),
    "2020-W10": ("", "period,value\n2020-W10,5\n2020-W11,9", ISO_WEEKS),
    "2020W10": ("", "periodid,value\n2020W10,5\n2020W11,9", ISO_WEEKS),
    "year_week": ("ISO weeks", "year_week,value\n2020-10,5\n2020-11,9", ISO_WEEKS),
    "202010": ("MMWR weeks", "epiweek,value\n202010,5\n202011,9", MMWR_WEEKS),
    "year and week": ("MMWR weeks", "Visits\nREGION,YEAR,WEEK,value\nX,2020,10,5\nX,2020,11,9", MMWR_WEEKS),
    "MMWR headers": ("", "MMWR Year,MMWR Week,value\n2020,10,5\n2020,11,9", MMWR_WEEKS),
    "week 53": ("ISO weeks", "year,week,value\n2020,53,5\n2021,1,9", [(362, 369, 5), (369, 376, 9)]),
    "week ending": ("", "Week ending,value\n2020-03-07,5\n2020-03-14,9", MMWR_WEEKS),
    "ending, by the spec": (
        "column date as week_ending",
        "date,value\n2020-03-07,5\n2020-03-14,9",
        MMWR_WEEKS,
    ),
    "week commencing": ("", "Week commencing,value\n2 March 2020,5\n9 March 2020,9", ISO_WEEKS),
    "in the cell": ("", "period,value\nWeek ending 7 March 2020,5\nWeek ending 14 March 2020,9", MMWR_WEEKS),
    "each week": ("each week", "date,value\n2020-03-02,5\n2020-03-09,9", ISO_WEEKS),
    "intervals": ("", "period,value\n2020-03-02/2020-03-08,5\n2020-03-09/2020-03-15,9", ISO_WEEKS),
    "touching intervals": ("", "period,value\n2020-03-02/2020-03-09,5\n2020-03-09/P1W,9", ISO_WEEKS),
    "ending on a Saturday": ("", "Week ending (Sat),value\n2020-03-07,5\n2020-03-14,9", MMWR_WEEKS),
    "still ending": ("column week_ended as date", "Week ended,value\n2020-03-07,5\n2020-03-14,9", MMWR_WEEKS),
    "weeks since the start": ("each week", "week,value\n0,5\n1,9", [(0, 7, 5), (7, 14, 9)]),
    "one of three renamed": ("column d as day, each day", "year,month,d,value\n2020,3,1,5", DAILY[:1]),
    "Feb-20": ("", "month,value\nFeb-20,5\nMar-20,9", MONTHS),
    "2020-02": ("", "date,value\n2020-02,5\n2020-03,9", MONTHS),
    "202002": ("", "period,value\n202002,5\n202003,9", MONTHS),
    "February 2020": ("", "month,value\nFebruary 2020,5\nMar 2020,9", MONTHS),
    "year and month": ("", "year,month,value\n2020,2,5\n2020,3,9", MONTHS),
    "months across": ("", "unit,February 2020,March 2020\nx,5,9", MONTHS),
    "month ends": ("each month", "date,value\n2020-02-29,5\n2020-03-31,9", MONTHS),
    "totals by month": ("cumulative", "period,value\n202002,5\n202003,9", [(0, 60, 5), (0, 91, 9)]),
    "quarters": ("", "period,value\n2020Q2,5\nQ3 2020,9", [(91, 182, 5), (182, 274, 9)]),
    "each year": ("each year", "year,value\n2020,5", [(0, 366, 5)]),
    "totals by year": ("cumulative", "year,value\n2020,5", [(0, 366, 5)]),
    "seasons": ("seasons from July", "season,value\n2020/21,5", [(182, 547, 5)]),
    "some rows with periods": ("cumulative", "time,time_end,value\n3,5,1\n9,,2", [(3, 5, 1), (0, 9, 2)]),
    "line list": (
        "line list",
        "id,date\n" + "".join(f"{i},2020-03-0{1 if i < 5 else 3}\n" for i in range(14)),
        DAILY,
    ),
    "line list by week": (
        "column onset, line list, each week, ISO weeks",
        "onset,report\n2020-03-08,2020-04-01\n2020-03-02,\n2020-03-16,",
        [(61, 68, 2), (68, 75, 0), (75, 82, 1)],
    ),
    "line list by month": (
        "line list, each month",
        "date\n2020-02-29\n2020-03-01",
        [(31, 60, 1), (60, 91, 1)],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_file(program, form):
    options, content, expected = FORMS[form]
    assert rows(program(observe(options), content)) == expected


def test_weeks_agree_with_the_calendar_in_any_year(program):
    days = [datetime.date(1990, 1, 1) + datetime.timedelta(7 * n) for n in range(0, 2000, 13)]
    model = 'time 0 to 15000 days starting "1990-01-01"\ncompartments A\nflow f: outside -> A total 1\n'
    content = "year,week,value\n" + "".join("{},{},1\n".format(*day.isocalendar()) for day in days)
    found = rows(program("output cases = count(f)\n" + observe("ISO weeks"), content, model))
    assert [start for start, _, _ in found] == [(day - days[0]).days for day in days]


def test_periods_are_in_the_models_unit(program):
    model = "compartments A\nflow f: outside -> A total 1\noutput cases = count(f)\n"
    content = "date,value\n2020-03-01,5"
    weeks = program(observe("each day"), content, model + 'time 0 to 20 weeks starting "2020-01-01"\n')
    years = program(observe("each month"), content, model + "time 2020 to 2021 years\n")
    assert rows(weeks)[0] == pytest.approx((60 / 7, 61 / 7, 5))
    assert rows(years)[0] == pytest.approx((2020 + 60 / 366, 2020 + 91 / 366, 5), abs=1e-9)


def test_a_head_count_is_read_at_a_moment(program):
    assert rows(program(observe("", "size"), "date,value\n2020-03,5")) == [(0, 60, 5)]


@pytest.mark.parametrize(
    ("options", "header"), [("column a as cases, column b as deaths,", "date,a,b"), ("", "date,Cases,Deaths")]
)
def test_columns_feed_outcomes_and_blanks_are_counted(program, options, header):
    found = program(
        observe(f"{options} each day", "cases, deaths"), f"{header}\n2020-03-01,5,NA\n2020-03-02,,0"
    )
    assert [(row.outcome, row.window.start, row.value) for row in found.observations] == [
        ("cases", 60, 5),
        ("deaths", 61, 0),
    ]
    assert overview(found)["data"] == "2 rows of 2 outcomes, and 2 blanks skipped"


def test_one_file_is_read_in_two_ways(program):
    lines = [observe(f"column new, where state == {state}, each day") for state in ("Ohio", "Utah")]
    assert [value for *_, value in rows(program("\n".join(lines), LONG))] == [5, 0, 9, 75, 70, 79]


def test_shares_and_percentages(program):
    line = 'observe "d.csv" column ill out of "ALL SEEN", summed { prevalence ~ Binomial(n) }'
    found = program(line, "day,site,ill,ALL SEEN\n1,a,1,10\n1,b,5,30\n2,a,0,0")
    assert [(row.value, row.cells["n"]) for row in found.observations] == [(0.15, 40)]
    (row,) = program(observe("in percent", "prevalence"), "day,value,ci_low,ci_high\n1,56,50,60").observations
    assert (row.value, row.interval) == (0.56, (0.5, 0.6))


@pytest.mark.parametrize(
    ("options", "content"),
    [
        ("", "day,AgeGrp,sex_name,value\n1,5-14,Male,1"),
        ("", "day,age_name,age_id,sex,sex_id,value\n1,5-14 years,23,Male,1,1"),
        ("", "day,age_lower,age_upper,gender,value\n1,5,14,M,1"),
        ("column edad as age, column sexo as sex", "day,edad,sexo,value\n1,5 to 14,m,1"),
        ("", "day,sex,Age 5-14\n1,M,1"),
        ("column Male", "day,age,Male,Female\n1,5-14,1,2"),
        ('column "AGE 5" as age_5_14', "day,sex,AGE 0-4,AGE 5\n1,M,2,1"),
        ("column AgeGrpStart as age", "day,sex,AgeGrpStart,value\n1,M,5,1\n1,M,15,1"),
        ("column age_to as age_max", "day,age_from,age_to,sex,value\n1,5,14,m,1"),
    ],
)
def test_names_for_age_and_sex(program, options, content):
    found = program(observe(options, "size"), content)
    assert dict(found.observations[0].window.strata) == {"age": (0, 1, 1, 0), "sex": (0, 1)}
    assert not found.warnings


def test_a_line_list_is_counted_as_a_histogram_counts(program):
    random = np.random.default_rng(0)
    days, ages, sexes = random.integers(0, 70, 300), random.uniform(0, 90, 300), random.integers(0, 2, 300)
    content = "day,age,sex,outcome\n,3,F,died\n" + "".join(
        f"{day},{age:.6f},{'FM'[sex]},died\n" for day, age, sex in zip(days, ages, sexes, strict=True)
    )
    found = program(observe("line list by age and sex, each week"), content)
    bins = [np.arange(0, 71, 7), [0, 5, 10, 15, 99], [0, 1, 2]]
    expected = np.histogramdd(np.transpose([days, ages, sexes]), bins)[0]
    assert [value for *_, value in rows(found)] == expected.ravel().tolist()
    assert found.blank_observations == 1


TOTALS = "day,value\n" + "".join(f"{day},{1000 - (40 - day) ** 2 // 2}\n" for day in range(40))
# What is written, what is said of it, and the options that its hint leads to.
HINTS = [
    ("", "date,value\n2020-03-01,5", "W0439.*cumulative", "each day"),
    ("each day", TOTALS, "W0439.*never falls", "cumulative"),
    ("each week", "day,value\n1,5\n2,3\n3,4", "W0439.*0.143 weeks apart", None),
    ("each day", "day,value\n1,5\n8,3\n15,4", "W0439.*7 days apart", None),
    ("cumulative", "day,value\n1,50\n2,30\n3,4", "W0511", "each day"),
    ("each day", "period,value\n2020-W10,5", "E0424.*for a week", "each week"),
    ("each day", "year,value\n2020,5", "E0424.*only a year", "each year"),
    ("each day", "day,new\n1,5", "E0405.*no column `value`", "column new"),
    ("each day", LONG, "E0405.*`column NAME`", None),
    ("column new, each day", LONG, "W0426.*`state`", 'where state == "Ohio"'),
    ("column new, each day", re.sub(",(Ohio|Utah|state)", "", LONG), "W0426.*`fips`", "ignoring fips"),
    ("column new, where state == Ohoi", LONG, "E0421.*did you mean `Ohio`", None),
    ('column new, where state != "Utha", each day', LONG, "W0423.*did you mean `Utah`", None),
    ("summed, each day", "day,place,value\n1,a,1\n1,Total,1", "E0417.*a total", 'where place != "Total"'),
    ("each day", "day,grp,value\n1,0-4,1\n2,5-9,1", "W0426.*like ages", "column grp as age"),
    ("each day", "day,who,value\n1,Women,1", "W0426.*like sexes", "column who as sex"),
    ("each year", "year,seen,value\n2020,2020-03-01,1\n2020,2020-04-01,1", "W0426.*like times", None),
    (
        "",
        "date,until,value\n2020-03-01,2020-03-05,1\n2020-03-05,2020-03-09,1",
        "like times",
        "column until as date_end",
    ),
    ("", "year,week,value\n2020,10,5", "W0425.*MMWR", "MMWR weeks"),
    ("", "year,week,value\n2021,53,5", "E0411.*no ISO week 53", None),
    ("", "period,value\n2020/21,5", "E0412.*season", "seasons from July"),
    ("each day", "date,value\n01/03/2020,5", "E0412.*could swap", "dates day first"),
    ("each day", "day,value\n1,X\n2,3", "E0406.*`X`", 'where value != "X"'),
    ("each day", "day,wieght,value\n1,2,3", "E0405", "column wieght as weight"),
    (
        "each day",
        "date,value\n2019-12-31,1\n2020-01-01,1\n2021-12-30,1\n2021-12-31,1",
        "E0312.*2 rows lie outside",
        "where date >= 2020-01-01 and date < 2021-12-31",
    ),
    ("each day", "day,место,value\n1,Москва,1".encode("cp1251"), "W0429", 'encoding "cp1251"'),
    ("each day", "day,AGE 0-4,AGE 5\n1,2,1", "E0410.*open group", 'column "AGE 5" as age_5_plus'),
    ("each week", "week,value\n1,5", "W0425.*since time 0", "column week as week"),
    ("each day, where k == HepB3", "day,k,value\n1,HepB3,1\n2,Hep B3,1", "W0423.*also has", None),
    ("", "date,date_end,value\n2020-03-02,2020-03-08,1\n2020-03-09,2020-03-15,1", "W0512", "each week"),
    ("", "date,date_end,value\n2020-03-02,2020-03-08,1", "W0512.*give 2020-03-09", None),
    ("line list", "day,n\n1,4", "W0426.*one case", "ignoring n"),
    ("line list, each month, where date > 2020-03-01", "date\n2020-03-09", "W0427.*cuts through", None),
    ("each day", "day,land,value\n1,Łódź,1".encode("cp1250"), "W0429.*£ód", None),
    ("line list by sex", "day,sex\n1,F\n1,", "W0427.*1 of 2 cases", None),
    ("line list by age", "day,age\n1,0-9", "E0410.*could be in 2 bins", None),
    ("line list", "onset,report\n2020-03-01,2020-03-02", "E0405", "column onset"),
    ("column new as csaes", LONG, "E0437.*did you mean `cases`", None),
    ("each day, cumulative", LONG, "E0437", None),
]


@pytest.mark.parametrize(("options", "content", "message", "cure"), HINTS, ids=[each[2] for each in HINTS])
def test_doubts_are_voiced_and_their_hints_settle_them(said, options, content, message, cure):
    found = said(observe(options), content)
    assert re.search(message, found), found
    if cure is not None:
        assert f"`{cure}`" in found or not cure
        options = "" if re.match("$|each|cumulative", cure) else options
        assert not re.search(message, said(observe(f"{options} {cure}"), content))


def test_outcomes_that_do_not_suit_the_rows(said):
    assert "read at a moment" in said(observe("each day", "size"), "day,value\n1,5")
    assert "W0438" in said(observe("", "prevalence"), "day,value\n1,56")
    assert "is read as `deaths`" in said(observe("each day", "cases, deaths"), "day,cases\n1,5")


def test_a_column_of_sexes_in_a_model_without_them(said):
    model = "time 0 to 9\ncompartments size\ninit size = 1\n"
    assert said(observe("", "size"), "time,sex,value\n1,Male,5", model).startswith("W0426")
    assert said(observe("where sex == Male", "size"), "time,sex,value\n1,Male,5", model) == ""


def test_the_swiss_series_as_it_stands(program, shared):
    content = (shared / "reference/swiss_covid_2020.csv").read_bytes()
    line = observe("column report_dt as cases, column death_dt as deaths, each day", "cases, deaths")
    table = [row.split(",") for row in content.decode().splitlines()[1:]]
    days = [datetime.date.fromisoformat(row[0]).timetuple().tm_yday for row in table]
    expected = [(day - 1, day, int(row[at])) for at in (2, 4) for day, row in zip(days, table, strict=True)]
    assert rows(program(line, content)) == expected
