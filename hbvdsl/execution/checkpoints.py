"""Saves the state of long work, so that it can go on after Ctrl-C or a crash.

A checkpoint is one NumPy archive, replaced in one step. It holds plain arrays and a JSON header, and no
pickles.
"""

from __future__ import annotations

import io
import json
import time
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hbvdsl.data.writing import atomic_write
from hbvdsl.diagnostics import Span, error

FORMAT = 1
State = dict[str, np.ndarray]
_LEAST_SECONDS_BETWEEN_WRITES = 1.0
_MOST_SHARE_OF_TIME = 0.02


class Checkpoint:
    """Named stages, each a set of arrays. With no `path`, they stay in memory."""

    def __init__(self, path: Path | None, header: Mapping[str, Any]) -> None:
        self.path = path
        self._snapshot: tuple[dict[str, Any], dict[str, State]] = (dict(header), {})
        self._next_write = 0.0

    @property
    def header(self) -> Mapping[str, Any]:
        return self._snapshot[0]

    @classmethod
    def read(cls, path: Path) -> Checkpoint:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays.pop("header").tobytes())
            version = int(header.pop("format"))
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise error(
                "E0811", "this checkpoint is damaged", Span(str(path)), "start again with `--overwrite`"
            ) from None
        if version > FORMAT:
            raise error("E0811", "a newer hbvdsl wrote this checkpoint", Span(str(path)), "upgrade hbvdsl")
        checkpoint = cls(path, header)
        for key, array in arrays.items():
            stage, _, name = key.partition(".")
            checkpoint._snapshot[1].setdefault(stage, {})[name] = array
        return checkpoint

    def get(self, stage: str) -> State | None:
        state = self._snapshot[1].get(stage)
        return None if state is None else {name: array.copy() for name, array in state.items()}

    def put(self, stage: str, state: Mapping[str, Any], **header: Any) -> None:
        """Records a stage with the header that goes with it. The file is rewritten about once a second."""
        arrays = {name: np.array(value) for name, value in state.items()}
        # One assignment, so that an interrupt cannot part the header from its stages.
        self._snapshot = (self._snapshot[0] | header, self._snapshot[1] | {stage: arrays})
        if time.monotonic() >= self._next_write:
            self.write()

    def write(self) -> None:
        if self.path is None:
            return
        began = time.monotonic()
        header, stages = self._snapshot
        arrays: dict[str, Any] = {
            f"{stage}.{name}": array for stage, state in stages.items() for name, array in state.items()
        }
        text = json.dumps({"format": FORMAT, **header}).encode()
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(text, np.uint8), **arrays)
        atomic_write(self.path, buffer.getvalue())
        now = time.monotonic()
        self._next_write = now + max(_LEAST_SECONDS_BETWEEN_WRITES, (now - began) / _MOST_SHARE_OF_TIME)

    def remove(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)
