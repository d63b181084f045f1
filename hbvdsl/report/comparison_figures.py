"""The figures of a comparison. A scenario has the same colour in all of them."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hbvdsl.economics import decision
from hbvdsl.economics.results import ALL_CATEGORIES, Comparison, summarised
from hbvdsl.report.figures import COLOURS, INK, MUTED, new_figure
from hbvdsl.report.page import number

_PALETTE = (*COLOURS[:6], "#7b3294", "#8c510a")
_LINES, _MARKERS = ("-", "--", ":", "-."), "os^D"
_MOST_POINTS, _MOST_BARS, _MOST_TRACED = 500, 12, 32
OUTCOMES = {
    "net_benefit": "net benefit",
    "health_gained": "health gained",
    "incremental_cost": "extra cost",
    "health": "health",
    "cost": "cost",
}


def _short(value: float, _: Any = None) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size * (10 if suffix == "k" else 1):
            return f"{value / size:.6g}{suffix}"
    return f"{round(value, 12) + 0.0:,.6g}"


def _tidy(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(_short))
        axis.set_major_locator(MaxNLocator(6))


class Figures:
    """Only the `shown` scenarios get lines and clouds of their own."""

    def __init__(self, results: Comparison, shown: list[str]) -> None:
        self._results, self._shown, self._study = results, shown, results.study
        health = self._study.health
        self._gain = f"{health.name} {'averted' if health.role == 'burden' else 'gained'}" if health else ""
        self._time = f"time ({unit}s)" if (unit := self._study.program.clock.unit) else "time"

    def _colour(self, scenario: str) -> str:
        return self._style(scenario)[0]

    def _style(self, scenario: str) -> tuple[str, int]:
        if scenario == self._results.reference or scenario not in self._shown:
            return (INK if scenario in self._shown else "#bbbbbb"), 0
        round_, i = divmod(
            [s for s in self._shown if s != self._results.reference].index(scenario), len(_PALETTE)
        )
        return _PALETTE[i], round_

    def _line(self, scenario: str) -> dict[str, Any]:
        colour, round_ = self._style(scenario)
        return {"color": colour, "linestyle": _LINES[round_], "label": scenario}

    def _legend(self, figure: Figure, axes: Any) -> None:
        # Given outright, so that a name which starts with an underscore is not hidden.
        artists = [a for a in (*axes.lines, *axes.collections) if not a.get_label().startswith("_child")]
        labels, columns = [a.get_label() for a in artists], 1 + len(artists) // 23
        figure.legend(artists, labels, loc="outside right upper", fontsize=8, ncols=columns)

    def projection(self, name: str, scenarios: list[str]) -> Figure:
        figure, axes = new_figure(size=(6.8, 3.2))
        series = self._results.projections[name][self._results.usable]
        for scenario in scenarios:
            mean, _, low, high = summarised(series.sel(scenario=scenario).values).T
            axes.fill_between(
                series.time,
                low,
                high,
                color=self._colour(scenario),
                alpha=0.3 / len(scenarios) ** 0.7,
                linewidth=0,
            )
            axes.plot(series.time, mean, linewidth=1.4, **self._line(scenario))
        axes.set(xlabel=self._time, ylabel=name)
        _tidy(axes.yaxis)
        self._legend(figure, axes)
        return figure

    def plane(self, *, clouds: bool) -> Figure:
        figure, axes = new_figure(size=(7.2, 4.2))
        results, table = self._results, self._results.icer().set_index("scenario")
        cost, health = (results.extra(each) for each in results.cost_and_health())
        means = dict(zip(results.scenarios, zip(health.mean(0), cost.mean(0), strict=True), strict=True))
        efficient = [s for s in table.index if table.status[s] in (decision.CHEAPEST, decision.EFFICIENT)]
        axes.plot(
            *zip(*(means[s] for s in efficient), strict=True), color=MUTED, linestyle="-", label="frontier"
        )
        # One scenario that is far worse than all the rest would squeeze them into a corner.
        spread = max(means[s][0] for s in means) or np.inf
        for i, scenario in enumerate(results.scenarios):
            colour, round_ = self._style(scenario)
            is_far = means[scenario][0] < -3 * spread and scenario not in efficient
            label = {"label": scenario + " (off the scale)" * bool(is_far)} if scenario in self._shown else {}
            if clouds and label and not is_far:
                some = slice(None, None, -(-len(cost) // _MOST_POINTS))
                axes.scatter(
                    health[some, i],
                    cost[some, i],
                    s=6,
                    color=colour,
                    alpha=0.35,
                    linewidths=0,
                    rasterized=True,
                )
            point = ([], []) if is_far else means[scenario]
            axes.scatter(
                *point, s=45, marker=_MARKERS[round_], color=colour, edgecolors="white", zorder=3, **label
            )
        if results.threshold is not None:
            limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
            ends = np.array(limits["xlim"])
            axes.plot(ends, results.threshold * ends, color=MUTED, linestyle=":", label="threshold")
            axes.set(**limits)
        axes.set(xlabel=f"{self._gain} against {results.reference}", ylabel="extra cost")
        _tidy(axes.xaxis, axes.yaxis)
        self._legend(figure, axes)
        return figure

    def _by_threshold(self, axes: Any) -> None:
        if self._results.threshold is not None:
            axes.axvline(self._results.threshold, color=MUTED, linestyle=":", linewidth=1)
        axes.set_xlabel(f"threshold (cost for each unit of {self._gain})")
        _tidy(axes.xaxis)

    def acceptability(self, table: pd.DataFrame) -> Figure:
        figure, axes = new_figure(size=(7.2, 4.2))
        for scenario in self._shown:
            rows = table[table.scenario == scenario]
            if rows.probability.any():
                axes.plot(rows.threshold, rows.probability, **self._line(scenario))
        best = table[table.best]
        axes.scatter(
            best.threshold,
            best.probability,
            s=14,
            facecolors="none",
            edgecolors=MUTED,
            linewidths=0.6,
            label="best on average",
        )
        axes.set(ylabel="probability of being best", ylim=(-0.02, 1.02))
        self._by_threshold(axes)
        self._legend(figure, axes)
        return figure

    def information(self, table: pd.DataFrame) -> Figure:
        figure, axes = new_figure(size=(7.2, 4.2))
        axes.plot(table.threshold, table.evpi)
        axes.set_ylabel("expected value of perfect information")
        _tidy(axes.yaxis)
        self._by_threshold(axes)
        return figure

    def sample_information(self, table: pd.DataFrame) -> Figure:
        figure, axes = new_figure(size=(7.2, 4.2))
        for (study, threshold), rows in table.groupby(["study", "threshold"], sort=False):
            label = study + f", at {threshold:g}" * (table.threshold.nunique() > 1)
            axes.plot(rows["size"], rows.evsi, marker="o", markersize=4, label=textwrap.fill(label, 24))
        axes.set(
            xlabel="sample size", ylabel="expected value of sample information", xscale="log", ylim=(0, None)
        )
        _tidy(axes.yaxis)
        self._legend(figure, axes)
        return figure

    def trace(self, table: pd.DataFrame, scenario: str) -> Figure:
        figure, axes = new_figure(size=(7.2, 4.2))
        for name, rows in table[table.scenario == scenario].groupby("compartment", sort=False):
            if len(axes.lines) < _MOST_TRACED:
                axes.plot(rows.time, rows.people, linewidth=1.4, label=name)
        axes.set(xlabel=self._time, ylabel="people", title=scenario)
        _tidy(axes.yaxis)
        self._legend(figure, axes)
        return figure

    def budget(self, table: pd.DataFrame, scenario: str, column: str) -> Figure:
        figure, axes = new_figure(size=(7.2, 3.4))
        rows = table[table.scenario == scenario]
        total = rows[rows.category == ALL_CATEGORIES]
        start, width = total.start.to_numpy(), (total.end - total.start).to_numpy()
        above, below, keys = np.zeros(len(total)), np.zeros(len(total)), []
        for i, category in enumerate(self._study.costs):
            amounts = rows[rows.category == category][column].to_numpy()
            if amounts.any():
                look: Any = {
                    "facecolor": _PALETTE[i % len(_PALETTE)],
                    "hatch": "/" * 3 * (i // len(_PALETTE)),
                }
                axes.bar(
                    start, amounts, 0.9 * width, np.where(amounts < 0, below, above), align="edge", **look
                )
                above, below = above + amounts.clip(0), below + amounts.clip(None, 0)
                keys.append(Patch(label=category, **look))
        axes.use_sticky_edges = False
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.set(
            xlabel=self._time, ylabel=f"{'extra ' * (column == 'impact')}spending in the year", title=scenario
        )
        _tidy(axes.yaxis)
        figure.legend(keys, [str(key.get_label()) for key in keys], loc="outside right upper", fontsize=8)
        return figure

    def tornado(self, table: pd.DataFrame, scenario: str) -> Figure | None:
        outcome = next(name for name in OUTCOMES if name in table)
        rows = table[table.scenario == scenario]
        results, values = (
            rows.pivot(index="parameter", columns="end", values=each) for each in (outcome, "value")
        )
        swings = results.max(axis=1) - results.min(axis=1)
        names = swings[swings > 1e-9 * results.abs().max(axis=1)].nlargest(_MOST_BARS).index[::-1]
        if names.empty:
            return None
        figure, axes = new_figure(size=(7.2, 1.5 + 0.27 * len(names)))
        centre = results.centre.iloc[0]
        labels = [f"{n} ({values.low[n]:.3g} to {values.high[n]:.3g})".replace("e+0", "e") for n in names]
        for end, colour, shift in (("low", COLOURS[0], 0.19), ("high", COLOURS[1], -0.19)):
            axes.barh(
                np.arange(len(names)) + shift,
                results[end][names] - centre,
                0.38,
                centre,
                color=colour,
                label=f"{end} value",
            )
        axes.use_sticky_edges = False
        axes.axvline(centre, color=INK, linewidth=1)
        axes.set_yticks(range(len(names)), labels, color=INK, fontsize=9)
        axes.grid(False, axis="y")
        axes.set(xlabel=f"{OUTCOMES[outcome]} ({number(centre, 4)} in the base case)", title=scenario)
        _tidy(axes.xaxis)
        figure.legend(loc="outside lower right", ncols=2, fontsize=8)
        return figure

    def two_way(self, table: pd.DataFrame, scenario: str) -> Figure:
        figure, axes = new_figure(size=(7.2, 4.2))
        place = {"index": "second_value", "columns": "first_value"}
        if "best" in table and table.best.any():
            best = table[table.best].drop_duplicates(list(place.values()))
            codes, winners = pd.factorize(best.scenario)
            grid = best.assign(code=codes).pivot(**place, values="code")
            colours = [_PALETTE[i % len(_PALETTE)] for i in range(len(winners))]
            if len(own := [self._colour(s) for s in winners]) == len(set(own)):
                colours = own
            axes.pcolormesh(
                grid.columns,
                grid.index,
                grid,
                cmap=ListedColormap(colours),
                vmin=-0.5,
                vmax=len(winners) - 0.5,
            )
            keys = [Patch(facecolor=colour) for colour in colours]
            figure.legend(
                keys, list(winners), title="greatest net benefit", loc="outside right upper", fontsize=8
            )
        else:
            outcome = next(name for name in OUTCOMES if name in table)
            grid = table[table.scenario == scenario].pivot_table(**place, values=outcome, dropna=False)
            figure.colorbar(
                axes.pcolormesh(grid.columns, grid.index, grid), label=f"{OUTCOMES[outcome]}, {scenario}"
            )
        axes.set(xlabel=table["first"].iloc[0], ylabel=table["second"].iloc[0])
        return figure
