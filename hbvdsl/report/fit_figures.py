"""The figures of a fit's report."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hbvdsl.compiler.lower import evaluate  # isort: skip

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from hbvdsl.compiler.stored import Stored
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.expr import Expr, Level, names_in
from hbvdsl.ir.members import declared_name, labels_of, members_of
from hbvdsl.ir.program import Clock, Observation, Program
from hbvdsl.report.figures import COLOURS, INK, MUTED, new_figure

if TYPE_CHECKING:
    import xarray as xr

Intervals = Float[np.ndarray, "3 row"]
Columns = Mapping[str, np.ndarray]
BLUE, PALE, GREY = COLOURS[0], "#b9dcf2", "#c9d0d7"
_MOST_LABELS = 12
_COLUMNS = 5
_MOST_STRATA_NAMED = 50
_MOST_CURVES = 1000
_LEVELS = (0.025, 0.5, 0.975)


def _time_text(clock: Clock, time: float) -> str:
    if not clock.start_date or not clock.unit:
        return f"{time:g}"
    days = math.floor((time - clock.start) * DAYS_IN[clock.unit] + 1e-6)
    return str(np.datetime64(clock.start_date) + np.timedelta64(days, "D"))


def places_of(program: Program, row: Observation) -> dict[str, tuple[float | None, str]]:
    """Where a row lies in time and on each axis that it narrows: a number if it has one, and a label."""
    window = row.window
    ends = [window.end] if window.closed else [window.start, window.end]
    period = "–".join(_time_text(program.clock, time) for time in ends)
    places: dict[str, tuple[float | None, str]] = {
        "time": (window.end if window.closed else (window.start + window.end) / 2, period)
    }
    for name, shares in window.strata:
        axis, chosen = program.axes[name], np.flatnonzero(shares)
        if axis.edges and len(chosen):
            low, high = axis.edges[chosen[0]], axis.edges[chosen[-1] + 1]
            places[name] = ((low + high) / 2, f"{name} {low:g}–{high:g}")
        else:
            places[name] = (None, ", ".join(axis.labels[i] for i in chosen))
    return places | ({"(cohort)": (None, window.cohort)} if window.cohort else {})


def _layout(program: Program, rows: Sequence[Observation]) -> tuple[np.ndarray, str, list[str], bool]:
    """Each row's position, the axis that gives it or else labels, and whether the rows form one curve."""
    places = [places_of(program, row) for row in rows]
    keys = list(dict.fromkeys(key for each in places for key in each))
    varying = [key for key in keys if len({each.get(key) for each in places}) > 1]
    numeric = {key: [each.get(key, (None,))[0] for each in places] for key in varying}
    counts = {key: len(set(values)) for key, values in numeric.items() if None not in values}
    if counts and (len(rows) > _MOST_LABELS or (len(varying) == 1 and max(counts.values()) > 3)):
        key = max(counts, key=lambda each: counts[each])
        x = np.array(numeric[key], float)
        if len(varying) == 1 and counts[key] == len(rows):
            return x, key, [], True
        # Rows that share a position stand side by side.
        gap = min(np.ptp(x) / 120, np.diff(np.unique(x)).min() / 2)
        for value in np.unique(np.array(numeric[key])):
            same = np.flatnonzero(np.array(numeric[key]) == value)
            x[same] += gap * min(1, 4 / len(same)) * (np.arange(len(same)) - (len(same) - 1) / 2)
        return x, key, [], False
    texts = [", ".join(each[key][1] for key in varying or keys if key in each) for each in places]
    labels = [textwrap.fill(text, 30, max_lines=2, placeholder="…") for text in texts]
    return np.arange(len(rows), dtype=float), "row", labels if len(rows) <= _MOST_LABELS else [], False


def outcome_figure(
    program: Program, rows: Sequence[Observation], model: Intervals, new_data: Intervals
) -> Figure:
    """The data, beside the model's value and the interval for new data."""
    x, name, labels, is_curve = _layout(program, rows)
    observed = np.array([row.value for row in rows])
    stated = np.array([row.interval or (np.nan, np.nan) for row in rows]).T
    figure, axes = new_figure(size=(4.2, 1.0 + 0.3 * len(rows)) if labels else (4.2, 2.8))
    if labels:
        axes.hlines(x + 0.15, new_data[0], new_data[2], PALE, lw=6)
        axes.hlines(x + 0.15, model[0], model[2], BLUE, lw=2.2)
        axes.plot(model[1], x + 0.15, "|", color=BLUE, ms=9, mew=1.8)
        axes.hlines(x - 0.18, *stated, INK, lw=0.8)
        axes.plot(observed, x - 0.18, "o", color=INK, ms=4)
        axes.set_yticks(x, labels, fontsize=8)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.grid(False, axis="y")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        return figure
    if is_curve:
        order = np.argsort(x)
        axes.fill_between(x[order], *new_data[::2, order], color=PALE, lw=0, alpha=0.7)
        axes.fill_between(x[order], *model[::2, order], color=BLUE, lw=0, alpha=0.35)
        axes.plot(x[order], model[1, order], color=BLUE)
    else:
        axes.vlines(x, new_data[0], new_data[2], PALE, lw=3.5)
        axes.vlines(x, model[0], model[2], BLUE, lw=1.8, zorder=3)
        axes.plot(x, model[1], "_", color=BLUE, ms=5, mew=1.5, zorder=3)
    axes.vlines(x, *stated, MUTED, lw=0.5)
    axes.plot(x, observed, "o", color=INK, ms=3.5 if len(rows) < 40 else 2.3, zorder=4)
    if (
        not is_curve
        and min(observed.min(), np.nanmin(new_data, initial=np.inf)) > 0
        and observed.max() > 200 * observed.min()
    ):
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    if name == "time":
        label_time(axes, program.clock)
    else:
        axes.set_xlabel(name)
    return figure


def label_time(axes: Any, clock: Clock) -> None:
    if clock.start_date:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.xaxis.set_major_formatter(lambda time, _: _time_text(clock, time))
    else:
        axes.set_xlabel(f"time ({clock.unit}s)" if clock.unit else "time")


def filtered_figure(filtered: xr.Dataset, clock: Clock) -> Figure:
    """Each compartment's people given the data so far, and then how many particles carried the weight."""
    times, names = filtered["time"].values, filtered["compartment"].values
    columns = min(len(names) + 1, 2 if len(names) == 3 else 3)
    rows = -(-(len(names) + 1) // columns)
    figure, grid = new_figure(rows, columns, size=(10, 2.5 * rows), squeeze=False)
    is_sparse = len(times) < _MOST_LABELS
    for axes, name in zip(grid.flat, names, strict=False):
        low, median, high = filtered["people"].sel(compartment=name).values
        if is_sparse:
            axes.vlines(times, low, high, PALE, lw=5)
        else:
            axes.fill_between(times, low, high, color=PALE, lw=0)
        axes.plot(times, median, "o" if is_sparse else "-", color=BLUE, ms=4)
        axes.set_title(name, fontsize=9)
    last = grid.flat[len(names)]
    last.plot(
        times, filtered["effective_particles"].values, "o" if is_sparse else "-", color=INK, lw=0.9, ms=4
    )
    last.set_title("effective particles", fontsize=9)
    last.set_ylim(bottom=0)
    for axes in grid.flat[: len(names) + 1]:
        label_time(axes, clock)
    for axes in grid.flat[len(names) + 1 :]:
        axes.remove()
    return figure


def predictive_figure(observed: Float[np.ndarray, " row"], prior: Intervals, posterior: Intervals) -> Figure:
    """Every row's 95% interval against its observed value, before and after the fit."""
    figure, panels = new_figure(1, 2, size=(9, 3.8), sharex=True, sharey=True)
    sizes = np.abs(observed[observed != 0]) if observed.any() else np.ones(1)
    panels[0].set_xscale("symlog", linthresh=(least := 10 ** np.floor(np.log10(sizes.min()))))
    panels[0].set_yscale("symlog", linthresh=least)
    for axes, title, (low, median, high) in zip(
        panels, ("Prior", "Posterior"), (prior, posterior), strict=True
    ):
        colours = np.where((observed < low) | (observed > high), COLOURS[1], BLUE).tolist()
        axes.vlines(observed, low, high, colours, lw=1, alpha=0.4, rasterized=True)
        axes.scatter(observed, median, 6, colours, rasterized=True)
        diagonal = [observed.min(), observed.max()]
        axes.plot(diagonal, diagonal, color=INK, lw=0.8)
        axes.set(title=title, xlabel="observed")
    panels[0].set_ylabel("predicted")
    if observed.min() >= 0:
        panels[0].set_ylim(bottom=-least / 5 if observed.min() == 0 else sizes.min() / 10)
    if sizes.max() < 30 * sizes.min():
        panels[0].set(xscale="linear", yscale="linear")
        room = np.ptp(observed) or sizes.max()
        panels[0].set_ylim(observed.min() - room / 2, observed.max() + room)
    return figure


def _panels(count: int, wide: int = 0) -> tuple[Figure, list[Any]]:
    """Small panels, and then some that take a whole row."""
    columns = min(max(count, 4 * bool(wide)), _COLUMNS if count > 8 else 4)
    rows = -(-count // columns)
    heights = [1.55] * rows + [2.6] * wide
    figure, grid = new_figure(
        rows + wide, columns, size=(2.2 * columns, sum(heights) + 0.1), squeeze=False, height_ratios=heights
    )
    places = grid[0, 0].get_gridspec()
    across = list(grid[rows:, 0])
    for axes in grid.flat[count:]:
        if axes not in across:
            axes.remove()
    for i, axes in enumerate(across):
        axes.set_subplotspec(places[rows + i, :])
    for axes in grid.flat[:count]:
        axes.set_yticks([])
        axes.grid(False)
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelsize=8)
    return figure, [*grid.flat[:count], *across]


def parameters_figure(
    prior: Columns,
    posterior: Columns,
    *,
    program: Program,
    fixed: Mapping[str, float],
) -> Figure:
    """A histogram for each parameter that is one number, then a panel for each by axis or by time."""
    alone = {name: draws for name, draws in posterior.items() if not labels_of(name)}
    wholes = list(dict.fromkeys(declared_name(name) for name in posterior if labels_of(name)))
    figure, panels = _panels(len(alone), len(wholes))
    for axes, name in zip(panels[len(alone) :], wholes, strict=True):
        if (curve := program.definitions.get(name)) and curve.level == Level.TIME:
            stated = {each.name: each.value for each in program.parameters.values()} | dict(fixed)
            _draw_curves(axes, curve, program.clock, {**stated, **prior}, {**stated, **posterior})
        else:
            _draw_strata(axes, members_of(name, posterior), prior, posterior)
        axes.set_title(name, fontsize=9)
    # Each is scaled to its own peak, so that a wide prior shows beside a narrow posterior.
    for axes, (name, draws) in zip(panels, alone.items(), strict=False):
        for values, colour, opacity in ((prior[name], GREY, 1.0), (draws, BLUE, 0.65)):
            low, high = np.quantile(values, [0.002, 0.99])
            if low == high:
                axes.axvline(low, color=colour, lw=2)
                continue
            is_whole = high - low < 60 and not np.any(values % 1)
            bins: Any = (
                np.arange(values.min() - 0.5, values.max() + 1)
                if is_whole
                else np.linspace(low, high, 25 if len(values) > 500 else 13)
            )
            counts, edges = np.histogram(values, bins)
            axes.stairs(counts / max(counts.max(), 1), edges, fill=True, color=colour, alpha=opacity)
        axes.set_title(name, fontsize=9)
    return figure


def _draw_strata(axes: Any, names: list[str], prior: Columns, posterior: Columns) -> None:
    x, labels = np.arange(len(names)), [", ".join(labels_of(name)) for name in names]
    before, after = (
        np.array([np.quantile(each[name], _LEVELS) for name in names]).T for each in (prior, posterior)
    )
    axes.vlines(x, before[0], before[2], GREY, lw=min(8, 300 / len(x)))
    axes.vlines(x, after[0], after[2], BLUE, lw=min(2.2, 150 / len(x)))
    axes.plot(x, after[1], "o", color=BLUE, ms=min(5, 300 / len(x)))
    every = -(-len(x) // _MOST_STRATA_NAMED)
    axes.set_xticks(x[::every], labels[::every], rotation=90 * (len("".join(labels[::every])) > 70))
    axes.set_xlim(-0.5, len(x) - 0.5)
    axes.grid(False, axis="x")
    _keep_near(axes, after)


def _draw_curves(
    axes: Any, curve: Expr, clock: Clock, prior: Mapping[str, Any], posterior: Mapping[str, Any]
) -> None:
    times = np.linspace(clock.start, clock.end, 400)
    strata = list(itertools.product(*(each.labels for each in curve.axes)))
    bands = [_curve_bands(curve, times, draws) for draws in (prior, posterior)]
    axes.fill_between(times, bands[0][:, 0].min(0), bands[0][:, 2].max(0), color=GREY, lw=0, alpha=0.6)
    for labels, (low, median, high) in zip(strata, bands[1], strict=True):
        (line,) = axes.plot(times, median, label=", ".join(labels))
        axes.fill_between(times, low, high, color=line.get_color(), lw=0, alpha=0.3 / len(strata) ** 0.5)
    if 1 < len(strata) <= _MOST_LABELS:
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    label_time(axes, clock)
    _keep_near(axes, bands[1])


def _curve_bands(
    curve: Expr, times: np.ndarray, draws: Mapping[str, Any]
) -> Float[np.ndarray, "stratum 3 time"]:
    names = sorted(names_in([curve], "param"))
    columns = np.stack(np.broadcast_arrays(*(np.atleast_1d(draws[name]) for name in names)), -1)

    def at(values: Any, time: Any) -> Any:
        known = {build.TIME: time, **dict(zip(map(build.param, names), values, strict=True))}
        return evaluate([curve], known)[0].ravel()

    def over_time(some: Any, times: Any) -> Any:
        return jax.lax.map(lambda time: jax.vmap(at, (0, None))(some, time), times)

    # One program serves any number of draws, so the rows are filled up with copies.
    some = columns[:: -(-len(columns) // _MOST_CURVES)]
    curves = np.asarray(Stored(over_time)(np.resize(some, (_MOST_CURVES, len(names))), times))[:, : len(some)]
    return np.quantile(curves, _LEVELS, axis=1).transpose(2, 0, 1)


def _keep_near(axes: Any, posterior: np.ndarray) -> None:
    """A wide prior must not flatten the posterior."""
    (bottom, top), low, high = axes.get_ylim(), posterior.min(), posterior.max()
    if high > low:
        axes.set_ylim(max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2))


def chains_figure(chains: Mapping[str, Float[np.ndarray, "chain draw"]]) -> Figure:
    figure, panels = _panels(len(chains))
    for axes, (name, draws) in zip(panels, chains.items(), strict=True):
        axes.plot(draws.T, lw=0.5, alpha=0.7, ls="-", rasterized=True)
        axes.set_title(name, fontsize=9)
    return figure


def tolerance_figure(path: Sequence[Mapping[str, float]]) -> Figure:
    figure, panels = new_figure(1, 3, size=(10, 2.8))
    titles = {
        "tolerance": "Tolerance",
        "acceptance": "Share of moves accepted",
        "distinct": "Distinct particles",
    }
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        values = [step[key] for step in path]
        axes.plot([step["simulations"] for step in path], values, "o-", ms=3)
        axes.set(title=title, xlabel="simulations")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if key != "tolerance":
            axes.set_ylim(bottom=0)
        elif 0 < 10 * min(values) < max(values):
            axes.set_yscale("log")
    return figure
