"""The figure of a simulation."""

from __future__ import annotations

import itertools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from hbvdsl.ir.program import Program
from hbvdsl.report.figures import new_figure
from hbvdsl.report.fit_figures import label_time

if TYPE_CHECKING:
    import xarray as xr

MOST_PANELS = 36
_MOST_NAMED = 12


def panels_for(count: int) -> tuple[Figure, list[Any]]:
    """At most `MOST_PANELS`, under a title that says so if there are more."""
    shown = min(count, MOST_PANELS)
    columns = 2 if shown == 4 else min(shown, 3)
    rows = -(-shown // columns)
    size = (7.0, 3.8) if shown == 1 else (4.2 * columns, 2.7 * rows)
    figure, grid = new_figure(rows, columns, size=size, squeeze=False)
    for axes in grid.flat[shown:]:
        axes.remove()
    if count > shown:
        figure.suptitle(f"The first {shown} of {count:,}")
    return figure, list(grid.flat[:shown])


def simulation_figure(results: xr.Dataset, program: Program) -> Figure:
    """A panel for each output and compartment, with a line for each stratum and a 95% band over the runs."""
    names, results = [*program.outputs, *program.compartments], results.sortby("time")
    figure, panels = panels_for(len(names))
    times = results["time"].values
    for axes, name in zip(panels, names[:MOST_PANELS], strict=True):
        values = results[name]
        place = values.dims.index("time")
        strata = list(
            itertools.product(*(results[axis].values.tolist() for axis in values.dims[place + 1 :]))
        )
        runs = values.values.reshape(-1, len(times), len(strata))
        with warnings.catch_warnings():
            # An output may have no value yet, such as the time that a threshold is crossed.
            warnings.simplefilter("ignore", RuntimeWarning)
            bands = np.nanquantile(np.where(np.isfinite(runs), runs, np.nan), (0.025, 0.5, 0.975), axis=0)
        for labels, (low, median, high) in zip(strata, bands.transpose(2, 0, 1), strict=True):
            label = ", ".join(f"{each:g}" if isinstance(each, float) else each for each in labels)
            (line,) = axes.plot(times, median, label=label, marker="o" if len(times) < 10 else "")
            if len(runs) > 1:
                axes.fill_between(times, low, high, color=line.get_color(), lw=0, alpha=0.2)
        if 1 < len(strata) <= _MOST_NAMED:
            axes.legend(fontsize=7)
        axes.set_title(name, fontsize=10)
        label_time(axes, program.clock)
    return figure
