"""`hbvdsl lsp`."""

import importlib.util
from typing import Annotated

import typer

from hbvdsl.diagnostics import error


def lsp(
    # Editors pass this flag unasked.
    stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True,
) -> None:
    """Serve an editor: errors as you type, hover, definitions and completion."""
    if not importlib.util.find_spec("pygls"):
        raise error("E1102", "the language server needs pygls", hint='pip install "hbvdsl[lsp]"')
    from hbvdsl.editor.server import server

    server.start_io()
