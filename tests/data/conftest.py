from dataclasses import replace
from pathlib import Path

import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.data.tables import read_table
from hbvdsl.diagnostics import HbvError, Span
from hbvdsl.ir.program import Clock


@pytest.fixture
def save(tmp_path):
    """Saves text, bytes or (as a workbook) a list of rows. A path is left as it is."""

    def saved(content, name="table.csv"):
        if isinstance(content, Path):
            return content
        path = tmp_path / name
        if isinstance(content, list):
            import openpyxl

            book, path = openpyxl.Workbook(), path.with_suffix(".xlsx")
            for row in content:
                book.active.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


@pytest.fixture
def table(save):
    def read(content, *axes, time=False, linear=(), **options):
        usual = {"column": None, "elsewhere": None, "extended": False, "clock": Clock(1950, 2100, "year")}
        options = usual | {"linear": frozenset(linear), "span": Span("model.hbv", 3)} | options
        return read_table(save(content), axes=axes, over_time=time, **options)

    return read


@pytest.fixture
def refused():
    """The message with which a call fails."""

    def message(read, *args, **options):
        with pytest.raises(HbvError) as failure:
            read(*args, **options)
        return str(failure.value)

    return message


DATED = """time 0 to 730 days starting "2020-01-01"
axis sex = female, male
axis age = 0 to 20 step 5, open ended
compartments A by sex, age
flow tick: outside -> A total 1 each
output size = people(A)
output cases = count(tick)
output deaths = count(tick) / 2
output prevalence = people(A[sex = male]) / people(A)
"""


@pytest.fixture
def program(save):
    """Checks some lines of spec, after a `model`, with `content` as the file "d.csv"."""

    def checked(lines, content, model=DATED):
        save(content, "d.csv")
        found = analyse(save(model + lines, "model.hbv"))[None]
        return replace(found, warnings=tuple(each for each in found.warnings if each.code != "W0501"))

    return checked


@pytest.fixture
def said(program):
    """Everything that checking a spec says, whether errors or warnings."""

    def messages(*args):
        try:
            found = program(*args).warnings
        except HbvError as failure:
            found = failure.diagnostics
        return "\n".join(f"{each.code} {each.message} = {each.hint}" for each in found)

    return messages
