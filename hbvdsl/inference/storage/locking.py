"""Keeps a folder to one fit at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from hbvdsl.data.writing import check_writable
from hbvdsl.diagnostics import error

LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock is the operating system's, so it ends with its process, however that ends."""
    import filelock

    check_writable(folder, folder=True)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise error(
            "E0813",
            f"another fit is running in `{folder}`",
            hint="wait for it to end, or choose another `--out`",
        ) from None
    try:
        yield
    finally:
        # Removed while it is held, so that nobody can lock a file that has lost its name.
        with contextlib.suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for each in made:
                each.rmdir()
