"""A fit's folder. summary.json is written last, and so marks a finished fit."""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path

from hbvdsl.data.writing import atomic_write, write_csv
from hbvdsl.diagnostics import Span, error
from hbvdsl.inference.result import Fit

FORMAT = 1
CHECKPOINT = "checkpoint.npz"
RESULTS = ("draws.csv", "posterior.nc", "report.html", "summary.json")
_NEEDED = {"model", "method", "converged", "parameters", "fixed"}


def save_fit(fit: Fit, folder: Path, report: str) -> None:
    import xarray as xr

    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "posterior.nc"
        xr.DataTree.from_dict(dict(fit.groups)).to_netcdf(draft, engine="h5netcdf")
        arrays = draft.read_bytes()
    # While the files are a mix of an old fit's and this one's, the folder is not a finished fit.
    (folder / "summary.json").unlink(missing_ok=True)
    header, rows = list(fit.draws), fit.draws.to_numpy().tolist()
    if "draw" not in header:
        header, rows = ["draw", *header], [[i, *row] for i, row in enumerate(rows, 1)]
    write_csv(folder / "draws.csv", header, rows)
    atomic_write(folder / "posterior.nc", arrays)
    atomic_write(folder / "report.html", report.encode("utf-8", "replace"))
    atomic_write(folder / "summary.json", json.dumps(fit.summary, indent=1, allow_nan=False).encode() + b"\n")


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """Opens the folder that a fit wrote."""
    import xarray as xr

    folder = Path(folder)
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
