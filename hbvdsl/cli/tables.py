"""Writes a command's table to a file or to standard output."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hbvdsl.cli import console


def check_destination(out: Path | None) -> None:
    from hbvdsl.data.writing import check_writable

    if out:
        check_writable(out, folder=False)


def emit(out: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from hbvdsl.data.writing import write_csv, write_rows

    if out:
        write_csv(out, header, rows)
        console.show(f"wrote {out}")
    else:
        write_rows(sys.stdout, header, rows)
