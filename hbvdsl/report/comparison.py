"""What a comparison's report shows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from hbvdsl.economics import decision
from hbvdsl.economics.ledger import main_outputs
from hbvdsl.economics.results import Comparison
from hbvdsl.economics.study import unsupplied
from hbvdsl.report import comparison_methods
from hbvdsl.report import comparison_tables as rounded
from hbvdsl.report.comparison_figures import Figures
from hbvdsl.report.diagram import diagram_svg
from hbvdsl.report.page import render

_MOST_SHOWN, _MOST_LINES, _MOST_PROJECTED = 25, 7, 24
_MOST_IN_A_DIAGRAM = 40


def summary_html(results: Comparison) -> str:
    return render("comparison_table.html", table=rounded.main_table(results))


class Report:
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
        if "sample_information" in tables:
            yield (
                "sample_information",
                "The most that it is worth paying for a study.",
                draw.sample_information(tables["sample_information"]),
            )
        for name, scenario in {"trace": results.reference, "trace_of_the_alternative": self._focus}.items():
            if name == "trace" or scenario != results.reference:
                caption = f"People in each compartment with {scenario}, in the base case."
                yield name, caption, draw.trace(tables["state_trace"], scenario)
        if "budget" in tables:
            column = "impact" if self._others else "spending"
            yield "budget", "Means, undiscounted.", draw.budget(tables["budget"], self._focus, column)
        if "one_way" in tables and (tornado := draw.tornado(tables["one_way"], self._focus)):
            yield (
                "tornado",
                "The parameters that matter most, each varied alone. The line is the base case.",
                tornado,
            )
        if "two_way" in tables:
            yield (
                "two_way",
                "Two parameters varied together, with the rest as in the base case.",
                draw.two_way(tables["two_way"], self._focus),
            )
        for name in map(str, list(results.projections)[:_MOST_PROJECTED]):
            caption = self._study.program.outputs[name].description or name
            yield f"projection_{name}", caption, draw.projection(name, self._lines)

    def _at_threshold(self) -> dict[str, Any]:
        results = self._results
        if self._best is None or results.threshold is None:
            return {}
        standing = results.acceptability([results.threshold]).set_index("scenario")
        benefit = self._tables["icer"].set_index("scenario").net_benefit
        second = benefit.drop(self._best).idxmax()
        lead = benefit[self._best] - benefit[second]
        error = results.net_benefit_error(self._best, second, results.threshold)
        return {
            "share": standing.probability[self._best],
            "evpi": results.value_of_information([results.threshold]).evpi[0],
            "ties": [name for name in standing.index[standing.best] if name != self._best],
            "close": {"second": second, "lead": lead, "error": error} if lead < 2 * error else None,
        }

    def context(self) -> dict[str, Any]:
        results, tables, study, program = self._results, self._tables, self._study, self._study.program
        main = [str(n) for n in results.totals if n in main_outputs(program) or n not in program.outputs]
        is_base_case = len(results.usable) == 1 and not study.sampled
        makers = {
            "base_case": lambda t: None if is_base_case else rounded.frontier_table(results, t),
            "icer": lambda t: rounded.frontier_table(results, t) if study.is_priced else None,
            "pairwise": lambda t: rounded.pairwise_table(results, t),
            "subgroups": lambda t: rounded.subgroup_table(results, t),
            "totals": lambda _: rounded.totals_table(results, main).upright(),
            "differences": lambda _: rounded.totals_table(results, main, differences=True).upright(),
            "monte_carlo_errors": lambda _: rounded.errors_table(
                results, main, tables.get("differences")
            ).upright(),
            "budget": lambda t: rounded.budget_table(
                t, self._others or results.scenarios, "impact" if self._others else "spending"
            ),
            "correlations": lambda t: rounded.leading_parameters(t, self._focus, "prcc"),
            "elasticities": lambda t: rounded.leading_parameters(t, self._focus, None),
            "partial_information": rounded.information_table,
            "sample_information": rounded.information_table,
            "model_inputs": rounded.inputs_table,
            "state_trace": lambda t: rounded.trace_table(t, results.reference),
        }
        return {
            "study": study,
            "program": program,
            "draws": int(results.usable.sum()),
            "failed": int((~results.usable).sum()),
            "is_base_case": is_base_case,
            "held": () if study.sampled else unsupplied(program, study.draws),
            "best": self._best,
            "focus": self._focus,
            "at_threshold": self._at_threshold(),
            "lines": self._lines,
            "tables": {name: make(tables[name]) if name in tables else None for name, make in makers.items()},
            "methods": list(tables["methods"].itertuples()),
            "changes": {
                label: comparison_methods.changes(study, name) for label, name in study.scenarios.items()
            },
            "diagram": diagram_svg(program) if 0 < len(program.compartments) <= _MOST_IN_A_DIAGRAM else "",
            "sources": comparison_methods.sources(program),
        }
