"""A comparison's tables, rounded for reading. Every figure outside brackets is a mean, unless it is labelled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hbvdsl.economics import decision
from hbvdsl.economics.ledger import main_outputs
from hbvdsl.economics.results import ALL_CATEGORIES, Comparison, summarised
from hbvdsl.report.page import number

_MOST_ROWS, _MOST_COLUMNS, _BUDGET_YEARS, _TRACE_ROWS = 10, 5, 5, 12
_DIGITS, _MOST_DIGITS = 4, 9


@dataclass(frozen=True)
class Table:
    """Columns from `first_number` on are aligned to the right."""

    header: list[str]
    rows: list[list[str]]
    first_number: int = 1

    def upright(self) -> Table:
        """A table of scenarios by outputs, turned if that makes it narrower."""
        if len(self.header) <= max(len(self.rows) + 1, _MOST_COLUMNS):
            return self
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return Table(["", *header[1:]], rows)


class Rounding:
    """One number of decimals for some totals and their differences, so that a reader can subtract and divide them."""

    def __init__(self, totals: Any) -> None:
        values = np.sort(np.asarray(totals, float)[np.isfinite(totals)])
        sizes = np.abs([*values, *decision.difference(values[1:], values[:-1])])
        powers = np.floor(np.log10(sizes[sizes > 0])) + 1 if sizes.any() else np.array([_DIGITS])
        self._decimals = int(max(min(_DIGITS - powers.min(), _MOST_DIGITS - powers.max()), 0))

    def __call__(self, value: float) -> str:
        if not abs(value) < 1e15 or self._decimals > 12:
            return number(value, _DIGITS)
        return f"{round(value, self._decimals) + 0.0:,.{self._decimals}f}" if round(value, 14) else "0"

    def interval(self, mean: float, low: float, high: float) -> str:
        return self(mean) if self(low) == self(high) else f"{self(mean)} ({self(low)} to {self(high)})"

    def summary(self, draws: Any) -> str:
        return self.interval(*summarised(draws)[[0, 2, 3]])


def ratio_text(value: float) -> str:
    return {-math.inf: decision.SAVING, math.inf: decision.DOMINATED}.get(value) or number(value, _DIGITS)


def _verdict(icer: float, status: str) -> str:
    if math.isnan(icer):
        return status
    notes = {decision.CHEAPER: " saved for each unit lost", decision.FREE: ", at the same cost"}
    return number(icer, _DIGITS) + notes.get(status, "")


def _benefit(value: float, cost: Rounding) -> str:
    return number(value, _DIGITS) if abs(value) >= 10**_DIGITS else cost(value)


def main_table(results: Comparison) -> Table:
    """The frontier, or without both costs and health, the totals."""
    if results.study.is_priced:
        return frontier_table(results, results.icer())
    return totals_table(results, main_outputs(results.study.program)[:6])


def frontier_table(results: Comparison, table: pd.DataFrame) -> Table:
    study, cost, health = results.study, Rounding(table.cost), Rounding(table.health)
    columns = {"scenario": list(table.scenario)}
    if study.is_priced:
        columns["versus"] = list(table.versus)
    first_number = len(columns)
    if study.costs:
        columns["cost"] = [*map(cost, table.cost)]
    if study.health:
        columns[study.health.name + " " * (study.health.name in columns)] = [*map(health, table.health)]
    if study.is_priced:
        columns["extra cost"] = [*map(cost, table.incremental_cost)]
        columns["health gained"] = [*map(health, table.health_gained)]
        columns["ICER"] = [*map(_verdict, table.icer, table.status)]
    if "icer_error" in table:
        columns["its Monte Carlo error"] = [number(each, 2) for each in table.icer_error]
    if "net_benefit" in table:
        columns["net benefit"] = [_benefit(each, cost) for each in table.net_benefit]
    if "probability_best" in table and results.usable.sum() > 1:
        columns["best in"] = [f"{each:.0%}" for each in table.probability_best]
    return Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], first_number)


def subgroup_table(results: Comparison, table: pd.DataFrame) -> Table:
    rows = []
    for label, own in table.groupby("subgroup", sort=False):
        part = frontier_table(results, own)
        people = number(own.people.iloc[0], _DIGITS)
        rows += [[label * (i == 0), *row, people * (i == 0)] for i, row in enumerate(part.rows)]
    return Table(["subgroup", *part.header, "people"], rows, part.first_number + 1)


def totals_table(results: Comparison, names: Sequence[str], *, differences: bool = False) -> Table:
    totals, columns = results.totals, []
    for name in names:
        values = totals[name].values[results.usable]
        shown = Rounding(values.mean(0))
        columns.append([shown.summary(each) for each in (results.extra(values) if differences else values).T])
    rows = [[scenario, *cells] for scenario, *cells in zip(results.scenarios, *columns, strict=True)]
    return Table(
        ["scenario", *names], [row for row in rows if not differences or row[0] != results.reference]
    )


def pairwise_table(results: Comparison, table: pd.DataFrame) -> Table:
    totals, is_uncertain = results.cost_and_health(), results.usable.sum() > 1
    (cost, health), (extra, gain) = (Rounding(each.mean(0)) for each in totals), map(results.extra, totals)
    rows = []
    for r in table.itertuples():
        i = results.scenarios.index(r.scenario)
        row = {
            "scenario": r.scenario,
            "extra cost": cost.summary(extra[:, i]),
            "health gained": health.summary(gain[:, i]),
            "ICER of the means": _verdict(r.icer, r.status),
        }
        if "net_benefit" in table:
            mean, low, high = (
                _benefit(x, cost) for x in (r.net_benefit, r.net_benefit_low, r.net_benefit_high)
            )
            row["net benefit"] = mean if low == high else f"{mean} ({low} to {high})"
            if is_uncertain:
                row["cost-effective in"] = f"{r.probability_cost_effective:.0%}"
        if is_uncertain:
            median, low, high = map(ratio_text, (r.icer_median, r.icer_low, r.icer_high))
            row["median of the draws' ICERs"] = median if low == high else f"{median} ({low} to {high})"
        rows.append(row)
    return Table(list(rows[0]), [list(row.values()) for row in rows])


def errors_table(results: Comparison, names: Sequence[str], differences: pd.DataFrame | None) -> Table:
    """The errors of the means over draws, which have independent random numbers."""
    errors = results.monte_carlo_errors
    assert errors is not None
    found = [np.linalg.norm(errors[n].values[results.usable], axis=0) / results.usable.sum() for n in names]
    rows = [[s, *(number(each[i], 2) for each in found)] for i, s in enumerate(results.scenarios)]
    if differences is not None:
        paired = differences.set_index(["scenario", "name"]).error
        rows += [
            [f"{s} less {results.reference}", *(number(paired[s, name], 2) for name in names)]
            for s in differences.scenario.unique()
        ]
    return Table(["scenario", *names], rows)


def budget_table(table: pd.DataFrame, scenarios: Sequence[str], column: str) -> Table:
    table = table[(table.category == ALL_CATEGORIES) & (table.year <= _BUDGET_YEARS)]
    amounts = table.pivot(index="scenario", columns="year", values=column)
    rows = [[s, *map(number, [*amounts.loc[s], amounts.loc[s].sum()])] for s in scenarios]
    return Table(["scenario", *(f"year {year}" for year in amounts.columns), "together"], rows)


def leading_parameters(table: pd.DataFrame, scenario: str, value: str | None) -> Table:
    """Correlations, whose column is `value`, or elasticities, of the parameters with most bearing on a scenario."""
    rows = table[table.scenario == scenario]
    if value:
        wide, p = (
            rows.pivot(index="parameter", columns="outcome", values=v)[rows.outcome.unique()]
            for v in (value, "p")
        )
    else:
        wide = rows.set_index("parameter").drop(columns=["scenario", "value"])
    wide = wide.dropna(axis=1, how="all")
    strength = wide.abs().max(axis=1)

    def cell(parameter: str, outcome: str) -> str:
        found = wide[outcome][parameter]
        if not value or math.isnan(found):
            return number(found)
        chance = p[outcome][parameter]
        return f"{found:.2f} (p {'< 0.001' if chance < 0.001 else f'= {chance:.3f}'})"

    leaders = strength[strength > 0].nlargest(_MOST_ROWS).index
    return Table(["parameter", *wide.columns], [[n, *(cell(n, c) for c in wide.columns)] for n in leaders])


def information_table(table: pd.DataFrame) -> Table:
    """The value of partial or of sample information."""
    is_sample = "evsi" in table
    if not is_sample:
        is_group = table.parameters.str.contains(",")
        table = table[is_group | ((~is_group).cumsum() <= _MOST_ROWS)]
    rows = [
        [
            *([r.study, f"{r.size:,}"] if is_sample else [r.parameters]),
            f"{r.threshold:,.8g}",
            number(r.evsi if is_sample else r.evppi),
            number(r.error, 2),
            "–" if math.isnan(r.share_of_evpi) else f"{r.share_of_evpi:.0%}",
        ]
        for r in table.itertuples()
    ]
    first = ["study", "size"] if is_sample else ["learning exactly"]
    return Table([*first, "threshold", "is worth", "standard error", "share of perfect information"], rows)


def inputs_table(table: pd.DataFrame) -> Table:
    def between(low: float, high: float) -> str:
        return f"{number(low)} to {number(high)}" if low < high else ""

    rows = [
        [
            r.parameter,
            r.description,
            r.distribution,
            f"{r.base_case:,.8g}",
            f"{number(r.mean, _DIGITS)} ({between(r.low, r.high)})" if r.low < r.high else "",
            between(r.one_way_low, r.one_way_high),
        ]
        for r in table.itertuples()
    ]
    return Table(
        ["parameter", "meaning", "distribution", "base case", "in the draws", "one-way range"], rows, 3
    )


def trace_table(trace: pd.DataFrame, scenario: str) -> Table:
    """The first few times, and a few more up to the last."""
    own = trace[trace.scenario == scenario]
    wide = own.pivot(index="time", columns="compartment", values="people")[own.compartment.unique()]
    step = max(-(-(len(wide) - 1) // (_TRACE_ROWS - 3)), 1)
    chosen = sorted({*range(min(3, len(wide))), *range(0, len(wide), step), len(wide) - 1})
    shown = Rounding([wide.sum(axis=1).max() / 10])
    rows = [
        [f"{wide.index[i]:.6g}", *map(shown, [*wide.iloc[i], wide.iloc[i].sum(skipna=False)])] for i in chosen
    ]
    return Table(["time", *wide.columns, "all"], rows)
