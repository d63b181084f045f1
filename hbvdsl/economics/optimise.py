"""Chooses continuous policy settings by gradient ascent on the mean over draws."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hbvdsl.data.writing import write_csv
from hbvdsl.diagnostics import Diagnostic, HbvWarning, error
from hbvdsl.economics import sensitivity
from hbvdsl.economics.results import summarised
from hbvdsl.economics.search import Policy, Search
from hbvdsl.economics.study import Study, study_of
from hbvdsl.execution.batches import Progress
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """Made by `hbvdsl.optimise`. `outcomes` has each draw's results, against the reference."""

    settings: dict[str, float]
    reference: str
    outcomes: pd.DataFrame
    converged: bool

    def summary(self) -> pd.DataFrame:
        """The mean, median and central 95% of each outcome."""
        table = pd.DataFrame(summarised(self.outcomes.to_numpy()), columns=["mean", "median", "low", "high"])
        table.insert(0, "name", self.outcomes.columns)
        return table

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes `settings.csv`, `outcomes.csv` and `summary.csv`."""
        home = Path(folder)
        write_csv(home / "settings.csv", ["name", "value"], self.settings.items())
        for name, table in {"outcomes": self.outcomes.reset_index(), "summary": self.summary()}.items():
            write_csv(home / f"{name}.csv", list(table.columns), table.itertuples(index=False))

    def __repr__(self) -> str:
        return f"<hbvdsl optimum: {', '.join(f'{n} = {v:.4g}' for n, v in self.settings.items())}>"

    def _repr_html_(self) -> str:
        settings = pd.DataFrame(self.settings.items(), columns=["setting", "value"])
        return "".join(table.to_html(index=False) for table in (settings, self.summary()))


def optimise(
    model: Model,
    settings: sensitivity.Varied,
    params: Params = None,
    *,
    scenario: str | None = None,
    reference: str | None = None,
    budget: float | None = None,
    threshold: float | None = None,
    health: str | None = None,
    draws: int | None = None,
    starts: int = 3,
    seed: int = 0,
    progress: Progress | None = None,
) -> Optimum:
    """The `settings` of `scenario` that give most mean net benefit, or most mean health within `budget`.

    The budget limits mean discounted cost beyond the reference's. A search climbs from each of the
    best `starts` points of a coarse design.
    """
    label = scenario or model.program.scenario
    if label:
        model.with_scenario(label)
    study = study_of(model, params, [label] if label else [], reference, draws, health, threshold, seed)
    ranges = sensitivity.ranges_for(study, settings, stated_only=True)
    _check(study, ranges, budget, starts)
    policy = Policy(study, label, ranges, progress)
    goal = np.array([0.0, 1.0] if budget is not None else [-1.0, study.threshold])

    search = Search(policy, goal, budget)
    point, (cost, gain), converged = search.run(starts, seed)
    if not converged:
        message = "the search stopped before it settled, so better settings may exist"
        warnings.warn(
            HbvWarning(Diagnostic("W1003", message, hint="try more starts, or a tighter solver tolerance")),
            stacklevel=2,
        )
    outcomes = pd.DataFrame(
        {"incremental_cost": cost, "health_gained": gain}, pd.Index(study.draws.labels, name="draw")
    )
    if study.threshold is not None:
        outcomes["net_benefit"] = study.threshold * gain - cost
    return Optimum(
        dict(zip(ranges, policy.values(point).tolist(), strict=True)),
        study.reference,
        outcomes,
        converged,
    )


def _check(study: Study, ranges: dict[str, tuple[float, float]], budget: float | None, starts: int) -> None:
    if not ranges:
        raise error("E1005", "no settings were named", hint="name each with `--vary`")
    if not (study.costs and study.health):
        raise error("E1004", "optimising needs a `cost`, and a `benefit` or `burden`")
    if budget is None and study.threshold is None:
        raise error(
            "E1004", "optimising needs a threshold or a budget", hint="give `--threshold` or `--budget`"
        )
    if budget is not None and not math.isfinite(budget):
        raise error("E1003", f"the budget must be a finite number, not {budget:g}")
    if not 1 <= starts <= 1000:
        raise error("E1003", f"the number of starts must be from 1 to 1,000, not {starts}")
