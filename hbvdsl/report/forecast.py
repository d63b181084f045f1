"""A forecast's tables and figure."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hbvdsl.analysis.dates import date_at
from hbvdsl.inference.forecasting import (
    LEVELS,
    Forecast,
    Series,
    has_one_start,
    interval,
    is_on_the_calendar,
    weighted_interval_score,
)
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.program import Clock
from hbvdsl.report.figures import COLOURS, INK, MUTED
from hbvdsl.report.fit_figures import BLUE, label_time, places_of
from hbvdsl.report.page import number
from hbvdsl.report.simulation import MOST_PANELS, panels_for

Table = tuple[list[str], list[list[Any]]]
_COVERAGES = (0.5, 0.9)
_SLACK = 1e-6


def _strata(found: Forecast, series: Series) -> dict[str, str]:
    places = places_of(found.program, series.rows[0])
    return {
        key.strip("()"): label.removeprefix(f"{key} ") for key, (_, label) in places.items() if key != "time"
    }


def _title(found: Forecast, series: Series) -> str:
    return ", ".join([series.rows[0].outcome, *_strata(found, series).values()])


def _when(clock: Clock, time: float, *, ends_a_period: bool) -> datetime.date | float:
    """The hubs name a period by its last day."""
    if not is_on_the_calendar(clock):
        return int(time) if time % 1 == 0 else time
    if clock.start_date is None:
        return date_at(time, clock) - datetime.timedelta(ends_a_period)
    days = (time - clock.start) * DAYS_IN[clock.unit or "year"]
    return clock.start_date + datetime.timedelta(
        math.floor(days - _SLACK if ends_a_period else days + _SLACK)
    )


def _tasks(found: Forecast) -> tuple[list[str], Iterator[tuple[list[Any], Series, int]]]:
    """The columns that say what is forecast, and their cells for each row ahead, with its series and place."""
    clock = found.program.clock
    axes = list(dict.fromkeys(axis for series in found.series for axis in _strata(found, series)))
    kind = "date" if is_on_the_calendar(clock) else "time"
    has_periods = any(not series.rows[0].window.closed for series in found.series)
    reference = _when(clock, found.origin, ends_a_period=has_periods)

    def cells() -> Iterator[tuple[list[Any], Series, int]]:
        for series in found.series:
            strata = [_strata(found, series).get(axis, "") for axis in axes]
            first = series.rows[int(series.ahead.argmax())].window.end
            lead = max(math.ceil((first - found.origin) / series.step - 0.2), 1)
            for i in np.flatnonzero(series.ahead).tolist():
                row = series.rows[i]
                horizon = lead + round((row.window.end - first) / series.step)
                end = _when(clock, row.window.end, ends_a_period=not row.window.closed)
                yield [reference, row.outcome, horizon, end, *strata], series, i

    return [f"reference_{kind}", "target", "horizon", f"target_end_{kind}", *axes], cells()


def quantile_table(found: Forecast) -> Table:
    header, tasks = _tasks(found)
    distinct = {tuple(cells): series.quantiles[:, i] for cells, series, i in tasks}
    return [*header, "output_type", "output_type_id", "value"], [
        [*cells, "quantile", level, value]
        for cells, values in distinct.items()
        for level, value in zip(LEVELS, values, strict=True)
    ]


def score_table(found: Forecast) -> Table:
    """A row for each that was held back."""
    (header, tasks), rows = _tasks(found), []
    for cells, series, i in tasks:
        if not math.isnan(value := series.rows[i].value):
            own = series.quantiles[:, [i]]
            inside = [int(low <= value <= high) for low, high in (interval(own, s)[:, 0] for s in _COVERAGES)]
            score = weighted_interval_score(own, np.array([value]))[0]
            rows.append([*cells, value, own[LEVELS.index(0.5), 0], *inside, score])
    return [*header, "observed", "median", *(f"inside_{100 * s:g}" for s in _COVERAGES), "wis"], rows


def score_lines(scores: Table) -> Iterator[str]:
    _, rows = scores
    for target in dict.fromkeys(row[1] for row in rows):
        own = np.array([row[-3:] for row in rows if row[1] == target])
        half, most, score = own.mean(0)
        yield (
            f"{target}: {len(own):,} held back, {half:.0%} inside the 50% interval and {most:.0%} inside the 90%. "
            f"Mean weighted interval score {number(score)}."
        )


def forecast_figure(found: Forecast) -> Figure:
    """Each series' data, with its median and its 50% and 90% intervals. Orange points were held back."""
    figure, panels = panels_for(len(found.series))
    for axes, series in zip(panels, found.series[:MOST_PANELS], strict=True):
        starts, ends = np.array([(row.window.start, row.window.end) for row in series.rows]).T
        x = ends if has_one_start(series.rows) else (starts + ends) / 2
        for share in _COVERAGES:
            axes.fill_between(x, *interval(series.quantiles, share), color=BLUE, lw=0, alpha=0.22)
        axes.plot(x, series.quantiles[LEVELS.index(0.5)], color=BLUE, lw=1.2)
        axes.scatter(x, series.observed, 8, np.where(series.ahead, COLOURS[1], INK).tolist(), zorder=3)
        # Exponential growth would flatten the data.
        if interval(series.quantiles, _COVERAGES[-1]).max() > 10 * np.nanmax(series.observed) > 0:
            axes.set_yscale("symlog", linthresh=np.nanmin(series.observed[series.observed > 0]))
            axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
            axes.autoscale_view()
        axes.axvline(found.origin, color=MUTED, lw=0.8, ls="--")
        axes.set_title(_title(found, series), fontsize=10)
        label_time(axes, found.program.clock)
    return figure
