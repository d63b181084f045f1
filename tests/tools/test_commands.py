import os
import subprocess
import sys
from pathlib import Path

import pytest

from hbvdsl.analysis.program import analyse
from hbvdsl.cli.starters import shipped_specs


@pytest.mark.parametrize("name", shipped_specs())
def test_a_new_project_stands_alone(name, tmp_path, run):
    assert run("new", tmp_path / "x", "--from", name)[0] == 0
    program = analyse(tmp_path / "x" / f"{name}.hbv")[None]
    assert all(Path(file).is_relative_to(tmp_path) for file in [*program.spec_files, *program.data_files])
    assert f"spec: {name}.hbv" in (tmp_path / "x/hbvdsl.yaml").read_text()


def test_new_never_overwrites(tmp_path, run):
    (tmp_path / "outbreak.hbv").write_text("mine")
    status, _, errors = run("new", tmp_path)
    assert status == 2 and "E1104" in errors
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("outbreak.hbv", "mine")]


def test_new_lists_and_suggests(tmp_path, run):
    assert "An outbreak in a closed population" in run("new", "--list")[1]
    assert "did you mean `gambia`" in run("new", tmp_path, "--from", "gambya")[2]


def test_compile_fills_the_cache_that_targets_uses(tmp_path, run):
    run("new", tmp_path / "x")
    cache = tmp_path / "cache"

    def command(name):
        environment = os.environ | {"HBVDSL_CACHE": str(cache)}
        line = [sys.executable, "-m", "hbvdsl", name]
        done = subprocess.run(line, cwd=tmp_path / "x", env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout, {file.name for file in cache.rglob("*") if file.stat().st_size > 20_000}

    summary, compiled = command("compile")
    assert "compartments" in summary and compiled
    assert command("targets")[1] == compiled


def test_check_warns_and_needs_no_jax(write):
    spec = write("time 0 to 1\ncompartments A\ninit A = 1\nparam idle = 1")
    script = (
        "import atexit, sys; from hbvdsl.cli.main import main;"
        "atexit.register(lambda: print({'jax', 'scipy', 'pandas'} & set(sys.modules))); main(sys.argv[1:])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "compile", spec, "--check"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "W0501" in done.stderr
    assert done.stdout.endswith("No errors.\nset()\n")


@pytest.mark.parametrize(
    ("form", "expected"),
    [("ir", "source=I, target=R, kind=rate, size=gamma"), ("jax", "while["), ("diagram", ">recovery</text>")],
)
def test_emit(form, expected, specs, tmp_path, run):
    assert run("compile", specs / "examples/sir.hbv", "--emit", form, "--out", tmp_path / "f")[0] == 0
    assert expected in (tmp_path / "f").read_text()


def test_out_alone_is_refused(specs, tmp_path, run):
    assert "E1107" in run("compile", specs / "examples/sir.hbv", "--out", tmp_path / "f")[2]


@pytest.mark.parametrize("typed", ["E0204", "e204", "error[E0204]"])
def test_explain(typed, run):
    status, page, _ = run("explain", typed)
    assert status == 0 and page.startswith("E0204: ") and "gama" in page and "```" not in page


def test_explain_lists_and_refuses(run):
    assert "\nW1101: " in run("explain")[1]
    assert "E1106" in run("explain", "E9999")[2]
