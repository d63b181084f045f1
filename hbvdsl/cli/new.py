"""`hbvdsl new`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.diagnostics import error


def new(
    folder: Annotated[
        Path | None, typer.Argument(help="Where to put the project.", show_default=False)
    ] = None,
    template: Annotated[
        str, typer.Option("--from", "--template", metavar="NAME", help="The shipped spec to start from.")
    ] = "outbreak",
    show: Annotated[bool, typer.Option("--list", help="List the shipped specs.")] = False,
) -> None:
    """Start a project from a shipped spec, with its data."""
    from hbvdsl.cli import starters
    from hbvdsl.data.writing import atomic_write, check_writable

    if show:
        specs = starters.shipped_specs()
        for name, path in specs.items():
            typer.echo(f"{name:<{max(map(len, specs))}}  {starters.title_of(path)}")
        return
    files, program = starters.project_files(template)
    folder = folder or Path()
    check_writable(folder, folder=True, needed_bytes=sum(map(len, files.values())))
    for path in files:
        if os.path.lexists(folder / path):
            hint = "nothing was written: choose another folder, as in `hbvdsl new my-model`"
            raise error("E1104", f"`{folder / path}` exists already", hint=hint)
        check_writable(folder / path, folder=False)
    for path, content in files.items():
        atomic_write(folder / path, content)
        typer.echo(f"wrote {folder / path}")
    last = "compare" if program.scenarios else "fit" if program.observations else "simulate"
    steps = [f"cd {shlex.quote(str(folder))}"] * (folder != Path()) + ["hbvdsl compile", f"hbvdsl {last}"]
    typer.echo(f"\nNext: {' && '.join(steps)}")
