"""Stored programs: an edited number compiles nothing, and a program that is used again is never stale."""

import functools
import logging
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvdsl
from benchmarks.edited_numbers import Project
from hbvdsl import cache
from hbvdsl.compiler import blueprint, runtime, stored
from hbvdsl.compiler.lower import evaluate
from hbvdsl.compiler.stored import Stored
from hbvdsl.ir import build

OUTBREAK = """
model outbreak
time 0 to 60 days
compartments S, I, R
param beta = 0.4 ~ LogNormal(0, 1)
param spread = 0.2 ~ HalfNormal(0.3)
init S = 990
init I = 1
flow infection: S -> I at beta * (if time < 30 then 1.1 else 0.6) * I ^ 0.9 / 1000
flow recovery: I -> R at 0.2
event campaign at 20 { move S -> R fraction 0.2 }
output reported = 0.3 * count(infection)
observe "cases.csv" { reported ~ NegativeBinomial(spread) }
"""
CASES = "outcome,time,time_end,value\nreported,0,20,12\nreported,20,40,31\nreported,40,60,9\n"
BY_AGE = """
model ages
time 0 to 20 years
axis age = 0, 15, 65 to 100, ageing continuous
compartments well, ill, dead by age
table mortality by age = "mortality.csv"
table coverage by time = "coverage.csv"
let risk by age = [0.02, 0.05, 0.09]
init well = 300 each
flow onset: well -> ill at risk * (1 - coverage)
flow cure: ill -> well at 0.25
flow death: well, ill -> dead at mortality
event screening at 7 { move ill -> well fraction 0.6 }
cost care = 40 * person_time(ill)
economics { discount costs 3% }
"""
TABLES = {
    "mortality.csv": "age,value\n0,0.004\n15,0.007\n65,0.06\n",
    "coverage.csv": "time,value\n0,0.1\n5,0.45\n12,0.8\n",
}
CYCLES = """
model cycles
time 0 to 20 years
engine {}
compartments well, ill, dead
table coverage by time = "coverage.csv"
param onset_rate = 0.1
init well = 300
flow onset: well -> ill at onset_rate * (1 - coverage)
flow death: ill -> dead at 0.15
event screening at 7 {{ move ill -> well fraction 0.6 }}
cost care = 40 * person_time(ill)
"""
LOCKDOWN = """
model lockdown
time 0 to 80 days
compartments S, I, R
init S = 9990
init I = 10
flow infection: S -> I at (if people(I) > 500 then 0.3 else 0.5) * (1 + 0.1 * sin(time / 9)) * I / everyone
flow recovery: I -> R at 1 / (5 days)
event jabs when people(R) > 900 { move S -> R fraction 0.25 }
output worst = peak(people(I))
output seen = 0.4 * delayed(count(infection), LogNormal(median = 6 days, sdlog = 0.35))
"""
# The lines in which an edit may need a new program.
STRUCTURE = ("time 0 to", "axis", "engine", "reported,")


@pytest.fixture(autouse=True)
def _nothing_falls_back(caplog, request):
    caplog.set_level(logging.DEBUG, stored.__name__)
    yield
    failures = [each for each in caplog.get_records("call") if each.name == stored.__name__]
    assert bool(failures) == ("left_to_jit" in request.node.name), [each.exc_info for each in failures]


@pytest.fixture
def traces(tmp_path):
    """An empty cache that accepts this file's functions, and a count of the traces."""
    with (
        mock.patch.dict(os.environ, HBVDSL_CACHE=str(tmp_path / "cache")),
        mock.patch.object(blueprint, "_VERSIONED", {*blueprint._VERSIONED, __name__.split(".")[0]}),
        mock.patch.object(stored, "_traced", wraps=stored._traced) as traced,
    ):
        yield traced


@pytest.mark.parametrize(
    ("text", "tables"),
    [
        (OUTBREAK, {"cases.csv": CASES}),
        (BY_AGE, TABLES),
        (LOCKDOWN, {}),
        (CYCLES.format("markov, cycle 1 year"), TABLES),
        (CYCLES.format("stochastic, cycle 1 year"), TABLES),
        (CYCLES.format("individuals, cycle 1 year, people 200"), TABLES),
    ],
    ids=["outbreak", "by age", "thresholds", "markov", "stochastic", "individuals"],
)
def test_each_edited_number_reuses_the_program_and_gives_a_fresh_ones_answer(write, text, tables):
    """`python -m benchmarks.edited_numbers` does the same for all of the examples."""
    for name, table in tables.items():
        if name in text:
            write(table, name)
    project = Project(write(text), seed=1)
    sets, structural = project.sorted_edits()
    assert [(each.text, each.line) for each in structural if not each.line.startswith(STRUCTURE)] == []
    before = project.values()
    with project.edited(sets[0]):
        assert not np.allclose(project.values(), before)
    for edits in sets + project.awkward_edits(1):
        assert project.agrees(edits), edits


COUNTING = """
import sys
import jax
from hbvdsl.cli.main import main

def note(event, seconds, fun_name="", **_):
    if "/compile/" in event:
        print("made", event, fun_name, file=sys.stderr)

jax.monitoring.register_event_duration_secs_listener(note)
try:
    main(sys.argv[1:])
finally:
    print("imported", *sys.modules, file=sys.stderr)
"""


def command(folder, *args):
    """What a new process prints, the traces and compilations that it needs, and the modules that it imports."""
    environment = os.environ | {"HBVDSL_CACHE": str(folder / "cache")}
    line = [sys.executable, "-c", COUNTING, *map(str, args)]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stderr.splitlines()
    return done.stdout, [each for each in lines if each.startswith("made")], set(lines[-1].split())


def test_a_cached_simulation_traces_nothing_imports_little_and_prints_the_same(write, tmp_path):
    write(CASES, "cases.csv")
    # The implicit solver calls LAPACK, which a process that compiles nothing must load for itself.
    line = ("simulate", write(OUTBREAK), "--solver", "implicit")
    cold, made, _ = command(tmp_path, *line)
    assert made
    warm, made, modules = command(tmp_path, *line)
    assert warm == cold and not made
    assert not modules & {"xarray", "pandas", "equinox", "diffrax", "dask", "matplotlib"}


@pytest.mark.parametrize("method", [(), ("--method", "nuts", "--chains", 1, "--warmup", 60, "--draws", 60)])
def test_a_fit_compiles_nothing_after_numbers_are_edited(write, tmp_path, method):
    write(CASES, "cases.csv")
    first, made, _ = command(tmp_path, "fit", write(OUTBREAK), "--out", tmp_path / "first", *method)
    assert made
    edited = OUTBREAK
    edits = {"I = 1\n": "I = 3\n", "(0, 1)": "(-0.5, 0.7)", "= 0.4": "= 0.5", "at 0.2": "at 0.18"}
    for old, new in (edits | {"at 20": "at 22.5", "fraction 0.2": "fraction 0.3", "< 30": "< 40"}).items():
        assert old in edited
        edited = edited.replace(old, new)
    write(CASES.replace(",31", ",0"), "cases.csv")
    second, made, _ = command(tmp_path, "fit", write(edited), "--out", tmp_path / "second", *method)
    assert made == [] and second.replace("second", "first") != first


class Scaled:
    run_time, host_only = ("offset",), ("note",)

    def __init__(self, factor, power=1, offset=0.0, note=""):
        self.expr = build.mul(build.const(factor), build.param("x"))
        self.power, self.offset, self.note = power, offset, note

    def __call__(self, x):
        return {"y": evaluate([self.expr], {build.param("x"): x})[0] ** self.power + self.offset}

    def peeking(self, x):
        return x * float(self.expr.args[0].value)

    def asking(self, x):
        return -x if self.expr.args[0].equals(5) else self(x)["y"]

    def prying(self, x):
        return x * len(self.note)


def test_what_is_not_declared_is_in_the_key(traces):
    assert Stored(Scaled(2))(10.0) == {"y": 20}
    assert Stored(Scaled(3, offset=0.5, note="new"))(10.0) == {"y": 30.5} and traces.call_count == 1
    assert Stored(Scaled(3, power=2))(10.0) == {"y": 900} and traces.call_count == 2


def test_a_constant_that_the_trace_looks_at_is_in_the_key(traces):
    assert [Stored(Scaled(n).peeking)(10.0) for n in (2, 3, 2, 3)] == [20, 30, 20, 30]
    assert traces.call_count == 2
    assert [Stored(Scaled(n).asking)(10.0) for n in (2, 3, 5, 4, 5)] == [20, 30, -10, 40, -10]
    assert traces.call_count == 4


def test_closures_and_partial_functions_are_keyed_by_what_they_hold(traces):
    def adding(n):
        return lambda x: x + n

    assert [Stored(adding(n))(1) for n in (2, 3, np.arange(1) + 4, jnp.array(5))] == [3, 4, 5, 6]
    assert [Stored(functools.partial(adding(n), 1))() for n in (2, 3, 2)] == [3, 4, 3]
    assert traces.call_count == 6


def test_a_function_that_reads_what_was_withheld_is_left_to_jit(traces):
    assert [Stored(Scaled(2, note=note).prying)(10.0) for note in ("a", "abc")] == [10, 30]


def test_other_peoples_code_is_left_to_jit():
    assert [Stored(lambda x, n=n: x + n)(1) for n in (2, 3)] == [3, 4]


def test_settings_and_the_source_are_in_the_key(traces):
    assert Stored(Scaled(2))(10.0)["y"].dtype == np.float64
    with jax.enable_x64(False):
        assert Stored(Scaled(2))(10.0)["y"].dtype == np.float32
    with mock.patch.object(runtime, "CODE", "another release"):
        Stored(Scaled(2))(10.0)
    assert traces.call_count == 3


def test_the_source_and_installed_packages_make_the_codes_identity(tmp_path):
    (source := tmp_path / "engine.py").write_text("a = 1")
    with mock.patch.object(cache, "__file__", str(source)), mock.patch.object(sys, "path", [str(tmp_path)]):
        seen = [cache.code_identity(), cache.code_identity()]
        source.write_text("a = 2")
        seen.append(cache.code_identity())
        (tmp_path / "diffrax-9.0.dist-info").mkdir()
        seen.append(cache.code_identity())
    assert seen[0] == seen[1] and len(set(seen)) == 3


@pytest.mark.parametrize("size", [min, max])
@pytest.mark.parametrize("harm", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-9])])
def test_a_damaged_or_missing_entry_is_made_again(traces, tmp_path, size, harm):
    Stored(Scaled(2))(10.0)
    harm(size(tmp_path.rglob("*.program"), key=lambda file: file.stat().st_size))
    assert [Stored(Scaled(n))(10.0)["y"] for n in (3, 4)] == [30, 40] and traces.call_count == 2


def test_programs_run_where_nothing_can_be_kept(traces, tmp_path):
    with mock.patch.dict(os.environ, HBVDSL_CACHE_MB="0"):
        assert Stored(Scaled(2))(10.0) == {"y": 20}
    with jax._src.config.enable_compilation_cache(False):
        assert Stored(Scaled(2))(10.0) == {"y": 20}
    assert not list(tmp_path.rglob("*.program"))
    (tmp_path / "file").touch()
    with mock.patch.dict(os.environ, HBVDSL_CACHE=str(tmp_path / "file")):
        assert Stored(Scaled(3))(10.0) == {"y": 30}


@pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")
def test_a_failure_is_explained_with_the_edited_specs_own_line(write):
    text = "model m\ntime 0 to 9 days\ncompartments A\ninit A = 10\nflow loss: A -> outside total 0.5\n"
    hbvdsl.load(write(text), solver="fast").simulate()
    with pytest.raises(hbvdsl.HbvError) as failure:
        hbvdsl.load(write("# A note\n" + text.replace("0.5", "5")), solver="fast").simulate()
    assert failure.value.diagnostics[0].span.line == 6
