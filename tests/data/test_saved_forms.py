"""However a table was saved, it reads as the clean one does, or the message says why not."""

import datetime
import time
import zipfile

import numpy as np
import openpyxl
import pytest

from hbvdsl.data import limits
from hbvdsl.data.tables import locate
from hbvdsl.data.text import read_text
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

SEX = Axis("sex", ("female", "male"))
AGE = Axis("age", ("0", "1", "15"), (0, 1, 15, 100), unit="year")
CLEAN = """year,sex,age,rate,note
1950,female,0-0,1234.5,Côte
1950,female,1-14,0.125,a
1950,female,15-99,0.02,b
1950,male,0-0,2500,c
1950,male,1-14,0.5,d
1950,male,15-99,0.03,e
1955,female,0-0,12000,f
1955,female,1-14,0.25,g
1955,female,15-99,0.01,h
1955,male,0-0,1.125,i
1955,male,1-14,0.25,j
1955,male,15-99,0.04,k
"""
EXPECTED = [[[1234.5, 0.125, 0.02], [2500, 0.5, 0.03]], [[12000, 0.25, 0.01], [1.125, 0.25, 0.04]]]
HEADER, *ROWS = CLEAN.splitlines()
CELLS = [HEADER.split(",")] + [[int(y), s, a, float(v), n] for y, s, a, v, n in (r.split(",") for r in ROWS)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
WIDE = """sex,age,1950,1955
female,<1,1234.5,12000
female,1-14,0.125,0.25
female,15+,0.02,0.01
male,<1,2500,1.125
male,1-14,0.5,0.25
male,15+,0.03,0.04
"""


def changed(text, *pairs):
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "xlsx": CELLS,
    "xlsx with a title and a margin": [["Death rates"], [], *([None, *row] for row in CELLS)],
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": SEMICOLONS,
    "stated separator": "sep=;\n" + SEMICOLONS,
    "thousands points": changed(SEMICOLONS, ("1234,5", "1.234,5"), ("12000", "12.000")),
    "thousands commas": changed(CLEAN, ("1234.5", '"1,234.5"'), ("12000", '"12,000"')),
    "thousands spaces": changed(SEMICOLONS, ("1234,5", "1\u202f234,5"), ("12000", "12\xa0000")),
    "thousands apostrophes": changed(CLEAN, ("12000", "12’000")),
    "exponents": changed(CLEAN, ("0.125", "1.25E−1"), ("12000", "1.2e+04")),
    "blank notes": changed(CLEAN, (",a\n", ",NA\n"), (",b\n", ",N/A\n"), (",c\n", ",\n"), (",d\n", "\n")),
    "titles": 'Rates by year, sex and age\n"Source: UN; 2024",,,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "row numbers": "\n".join(f"{i or ''},{row}" for i, row in enumerate([HEADER, *ROWS])),
    "case and spaces": changed(CLEAN, (HEADER, " YEAR , Sex,Age Group ,Rate,note"), ("female", " Female ")),
    "all quoted": "\n".join(" , ".join(f'"{cell}"' for cell in row) for row in CELLS),
    "initials": changed(CLEAN, ("female", "F"), ("male", "M")),
    "words for ages": changed(CLEAN, ("0-0", "under 1"), ("1-14", "1 to 14 years"), ("15-99", "15 and over")),
    "signs for ages": changed(CLEAN, ("0-0", "<1"), ("1-14", "1–14"), ("15-99", "15+")),
    "touching ages": changed(CLEAN, ("0-0", "0-1"), ("1-14", "1-15"), ("15-99", "15-100")),
    "ages in months": changed(CLEAN, ("0-0", "0-11 months")),
    "intervals": changed(CLEAN, ("0-0", '"[0,1)"'), ("1-14", '"[1, 15)"'), ("15-99", '"[15,Inf)"')),
    "single ages": changed(CLEAN, ("0-0", "0"), ("1-14", "1"), ("15-99", "15")),
    "two ends": changed(
        CLEAN, ("age", "Age From,Age To"), ("0-0", "0,1"), ("1-14", "1,15"), ("15-99", "15,")
    ),
    **{
        f"every sex as {word!r}": changed(
            CLEAN, ("1955,male,1-14,0.25,j\n", ""), ("55,female,1-", f"55,{word},1-")
        )
        for word in ("Both", "Mixed", "", "NA")
    },
    "periods": changed(CLEAN, ("1955", "1955–1960"), ("1950", "1950-1955"), ("year", "period")),
    "inclusive periods": changed(CLEAN, ("1955", "1955-59"), ("1950", "1950-54")),
    "reversed": "\n".join([HEADER, *ROWS[::-1]]),
    "wide": WIDE,
    "wide periods": changed(WIDE, ("1950,1955", "1950-1955,1955-1960")),
    "wide from R": changed(WIDE, ("1950,1955", "X1950,X1955")),
    "wide by sex": "year,age,Male,Female,Total\n"
    + "".join(
        f"{year},{age},{block[1][i]},{block[0][i]},9\n"
        for year, block in zip((1950, 1955), EXPECTED, strict=True)
        for i, age in enumerate((0, 1, 15))
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_file(table, form):
    grid = table(FORMS[form], SEX, AGE, time=True)
    assert grid.times.tolist() == [1950, 1955]
    assert grid.values.tolist() == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "sex,coverage\nF,12.5%\nM,7 %",
        "sex;coverage\nF;12,5 %\nM;0,07",
        "sex,Coverage (%)\nF,12.5\nM,7",
        [["sex", "coverage %"], ["F", 12.5], ["M", 7]],
    ],
)
def test_percentages(table, content):
    assert table(content, SEX, column="coverage").values.tolist() == [0.125, 0.07]


def test_a_workbooks_percent_format_is_not_divided_twice_and_merged_labels_fill_down(table, save):
    path = save([["year", "sex", "coverage (%)"], [1950, "F", 0.125], [None, "M", 0.07]])
    book = openpyxl.load_workbook(path)
    book.active["C2"].number_format = book.active["C3"].number_format = "0.0%"
    book.active.merge_cells("A2:A3")
    book.create_sheet("Notes", 0).append(["Made up"])
    book.save(path)
    assert table(path, SEX, time=True).values.tolist() == [[0.125, 0.07]]


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-03-05", "2020-03-25"),
        ("2020/3/5", "2020-03-25T00:00:00Z"),
        ("20200305", "20200325"),
        ("05/03/2020", "25/03/2020"),
        ("3/5/2020", "3/25/2020 12:00 AM"),
        ("5.3.20", "25.3.20"),
        ("5 March 2020", "25th of Mar 2020"),
        ("05-Mar-20", "25MAR2020"),
        ("March 5, 2020", "Wednesday, March 25, 2020"),
        (datetime.date(2020, 3, 5), datetime.datetime(2020, 3, 25)),
    ],
)
def test_dates(table, dates):
    rows = [["date", "cases"], [dates[0], 1], [dates[1], 2]]
    content = "\n".join(f'"{a}",{b}' for a, b in rows) if isinstance(dates[0], str) else rows
    clock = Clock(0, 52, "week", datetime.date(2020, 3, 5))
    assert table(content, time=True, clock=clock).times == pytest.approx([0, 20 / 7])


def test_years_on_a_dated_clock_and_dates_on_a_clock_of_years(table):
    dated = Clock(0, 900, "day", datetime.date(2020, 1, 1))
    assert table("year,x\n2020,1\n2021,2", time=True, clock=dated).times.tolist() == [0, 366]
    assert table("date,x\n1950-01-01,1\n2020-07-02,2", time=True).times.tolist() == [1950, 2020.5]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (changed(CLEAN, ("1-14", "14-Jan")), "E0409]: row 3, column `age`: `14-Jan` is a date"),
        (changed(CLEAN, ("1-14", "1/14/2024")), "E0409]: row 3, column `age`"),
        ([*CELLS[:2], [1950, "F", datetime.date(2024, 1, 14), 1]], "E0409]: row 3, column `age`"),
        (changed(CLEAN, ("1-14", "45305")), "E0409]: row 3, column `age`: `45305`"),
        (
            CLEAN + ROWS[1],
            "E0417]: row 14: time 1950, sex female, age 1 to 14 is given twice, here and in row 3",
        ),
        (CLEAN + "1950,Both,1-14,3,", "E0417]: row 14"),
        (
            changed(CLEAN, ("rate", "coverage"), ("1234.5", "12")),
            "row 2, column `coverage`: a proportion cannot be 12",
        ),
        (changed(CLEAN, ("0.02", "2%")), "E0415]: row 2, column `rate`"),
        (changed(CLEAN, ("0.125", "NA")), "E0406]: row 3, column `rate`: the cell has no value"),
        (changed(CLEAN, ("0.125", "10³")), "`10³` is not a number"),
        (changed(CLEAN, ("0.125", "1e999")), "`1e999` is not a number"),
        (changed(CLEAN, ("1234.5", "1,234.5")), "E0404]: row 2: this row has 6 cells, and the header has 5"),
        (changed(CLEAN, ("Côte", '"Côte')), "E0404]: this row cannot be split"),
        (changed(CLEAN, (",male", ",mael")), "row 5, column `sex`: `mael` is not a label of `sex`"),
        (changed(CLEAN, ("1-14", "1-9")), "E0413]: row 4: no row covers age 10 to 15"),
        (changed(CLEAN, ("1-14", "1-19")), "E0414]: row 4: age 15 to 99 overlaps 1 to 19"),
        (changed(CLEAN, ("15-99", "15-49")), "no row covers age 50 to 100"),
        ("\n".join([HEADER, *ROWS[:9]]), "E0413]: no row gives time 1955, sex male"),
        (changed(CLEAN, ("1955", "1960-1965"), ("1950", "1950-1955")), "E0413]: row 8"),
        (changed(CLEAN, ("1955", "1953-1960"), ("1950", "1950-1955")), "E0414]: row 8"),
        (changed(CLEAN, ("1950", "1952")), "E0416]: `table.csv` starts at 1952"),
        (changed(CLEAN, ("1955", "05/03/1955")), "E0412]: row 8, column `year`: the day and month"),
        (changed(CLEAN, ("1955", "1955-02-30")), "is not on the calendar"),
        (CLEAN + "Source: UN", "row 14"),
        (ROWS[0] + "\n" + CLEAN, "lies above the header"),
        (changed(CLEAN, ("sex", "kind")), "E0405]: there is no column `sex`, which model.hbv:3 needs"),
        (changed(CLEAN, ("note", "sex")), "columns 2 and 5 are both called `sex`"),
        ("year,sex,age,low,high\n1950,,,1,2", "could be in column `low` or `high`"),
        ("year\tsex\tage\tx\n1950\t\t\t1,234", "E0407]: row 2, column `x`: `1,234` could be 1234 or 1.234"),
        ("year;sex;age;x\n1950;;;1.234", "E0407"),
        (CLEAN.encode() + b"\xff", "E0403]: the file is UTF-8, but"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "old (xls)"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ([*CELLS[:2], [1950, "F", "1-14", "=1/8"]], "cell D3 has never been calculated"),
        ("", "the file is empty"),
        (HEADER, "no rows below the header"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusals_name_the_place_and_cause(table, refused, content, expected):
    message = refused(table, content, SEX, AGE, time=True)
    assert expected in message
    assert "table." in message


def test_one_run_reports_several_faults(table, refused):
    message = refused(
        table, changed(CLEAN, ("0.125", "x"), ("0.04", "y"), ("1-14", "z")), SEX, AGE, time=True
    )
    assert message.count("error[") == 3


def test_a_sibling_stands_for_a_missing_file(save, refused):
    workbook = save(CELLS, "rates.xlsx")
    assert locate(workbook.with_suffix(".csv"), None) == workbook
    assert "did you mean `rates.xlsx`" in refused(locate, workbook.with_name("rats.csv"), None)
    save(CLEAN, "rates.tsv")
    assert "could stand for it" in refused(locate, workbook.with_suffix(".csv"), None)


def test_text_is_decoded_and_bounded(save, refused, tmp_path):
    assert read_text(save("β → ‘x’\r\ny\r".encode("utf-16")), limit=99) == "β → ‘x’\ny\n"
    assert read_text(save("“é” – 1".encode("cp1252")), limit=7) == "“é” – 1"
    assert "limit of 3 bytes" in refused(read_text, save("four"), limit=3)
    assert "is a folder" in refused(read_text, tmp_path, limit=3)
    assert "there is no file" in refused(read_text, tmp_path / "absent", limit=3)


@pytest.mark.parametrize("excess", ["bytes", "rows", "columns", "cells", "unpacked"])
def test_limits_are_refused_quickly(table, refused, save, excess):
    path, axes = save("time,x\n0,1\n"), ()
    if excess == "bytes":
        with path.open("ab") as file:
            file.truncate(limits.MAX_BYTES + 1)
    elif excess == "rows":
        save("time,x\n" + "0,1\n" * (limits.MAX_ROWS + 1))
    elif excess == "columns":
        save("time,x" + ",y" * limits.MAX_COLUMNS + "\n0,1\n")
    elif excess == "cells":
        axes = [Axis(name, tuple(map(str, range(300))), tuple(np.arange(301.0))) for name in "abc"]
        save("time,a,b,c,x\n0,,,,1\n")
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("sheet.xml", "x")
            archive.infolist()[0].file_size = limits.MAX_BYTES + 1
    started = time.process_time()
    assert "E0402" in refused(table, path, *axes, time=True)
    assert time.process_time() - started < 2
