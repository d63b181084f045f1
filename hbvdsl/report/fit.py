"""A fit's report, and its summary for the terminal and for notebooks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from hbvdsl.inference.methods import METHODS
from hbvdsl.inference.result import Fit, variable_for
from hbvdsl.ir.program import Program
from hbvdsl.report import fit_figures
from hbvdsl.report.describe import prior_text
from hbvdsl.report.diagram import diagram_svg
from hbvdsl.report.figures import as_html
from hbvdsl.report.page import number, render

Summary = Mapping[str, Any]
_WORST_IN_TERMINAL = 3


def _with_code(text: str) -> Markup:
    parts = text.split("`")
    return Markup("").join(Markup("<code>{}</code>").format(p) if i % 2 else p for i, p in enumerate(parts))


def _has_chains(summary: Summary) -> bool:
    return all("r_hat" in each for each in summary["parameters"].values())


def _headlines(summary: Summary) -> dict[str, str]:
    fit, details, lines = summary["fit"], summary["diagnostics"], {}
    lines["simulations"] = f"{summary['simulations']:,}"
    if summary["draws"] > 1:
        lines["draws"] = f"{summary['draws']:,}"
    if summary["objective"] == "likelihood":
        lines["rows inside their 95% predictive interval"] = f"{fit['covered']:,} of {fit['rows']:,}"
    else:
        lines["distance" if summary["draws"] == 1 else "median distance"] = number(summary["distance"], 4)
    if "tolerance" in details:
        lines["tolerance"] = number(details["tolerance"], 4)
    if "distinct" in details:
        lines["distinct particles"] = f"{details['distinct']:,}"
    if _has_chains(summary):
        parameters = summary["parameters"].values()
        lines["largest R-hat"] = f"{max(each['r_hat'] or np.inf for each in parameters):.3f}"
        for kind in ("bulk", "tail"):
            lines[f"least {kind} ESS"] = f"{min(each[f'ess_{kind}'] for each in parameters):,.0f}"
    if "log_likelihood_sd" in details:
        sd = details["log_likelihood_sd"]
        lines["particles"] = f"{details['particles']:,}"
        lines["sd of the log likelihood's estimate"] = f"{np.inf if sd is None else sd:.2f}"
        lines["moves accepted"] = f"{details['acceptance']:.0%}"
    if "divergences" in details:
        lines["divergences"] = f"{details['divergences']:,}"
    if "pareto_k" in details:
        lines["importance efficiency"] = f"{details['importance_efficiency']:.1%}"
        lines["Pareto k"] = f"{np.inf if details['pareto_k'] is None else details['pareto_k']:.2f}"
    if details.get("log_evidence") is not None:
        lines["log evidence"] = f"{details['log_evidence']:.2f} ± {details['log_evidence_error']:.2f}"
    return lines


def _parameter_table(summary: Summary) -> tuple[list[str], dict[str, list[str]]]:
    is_point, has_chains = summary["draws"] == 1, _has_chains(summary)
    heads = ["value"] if is_point else ["median", "95% interval"] + ["R-hat", "bulk ESS"] * has_chains
    rows = {}
    for name, each in summary["parameters"].items():
        cells = [
            number(each["median"], 4 if is_point else 3),
            f"{number(each['low'])} to {number(each['high'])}",
        ]
        if has_chains:
            cells += [f"{each['r_hat'] or np.inf:.3f}", f"{each['ess_bulk']:,.0f}"]
        rows[name] = cells[: len(heads)]
    return heads, rows


def _context(summary: Summary) -> dict[str, Any]:
    heads, rows = _parameter_table(summary)
    return {
        "summary": summary,
        "method": METHODS[summary["method"]].title,
        "verdict": METHODS[summary["method"]].verdict,
        "faults": list(map(_with_code, summary["faults"])),
        "cautions": list(map(_with_code, summary["cautions"])),
        "steps": list(map(_with_code, summary.get("steps", []))),
        "headlines": _headlines(summary),
        "heads": heads,
        "cells": rows,
    }


def fit_summary_html(summary: Summary) -> str:
    return render("fit_summary.html", **_context(summary))


def fit_summary_text(summary: Summary) -> str:
    heads, rows = _parameter_table(summary)
    table = [["parameter", *heads], *([name, *cells] for name, cells in rows.items())]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    method = METHODS[summary["method"]].title
    verdict = "Fitted" if summary["converged"] else "NOT CONVERGED: do not use this fit of"
    lines = [
        f"{verdict} {summary['model']} by {method}, in {number(summary['seconds'], 2)} s.",
        *summary.get("steps", []),
        *(f"Note: {caution}" for caution in summary["cautions"]),
        "",
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
        "",
        *(f"{label}: {value}" for label, value in _headlines(summary).items()),
    ]
    if path := summary["diagnostics"].get("path"):
        lines.append("tolerances: " + ", ".join(number(step["tolerance"]) for step in path))
    fit = summary["fit"]
    lines.append(
        f"rows inside the priors' 95% predictive interval: {fit['covered_by_prior']:,} of {fit['rows']:,}"
    )
    lines.append(
        f"mean absolute error: {number(fit['mean_absolute_error'])}, "
        f"RMS percentage error: {number(fit['rms_percentage_error'])}, ICC: {number(fit['icc'])}"
    )
    if summary["uninformed"]:
        lines.append("not informed by the data: " + ", ".join(summary["uninformed"]))
    lines.append("rows that fit worst:")
    lines += [
        f"  {row['place']}  {row['outcome']} is {number(row['observed'])}, "
        f"and the model gives {number(row['predicted'])}"
        for row in summary["worst_rows"][:_WORST_IN_TERMINAL]
    ]
    return "\n".join(lines)


def fit_report(fit: Fit, program: Program) -> str:
    summary, rows = fit.summary, program.observations
    model, before, after = (
        fit.groups.array("intervals", key) for key in ("model", "prior_predictive", "posterior_predictive")
    )
    outcomes: dict[str, list[int]] = {}
    for i, row in enumerate(rows):
        outcomes.setdefault(row.outcome, []).append(i)
    figures = {
        name: as_html(
            fit_figures.outcome_figure(program, [rows[i] for i in own], model[:, own], after[:, own]),
            f"The data and the fit for {name}",
        )
        for name, own in sorted(outcomes.items(), key=lambda item: -len(item[1]))
    }
    prior, chains = (
        {name: fit.groups.array(group, variable_for(name)) for name in summary["parameters"]}
        for group in ("prior", "posterior")
    )
    traces = (
        as_html(fit_figures.chains_figure(chains), "Each chain's draws") if _has_chains(summary) else None
    )
    path = summary["diagnostics"].get("path")
    flat = ({name: values.ravel() for name, values in each.items()} for each in (prior, chains))
    observed = fit.groups.array("observed_data", "observed")
    return render(
        "fit.html",
        **_context(summary),
        program=program,
        diagram=diagram_svg(program),
        outcomes=figures,
        predictive=as_html(
            fit_figures.predictive_figure(observed, before, after), "Predicted against observed"
        ),
        parameters=as_html(
            fit_figures.parameters_figure(*flat, program=program, fixed=summary["fixed"]),
            "Priors and posteriors",
        ),
        priors={name: prior_text(program.parameters[name]) for name in summary["parameters"]},
        traces=traces,
        filtered="filtered" in fit.groups
        and as_html(
            fit_figures.filtered_figure(fit.groups["filtered"], program.clock), "The filtered states"
        ),
        tolerances=path and as_html(fit_figures.tolerance_figure(path), "The path of the tolerance"),
    )
