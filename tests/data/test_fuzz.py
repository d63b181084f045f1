"""Any file gives finite numbers or a diagnostic, and never a traceback."""

import datetime
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hbvdsl.data.observations import read_observations
from hbvdsl.data.parameters import read_parameters
from hbvdsl.diagnostics import HbvError, Span
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Clock

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quick = settings(
    max_examples=300, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

SEX, AGE = Axis("sex", ("female", "male")), Axis("age", ("0", "5"), (0, 5, 20))
CLOCKS = st.sampled_from(
    [Clock(1950, 2000, "year"), Clock(0, 9), Clock(0, 9, "day", datetime.date(2020, 1, 1))]
)
WORDS = (
    "|0|5|20|-1|1950|1e308|-1e308|1e-320|1,234|1.5|12%|NA|M|both|0-4|5+|<5|<0|5-5|9-2|1950-1955|1950-55|"
    '6 months|2020-02-30|1/2/20|0/13/2020|9999-12-31|0000-01-01|5 May 2020|5-Sep|[5,5)|[0,inf)|inf|"|²|'
    "year|date|value|age|other_age|age_from|age_to|year_end|draw|n|weight|beta|(%)|2020-W53|2020Q5|2010/11|202013|Total"
)
CELLS = st.sampled_from(WORDS.split("|")) | st.text("0123456789-+.,e%<:/ ", max_size=9) | st.text(max_size=4)
SOUND = [
    "year,sex,age,value\n1950,F,0-4,1\n1950,F,5+,2\n1950,M,0,3\n1950,M,5,4",
    "sex,age_from,age_to,1950,1960\n,0,5,1,2\n,5,20,3,4",
    "date,date_end,age,value,n\n2020-01-01,2020-02-01,0-19,1,9",
    "age,0-4,5+\n0-4,1,2\n5+,3,4",
    "draw,beta\n1,2\n2,3",
]


@st.composite
def damaged(draw, sound=SOUND):
    """A sound table with a few cells replaced, so that it gets past the first checks."""
    rows = [line.split(",") for line in draw(st.sampled_from(sound)).split("\n")]
    for _ in range(draw(st.integers(0, 3))):
        rows[draw(st.integers(0, len(rows) - 1))][draw(st.integers(0, len(rows[0]) - 1))] = draw(CELLS)
    delimiter = draw(st.sampled_from(",;\t"))
    return "\n".join(delimiter.join(row) for row in rows).encode()


FILES = st.one_of(damaged(), damaged().map(lambda text: text + b"\n"), st.binary(max_size=40))
OPTIONS = st.fixed_dictionaries(
    {
        "linear": st.sets(st.sampled_from(["time", "age"])),
        "elsewhere": st.sampled_from([None, 0.0]),
        "extended": st.booleans(),
        "counts": st.booleans(),
        "clock": CLOCKS,
    }
)


@quick
@given(FILES, OPTIONS)
def test_tables(table, save, content, options):
    path = save(content)
    for axes, time in [((SEX, AGE), True), ((AGE,), True), ((AGE, AGE.copy()), False), ((), False)]:
        with suppress(HbvError):
            grid = table(path, *axes, time=time, **options)
            assert np.isfinite(grid.values).all()
            assert grid.values.shape[time:] == tuple(axis.size for axis in axes)
            assert not time or (np.diff(grid.times) > 0).all()


@quick
@given(FILES, CLOCKS)
def test_observations_and_parameters(save, content, clock):
    path = save(content)
    with suppress(HbvError):
        rows = read_observations(path, axes={"sex": SEX, "age": AGE}, clock=clock, span=Span("m")).rows
        assert np.isfinite([[row.value, row.timing.time or 0, row.timing.end or 0] for row in rows]).all()
    with suppress(HbvError):
        sets = read_parameters(path, ["beta"])
        assert np.isfinite(sets.values["beta"]).sum() == len(sets.draws)


@quick
@given(
    st.lists(st.sampled_from(["beta: ", "draw: ", "1", "\n", "- ", *"{}[],&*!?'\"#%\\"]) | CELLS, max_size=9)
)
def test_yaml(save, pieces):
    with suppress(HbvError):
        sets = read_parameters(save("".join(pieces), "p.yaml"), ["beta"])
        assert np.isfinite(sets.values["beta"]).sum() == len(sets.draws)


SERIES = [
    "date,place,age,cases,n\n2020-03-01,a,0-4,1,9\n2020-03-01,b,5+,2,9\n2020-03-14,a,3,3,9",
    "year,week,sex,value\n2020,53,F,1\n2021,1,M,2",
    "period,value\n2020Q2,1\n2020-07,2\n2020-03-02/P1W,3",
    "place,1/22/20,1/23/20\na,1,2\nb,3,4",
    "day,0-4,5-9\n1,2,3\n2,3,4",
    "1,2\n3,4",
    ",0,1\n0,1,2\n1,3,4",
    "age,0-4,5+\n0-4,1,2\n5+,3,4",
]
SHARED = [
    *("where place == a", "where year >= 2020", "where date < 2020-03-09", "where not age > 3", "summed"),
    *("in percent", "MMWR weeks", "seasons from July", "ignoring place", "column cases", "column n as age"),
]
OBSERVING = [
    "each day",
    "each week",
    "each year",
    "cumulative",
    "line list",
    "line list by age",
    "column cases out of n",
]
LINES = st.one_of(
    st.lists(st.sampled_from(SHARED + 2 * OBSERVING), max_size=2).map(
        lambda options: f'observe "d.csv" {", ".join(options)} {{ cases ~ Normal(1) }}'
    ),
    st.builds(
        'table x by {} = "d.csv" {} {}'.format,
        st.sampled_from(["time", "time, age", "age, age", "age, age", "sex, sex"]),
        st.sampled_from(
            ["", "extended", "contacts", "contacts, reciprocal, elsewhere 0", "contacts, step 5"]
        ),
        st.sampled_from([""] * 9 + SHARED),
    ),
)


@quick
@given(damaged(SERIES), LINES)
def test_options(program, content, line):
    with suppress(HbvError):
        found = program(line, content)
        assert np.isfinite(
            [[row.value, row.window.start, row.window.end] for row in found.observations]
        ).all()
        assert all(np.isfinite(each.value).all() for each in found.definitions.values() if each.op == "const")
