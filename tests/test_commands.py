import io
from math import exp

import pandas as pd
import pytest

DECAY = """
    time 0 to 10 days
    axis sex = female, male
    compartments A by sex
    compartments gone
    param k = 0.1
    let start by sex = [1, 3]
    init A = start
    flow death: A -> gone at k
    output deaths = count(death)
    scenario double { k = 2 * k }
    observe "rows.csv"
"""


@pytest.fixture
def project(write, tmp_path, monkeypatch):
    write("id,outcome,time,value\nx,A,5,2.5", "rows.csv")
    write(DECAY)
    monkeypatch.chdir(tmp_path)


def table(result):
    status, out, err = result
    assert status == 0, err
    return pd.read_csv(io.StringIO(out), keep_default_na=False)


def test_simulate_writes_every_compartment_and_output(run, project):
    assert run("simulate", "--times", "0,5", "--by", "sex", "--set", "k=20%", "--out", "out.csv")[0] == 0
    rows = pd.read_csv("out.csv", keep_default_na=False)
    assert list(rows) == ["draw", "scenario", "time", "sex", "name", "value"]
    values = rows[rows.time == 5].set_index(["name", "sex"]).value
    assert values["A", "male"] == pytest.approx(3 * exp(-1))
    assert values["deaths", "female"] == pytest.approx(1 - exp(-1))
    assert values["gone", ""] == pytest.approx(4 * (1 - exp(-1)))


def test_targets_takes_draws_and_a_scenario(run, project, write):
    write("draw,k\nslow,0.05\nfast,0.2", "draws.csv")
    rows = table(run("targets", "--params", "draws.csv", "--scenario", "double"))
    assert list(rows) == ["draw", "id", "outcome", "observed", "predicted"]
    assert rows.draw.tolist() == ["slow", "fast"]
    assert rows.predicted.tolist() == pytest.approx([4 * exp(-0.5), 4 * exp(-2)], rel=1e-6)


def test_the_project_file_gives_defaults_and_options_override_it(run, project, write):
    write("not a spec", "other.hbv")
    write(
        "spec: model.hbv\nset: {k: 1e-1}\ntargets:\n  scenario: double\nsimulate:\n  times: [0, 5]",
        "hbvdsl.yaml",
    )
    assert table(run("targets")).predicted[0] == pytest.approx(4 * exp(-1), rel=1e-6)
    assert table(run("targets", "--set", "k=0")).predicted[0] == pytest.approx(4)
    assert set(table(run("simulate")).time) == {0, 5}


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["simulate", "--set", "kk=1"], "did you mean `k`?"),
        (["simulate", "--set", "k"], "gives no value"),
        (["simulate", "--set", "k=nan"], "not a finite number"),
        (["simulate", "--times", "11"], "runs from 0 to 10"),
        (["simulate", "--times", "1,x"], "`x` in `--times` is not a number"),
        (["simulate", "--by", "age"], "no axis `age`"),
        (["simulate", "--scenario", "duble"], "did you mean `double`?"),
        (["simulate", "--solver", "euler"], "no solver"),
        (["simulate", "--data", "nowhere"], "does not exist"),
        (["simulate", "--params", "absent.csv"], "absent.csv"),
        (["simulate", "absent.hbv"], "absent.hbv"),
        (["targets", "--out", "rows.csv/x.csv"], "cannot write"),
    ],
)
def test_a_fault_in_the_input_exits_with_2(run, project, args, words):
    status, _, err = run(*args)
    assert status == 2
    assert words in err


@pytest.mark.parametrize(
    ("text", "words"), [("sead: 1", "did you mean `seed`?"), ("a: [", "hbvdsl.yaml:1"), ("- 1", "spec:")]
)
def test_a_bad_project_file_is_explained(run, project, write, text, words):
    write(text, "hbvdsl.yaml")
    status, _, err = run("simulate")
    assert status == 2
    assert words in err
