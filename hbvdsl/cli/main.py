"""The `hbvdsl` command."""

from __future__ import annotations

import atexit
import gc
import importlib
import sys
import warnings
from typing import Any

import typer

from hbvdsl.cli import console
from hbvdsl.cli.project import PROJECT_FILE, defaults_for
from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning

# Each is a function of the same name in a module of the same name.
_COMMANDS = (
    "new compile simulate trace targets likelihood fit forecast loo influence "
    "compare optimise r0 demography bench fmt explain lsp"
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("hbvdsl"))
        raise typer.Exit


def _root(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    """A language and compiler for disease models."""
    context.default_map = defaults_for(context)


def _app(first_argument: str) -> typer.Typer:
    """With only the command that is asked for, unless a project's file must be checked against them all."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    names = _COMMANDS.split()
    for name in [first_argument] if first_argument in names and not PROJECT_FILE.is_file() else names:
        app.command(name)(getattr(importlib.import_module(f"hbvdsl.cli.{name}"), name))
    return app


def _show_warning(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
    console.show(message.args[0] if isinstance(message, HbvWarning) else f"warning: {message}")


def main(args: list[str] | None = None) -> None:
    # Imports make many objects and little garbage, and collecting on the way out would only delay the prompt.
    gc.set_threshold(50_000, 20, 100)
    atexit.register(gc.freeze)
    console.prepare_streams()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", HbvWarning)
        warnings.simplefilter("ignore", FutureWarning)
        try:
            _app(next(iter(sys.argv[1:] if args is None else args), ""))(args, prog_name="hbvdsl")
        except HbvError as failure:
            for diagnostic in failure.diagnostics:
                console.show(diagnostic)
            sys.exit(2)
        except OSError as failure:
            console.show(
                Diagnostic("E0709", f"{failure.filename or 'a file'}: {failure.strerror or failure}")
            )
            sys.exit(2)
