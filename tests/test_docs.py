"""Runs the examples of each page in order, in an empty folder.

`hbv` blocks must compile, and `sh` and `python` blocks must succeed. A block that starts with `# file: NAME` is
saved under that name. The error pages have a test of their own.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hbvdsl
from hbvdsl.analysis.program import analyse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```([\w-]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_shell(script, run, monkeypatch):
    """Commands run in this process where they can, which saves importing JAX for each."""
    for line in script.replace("\\\n", " ").splitlines():
        for command in line.split(" && "):
            words = shlex.split(command, comments=True)
            if words[:1] == ["cd"]:
                monkeypatch.chdir(words[1])
            elif words[:1] == ["hbvdsl"] and not {"|", ">"} & set(words):
                status, _, err = run(*words[1:])
                assert status == 0, f"{command}\n{err}"
            elif words:
                path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
                subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        path = Path("unnamed.hbv")
        if named := re.match(r"# file: (\S+)\n", text):
            path = Path(named[1])
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text[named.end() :], encoding="utf-8")
        if language == "hbv":
            assert analyse(path, text=text)[None].warnings == ()
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            run_shell(text, run, monkeypatch)


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "docs/errors").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", re.sub(r"`[^`]*`", "", prose))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in hbvdsl.__all__:
        assert getattr(hbvdsl, name).__name__ in page
