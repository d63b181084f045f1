"""Messages and progress bars. They go to standard error, which leaves standard output for results."""

from __future__ import annotations

import contextlib
import functools
import io
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import typer

from hbvdsl.diagnostics import Diagnostic

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BEFORE_A_BAR = 0.5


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


class _Bar(contextlib.ExitStack):
    """It appears after a moment, so that quick work neither flickers nor waits for Rich to be imported."""

    def __init__(self, description: str, total: int | None) -> None:
        super().__init__()
        self._done, self._counting = 0, threading.Lock()
        self._update: Callable[..., None] = lambda **_: None
        self._timer = threading.Timer(_SECONDS_BEFORE_A_BAR, self._appear, (description, total))
        self._timer.start()

    def _appear(self, description: str, total: int | None) -> None:
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
        )
        bar = self.enter_context(bars.Progress(*columns, console=Console(stderr=True), transient=True))
        self._update = functools.partial(bar.update, bar.add_task(description, total=total))
        self.advance(0)

    def advance(self, amount: int) -> None:
        with self._counting:
            self._done += amount
            self._update(completed=self._done)

    def __exit__(self, *failure: Any) -> Any:
        self._timer.cancel()
        self._timer.join()
        return super().__exit__(*failure)


@contextlib.contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the amount of work just done. A log file gets a line now and then."""
    if sys.stderr.isatty():
        with _Bar(description, total) as bar:
            yield bar.advance
        return
    done, last = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last
        done += amount
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            show(f"{description}: {done:,}" + (f" of {total:,}" if total else ""))

    yield advance
