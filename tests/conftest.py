import os
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, which sits beside the checkout and is never committed."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        reason = "the reference data in ../shared is absent"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def specs():
    return ROOT / "specs"


@pytest.fixture(autouse=True)
def _trace_patched_code(request):
    """Stored programs are found by hbvdsl's source, which says nothing of what a test has patched."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setattr("hbvdsl.compiler.runtime.CODE", "patched")


@pytest.fixture
def write(tmp_path):
    """Saves text in the test's folder, and gives its path."""

    def save(text, name="model.hbv"):
        path = tmp_path / name
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return path

    return save


@pytest.fixture
def run(capsys):
    """Runs a command in this process, and gives its exit status, standard output and standard error."""
    from hbvdsl.cli.main import main

    def command(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        return stop.value.code or 0, *capsys.readouterr()

    return command
