"""`hbvdsl fmt`."""

from pathlib import Path
from typing import Annotated

import typer

from hbvdsl import limits
from hbvdsl.diagnostics import Diagnostic, HbvError, error


def fmt(
    paths: Annotated[
        list[Path] | None, typer.Argument(help="Specs, or folders of them. By default, this folder.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Change nothing, and exit with status 1 if a spec would change.")
    ] = False,
) -> None:
    """Tidy the spacing of specs, keeping their comments."""
    from hbvdsl.data.text import decode, read_bytes
    from hbvdsl.data.writing import atomic_write
    from hbvdsl.syntax.formatting import format_source

    files = [file for path in paths or [Path()] for file in (_specs_in(path) if path.is_dir() else [path])]
    problems: list[Diagnostic] = []
    changed = 0
    for file in dict.fromkeys(files):
        try:
            before = read_bytes(file, limit=limits.SPEC_BYTES)
            text = format_source(decode(before, file), str(file))
            after = (text.replace("\n", "\r\n") if b"\r\n" in before else text).encode()
            if after != before:
                if not check:
                    atomic_write(file, after)
                typer.echo(f"{'would format' if check else 'formatted'} {file}")
                changed += 1
        except HbvError as failure:
            problems += failure.diagnostics
    if problems:
        raise HbvError(*problems)
    if not changed:
        typer.echo("Nothing to change.")
    elif check:
        raise typer.Exit(1)


def _specs_in(folder: Path) -> list[Path]:
    """Hidden folders, such as a virtual environment, hold other people's specs."""
    found = [
        file
        for file in sorted(folder.rglob("*.hbv"))
        if not any(part.startswith(".") or part == "site-packages" for part in file.relative_to(folder).parts)
    ]
    if not found:
        raise error("E0708", f"there is no spec in `{folder}`")
    return found
