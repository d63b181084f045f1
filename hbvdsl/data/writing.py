"""Writes results so that a failure leaves the earlier ones whole."""

from __future__ import annotations

import csv
import io
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TextIO

import numpy as np

from hbvdsl.data.cells import needs_guard
from hbvdsl.diagnostics import HbvError, error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    write_rows(text, header, rows)
    atomic_write(path, text.getvalue().encode("utf-8", "replace"))


def write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Floats round-trip and None is blank. Text that a spreadsheet would run gets an apostrophe in front."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        text = value.replace("\r\n", "\n").replace("\r", "\n")
        return "'" + text if needs_guard(text) else text
    return value.item() if isinstance(value, np.generic) else value


def atomic_write(path: Path, content: bytes) -> None:
    """Replaces the file in one step, making its folder if need be."""
    try:
        if path.exists() and not path.is_file():  # A pipe or a terminal cannot be replaced.
            path.write_bytes(content)
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            _replace(draft, target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except (OSError, ValueError, RuntimeError) as cause:
        raise _refusal(path, cause) from None


def _replace(draft: Path, target: Path) -> None:
    """On Windows, a virus scanner or an indexer may hold a file for a moment."""
    for pause in (0.05, 0.2, 0.75):
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    draft.replace(target)


def check_writable(path: Path, *, folder: bool, needed_bytes: int = 0) -> None:
    """Finds out, before long work, whether its results can be saved. Changes nothing."""
    try:
        with suppress(FileNotFoundError):
            path.stat()  # A name that is too long, or that runs through a file, fails here.
        if path.exists():
            if path.is_dir() != folder:
                raise _refusal(path, "it is a file, not a folder" if folder else "it is a folder")
            if not os.access(path, os.W_OK):
                raise _refusal(path, "it is read-only")
            if not folder and not path.is_file():
                return
        resolved = path.resolve()
        home = next(p for p in ([resolved] if folder else []) + list(resolved.parents) if p.exists())
        with tempfile.TemporaryFile(dir=home) as probe:
            probe.write(b"\n")
            probe.flush()
        free = shutil.disk_usage(home).free
    except (OSError, ValueError, RuntimeError) as cause:
        raise _refusal(path, cause) from None
    if free < needed_bytes:
        raise _refusal(
            path, f"it needs {needed_bytes / 1e6:,.1f} MB, and the disk has {free / 1e6:,.1f} MB free"
        )


def _refusal(path: Path, cause: Exception | str) -> HbvError:
    reason = getattr(cause, "strerror", None) or cause
    return error("E0420", f"cannot write `{path}`: {reason}", hint="nothing that was there has been changed")
