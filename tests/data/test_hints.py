"""Following a hint gives the clean file's reading, or another message. All the figures are made up."""

import re

import numpy as np
import pytest

from hbvdsl.data.parameters import read_parameters
from hbvdsl.diagnostics import HbvWarning

YEARS = """time 2000 to 2020 years
axis sex = female, male
axis age = 0 to 20 step 5
compartments A by sex, age
init A = 1 each
"""


def observe(options, outcome="cases"):
    return f'observe "d.csv" {options} {{ {outcome} ~ Normal(1) }}'


def lines(content):
    return content.replace("|", "\n")


def reading(program):
    assert not program.warnings
    return [(row.window.start, row.window.end, row.window.strata, row.value) for row in program.observations]


def check_hint(message, pattern, mended):
    """The words that mend the spec must be the hint's own."""
    assert re.search(pattern, message), message
    for words in re.findall("«(.*?)»", mended):
        assert f"`{words}`" in message, message
    return re.sub("[«»]", "", mended)


# Day 60 is Sunday 1 March 2020. Each clean file has `time` and `time_end` first, and `value` last.
DAYS = "|60,61,5|61,62,9"
WEEKS = "|60,67,5|67,74,9"
ISO = "|61,68,5|68,75,9"
# The options, the file, what is said, the options once the hint is followed, and the clean file.
SERIES = [
    ("", "date,value|2020-03-01,5|2020-03-02,9", "W0439", "«each day»", DAYS),
    ("", "date,value|2020-03-01,5|2020-03-02,9", "W0439", "«cumulative»", "|0,61,5|0,62,9"),
    ("each day", "date,new|2020-03-01,5|2020-03-02,9", "E0405", "each day, «column new»", DAYS),
    (
        "each day",
        "when,value|1/3/20,5|2/3/20,9",
        "E0405",
        "each day, column when as date, dates day first",
        DAYS,
    ),
    ("each day", "date,value|3/1/20,5|3/2/20,9", "E0412", "each day, «dates month first»", DAYS),
    ("each day", "period,value|2020W10,5|2020W11,9", "E0424", "«each week»", ISO),
    ("line list", "period,k|2020W10,a|2020W10,b", "E0424", "line list, «each week»", "|61,68,2"),
    ("", "year,week,value|2020,10,5|2020,11,9", "W0425", "«MMWR weeks»", WEEKS),
    ("", "period,value|202010,5|202013,9", "E0411", "«ISO weeks»", "|61,68,5|82,89,9"),
    ("column kw as date", "kw,value|202010,5|202011,9", "W0425", "column kw as date, «ISO weeks»", ISO),
    ("each week", "date,value|2020-03-07,5|2020-03-14,9", "Saturday", "«column date as week_ending»", WEEKS),
    ("each week", "date,value|2020-03-07,5", "Saturday", "«column date as week_commencing»", "|66,73,5"),
    (
        "each week, ISO weeks",
        "date,value|2020-03-08,5|2020-03-15,9",
        "Sunday",
        "«column date as week_ending»",
        ISO,
    ),
    ("each month", "date,value|2020-03-01,5|2020-03-02,9", "whole of their month", "«each day»", DAYS),
    ("each day", "day,value|1,5|8,9|15,2|29,1", "7 days apart", "each week", "|1,8,5|8,15,9|15,22,2|29,36,1"),
    ("", "period,value|2020July,5", "W0425", "«seasons from July»", "|182,547,5"),
    ("", "year,month,week,value|2020,3,1,5|2020,3,2,9", "W0426", "«summed»", "|60,91,14"),
    ("seasons from April", "year,quarter,value|2020,1,5", "by the calendar", "", "|0,91,5"),
    ("each day", "year,day,value|2021,60,5|2021,61,9", "from time 0", "each day, «ignoring year»", DAYS),
    (
        "",
        "start_date,end_date,value|2020-03-01,2020-03-07,5|2020-03-08,2020-03-14,9",
        "W0512",
        "«each week»",
        WEEKS,
    ),
    ("each day", "day,s,value|60,a,5|60,b,1|61,a,9", "W0426", 'each day, «where s == "a"»', DAYS),
    ("each day", "day,s,value|60,a,4|60,b,1|61,a,9", "W0426", "each day, «summed»", DAYS),
    ("each day", "day,value|60,5|61,9|62,X", "E0406", 'each day, «where value != "X"»', DAYS),
    ("each day", "day,id,value|60,7,5|61,7,9", "E0417", "each day, «ignoring id»", DAYS),
    (
        "ISO weeks",
        "wk,value|202001,1|202010,5|202011,9",
        "E0312",
        "ISO weeks, «where wk >= 2020-03-02»",
        ISO,
    ),
    (
        "summed, each day",
        "day,s,value|60,Asia,2|60,Europe,3|60,World,5|61,Asia,9",
        "E0417",
        'summed, each day, «where s != "World"»',
        DAYS,
    ),
    (
        "summed, each day",
        "day,s,value|60,Lima,2|60,Cusco,3|60,Peru,5|61,Lima,8|61,Cusco,1|61,Peru,9",
        "W0441.*twice",
        'summed, each day, «where s != "Peru"»',
        DAYS,
    ),
    (
        'summed, each day, where value != "X"',
        "day,s,value|60,a,2|60,b,3|61,a,8|61,b,1|62,a,X|62,b,4",
        "W0441.*1 of 2 parts",
        'summed, each day, where value != "X" and day != 62',
        DAYS,
    ),
    (
        "each day, where k != HepB3",
        "day,k,value|1,HepB3,1|2,Hep B3,1|60,BCG,5|61,BCG,9",
        "W0423",
        'each day, where «not k in ("HepB3", "Hep B3")»',
        DAYS,
    ),
    (
        "column total_cases, each day",
        "day,total_cases|1,1|2,3|3,4|4,9",
        "totals so far",
        "column total_cases, «cumulative»",
        "|0,1,1|0,2,3|0,3,4|0,4,9",
    ),
    ("column new, cumulative", "day,new|60,5|61,9", "new counts", "column new, «each day»", DAYS),
    (
        "each day",
        "day,age,value|1,0,2|1,4,3|1,5,9",
        "whole bin",
        "each day, «summed»",
        ",age|1,2,0-4,5|1,2,5-9,9",
    ),
    (
        "each day",
        "day,age,value|1,0,5|1,10,9",
        "wider group",
        "each day, «column age as age_start»",
        ",age|1,2,0-9,5|1,2,10+,9",
    ),
    (
        "each day",
        "day,age_from,age_to,value|1,0,4,5|1,5,9,9",
        "W0442.*age 4",
        "each day, «column age_to as age_max»",
        ",age|1,2,0-4,5|1,2,5-9,9",
    ),
    ("each day", "day,age,value|1,15-19,5|1,20+,9", "E0410", "each day, «summed»", ",age|1,2,15+,14"),
    (
        "each day, where age < 20",
        "day,age,value|1,15-19,5|1,20+,9",
        "everyone older",
        "each day, «summed»",
        ",age|1,2,15+,14",
    ),
    (
        "each day",
        "day,sex,value|1,,1|1,F,5|1,M,9",
        "a blank `sex`",
        'each day, «where sex != ""»',
        ",sex|1,2,F,5|1,2,M,9",
    ),
    ("each day", "day,who,value|1,Women,5", "W0426", "each day, «column who as sex»", ",sex|1,2,F,5"),
    (
        "each day",
        "day,meses_months,value|1,0-59,5|1,60-119,9",
        "W0426",
        "each day, «column meses_months as age»",
        ",age|1,2,0-4,5|1,2,5-9,9",
    ),
    ("line list", "day,n|60,2|60,3|61,9", "W0426", "«column n, summed», each day", DAYS),
]


@pytest.mark.parametrize(("options", "content", "pattern", "mended", "clean"), SERIES)
def test_a_series(said, program, options, content, pattern, mended, clean):
    mended = check_hint(said(observe(options), lines(content)), pattern, mended)
    found = reading(program(observe(mended), lines(content)))
    assert found == reading(program(observe(""), lines("time,time_end" + clean.replace("|", ",value|", 1))))


@pytest.mark.parametrize(
    ("options", "content", "pattern", "mended"),
    [
        ('column "% ILL"', "day,% ILL|1,1.25", "W0438", 'column "% ILL", «in percent»'),
        (
            "summed",
            "day,s,value,k,m|1,a,1%,1,100|1,b,1.33%,4,300",
            "W0441.*ratio",
            "summed, column k out of m",
        ),
        ("column value out of m", "day,value,m|1,1.25%,400", "E0415", "«column m as n»"),
    ],
)
def test_a_proportion(said, program, options, content, pattern, mended):
    line = observe(options, "ill") + "\noutput ill = people(A[sex = male]) / people(A)"
    mended = check_hint(said(line, lines(content)), pattern, mended)
    assert reading(program(line.replace(options, mended), lines(content))) == [(0, 1, (), 0.0125)]


def test_totals_that_began_before_the_run(said):
    content = lines("date,value|2019-12-30,450|2019-12-31,500|2020-01-01,505|2020-01-02,520")
    options = check_hint(
        said(observe("cumulative"), content), "E0312", "cumulative, «where date >= 2019-12-31»"
    )
    for each in (options, "cumulative, where date >= 2020-01-02"):
        assert re.search(r"W0439.*include 500.*`\+ 500`", said(observe(each), content))
    assert said(observe(options, "total") + "\noutput total = count(tick) + 500", content) == ""


def test_totals_with_a_correction_are_still_totals(said):
    totals = [5000 - (60 - day) ** 2 - 90 * (day == 30) for day in range(60)]
    content = "day,value\n" + "".join(f"{day},{total}\n" for day, total in enumerate(totals))
    assert "hardly ever falls" in said(observe("each day"), content)


def test_ages_in_the_unit_of_their_row(program):
    found, clean = (
        reading(program(observe("line list by age"), lines(content)))
        for content in ("day,age,age_unit|1,11,months|1,11,Years|1,20,d|1,6,", "day,age|1,0|1,11|1,0|1,6")
    )
    assert found == clean


def test_the_ends_of_groups_are_not_taken_for_their_starts_in_silence(said):
    line, content = 'table x by age = "d.csv" column age_max as age', lines("age_max,v|4,1|9,2|14,3")
    assert "where groups end" in said(line, content, YEARS)
    assert "ends or middles" in said(f"{line}, extended", content, YEARS)


def test_codes_are_not_taken_for_ages_in_silence(said):
    content = lines("day,age_group_id,value|1,1,5|1,2,3|1,3,9")
    options = check_hint(
        said(observe("each day"), content), "W0426", "each day, «column age_group_id as age»"
    )
    assert "look like codes" in said(observe(options), content)
    assert "look like codes" in said(
        'table x by age = "d.csv" extended', lines("agecat,v|1,5|2,3|3,9"), YEARS
    )


@pytest.mark.parametrize(
    ("options", "content", "clean"),
    [
        ("each day", "date,value|43891,5|43892,9", DAYS),
        ("each day, where date >= 2020-03-01", "date,value|43890,1|43891,5|43892,9", DAYS),
        ("each day", "place,43891,43892|a,5,9", DAYS),
        ("", "Week ending,value|43897,5|43904,9", WEEKS),
        ("column onset, line list", "onset,k|43891.25,a|43891,b", "|60,61,2"),
        ("each day", "date,value|2020-03-01T08:00:00+01:00,5|2020-03-02T00:00:00-0500,9", DAYS),
        ("each week", "End Date,value|2020-03-07,5|2020-03-14,9", WEEKS),
        ('each week, column "W/E" as date', "W/E,value|2020-03-07,5|2020-03-14,9", WEEKS),
        ("", "period,value|Week 10 2020-03-02 - 2020-03-08,5|Week 11 2020-03-09 - 2020-03-15,9", ISO),
        ("", "period,value|January - March 2020,5|2020S2,9", "|0,91,5|182,366,9"),
        ("", "period,value|2020April,5|2020May,9", "|91,121,5|121,152,9"),
        ("column y1, each day", "day,y1,y2|60,5,1|61,9,1", DAYS),
        (
            "each day",
            "day,sex,age,value|1,T,Y_LT5,5|1,T,Y5-9,9|1,T,Y_GE10,2|2,T,TOTAL,:",
            ",age|1,2,0-4,5|1,2,5-9,9|1,2,10+,2",
        ),
        ("each day", "day,sex,value|1,FMLE,5|1,SEX_MLE,9|1,BTSX,14", ",sex|1,2,F,5|1,2,M,9|1,2,Both,14"),
    ],
)
def test_other_forms_need_no_hint(program, options, content, clean):
    found = reading(program(observe(options), lines(content)))
    assert found == reading(program(observe(""), lines("time,time_end" + clean.replace("|", ",value|", 1))))


def value_of(program, by, options, content):
    found = program(f'table x by {by} = "d.csv" {options}', lines(content), YEARS)
    assert not found.warnings
    return found.definitions["x"].value


@pytest.mark.parametrize(
    ("by", "options", "content", "pattern", "mended", "expected"),
    [
        ("sex", "", "sex,cost,priced|F,£5,2019|M,£6,2019", "W0426", "«column cost»", [5, 6]),
        ("sex", "", "sex,coverage|F,56|M,70", "E0415", "«in percent»", [0.56, 0.7]),
        ("sex", "", "sex,v|F,1|M,2|T,3", "E0417", '«where sex != "T"»', [1, 2]),
        ("sex", "summed", "sex,s,v|F,a,56%|F,b,70%|M,a,1%", "W0441", "where s == a", [0.56, 0.01]),
        ("age", "counts", "age,v|0-4,7|5-9,8", "E0413(?!.*extended)", "counts, «elsewhere 0»", [7, 8, 0, 0]),
        ("age", "", "age,v|0-4,7|5-9,8", "E0413", "«extended»", [7, 8, 8, 8]),
        ("age", "", "age,v|5,1|10,2|15,3", "where groups end", "«elsewhere 0»", [0, 1, 2, 3]),
        ("age", "", "age_from,age_to,v|0,9,1|10,19,2", "E0413", "«column age_to as age_max»", [1, 1, 2, 2]),
        ("age", "", "Age (months),v|0-59,1|60+,2", "E0405", 'column "Age (months)" as age', [1, 2, 2, 2]),
        (
            "age",
            'where v != "X"',
            "age,v|0,1|5,X|10,3|15,4",
            "W0427",
            'where v != "X", «linear in age»',
            [1, 2, 3, 4],
        ),
        (
            "age",
            "column qx, per year",
            "age,mx,qx|0,.01,.05|5,.02,.1",
            "W0442",
            "column «mx»",
            [0.01, *[0.02] * 3],
        ),
        (
            "age, age",
            "contacts",
            "10,20|2,4|6,8",
            "where groups end",
            "contacts, «step 10»",
            np.kron([[1, 2], [3, 4]], np.ones((2, 2))),
        ),
    ],
)
def test_a_table(said, program, by, options, content, pattern, mended, expected):
    mended = check_hint(said(f'table x by {by} = "d.csv" {options}', lines(content), YEARS), pattern, mended)
    np.testing.assert_allclose(value_of(program, by, mended, content), expected)


def test_elsewhere_is_offered_with_what_it_does_to_the_last_age(said, program):
    assert "write the last as `10+`" in said('table x by age = "d.csv"', lines("age,v|6,1|8,1|10,2"), YEARS)
    assert value_of(program, "age", "elsewhere 0", "age,v|6,1|8,1|10+,2").tolist()[2:] == [2, 2]
    assert "as `5+`" in said('table x by time, age = "d.csv"', lines("year,age,v|2005,0,1|2005,5,2"), YEARS)


def test_step_does_not_shift_a_matrix_onto_an_axis_of_adults(said):
    model = YEARS.replace("0 to 20 step 5", "15 to 25 step 5, open ended")
    assert "could start at 0" in said('table x by age, age = "d.csv" contacts, step 5', "1,2,3\n" * 3, model)


@pytest.mark.parametrize("content", ["year,Coverage (%)|2000,56", "year,v|2000,56%"])
def test_percentages_that_the_file_marks_are_not_divided_twice(said, content):
    assert "W0438" in said(
        'table x by time = "d.csv"\nflow f: A -> outside at x / 100', lines(content), YEARS
    )


@pytest.mark.parametrize(
    "content",
    [
        'sex,v|F,"£1,250"|M,-£30.50',
        'sex,v|F,"US$ 1,250"|M,US$ -30.5',
        "sex;v|F;1.250 €|M;-30,50 €",
        'sex,note,v|F,a,"$1,250.00"|M,b,-$30.5',
    ],
)
def test_money(program, content):
    assert value_of(program, "sex", "", content).tolist() == [1250, -30.5]


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ("sex,v|F,£5|M,$6", "another currency"),
        ("sex,v|F,€1.250|M,€6", "E0407"),
        ("sex;v|F;£1,250|M;£6", "E0407"),
        ("sex,v|F,£5m|M,£6", "E0406"),
    ],
)
def test_money_that_is_unclear(said, content, pattern):
    assert pattern in said('table x by sex = "d.csv"', lines(content), YEARS)


def test_a_list_of_parameters(save, refused):
    path = save(lines('parameter,value,unit|cost,"£1,250",|reach,56,%|source,a trial,'))
    with pytest.warns(HbvWarning, match="`reach` is 56"):
        found = read_parameters(path, ["cost", "reach"])
    assert {name: list(value) for name, value in found.values.items()} == {"cost": [1250], "reach": [56]}
    assert "where" not in refused(read_parameters, save("cost\nhigh"), ["cost"])
