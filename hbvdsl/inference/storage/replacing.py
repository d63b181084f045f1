"""Replaces a set of files in a folder: all of them, or none. The folder's other files are left alone.

The new files are written to one hidden folder, the old ones are moved to another, and the new ones are moved
in. The last name goes out first and comes in last, so while it is there, the set is whole.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from hbvdsl.diagnostics import error

_NEW, _OLD = ".incoming", ".outgoing"
# On Windows a virus scanner or an indexer holds a file for a moment. These add up to three seconds.
_WAITS = (0.1, 0.2, 0.4, 0.8, 1.5)


@contextlib.contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Gives the place to write the new files. The caller must hold the folder's lock."""
    new, old = folder / _NEW, folder / _OLD
    try:
        new.mkdir()
        yield new
        for name in names:
            with (new / name).open("rb+") as file:
                os.fsync(file.fileno())
        old.mkdir()
        for name in reversed(names):
            if os.path.lexists(folder / name):
                with contextlib.suppress(OSError):
                    shutil.copymode(folder / name, new / name)
                _move(folder / name, old / name)
        for name in names:
            _move(new / name, folder / name)
    except OSError as cause:
        raise error(
            "E0814",
            f"cannot replace the results in `{folder}`, which are as they were: "
            + (f"`{Path(cause.filename).name}`: " if cause.filename else "")
            + str(cause.strerror or cause),
            hint="close any program that has them open, or free some space, and finish with `--resume`",
        ) from None
    finally:
        recover(folder, names)


def is_interrupted(folder: Path) -> bool:
    return (folder / _OLD).is_dir()


def recover(folder: Path, names: Sequence[str]) -> None:
    """Undoes a replacement that was cut short, and clears up after any."""
    new, old = folder / _NEW, folder / _OLD
    if old.is_dir() and (new / names[-1]).exists():
        for name in names:
            if not (new / name).exists() and (folder / name).exists():
                _move(folder / name, new / name)
        for name in names:
            if os.path.lexists(old / name):
                _move(old / name, folder / name)
    for each in (old, new):
        shutil.rmtree(each, ignore_errors=True)


def _move(source: Path, target: Path) -> None:
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(wait)
    return os.replace(source, target)
