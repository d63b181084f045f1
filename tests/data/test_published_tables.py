"""Tables and contact matrices, laid out as public sources lay them out. The figures are made up."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

from hbvdsl.data.contacts import Contacts, Population
from hbvdsl.data.source import Source
from hbvdsl.ir.axes import Axis

YEARS = """time 2000 to 2020 years
axis sex = female, male
axis age = 0 to 15 step 5
compartments A by sex, age
init A = 1 each
"""
BANK = '"Data Source","Made up",\n\n"Country Name","Indicator Name","1999","2000","2001","2002",\n'
BANK += '"North","Doses (% of infants)","","56","70","",\n"South","Doses (% of infants)","1","2","3","4",\n'
MATRIX = [[1.9, 0.7, 0.4], [0.5, 6, 1], [0.1, 0.2, 7]]
BODY = [",".join(map(str, row)) for row in MATRIX]


def bins(*edges):
    return Axis("age", tuple(f"{edge:g}" for edge in edges[:-1]), tuple(map(float, edges)), unit="year")


@pytest.fixture
def values(program):
    """The table `x`, with age last, or at each of some times."""

    def read(line, content, model=YEARS):
        found = program(line, content, model)
        assert not found.warnings
        return found.definitions["x"]

    return read


@pytest.mark.parametrize(
    ("options", "content"),
    [
        ("where country_name == North, in percent", BANK),
        (
            'column value, where country == "Senegal" and vaccine == "HepB3", in percent',
            "country,vaccine,year,value\nSenegal,HepB3,2000,56\nSenegal,BCG,2000,9\nSenegal,HepB3,2001,70",
        ),
        ("summed", "year,dose,value\n2000,a,0.28\n2000,b,0.28\n2001,a,0.7"),
        ("column yr as year", "yr,value\n2000,0.56\n2001,0.7"),
        ("seasons from January", "year,value\n2000/01,0.56\n2001/02,0.7"),
    ],
)
def test_series_read_as_the_clean_file(values, options, content):
    clean = values('table x by time = "d.csv"', "year,value\n2000,0.56\n2001,0.7")
    assert values(f'table x by time = "d.csv" {options}', content) is clean


@pytest.mark.parametrize(
    ("options", "content"),
    [
        ("", "age,mx\n0,0.05\n1,0.01\n5,0.002\n10+,0.003"),
        ("", "age,mx\n<1,0.05\n1,0.01\n5,0.002\n10,0.003\n15+,"),
        ("", "Age (x),mx\n0-0.99,0.05\n1-4.99,0.01\n5-9.99,0.002\n10+,0.003"),
        ("", "age0,age1,age5,age10\n0.05,0.01,0.002,0.003"),
        ("", "age_0_0,age_1_4,age_5_9,age_10_plus\n0.05,0.01,0.002,0.003"),
        ("", "age_lower,age_upper,mx\n0,0,0.05\n1,4,0.01\n5,9,0.002\n10,14,0.003"),
        (
            'column mx, where Sex == "Total"',
            "Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx\nMale,0,0,1,9\nTotal,0,0,1,0.05\nTotal,1-4,1,4,0.01\n"
            "Total,5-9,5,5,0.002\nTotal,10+,10,-1,0.003",
        ),
        (
            "column Total, where Year == 2000",
            "Nowhere, Death rates (period 5x1), \tLast modified: 1 Jan 2020;  Methods Protocol: v6 (2017)\n\n"
            "  Year     Age     Female     Total\n  1999     0       9          9\n"
            "  2000     0       9          0.050000\n  2000     1-4     9          0.010000\n"
            "  2000     5-9     9          0.002000\n  2000     10-14   9          0.003000\n"
            "  2000     15+     .          .\n",
        ),
    ],
)
def test_life_tables(values, options, content):
    assert values(f'table x by age = "d.csv" {options}', content).value == pytest.approx(
        [0.018, 0.002, 0.003]
    )


def test_columns_are_read_as_labels(values):
    line = 'table x by sex = "d.csv" column PopMale as male, column PopFemale as female'
    assert values(line, "PopMale,PopFemale,PopTotal\n1,2,3").value.tolist() == [2, 1]


HINTS = [
    ("time", "where country_name == North", BANK, "W0438.*reaches 70", "in percent"),
    ("time", "", "year,coverage\n2000,56\n2001,70", "E0415", "in percent"),
    ("time", "", "year,place,v\n2000,a,1\n2000,b,2", "E0417.*differ in `place`", 'where place == "a"'),
    ("sex", "", "sex,v\nF,1\nM,2\nTotal,3", "E0417", 'where sex != "Total"'),
    ("time", "", "year,v\n2000,1\n2001,\n2002,1", "W0427", 'where v != ""'),
    ("time", "", "k,2000,2001,2002\na,1,,1", "W0427.*column `2001`", 'where value != ""'),
    ("time", "", "year,v\n2008/09,1\n2009/10,1", "E0412.*season", "seasons from July"),
    ("time", "extended", "year,v\n2008-09,1\n2009-10,1", "W0425.*season", "seasons from July"),
    ("time", "elsewhere 0", "year,v\n2030,1", "W0436.*wholly outside", None),
    ("time", "", "time,v\n0,1\n10,2", "W0436.*wholly outside", None),
    ("time", "", "year,band,v\n2000,0-4,1\n2001,5-9,2", "W0426.*like ages", "ignoring band"),
    ("age", "", "age,v\n0,1\n1,1\n2,1\n3,1\n5,1\n6+,1", "E0413.*4 to 5", None),
    ("age", "", "age_from,age_to,v\n0,4,1\n5,14,2", "E0413", "column age_to as age_max"),
    ("age, age", "", "age,0-9,10+\n0-9,1,2\n10+,3,4", "W0435", "contacts"),
    ("age, age", "", "age,0-9,10+\n0-9,1,2\n10+,3,4", "W0435", "pairwise"),
    ("age, age", "contacts", "1,2\n3,4", "E0405.*no labels", "step 5"),
    ("age, age", "contacts", ",0,1\n0,1,2\n1,3,4", "E0405.*row numbers", "step 5"),
    ("age, age", "contacts", "age,0-4,5-9\n0-4,1,2\n5-9,3,4", "E0413.*10 to 15", "extended"),
    ("age, age", "contacts", "age,0-14,15+\n0-14,3,1\n15+,3,4", "W0422.*25%", None),
    ("time", "extended", "period,v\n2001-07,1", "W0425.*may be a month", "column period as date"),
    ("time", "", "year,sex,v\n2000,Male,1", "W0426.*like sexes", "ignoring sex"),
    ("age", "contacts", "age,v\n0+,1", "E0437", None),
]


@pytest.mark.parametrize(
    ("by", "options", "content", "message", "cure"), HINTS, ids=[each[3] for each in HINTS]
)
def test_doubts_are_voiced_and_their_hints_settle_them(said, by, options, content, message, cure):
    found = said(f'table x by {by} = "d.csv" {options}', content, YEARS)
    assert re.search(message, found), found
    if cure:
        assert f"`{cure}`" in found
        assert not re.search(message, said(f'table x by {by} = "d.csv" {options} {cure}', content, YEARS))


@pytest.mark.parametrize(
    ("name", "options", "use", "is_flagged"),
    [
        ("coverage", "", "total 9 * coverage", True),
        ("x", "", "at 9 * (1 - x)", True),
        ("x", "", "at 9 * (1 - 0.9 * x)", True),
        ("x", "", "at 1 - y\nlet y = x", True),
        ("coverage", "", "at y / 100\nlet y = coverage", False),
        ("x", "in percent", "at x / 100", True),
        ("coverage", "", "at 9 * coverage / 100", False),
        ("coverage", "", "at coverage%", False),
        ("x", "", "total x", False),
    ],
)
def test_a_percentage_used_as_a_proportion(said, name, options, use, is_flagged):
    lines = f'table {name} by time = "d.csv" {options}\nflow f: A -> outside {use}' + " each" * (
        "total" in use
    )
    assert ("W0438" in said(lines, "year,value\n2000,56", YEARS)) == is_flagged


def test_a_formula_that_was_stored_as_0(table, save):
    path = save([["year", "value"], [1950, "=1/8"]])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", part))
    assert [warning.code for warning in table(path, time=True).warnings] == ["W0428"]


def test_text_in_a_workbook_that_could_be_thousands(table):
    assert [each.code for each in table([["year", "value"], [1950, "1.500"]], time=True).warnings] == [
        "W0440"
    ]
    assert not table([["year", "value"], [1950, 1.125]], time=True).warnings


def test_a_sheet_is_chosen_by_name(table, save, refused):
    path = save([["year", "value"], [1950, 1]])
    book = openpyxl.load_workbook(path)
    book.copy_worksheet(book.active).title = "HepB3"
    book["HepB3"]["B2"] = 2
    book.save(path)
    assert '`sheet "Sheet"`' in refused(table, path, time=True)
    assert table(path, time=True, source=Source(worksheet="hepb3")).values.tolist() == [2]


@pytest.mark.parametrize(
    "lines",
    [
        BODY,
        [row.replace(",", " ") for row in BODY],
        [f"{row}," for row in BODY],
        ["age,1,2,3", *(f"{i},{row}" for i, row in enumerate(BODY, 1))],
        [row.replace(",", ";").replace(".", ",") for row in ("1.9,0.7,0.4", "0.5,6.0,1.0", "0.1,0.2,7.0")],
        ['"0" "5" "10"', *(f'"{5 * i}" {row.replace(",", " ")}' for i, row in enumerate(BODY))],
        ["[,1] [,2] [,3]", *(f"[{i},] {row.replace(',', ' ')}" for i, row in enumerate(BODY, 1))],
        ["V1,V2,V3", *BODY],
        ["0,1,2", *BODY],
        ["age0,age5,age10", *BODY],
        [f"{i},{row}" for i, row in enumerate(BODY, 1)],
        [",0,1,2", *(f"{i},{row}" for i, row in enumerate(BODY))],
        [",X1,X2,X3", *(f"{i},{row}" for i, row in enumerate(BODY, 1))],
        ["V1,V2,V3", *(f"{i},{row}" for i, row in enumerate(BODY, 1))],
        [",0-4,5-9,10+", *(f"{i},{row}" for i, row in enumerate(BODY, 1))],
        ["0,0,5,10", *(f"{5 * i},{row}" for i, row in enumerate(BODY))],
        ["setting,age_contactor,age_cotactee,mean_number_of_contacts"]
        + [f"all,{5 * i} to {5 * i + 4},{5 * j} to {5 * j + 4},{MATRIX[i][j]}" for i, j in np.ndindex(3, 3)],
    ],
    ids=lambda lines: lines[0],
)
def test_forms_of_a_matrix(values, lines):
    assert values('table x by age, age = "d.csv"', "\n".join(lines)).value.tolist() == MATRIX


def test_an_unlabelled_matrix_on_finer_ages(values):
    model = YEARS.replace("step 5", "step 1")
    found = values('table x by age, age = "d.csv" contacts, step 5', "\n".join(BODY), model).value
    np.testing.assert_allclose(found, np.kron(MATRIX, np.full((5, 5), 0.2)))


def test_contacts_agree_with_counting_them_year_by_year(table):
    random = np.random.default_rng(2)
    for _ in range(20):
        listed, edges = ([0, *sorted(random.choice(range(1, 60), 4, replace=False)), 60] for _ in range(2))
        matrix, people = random.uniform(0, 9, (5, 5)), random.uniform(1, 99, 60)
        labels = [f"{low}-{high - 1}" for low, high in zip(listed, listed[1:], strict=False)]
        content = "\n".join(",".join(map(str, row)) for row in [["age", *labels], *np.c_[labels, matrix]])
        group = np.searchsorted(listed, range(60), side="right") - 1
        pairs = people[:, None] * matrix[np.ix_(group, group)] * people / np.bincount(group, people)[group]
        totals = np.add.reduceat(np.add.reduceat(pairs, edges[:-1]), edges[:-1], axis=1)
        sizes, axis = np.add.reduceat(people, edges[:-1])[:, None], bins(*edges)
        for reciprocal, expected in ((False, totals), (True, (totals + totals.T) / 2)):
            contacts = Contacts(Population((), bins(*range(61)), people), reciprocal)
            np.testing.assert_allclose(
                table(content, axis, axis.copy(), contacts=contacts).values, expected / sizes
            )


def test_a_population_weights_the_contacts(values, save):
    save("sex,age,people\nF,0-4,1\nF,5-9,2\nF,10-14,3\nM,0-4,0\nM,5-9,1\nM,10-14,3", "p.csv")
    lines = 'table p by sex, age = "p.csv" counts\ntable x by age, age = "d.csv" contacts, weighted by p'
    assert values(lines, "age,0-9,10+\n0-9,8,1\n10+,4,2").value == pytest.approx(
        np.array([[2, 6, 1]] * 2 + [[1, 3, 2]])
    )


def test_an_open_ended_axis_keeps_contacts_with_older_people(values):
    model = YEARS.replace("step 5", "step 5, open ended")
    found = values(
        'table x by age, age = "d.csv" contacts',
        "age,0-9,10-14,15+\n0-9,8,1,2\n10-14,4,2,0\n15+,0,0,6",
        model,
    )
    assert found.value == pytest.approx(np.array([[4, 4, 3], [4, 4, 3], [1, 1, 4]]))


@pytest.mark.parametrize("axis", ["age", "mixing"])
def test_polymod_gives_one_reproduction_number_on_any_ages(values, shared, axis):
    model = YEARS.replace("15 step 5", "80 step 1") + "bands mixing of age = a: 0, b: 1, c: 5, d: 15\n"
    content = (shared / "reference/polymod_uk.csv").read_bytes()
    matrix = values(f'table x by {axis}, {axis} = "d.csv" contacts', content, model).value
    assert 0.05 * 5 * abs(np.linalg.eigvals(matrix)).max() == pytest.approx(3.0018, abs=5e-5)
