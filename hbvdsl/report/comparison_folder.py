"""A comparison's folder: its tables, workbook, figures and report."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hbvdsl.data.writing import atomic_write, write_csv
from hbvdsl.diagnostics import Diagnostic, HbvWarning
from hbvdsl.economics.information import FEWEST_DRAWS
from hbvdsl.economics.results import Comparison, summarised
from hbvdsl.report import comparison_methods, figures
from hbvdsl.report.comparison import Report
from hbvdsl.report.comparison_tables import ratio_text
from hbvdsl.report.page import render
from hbvdsl.report.workbook import write_workbook

# Every table that a folder may hold, in the workbook's order.
_TABLES = {
    "methods": "The horizon, discounting, model, draws and seed, each with its item in CHEERS 2022.",
    "model_inputs": "Each parameter's base case, distribution, draws and one-way range.",
    "base_case": "The frontier from one run at the base case.",
    "icer": "The frontier from the means over draws.",
    "pairwise": "Each scenario against the reference.",
    "differences": "Every total less the reference's, paired by draw.",
    "subgroups": "The frontier in each subgroup.",
    "acceptability": "The share of draws in which each scenario is best, by threshold.",
    "value_of_information": "The expected value of perfect information, by threshold.",
    "partial_information": "The expected value of learning some parameters exactly.",
    "sample_information": "The expected value of a study, by its size.",
    "budget": "Undiscounted spending, by year and category.",
    "one_way": "The results with each parameter in turn at the ends of its range.",
    "two_way": "The results on a grid of two parameters.",
    "elasticities": "The percentage change in each result for a 1% rise in each parameter.",
    "correlations": "Partial rank correlations of the results with the parameters.",
    "state_trace": "The people in each compartment, in the base case.",
    "projections": "Undiscounted outputs in each period.",
    "parameter_draws": "Each draw's parameters.",
    "cost_draws": "Each draw's total cost, by scenario.",
    "effect_draws": "Each draw's health, by scenario. A burden is negative, so that more is better.",
    "monte_carlo_errors": "The standard error of each total, from the engine's random numbers.",
    "totals": "Every output over the horizon, by draw and scenario.",
}


def write_folder(results: Comparison, folder: Path, extras: Mapping[str, pd.DataFrame | None]) -> None:
    tables = {name: table for name, table in extras.items() if table is not None and not table.empty}
    # What the runs gave is saved before anything that takes more runs.
    tables |= _of_the_draws(results)
    saved = {name: _write_table(folder, name, table) for name, table in tables.items()}
    later = _of_the_base_case(results)
    if "partial_information" not in tables and _has_partial_information(results):
        later["partial_information"] = results.partial_information()
    saved |= {name: _write_table(folder, name, table) for name, table in later.items()}
    saved = {name: saved[name] for name in _TABLES if name in saved}
    write_workbook(folder / "tables.xlsx", saved, _TABLES)
    report, images = Report(results, tables | later), {}
    written = {folder / f"{name}.csv" for name in saved}
    for name, caption, figure in report.figures():
        images[name] = {"image": figures.as_html(figure, caption), "caption": caption}
        path = folder / "figures" / f"{name[:100]}.pdf"
        # Some file systems take names that differ only in case to be the same.
        if str(path).lower() in {str(each).lower() for each in written}:
            path = path.with_stem(f"{path.stem}_{len(images)}")
        figures.save(figure, path)
        written.add(path)
    projections = [name for name in images if name.startswith("projection_")]
    page = render(
        "comparison.html", figures=images, projections=projections, files=list(saved), **report.context()
    )
    atomic_write(folder / "report.html", page.encode(errors="replace"))
    earlier = {*(folder / f"{name}.csv" for name in _TABLES), *(folder / "figures").glob("*.pdf")} - written
    if stale := sorted(path.name for path in earlier if path.exists()):
        message = f"`{folder}` also holds files that this run did not write: {', '.join(stale)}"
        warnings.warn(HbvWarning(Diagnostic("W1004", message)), stacklevel=3)


def _has_partial_information(results: Comparison) -> bool:
    is_a_decision = results.study.is_priced and results.threshold is not None and len(results.scenarios) > 1
    return is_a_decision and results.usable.sum() >= FEWEST_DRAWS and bool(results.learnable)


def _long(values: xr.Dataset, column: str) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [values.draw.values, values.scenario.values, list(values)], names=["draw", "scenario", "name"]
    )
    cells = np.stack([each.values for each in values.values()], axis=-1)
    return pd.DataFrame({column: cells.ravel()}, index).reset_index()


def _of_the_draws(results: Comparison) -> dict[str, pd.DataFrame]:
    study, projections = results.study, results.projections
    rows = [
        [scenario, name, time, *summary]
        for name, series in projections.items()
        for scenario, summaries in zip(
            results.scenarios, summarised(series.values[results.usable]), strict=True
        )
        for time, summary in zip(projections.time.values, summaries, strict=True)
    ]
    cost, health = results.cost_and_health(complete=False)
    parameters = results.parameters[results.usable]
    by_draw = {"parameter_draws": parameters}
    if study.costs:
        by_draw["cost_draws"] = pd.DataFrame(cost, parameters.index, results.scenarios)
    if study.health:
        by_draw["effect_draws"] = pd.DataFrame(health, parameters.index, results.scenarios)
    tables = {
        "totals": _long(results.totals, "value"),
        **{name: table.reset_index(allow_duplicates=True) for name, table in by_draw.items() if table.size},
        "icer": results.icer() if study.is_priced else study.frontier(cost.mean(0), health.mean(0)),
        "differences": results.differences(),
        "projections": pd.DataFrame(
            rows, columns=["scenario", "name", "time", "mean", "median", "low", "high"]
        ),
        "budget": results.budget(),
        "correlations": results.correlations(),
        "model_inputs": comparison_methods.inputs(results),
    }
    if (errors := results.monte_carlo_errors) is not None:
        tables["monte_carlo_errors"] = _long(errors, "error")
    if study.is_priced and len(results.scenarios) > 1:
        tables["pairwise"] = results.pairwise()
        tables["acceptability"] = results.acceptability()
        tables["value_of_information"] = results.value_of_information()
    return {name: table for name, table in tables.items() if not table.empty}


def _of_the_base_case(results: Comparison) -> dict[str, pd.DataFrame]:
    trace = results.state_trace()
    tables = {"state_trace": trace, "methods": comparison_methods.methods(results, trace)}
    return tables | (
        {"base_case": results.base_case()} if results.study.costs or results.study.health else {}
    )


def _write_table(folder: Path, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Gives the table as written, where a ratio that is not a number is in words."""
    if name == "pairwise":
        ratios = ["icer_median", "icer_low", "icer_high"]
        table = table.assign(**table[ratios].map(lambda x: ratio_text(x) if math.isinf(x) else x))
    # The totals of a run that failed are marked, where other tables are blank.
    cells = table if name == "totals" else table.astype(object).where(table.notna(), None)
    write_csv(folder / f"{name}.csv", list(table.columns), cells.itertuples(index=False))
    return table
