"""One fit at a time in a folder, and results that are replaced all together or not at all."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest

import hbvdsl
from hbvdsl.inference.storage import replacing
from hbvdsl.inference.storage.folder import RESULTS, save_fit

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
STORED = Path(__file__).parent / "version_1"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "new")
    monkeypatch.setattr(replacing, "_WAITS", (0, 0, 0))
    folder = shutil.copytree(STORED / "finished", tmp_path / "fit")
    (folder / "report.html").write_text("old")
    (folder / "notes.txt").write_text("mine")
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "checkpoint.npz"}


def refit(folder, **options):
    return hbvdsl.fit(hbvdsl.load(STORED / "line.hbv"), "map", starts=1, out=folder, **options)


def hold(monkeypatch, name, times):
    """As Windows does, when another program has the file open."""
    left, replace = [times], os.replace

    def held(source, target):
        if Path(source).name == name and left[0] > 0:
            left[0] -= 1
            raise PermissionError(13, "in use", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)


def test_a_second_fit_is_refused_while_the_first_runs(folder):
    refusals = []

    @contextlib.contextmanager
    def start_another(description, total):
        with pytest.raises(hbvdsl.HbvError, match="E0813"):
            refit(folder, overwrite=True)
        refusals.append(description)
        yield lambda amount: None

    first = refit(folder, overwrite=True, progress=start_another)
    assert "Drawing the report" in refusals and hbvdsl.load_fit(folder).draws.equals(first.draws)
    assert sorted(contents(folder)) == sorted([*RESULTS, "notes.txt"])


def test_a_held_file_leaves_the_old_results_and_the_new_work(folder, monkeypatch):
    before = contents(folder)
    hold(monkeypatch, "draws.csv", 6)
    with pytest.raises(hbvdsl.HbvError, match="E0814.*draws.csv"):
        refit(folder, overwrite=True)
    assert contents(folder) == before
    # It is held for two more tries.
    assert refit(folder, resume=True).draws.equals(hbvdsl.load_fit(folder).draws)
    assert contents(folder)["report.html"] == b"new" and contents(folder)["notes.txt"] == b"mine"


@pytest.mark.parametrize("moves", range(2 * len(RESULTS)))
def test_a_crash_after_any_move_is_undone(folder, monkeypatch, moves):
    before, fit, move, done = contents(folder), hbvdsl.load_fit(folder), replacing._move, []

    def dying(source, target):
        if len(done) == moves:
            raise SystemExit
        done.append(move(source, target))

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(replacing, "_move", dying)
        patch.setattr(replacing, "recover", lambda *_: None)
        save_fit(fit, folder, "new")
    assert (folder / "summary.json").exists() == (moves == 0)
    assert hbvdsl.load_fit(folder).draws.equals(fit.draws) and contents(folder) == before
