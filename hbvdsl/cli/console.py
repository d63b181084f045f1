"""Messages and progress bars. They go to standard error, which leaves standard output for results."""

from __future__ import annotations

import contextlib
import io
import sys
import time
from collections.abc import Callable, Iterator

import typer

from hbvdsl.diagnostics import Diagnostic

_SECONDS_BETWEEN_LINES = 15


def prepare_streams() -> None:
    """Redirected results are UTF-8, as files are, whatever the code page. A terminal shows what it can."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")


def show(message: Diagnostic | str) -> None:
    if isinstance(message, Diagnostic):
        first, _, rest = str(message).partition("\n")
        colour = "red" if message.is_error else "yellow"
        message = typer.style(first, fg=colour, bold=True) + (f"\n{rest}" if rest else "") + "\n"
    typer.echo(message, file=sys.stderr)


@contextlib.contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the amount of work just done. A log file gets a line now and then."""
    if sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(description, total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done, last = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last
        done += amount
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            show(f"{description}: {done:,}" + (f" of {total:,}" if total else ""))

    yield advance
