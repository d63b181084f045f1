"""A fit's folder. summary.json is written last, and so marks a finished fit."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hbvdsl.data.writing import write_csv
from hbvdsl.diagnostics import HbvError, Span, error
from hbvdsl.inference.result import Fit, columns_of
from hbvdsl.inference.storage.locking import locked
from hbvdsl.inference.storage.replacing import is_interrupted, recover, replacing

FORMAT = 1
CHECKPOINT = "checkpoint.npz"
RESULTS = ("draws.csv", "posterior.nc", "report.html", "summary.json")
_NEEDED = {"model", "method", "converged", "parameters", "fixed"}


@contextlib.contextmanager
def claimed(folder: Path | None) -> Iterator[None]:
    """Locks the folder, and puts back any results that a crash caught in the middle of being replaced."""
    with locked(folder) if folder else contextlib.nullcontext():
        if folder:
            recover(folder, RESULTS)
        yield


def save_fit(fit: Fit, folder: Path, report: str) -> None:
    columns = columns_of(fit)
    header, rows = list(columns), np.stack(list(columns.values()), 1).tolist()
    if "draw" not in header:
        header, rows = ["draw", *header], [[i, *row] for i, row in enumerate(rows, 1)]
    with replacing(folder, RESULTS) as new:
        write_csv(new / "draws.csv", header, rows)
        fit.groups.write(new / "posterior.nc")
        (new / "report.html").write_bytes(report.encode("utf-8", "replace"))
        (new / "summary.json").write_bytes(
            json.dumps(fit.summary, indent=1, allow_nan=False).encode() + b"\n"
        )


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """Opens the folder that a fit wrote."""
    import xarray as xr

    folder = Path(folder)
    if is_interrupted(folder):
        with contextlib.suppress(HbvError, OSError), claimed(folder):
            pass
    if not os.path.isfile(path := folder / "summary.json"):
        is_unfinished = os.path.isfile(folder / CHECKPOINT)
        raise error(
            "E0812",
            f"`{folder}` holds no finished fit",
            hint="finish it with `hbvdsl fit --resume`"
            if is_unfinished
            else "name the folder that `fit` wrote",
        )
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] > FORMAT:
            raise error("E0812", "a newer hbvdsl wrote this fit", Span(str(path)), "upgrade hbvdsl")
        if missing := _NEEDED - summary.keys():
            raise KeyError(missing)
        with xr.open_datatree(path := folder / "posterior.nc", engine="h5netcdf") as tree:
            fit = Fit(summary, {name: group.to_dataset().load() for name, group in tree.children.items()})
        fit.draws  # noqa: B018
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError):
        raise error("E0812", "this file is damaged, or is not from a fit", Span(str(path))) from None
    return fit
