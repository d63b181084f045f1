import os
import shutil

import numpy as np
import pytest

from hbvdsl.data.parameters import read_parameters
from hbvdsl.data.writing import atomic_write, check_writable, write_csv

KNOWN = ["beta", "gamma", "c", "C"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.csv", "beta,c,C\n0.001,10,3"),
        ("p.csv", "Best fit\nchain;Draw; BETA ;c;C\n0;1;0,1%;10;3"),
        ("p.csv", "Parameter,Value,Unit\nbeta,1e-3,a day\nc,10,\nC,3,"),
        ("p.xlsx", [["beta", "c", "C"], [0.001, 10, 3]]),
        ("p.yaml", "beta: 1e-3\nc: 010\nC: '3'"),
        ("p.yml", "- {beta: 0.1%, c: 10, C: 3}".encode("utf-16")),
        ("p.json", '{"beta": 1e-3,\t"c": 10, "C": 3}'),
    ],
)
def test_forms(save, name, content):
    sets = read_parameters(save(content, name), KNOWN)
    assert (sets.draws, sets.ignored) == (["1"], [])
    assert {name: list(column) for name, column in sets.values.items()} == {
        "beta": [0.001],
        "c": [10],
        "C": [3],
    }


def test_a_fits_folder_and_a_list_of_sets(save):
    sets = read_parameters(save("draw,beta,distance\na,1,9\nb,2,9", "draws.csv").parent, KNOWN)
    assert (sets.draws, list(sets.values["beta"]), sets.ignored) == (["a", "b"], [1, 2], ["distance"])
    sets = read_parameters(save("- {draw: low, beta: 1, note: x}\n- {beta: 2}", "p.yaml"), KNOWN)
    assert (sets.draws, list(sets.values["beta"]), sets.ignored) == (["low", "2"], [1, 2], ["note"])
    assert read_parameters(save("chain,draw,beta\n0,0,1\n1,0,2"), KNOWN).draws == ["0.0", "1.0"]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("p.csv", "beta,gama\n1,2", "did you mean `gamma`"),
        ("p.csv", "beta,Beta\n1,2", "`beta` is given twice"),
        ("p.csv", "x,y\n1,2", "names none of the model's parameters"),
        ("p.csv", "draw,beta\n1,1\n1,2", "row 3: the draw `1` is also in row 2"),
        ("p.csv", "draw,beta\n1,1\nTotal,1", "a row of totals"),
        ("p.csv", "beta,gamma\n1,NA", "row 2, column `gamma`"),
        ("p.yaml", "beta: 1\nbeta: 2", "row 2: `beta` is given twice"),
        ("p.yaml", "beta: yes", "`yes` is not a number"),
        ("p.yaml", "beta: [1, 2]", "one name and one number"),
        ("p.yaml", "- {beta: 1}\n- {gamma: 2}", "some sets give `beta`"),
        ("p.yaml", "beta: [", "this is not YAML"),
        pytest.param("p.yaml", "[" * 600, "this is not YAML", id="deep"),
    ],
)
def test_refusals(save, refused, name, content, expected):
    assert expected in refused(read_parameters, save(content, name), KNOWN)


def test_text_and_floats_survive_a_round_trip(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c", "'=d", "'e", 'say "x" , y', "two\nlines", "NA", "é;β"]
    values = np.random.default_rng(0).normal(size=10) * 10.0 ** np.arange(-150, 150, 30)
    values[0] = -1.234
    path = tmp_path / "new" / "draws.csv"
    write_csv(path, ["draw", "beta"], zip(labels, values, strict=True))
    assert path.read_text("utf-8").splitlines()[1] == "'=1+1,-1.234"
    sets = read_parameters(path, KNOWN)
    assert (sets.draws, list(sets.values["beta"])) == (labels, list(values))


def test_a_failed_write_keeps_the_earlier_result(save, refused, monkeypatch, tmp_path):
    path = save("earlier")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in refused(atomic_write, path, b"later")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_writing_follows_a_link_and_keeps_permissions(save, tmp_path):
    path, link = save("earlier"), tmp_path / "link.csv"
    path.chmod(0o640)
    link.symlink_to(path)
    atomic_write(link, b"later")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("later", 0o640, True)


def test_bad_output_paths_are_found_without_changing_anything(save, refused, tmp_path):
    path = save("earlier")
    check_writable(path, folder=False)
    check_writable(tmp_path / "a" / "b", folder=True)
    assert "not a folder" in refused(check_writable, path, folder=True)
    assert "it is a folder" in refused(check_writable, tmp_path, folder=False)
    assert "E0420" in refused(check_writable, path / "below.csv", folder=False)
    assert "E0420" in refused(check_writable, tmp_path / ("x" * 300), folder=False)
    too_much = 2 * shutil.disk_usage(tmp_path).total
    assert "MB free" in refused(check_writable, tmp_path, folder=True, needed_bytes=too_much)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
