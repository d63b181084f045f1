"""A comparison's folder of tables and figures, and its report."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hbvdsl.data.writing import atomic_write, write_csv
from hbvdsl.diagnostics import Diagnostic, HbvWarning
from hbvdsl.economics import decision
from hbvdsl.economics.ledger import main_outputs
from hbvdsl.economics.results import ALL_CATEGORIES, Comparison, summarised
from hbvdsl.economics.study import unsupplied
from hbvdsl.report import figures
from hbvdsl.report.comparison_figures import Figures
from hbvdsl.report.page import number, render

_TABLES = (
    "totals icer pairwise differences projections budget acceptability value_of_information correlations "
    "monte_carlo_errors one_way two_way elasticities"
)
_MOST_SHOWN, _MOST_LINES, _MOST_PROJECTED = 25, 7, 24
_MOST_ROWS, _MOST_COLUMNS, _BUDGET_YEARS = 10, 5, 5


@dataclass(frozen=True)
class Table:
    """Rounded for reading. Columns from `first_number` on are aligned to the right."""

    header: list[str]
    rows: list[list[str]]
    first_number: int = 1

    def upright(self) -> Table:
        """A table of scenarios by outputs, turned if that makes it narrower."""
        if len(self.header) <= max(len(self.rows) + 1, _MOST_COLUMNS):
            return self
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return Table(["", *header[1:]], rows)


def _interval(median: float, low: float, high: float) -> str:
    centre, *ends = map(_ratio, (median, low, high))
    return centre if ends[0] == ends[1] else f"{centre} ({ends[0]} to {ends[1]})"


def _ratio(value: float) -> str:
    return {-math.inf: decision.SAVING, math.inf: decision.DOMINATED}.get(value) or number(value)


def _verdict(icer: float, status: str) -> str:
    if math.isnan(icer):
        return status
    return number(icer) + (" saved for each unit lost" if status == decision.CHEAPER else "")


def is_priced(results: Comparison) -> bool:
    return bool(results.study.costs and results.study.health)


def main_table(results: Comparison) -> Table:
    """The frontier, or without both costs and health, the totals."""
    if not is_priced(results):
        return _totals_table(results, main_outputs(results.study.program)[:6])
    assert results.study.health
    rows = [
        [
            r.scenario,
            r.versus,
            *map(number, (r.cost, r.health, r.incremental_cost, r.health_gained), [4] * 4),
            _verdict(r.icer, r.status),
        ]
        for r in results.icer().itertuples()
    ]
    return Table(
        ["scenario", "versus", "cost", results.study.health.name, "extra cost", "health gained", "ICER"],
        rows,
        2,
    )


def _totals_table(results: Comparison, names: list[Any]) -> Table:
    totals = results.totals
    cells = np.array(
        [[_interval(*row[1:]) for row in summarised(totals[n].values[results.usable])] for n in names]
    )
    cells = cells.reshape(len(names), len(results.scenarios))
    return Table(
        ["scenario", *names], [[s, *row] for s, row in zip(results.scenarios, cells.T.tolist(), strict=True)]
    )


def summary_html(results: Comparison) -> str:
    return render("comparison_table.html", table=main_table(results))


def tables_of(results: Comparison) -> dict[str, pd.DataFrame]:
    projections = results.projections
    rows = [
        [scenario, name, time, *summary]
        for name, series in projections.items()
        for scenario, summaries in zip(
            results.scenarios, summarised(series.values[results.usable]), strict=True
        )
        for time, summary in zip(projections.time.values, summaries, strict=True)
    ]
    tables = {
        "icer": results.icer() if is_priced(results) else _unpriced_icer(results),
        "differences": results.differences(),
        "projections": pd.DataFrame(
            rows, columns=["scenario", "name", "time", "mean", "median", "low", "high"]
        ),
        "budget": results.budget(),
        "correlations": results.correlations(),
    }
    if (errors := results.monte_carlo_errors) is not None:
        tables["monte_carlo_errors"] = (
            errors.to_dataarray("name").to_dataframe("error", ["draw", "scenario", "name"]).reset_index()
        )
    if is_priced(results) and len(results.scenarios) > 1:
        tables["pairwise"] = results.pairwise()
        tables["acceptability"] = results.acceptability()
        tables["value_of_information"] = results.value_of_information()
    return {name: table for name, table in tables.items() if not table.empty}


def _unpriced_icer(results: Comparison) -> pd.DataFrame:
    study, (cost, health) = results.study, results.cost_and_health(complete=False)
    table = pd.DataFrame({"scenario": results.scenarios})
    table["cost"] = cost.mean(0) if study.costs else np.nan
    table["health"] = study.sign * health.mean(0) if study.health else np.nan
    table[["versus", "incremental_cost", "health_gained", "icer"]] = np.nan
    table["status"] = "no health measure" if study.costs else "no costs"
    return table


def _cell(value: Any, column: str) -> Any:
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else _ratio(value) if column.startswith("icer") else value


def _write_table(path: Path, table: pd.DataFrame) -> None:
    header = list(table.columns)
    write_csv(path, header, (list(map(_cell, row, header)) for row in table.itertuples(index=False)))


def write_totals(results: Comparison, folder: Path) -> None:
    totals = results.totals
    names, values = list(totals), np.stack([each.values for each in totals.values()], axis=-1)
    rows = (
        [draw, scenario, name, value]
        for draw, by_scenario in zip(results.study.draws.labels, values, strict=True)
        for scenario, by_name in zip(results.scenarios, by_scenario.tolist(), strict=True)
        for name, value in zip(names, by_name, strict=True)
    )
    write_csv(folder / "totals.csv", ["draw", "scenario", "name", "value"], rows)


def write_folder(results: Comparison, folder: Path, extras: Mapping[str, pd.DataFrame | None]) -> None:
    write_totals(results, folder)
    tables = tables_of(results) | {
        n: table for n, table in extras.items() if table is not None and not table.empty
    }
    for name, table in tables.items():
        _write_table(folder / f"{name}.csv", table)
    report = _Report(results, tables)
    images, written = {}, {folder / f"{name}.csv" for name in ["totals", *tables]}
    for name, caption, figure in report.figures():
        images[name] = {"image": figures.as_html(figure, caption), "caption": caption}
        path = folder / "figures" / f"{name[:100]}.pdf"
        # Some file systems take names that differ only in case to be the same.
        if str(path).lower() in {str(each).lower() for each in written}:
            path = path.with_stem(f"{path.stem}_{len(images)}")
        figures.save(figure, path)
        written.add(path)
    atomic_write(
        folder / "report.html",
        render(
            "comparison.html",
            figures=images,
            projections=[n for n in images if n.startswith("projection_")],
            **report.context(),
        ).encode(),
    )
    earlier = {
        *(folder / f"{name}.csv" for name in _TABLES.split()),
        *(folder / "figures").glob("*.pdf"),
    } - written
    if stale := sorted(path.name for path in earlier if path.exists()):
        message = f"`{folder}` also holds files that this run did not write: {', '.join(stale)}"
        warnings.warn(HbvWarning(Diagnostic("W1004", message)), stacklevel=3)


class _Report:
    def __init__(self, results: Comparison, tables: Mapping[str, pd.DataFrame]) -> None:
        self._results, self._tables, self._study = results, tables, results.study
        self._others = [s for s in results.scenarios if s != results.reference]
        self._best = self._chosen()
        self._focus = (
            self._best if self._best in self._others else next(iter(self._ranked()), results.reference)
        )
        leaders = [results.reference, *self._ranked()]
        self._shown = [s for s in results.scenarios if s in leaders[:_MOST_SHOWN]]
        self._lines = [s for s in results.scenarios if s in leaders[:_MOST_LINES]]

    def _ranked(self) -> list[str]:
        """The other scenarios, with the most promising first."""
        pairwise = self._tables.get("pairwise")
        if pairwise is None:
            return self._others
        status = self._tables["icer"].set_index("scenario").status
        order = pairwise.sort_values(
            "net_benefit" if "net_benefit" in pairwise else "health_gained", ascending=False, kind="stable"
        )
        return sorted(order.scenario, key=lambda s: status[s] not in (decision.CHEAPEST, decision.EFFICIENT))

    def _chosen(self) -> str | None:
        if "pairwise" not in self._tables or self._results.threshold is None:
            return None
        table = self._results.acceptability([self._results.threshold])
        return str(table[table.best].scenario.iloc[0])

    def figures(self) -> Iterator[tuple[str, str, Any]]:
        tables, results, draw = self._tables, self._results, Figures(self._results, self._shown)
        is_uncertain = results.usable.sum() > 1
        if "pairwise" in tables:
            yield "frontier", "Mean costs and health, and the frontier.", draw.plane(clouds=False)
        if "pairwise" in tables and is_uncertain:
            yield "plane", "The cost-effectiveness plane. Each small dot is a draw.", draw.plane(clouds=True)
            yield (
                "acceptability",
                "Acceptability curves, for the scenarios that are ever best.",
                draw.acceptability(tables["acceptability"]),
            )
            yield (
                "value_of_information",
                "The most that it is worth paying to remove all uncertainty.",
                draw.information(tables["value_of_information"]),
            )
        if "budget" in tables:
            column = "impact" if self._others else "spending"
            yield "budget", "Means, undiscounted.", draw.budget(tables["budget"], self._focus, column)
        if "one_way" in tables and (tornado := draw.tornado(tables["one_way"], self._focus)):
            yield (
                "tornado",
                "The parameters that matter most, each varied with the rest at their medians.",
                tornado,
            )
        if "two_way" in tables:
            yield (
                "two_way",
                "Two parameters varied together, with the rest at their medians.",
                draw.two_way(tables["two_way"], self._focus),
            )
        for name in map(str, list(results.projections)[:_MOST_PROJECTED]):
            caption = self._study.program.outputs[name].description or name
            yield f"projection_{name}", caption, draw.projection(name, self._lines)

    def context(self) -> dict[str, Any]:
        results, tables, program = self._results, self._tables, self._study.program
        at_threshold = {}
        if self._best and results.threshold is not None:
            shares = results.acceptability([results.threshold]).set_index("scenario").probability
            at_threshold = {
                "share": shares[self._best],
                "evpi": results.value_of_information([results.threshold]).evpi[0],
            }
        names = list(results.totals)
        main = [name for name in names if name in main_outputs(program) or name not in program.outputs]
        return {
            "study": self._study,
            "program": program,
            "draws": int(results.usable.sum()),
            "failed": int((~results.usable).sum()),
            "is_discounted": any(each.expr is not each.undiscounted for each in program.outputs.values()),
            "held": () if self._study.sampled else unsupplied(program, self._study.draws),
            "best": self._best,
            "focus": self._focus,
            "at_threshold": at_threshold,
            "lines": self._lines,
            "files": ["totals", *tables],
            "frontier": main_table(results) if is_priced(results) else None,
            "pairwise": self._pairwise() if "pairwise" in tables else None,
            "totals": _totals_table(results, main),
            "errors": self._errors(main) if "monte_carlo_errors" in tables else None,
            "differences": self._differences(main) if "differences" in tables else None,
            "budget": self._budget() if "budget" in tables else None,
            "correlations": self._leading("correlations", "prcc"),
            "elasticities": self._leading("elasticities", None),
        }

    def _pairwise(self) -> Table:
        table = self._tables["pairwise"]
        header = ["scenario", "extra cost", "health gained", "ICER of the means", "ICER by draw"]
        rows = [
            [
                r.scenario,
                number(r.incremental_cost),
                number(r.health_gained),
                _verdict(r.icer, r.status),
                _interval(r.icer_median, r.icer_low, r.icer_high),
            ]
            for r in table.itertuples()
        ]
        if "net_benefit" in table:
            header += ["net benefit", "cost-effective in"]
            for row, r in zip(rows, table.itertuples(), strict=True):
                row += [
                    _interval(r.net_benefit_median, r.net_benefit_low, r.net_benefit_high),
                    f"{r.probability_cost_effective:.0%}",
                ]
        return Table(header, rows)

    def _differences(self, names: list[Any]) -> Table:
        cells = {
            (r.scenario, r.name): _interval(r.median, r.low, r.high)
            for r in self._tables["differences"].itertuples()
        }
        return Table(["scenario", *names], [[s, *(cells[s, name] for name in names)] for s in self._others])

    def _errors(self, names: list[Any]) -> Table:
        errors = self._tables["monte_carlo_errors"].groupby(["scenario", "name"]).error.median()
        names = [name for name in names if name in self._study.program.outputs]
        return Table(
            ["scenario", *names],
            [[s, *(number(errors[s, n]) for n in names)] for s in self._results.scenarios],
        )

    def _budget(self) -> Table:
        table = self._tables["budget"]
        table = table[(table.category == ALL_CATEGORIES) & (table.year <= _BUDGET_YEARS)]
        amounts = table.pivot(
            index="scenario", columns="year", values="impact" if self._others else "spending"
        )
        rows = [
            [s, *map(number, [*amounts.loc[s], amounts.loc[s].sum()])]
            for s in self._others or self._results.scenarios
        ]
        return Table(["scenario", *(f"year {year}" for year in amounts.columns), "together"], rows)

    def _leading(self, name: str, value: str | None) -> Table | None:
        """The parameters with most bearing on the scenario in focus."""
        if name not in self._tables:
            return None
        rows = self._tables[name][self._tables[name].scenario == self._focus]
        if value:
            wide, p = (
                rows.pivot(index="parameter", columns="outcome", values=v)[rows.outcome.unique()]
                for v in (value, "p")
            )
        else:
            wide = rows.set_index("parameter").drop(columns=["scenario", "value"])
        strength = wide.abs().max(axis=1)

        def cell(parameter: str, outcome: str) -> str:
            found = wide[outcome][parameter]
            if not value or math.isnan(found):
                return number(found)
            chance = p[outcome][parameter]
            return f"{found:.2f} (p {'< 0.001' if chance < 0.001 else f'= {chance:.3f}'})"

        leaders = strength[strength > 0].nlargest(_MOST_ROWS).index
        return Table(
            ["parameter", *wide.columns], [[n, *(cell(n, c) for c in wide.columns)] for n in leaders]
        )
