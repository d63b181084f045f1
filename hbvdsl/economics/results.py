"""The results of a comparison, and the tables that follow from them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from hbvdsl.compiler.dependence import likelihood_parameters
from hbvdsl.diagnostics import error, suggest
from hbvdsl.economics import decision, information, sensitivity
from hbvdsl.economics.correlation import partial_rank_correlations
from hbvdsl.economics.ledger import Ledger
from hbvdsl.economics.runs import Runner, Runs
from hbvdsl.economics.sensitivity import TAILS, Totals, Varied
from hbvdsl.economics.study import Study, checked_threshold, stated_threshold
from hbvdsl.economics.subgroups import By, subgroup_table
from hbvdsl.economics.trace import state_trace
from hbvdsl.execution.batches import Progress

Deviations = Float[np.ndarray, "draw scenario group"]

TOTAL_COST, ALL_CATEGORIES = "total_cost", "(all)"
_SHARES = [0.5, *TAILS]
_SUMMARY = ["mean", "median", "low", "high"]


def summarised(values: Float[np.ndarray, "draw *rest"]) -> Float[np.ndarray, "*rest 4"]:
    """The mean, the median and the ends of the central 95%."""
    with np.errstate(invalid="ignore"):
        return np.stack([values.mean(0), *np.quantile(values, _SHARES, axis=0)], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """In its tables, `low` and `high` bound the central 95% of draws."""

    study: Study
    _runner: Runner
    _ledger: Ledger
    _runs: Runs
    usable: Bool[np.ndarray, " draw"]

    @property
    def scenarios(self) -> list[str]:
        return list(self.study.scenarios)

    @property
    def reference(self) -> str:
        return self.study.reference

    @property
    def threshold(self) -> float | None:
        return self.study.threshold

    def against(self, reference: str) -> Self:
        """The same runs, with another reference."""
        if reference not in self.scenarios:
            raise error("E0703", f"`{reference}` was not compared", hint=suggest(reference, self.scenarios))
        return replace(self, study=replace(self.study, reference=reference))

    @property
    def totals(self) -> xr.Dataset:
        """Every output over the horizon, by draw and scenario. Costs and health are discounted."""
        totals = self._with_total_cost(self._runs.values)
        return xr.Dataset({name: (("draw", "scenario"), each) for name, each in totals.items()}, self._labels)

    @property
    def monte_carlo_errors(self) -> xr.Dataset | None:
        """The standard errors of the totals, from individuals, or from several stochastic runs."""
        if self._runs.deviations is None:
            return None
        errors = {name: np.linalg.norm(each, axis=2) for name, each in self._deviations().items()}
        return xr.Dataset({name: (("draw", "scenario"), each) for name, each in errors.items()}, self._labels)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each draw's parameters, before any scenario changes them."""
        draws = self.study.draws
        return pd.DataFrame(
            draws.thetas, pd.Index(draws.labels, name="draw"), list(self.study.program.parameters)
        )

    @property
    def projections(self) -> xr.Dataset:
        """Undiscounted outputs in each period, by draw, scenario and the `time` at which the period ends."""
        series = self._ledger.projections(self._runs.values)
        return xr.Dataset(
            {name: (("draw", "scenario", "time"), each) for name, each in series.items()},
            {**self._labels, "time": self._ledger.periods[1:]},
        )

    def differences(self) -> pd.DataFrame:
        """Each total less the reference's, paired by draw."""
        rows = []
        for name, totals in self.totals.items():
            summary = summarised(self.extra(totals.values[self.usable]))
            rows += [
                [s, self.reference, name, *summary[i]]
                for i, s in enumerate(self.scenarios)
                if s != self.reference
            ]
        table = pd.DataFrame(rows, columns=["scenario", "reference", "name", *_SUMMARY])
        if self._runs.deviations is not None:
            deviations = self._deviations()
            table["error"] = [
                self._error(deviations[r.name], r.scenario, self.reference) for r in table.itertuples()
            ]
        return table

    def icer(self) -> pd.DataFrame:
        """The frontier, from mean costs and health, cheapest first. Increments are from `versus`."""
        cost, health = (each.mean(0) for each in self.cost_and_health())
        return self._with_errors(self.study.frontier(cost, health), "versus")

    def base_case(self) -> pd.DataFrame:
        """The frontier from one run at the spec's values, or at the medians of any that were supplied."""
        study = self.study
        if len(self.usable) == 1 and (study.draws.thetas[0] == study.base_case).all():
            sensitivity.check_priced(study)
            return study.frontier(*(each[0] for each in self.cost_and_health(complete=False)))
        return sensitivity.base_case(study, self._runner)

    def state_trace(self) -> pd.DataFrame:
        """The people in each compartment over the horizon, in the base case."""
        return state_trace(self.study, self._ledger.periods)

    def subgroups(self, by: By, *, progress: Progress | None = None) -> pd.DataFrame:
        """The frontier in each stratum of some axes, or at each value of some parameters. It runs the draws again."""
        return subgroup_table(self.study, self.usable, by, progress)

    def pairwise(self) -> pd.DataFrame:
        """Each scenario against the reference. An ICER of -inf is cost-saving, and inf is dominated."""
        totals = self.cost_and_health()
        cost, health = map(self.extra, totals)
        rows = []
        for i, scenario in enumerate(self.scenarios):
            means = cost[:, i].mean(), health[:, i].mean()
            row = [scenario, self.reference, *means, float(decision.ratio(*means)), decision.verdict(*means)]
            row += decision.ratio_quantiles(cost[:, i], health[:, i], _SHARES)
            if self.threshold is not None:
                pair = [i, self.scenarios.index(self.reference)]
                row += [
                    *summarised(self.threshold * health[:, i] - cost[:, i]),
                    decision.best_shares(totals[0][:, pair], totals[1][:, pair], self.threshold)[:, 0].mean(),
                ]
            rows += [row] if scenario != self.reference else []
        columns = ["scenario", "reference", "incremental_cost", "health_gained", "icer", "status"]
        columns += [f"icer_{name}" for name in _SUMMARY[1:]]
        if self.threshold is not None:
            columns += [
                "net_benefit",
                *(f"net_benefit_{name}" for name in _SUMMARY[1:]),
                "probability_cost_effective",
            ]
        return self._with_errors(pd.DataFrame(rows, columns=columns), "reference")

    def acceptability(self, thresholds: Sequence[float] | None = None) -> pd.DataFrame:
        """The share of draws in which each scenario has most net benefit, and which has most on average."""
        cost, health = self.cost_and_health()
        rows = []
        for threshold in self._thresholds(thresholds):
            shares = decision.best_shares(cost, health, threshold).mean(0)
            is_best = decision.best_shares(cost.mean(0)[None], health.mean(0)[None], threshold)[0] > 0
            rows += [[threshold, *row] for row in zip(self.scenarios, shares, is_best, strict=True)]
        return pd.DataFrame(rows, columns=["threshold", "scenario", "probability", "best"])

    def value_of_information(self, thresholds: Sequence[float] | None = None) -> pd.DataFrame:
        """The expected value of perfect information, for the modelled population over the horizon."""
        cost, health = self.cost_and_health()
        rows = [[t, decision.perfect_information(cost, health, t)] for t in self._thresholds(thresholds)]
        return pd.DataFrame(rows, columns=["threshold", "evpi"])

    def partial_information(
        self, groups: information.Groups | None = None, thresholds: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The expected value of perfect information on each group, or on each parameter and each joint prior."""
        chosen = information.groups_of(self._kept, self.learnable if groups is None else groups)
        return self._information().partial(chosen, self._stated(thresholds))

    def sample_information(
        self, studies: str | Sequence[str], sizes: Sequence[int], thresholds: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The expected value of each study, such as `"effect ~ Normal(2), risk ~ Binomial"`, at each size."""
        counts = np.atleast_1d(sizes).tolist()
        texts = [studies] if isinstance(studies, str) else studies
        designs = {text: information.design_of(self._kept, text, counts) for text in texts}
        return self._information().sample(designs, counts, self._stated(thresholds))

    def budget(self) -> pd.DataFrame:
        """Undiscounted mean `spending` by year and category, and its `impact` beyond the reference's."""
        spending = self._ledger.spending(self._runs.values)[self.usable]
        spending = np.concatenate([spending, spending.sum(2, keepdims=True)], axis=2)
        categories = [*self.study.costs, ALL_CATEGORIES] if self.study.costs else []
        means, impact, years = spending.mean(0), summarised(self.extra(spending)), self._ledger.years
        rows = [
            [scenario, y + 1, years[y], years[y + 1], category, means[s, c, y], *impact[s, c, y]]
            for s, scenario in enumerate(self.scenarios)
            for y in range(len(years) - 1)
            for c, category in enumerate(categories)
        ]
        columns = ["scenario", "year", "start", "end", "category", "spending", "impact"]
        return pd.DataFrame(rows, columns=[*columns, *(f"impact_{name}" for name in _SUMMARY[1:])])

    def correlations(self) -> pd.DataFrame:
        """Partial rank correlations, with p-values, of each scenario's results with each parameter."""
        study, thetas = self.study, self.study.draws.thetas[self.usable]
        varies = np.ptp(thetas, axis=0) > 0
        names = [name for name, keep in zip(study.program.parameters, varies, strict=True) if keep]
        results = sensitivity.outcomes(study, *self.cost_and_health(complete=False))
        if "icer" in results:
            # A negative ratio still ranks rightly if every draw gains health.
            gains = results["health_gained"]
            results["icer"] = results["incremental_cost"] / np.where((gains > 0).all(0), gains, np.nan)
        if not results:
            totals = {name: self.totals[name].values[self.usable] for name in self._ledger.projected}
            results = {n: self.extra(each) if len(self.scenarios) > 1 else each for n, each in totals.items()}
        series = {
            (s, n): each[:, i] for s, i in sensitivity.compared(study).items() for n, each in results.items()
        }
        rows: list[list[Any]] = []
        if names and series and len(thetas) > len(names) + 1:
            found, p = partial_rank_correlations(thetas[:, varies], np.stack(list(series.values()), axis=1))
            rows = [
                [*key, n, found[i, j], p[i, j]] for j, key in enumerate(series) for i, n in enumerate(names)
            ]
        return pd.DataFrame(rows, columns=["scenario", "outcome", "parameter", "prcc", "p"])

    def one_way(self, parameters: Varied | None = None, *, progress: Progress | None = None) -> pd.DataFrame:
        """The results with each parameter in turn at the ends of its range, from the base case."""
        return sensitivity.one_way(self.study, self._runner, parameters, progress)

    def two_way(
        self, parameters: Varied, *, points: int = 11, progress: Progress | None = None
    ) -> pd.DataFrame:
        """The results on a grid of two parameters, with the rest as in the base case."""
        return sensitivity.two_way(self.study, self._runner, parameters, points, progress)

    def elasticities(self, *, progress: Progress | None = None) -> pd.DataFrame:
        """The percentage change in each result for a 1% rise in each parameter, from the base case."""
        return sensitivity.elasticities(self.study, progress)

    def __repr__(self) -> str:
        return f"<hbvdsl comparison: {len(self.scenarios)} scenario(s), {len(self.usable)} draw(s)>"

    # What follows, with `study` and `usable`, serves the report and is not part of the public API.

    @property
    def is_random(self) -> bool:
        return self._runner.is_random

    @property
    def learnable(self) -> list[str]:
        """The parameters that vary and bear on more than the data's noise, and the groups that share a prior."""
        kept, noise = self._kept, likelihood_parameters(self.study.program)
        names = [n for n in kept.program.parameters if n not in noise and np.ptp(kept.column(n)) > 0]
        joints = dict.fromkeys(p.joint.members for p in kept.program.parameters.values() if p.joint)
        groups = [[name for name in members if name in names] for members in joints]
        return [
            *names,
            *(", ".join(group) for group in groups if 1 < len(group) <= information.MOST_IN_A_GROUP),
        ]

    @property
    def _kept(self) -> Study:
        """The study, without the draws that failed."""
        draws = self.study.draws
        labels = list(itertools.compress(draws.labels, self.usable))
        return replace(self.study, draws=replace(draws, labels=labels, thetas=draws.thetas[self.usable]))

    def _information(self) -> information.Information:
        kept = self._kept
        inputs = {name: kept.column(name) for name in kept.program.parameters}
        return information.Information(inputs, *self.cost_and_health(), kept.seed)

    def _with_total_cost(self, values: Any) -> dict[str, Any]:
        totals = self._ledger.totals(values)
        if len(self.study.costs) > 1:
            totals.setdefault(TOTAL_COST, sensitivity.cost_and_health(self.study, totals)[0])
        return totals

    def _deviations(self) -> dict[str, Deviations]:
        return self._with_total_cost(self._runs.deviations)

    def _error(self, deviations: Deviations, scenario: str, other: str) -> float:
        """The Monte Carlo error of a mean difference. Draws have independent random numbers."""
        if not other:
            return np.nan
        first, second = (deviations[self.usable, self.scenarios.index(each)] for each in (scenario, other))
        return float(np.linalg.norm(first - second) / len(first))

    def net_benefit_error(self, scenario: str, other: str, threshold: float) -> float:
        """It is NaN if the engine has no Monte Carlo errors."""
        if self._runs.deviations is None:
            return np.nan
        cost, health = sensitivity.cost_and_health(self.study, self._deviations())
        return self._error(threshold * health - cost, scenario, other)

    def _with_errors(self, table: pd.DataFrame, against: str) -> pd.DataFrame:
        """An ICER's error is by the delta method, which holds while the gain in health is well above its own."""
        if self._runs.deviations is None:
            return table
        cost, health = sensitivity.cost_and_health(self.study, self._deviations())
        pairs = list(zip(table.scenario, table[against], strict=True))
        table["incremental_cost_error"] = [self._error(cost, *pair) for pair in pairs]
        table["health_gained_error"] = [self._error(health, *pair) for pair in pairs]
        at_icer = [self._error(r * health - cost, *pair) for pair, r in zip(pairs, table.icer, strict=True)]
        table["icer_error"] = at_icer / table.health_gained.abs()
        if self.threshold is not None:
            benefit = self.threshold * health - cost
            table["net_benefit_error"] = [self._error(benefit, s, self.reference) for s in table.scenario]
        return table

    def _stated(self, thresholds: Sequence[float] | None) -> list[float]:
        return self._thresholds([stated_threshold(self.study)] if thresholds is None else thresholds)

    @property
    def _labels(self) -> dict[str, list[str]]:
        return {"draw": self.study.draws.labels, "scenario": self.scenarios}

    def extra(
        self, values: Float[np.ndarray, "draw scenario *rest"]
    ) -> Float[np.ndarray, "draw scenario *rest"]:
        with np.errstate(invalid="ignore"):
            return decision.difference(values, values[:, [self.scenarios.index(self.reference)]])

    def cost_and_health(self, *, complete: bool = True) -> tuple[Totals, Totals]:
        if complete:
            self.study.check_both()
        cost, health = sensitivity.cost_and_health(self.study, self._ledger.totals(self._runs.values))
        return cost[self.usable], health[self.usable]

    def _thresholds(self, given: Sequence[float] | None) -> list[float]:
        """By default, from 0 to well past the threshold, or without one, past every ICER on the frontier."""
        if given is not None:
            return [checked_threshold(value) for value in np.atleast_1d(given)]
        top = 4 * self.threshold if self.threshold else 2 * self.icer().icer.fillna(0).max()
        return [float(f"{value:.12g}") for value in np.linspace(0, top or 1, 101)]
