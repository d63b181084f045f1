"""`hbvdsl explain`."""

import re
import textwrap
from typing import Annotated

import typer

from hbvdsl.cli.explanations import explanations
from hbvdsl.diagnostics import error


def explain(
    code: Annotated[str | None, typer.Argument(help="Such as E0204. Without one, all are listed.")] = None,
) -> None:
    """Explain an error or a warning, with an example and its fix."""
    pages = explanations()
    if code is None:
        typer.echo("\n".join(page.partition("\n")[0] for page in pages.values()))
        return
    typed = re.fullmatch(r"(?:(?:ERROR|WARNING)\[)?([EW]?)([0-9]{3,4})\]?:?", code.strip().upper())
    matches = [c for c in pages if typed and c[1:] == typed[2].zfill(4) and c.startswith(typed[1])]
    if not matches:
        raise error("E1106", f"there is no code `{code}`", hint="`hbvdsl explain` lists them all")
    for match in matches:
        title, _, body = pages[match].partition("\n")
        typer.secho(title, bold=True)
        typer.echo(
            re.sub(r"(?ms)^```[^\n]*\n(.*?)\n```$", lambda block: textwrap.indent(block[1], "    "), body)
        )
