"""The specs that ship with the package, and the files of a project that starts from one."""

from __future__ import annotations

from pathlib import Path

from hbvdsl.analysis.program import analyse
from hbvdsl.bundle import bundled
from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir.program import Program
from hbvdsl.syntax.parser import parse

_PROJECT_FILE = """\
# Commands that are run in this folder take their spec and their default options from here.
spec: {spec}

# An option at the top serves every command that has it, and one under a command serves that alone:
# seed: 1
# fit:
#   method: nuts
"""


def shipped_specs() -> dict[str, Path]:
    """By name, with the teaching examples first."""
    paths = sorted(bundled("specs").rglob("*.hbv"), key=lambda path: (path.parent.name != "examples", path))
    return {path.stem: path for path in paths}


def title_of(spec: Path) -> str:
    statements = parse(spec.read_text(encoding="utf-8"), str(spec))
    return next((node.parts[1].text for node in statements if node.kind == "model" and node.parts[1]), "")


def project_files(name: str) -> tuple[dict[Path, bytes], Program]:
    """The spec, those that it extends, their data and hbvdsl.yaml, by their paths within the project."""
    specs = shipped_specs()
    spec = specs.get(Path(name).stem)
    if spec is None:
        raise error("E1104", f"no spec called `{name}` ships with hbvdsl", hint=suggest(name, specs))
    program = analyse(spec)[None]
    files = {Path("hbvdsl.yaml"): _PROJECT_FILE.format(spec=spec.name).encode()}
    copied: set[Path] = set()
    for source in map(Path, program.spec_files):
        files[Path(source.name)] = _side_by_side(source).encode()
        folder = source.parent / "data" / source.stem
        for file in sorted(folder.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                files[file.relative_to(source.parent)] = file.read_bytes()
                copied.add(file.resolve())
    for file in map(Path, program.data_files):
        if file.resolve() not in copied:
            within = (
                file.parts[len(file.parts) - file.parts[::-1].index("data") :] if "data" in file.parts else ()
            )
            files[Path("data", *within or [file.name])] = file.read_bytes()
    return files, program


def _side_by_side(spec: Path) -> str:
    """The spec's text, for a folder that holds what it extends too."""
    text = spec.read_text(encoding="utf-8")
    for node in parse(text, str(spec)):
        if node.kind == "extends":
            text = text.replace(f'"{node.name}"', f'"{Path(node.name).name}"')
    return text
