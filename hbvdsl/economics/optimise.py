"""Chooses continuous policy settings by gradient ascent on the mean over draws."""

from __future__ import annotations

import functools
import math
import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize, stats

from hbvdsl.data.writing import write_csv
from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.draws import Params
from hbvdsl.economics import decision, sensitivity
from hbvdsl.economics.results import summarised
from hbvdsl.economics.runs import Runner
from hbvdsl.economics.study import Study, study_of
from hbvdsl.execution.batches import Progress
from hbvdsl.ir.expr import names_in
from hbvdsl.model import Model

Point = Float[np.ndarray, " setting"]

_MOST_STEPS = 200
# A policy may pass the budget by this share of it, which is rounding.
_SLACK = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """Made by `hbvdsl.optimise`. `outcomes` has each draw's results at the `settings`, against the reference."""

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


class _Policy:
    """Mean extra cost and health as functions of the settings, each scaled to run from 0 to 1."""

    def __init__(
        self, study: Study, label: str, ranges: dict[str, tuple[float, float]], progress: Progress | None
    ) -> None:
        self._progress, self._thetas = progress, study.draws.thetas
        self._columns = [list(study.program.parameters).index(name) for name in ranges]
        self._low, self._high = np.array(list(ranges.values())).T
        names = [study.scenarios[label], study.scenarios[study.reference]]
        self._runner = Runner(study.model, names, lambda p: sensitivity.bottom_line(study, p), self._thetas)
        self._reference = self._runner.settled(self._thetas)[:, 1]
        settings = study.program.scenarios[names[0]].settings if names[0] else {}
        followers = [
            name for name, value in settings.items() if names_in([value], "param").intersection(ranges)
        ]
        corners = np.stack([self._settled(np.full(len(ranges), end))[1] for end in (0.0, 1.0)])
        if followers:
            # A setting worked out from these can be anywhere, so nothing can be said of its history.
            self._runner.fork = None
        self._differentiate = self._runner.differentiator(0, corners, ranges)
        self.at = functools.lru_cache(4)(self._at)
        self._baseline: Any = None

    def values(self, point: Point) -> Point:
        return np.clip(self._low + point * (self._high - self._low), self._low, self._high)

    def own_point(self) -> Point:
        """Where the scenario has the settings."""
        own = np.median(self._runner.settled(self._thetas)[:, 0, self._columns], axis=0)
        return np.clip((own - self._low) / np.where(self._high > self._low, self._high - self._low, 1), 0, 1)

    def _settled(self, point: Point) -> tuple[Any, Any]:
        """The draws with the settings put in, before and after the scenario makes its other changes."""
        before = self._thetas.copy()
        before[:, self._columns] = self.values(point)
        after = self._runner.settled(before)[:, 0]
        after[:, self._columns] = self.values(point)
        return before, after

    def by_draw(self, points: list[Point]) -> tuple[Float[np.ndarray, "point draw 2"], Diagnostic | None]:
        """Extra cost and health, which are NaN where a run fails, and why the first such run did."""
        rows = np.concatenate([np.stack([self._settled(p)[1], self._reference], axis=1) for p in points])
        runs = self._runner.read(rows, self._progress)
        values = runs.values.reshape(len(points), len(self._thetas), 2, 2)
        self._baseline = values[0, :, 1]
        return decision.difference(values[:, :, 0], values[:, :, 1]), next(iter(runs.failures.values()), None)

    def _at(self, point: tuple[float, ...], weights: tuple[float, float]) -> tuple[float, Point]:
        """A weighted sum of mean extra cost and health, and its gradient."""
        before, after = self._settled(np.array(point))
        values, gradients = self._differentiate(after, np.tile(weights, (len(after), 1)))
        direct = gradients[:, self._columns]
        gradients[:, self._columns] = 0
        slope = (direct + self._runner.pulled_back(0, before, gradients)[:, self._columns]).mean(0)
        if self._progress:
            self._progress(len(after))
        return float((values - self._baseline).mean(0) @ weights), slope * (self._high - self._low)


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
    """The `settings` of `scenario` that give most mean net benefit, or with a `budget`, most mean health within it.

    The budget limits mean discounted cost beyond the reference's. A search climbs from each of the best `starts`
    points of a coarse design.
    """
    label = scenario or model.program.scenario
    if label:
        model.with_scenario(label)
    study = study_of(model, params, [label] if label else [], reference, draws, health, threshold, seed)
    study = replace(study, scenarios={**study.scenarios, "": label})
    ranges = sensitivity.ranges_for(study, settings, stated_only=True)
    _check(study, ranges, budget, starts)
    policy = _Policy(study, "", ranges, progress)
    goal = np.array([0.0, 1.0] if budget is not None else [-1.0, study.threshold])

    design = stats.qmc.Sobol(len(ranges), rng=np.random.default_rng(seed)).random_base2(
        math.ceil(math.log2(4 * len(ranges) + starts))
    )
    points = [policy.own_point(), np.zeros(len(ranges)), np.ones(len(ranges)), *design]
    results, failure = policy.by_draw(points)
    means = results.mean(1)
    if not np.isfinite(means).all():
        cause = failure or Diagnostic("E1006", "a cost or the health measure is not a finite number")
        values = policy.values(points[int(np.isfinite(means).all(1).argmin())])
        where = ", ".join(f"`{name}` = {value:g}" for name, value in zip(ranges, values, strict=True))
        raise HbvError(replace(cause, message=f"with {where}, {cause.message}"))
    scales = np.ptp(means @ goal) or 1.0, np.ptp(means[:, 0]) or 1.0

    def rank(mean: Float[np.ndarray, "2"]) -> tuple[float, float]:
        excess = 0.0 if budget is None else max(mean[0] - budget - _SLACK * abs(budget), 0.0)
        return excess, -float(mean @ goal)

    order = sorted(range(len(points)), key=lambda i: rank(means[i]))
    climbs = [_climb(policy, points[i], goal, budget, scales) for i in order[:starts]]
    # The best of the design stays in the running, in case no climb improves on it.
    ends = [*(point for point, _ in climbs), points[order[0]]]
    results, _ = policy.by_draw(ends)
    best = min(range(len(ends)), key=lambda i: rank(np.nan_to_num(results[i].mean(0), nan=np.inf)))
    cost, gain = results[best].T
    if rank(results[best].mean(0))[0] > 0:
        message = (
            f"no settings were found within the budget of {budget:,.6g}: the cheapest cost {cost.mean():,.6g}"
        )
        raise error("E1007", message, hint="raise the budget, or widen the ranges")
    converged = any(
        done and abs((results[i] - results[best]).mean(0) @ goal) <= 1e-4 * scales[0]
        for i, (_, done) in enumerate(climbs)
    )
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
        dict(zip(ranges, policy.values(ends[best]).tolist(), strict=True)),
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


def _climb(
    policy: _Policy, start: Point, goal: Float[np.ndarray, "2"], budget: float | None, scales: tuple[Any, Any]
) -> tuple[Point, bool]:
    def loss(point: Point) -> tuple[float, Point]:
        return policy.at(tuple(point), tuple(-goal / scales[0]))

    bounds = [(0.0, 1.0)] * len(start)
    if budget is None:
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-8, "gtol": 1e-6, "maxls": 8}
        found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        is_free = ((found.x > 0) | (found.jac < 0)) & ((found.x < 1) | (found.jac > 0))
        return found.x, bool(found.success or np.abs(found.jac * is_free).max() < 1e-3)

    def saved(point: Point) -> tuple[float, Point]:
        return policy.at(tuple(point), (-1 / scales[1], 0.0))

    # Aiming just inside the budget keeps the solver's last error from passing it.
    room = budget / scales[1] - 2e-9
    limit = {
        "type": "ineq",
        "fun": lambda point: room + saved(point)[0],
        "jac": lambda point: saved(point)[1],
    }
    options = {"maxiter": _MOST_STEPS, "ftol": 1e-9}
    found = optimize.minimize(
        loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=limit, options=options
    )
    return np.clip(found.x, 0, 1).round(12), bool(found.success)
