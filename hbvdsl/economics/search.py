"""The search for the best policy: a coarse design, and then gradient climbs from its best points."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats

from hbvdsl.diagnostics import Diagnostic, HbvError, error
from hbvdsl.economics import decision, sensitivity
from hbvdsl.economics.runs import Runner
from hbvdsl.economics.study import Study
from hbvdsl.execution.batches import Progress
from hbvdsl.ir.expr import names_in

Point = Float[np.ndarray, " setting"]
# Extra cost and health gained, or a weight for each.
Pair = Float[np.ndarray, "2"]

_MOST_STEPS = 100
_SAVING = np.array([-1.0, 0.0])


class Policy:
    """Mean extra cost and health as functions of the settings, each scaled to run from 0 to 1."""

    def __init__(
        self,
        study: Study,
        scenario: str | None,
        ranges: dict[str, tuple[float, float]],
        progress: Progress | None,
    ) -> None:
        self.names = list(ranges)
        self._progress, self._thetas = progress, study.draws.thetas
        self._columns = [list(study.program.parameters).index(name) for name in ranges]
        self._low, self._high = np.array(list(ranges.values())).T
        names = [scenario, study.scenarios[study.reference]]
        self._runner = Runner(study.model, names, lambda p: sensitivity.bottom_line(study, p), self._thetas)
        self._reference = self._runner.settled(self._thetas)[:, 1]
        settings = study.program.scenarios[scenario].settings if scenario else {}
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


class Search:
    """Maximises a weighted sum of mean extra cost and health, with the cost within any `budget`."""

    def __init__(self, policy: Policy, goal: Pair, budget: float | None) -> None:
        self._policy, self._goal = policy, goal
        self._budget = math.inf if budget is None else budget
        self._tried: list[tuple[Point, Float[np.ndarray, "draw 2"]]] = []

    def run(self, starts: int, seed: int) -> tuple[Point, Float[np.ndarray, "2 draw"], bool]:
        """The best point, each draw's results there, and whether a climb settled there."""
        size = len(self._policy.names)
        sobol = stats.qmc.Sobol(size, rng=np.random.default_rng(seed))
        design = sobol.random_base2(math.ceil(math.log2(2 * size + starts)))
        means = self._try([self._policy.own_point(), np.zeros(size), np.ones(size), *design])
        goal, saving = (weights / (np.ptp(means @ weights) or 1.0) for weights in (self._goal, _SAVING))
        if means[:, 0].min() > self._budget:
            cheapest = self._try([self._climb(self._ranked()[0][0], saving)[0]])[0, 0]
            if cheapest > self._budget:
                message = f"the cheapest settings found cost {cheapest:,.6g}, which is over the budget"
                raise error("E1007", message, hint="raise the budget, or widen the ranges")
        ranked, peaks = self._ranked(), []
        for start, _ in ranked[:starts]:
            if math.isinf(self._budget):
                end, settled = self._climb(start, goal)
            else:
                end, settled = self._climb_within_budget(start, goal, saving, ranked[0][1][:, 0].mean())
            mean = self._try([end])[0]
            if mean[0] > self._budget:
                # The climb meets the budget only to within its tolerance.
                self._try([end + share * (ranked[0][0] - end) for share in 10.0 ** np.arange(-8, 0)])
            peaks += [mean @ goal] if settled else []
        point, results = self._ranked()[0]
        return point, results.T, any(abs(results.mean(0) @ goal - peak) <= 1e-4 for peak in peaks)

    def _try(self, points: list[Point]) -> Float[np.ndarray, "point 2"]:
        results, failure = self._policy.by_draw(points)
        for point, result in zip(points, results, strict=True):
            if not np.isfinite(result).all():
                cause = failure or Diagnostic("E1006", "a cost or the health measure is not a finite number")
                values = zip(self._policy.names, self._policy.values(point), strict=True)
                where = ", ".join(f"`{name}` = {value:g}" for name, value in values)
                raise HbvError(replace(cause, message=f"with {where}, {cause.message}"))
            self._tried.append((point, result))
        return results.mean(1)

    def _ranked(self) -> list[tuple[Point, Float[np.ndarray, "draw 2"]]]:
        means = np.array([results.mean(0) for _, results in self._tried])
        order = np.lexsort((-means @ self._goal, np.maximum(means[:, 0] - self._budget, 0)))
        return [self._tried[i] for i in order]

    def _minimise(self, start: Point, goal: Pair, **method: Any) -> Any:
        def loss(point: Point) -> tuple[float, Point]:
            return self._policy.at(tuple(point), tuple(-goal))

        return optimize.minimize(loss, start, jac=True, bounds=[(0.0, 1.0)] * len(start), **method)

    def _climb(self, start: Point, goal: Pair) -> tuple[Point, bool]:
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-8, "gtol": 1e-6, "maxls": 8}
        found = self._minimise(start, goal, method="L-BFGS-B", options=options)
        is_free = ((found.x > 0) | (found.jac < 0)) & ((found.x < 1) | (found.jac > 0))
        return found.x, bool(found.success or np.abs(found.jac * is_free).max() < 1e-3)

    def _climb_within_budget(
        self, start: Point, goal: Pair, saving: Pair, attainable: float
    ) -> tuple[Point, bool]:
        def saved(point: Point) -> tuple[float, Point]:
            return self._policy.at(tuple(point), tuple(saving))

        # Aiming just inside the budget usually keeps the last error from passing it.
        room = max(-saving[0] * self._budget - 2e-9, -saving[0] * attainable)
        limit = {"type": "ineq", "fun": lambda p: room + saved(p)[0], "jac": lambda p: saved(p)[1]}
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-9}
        found = self._minimise(start, goal, method="SLSQP", constraints=limit, options=options)
        return np.clip(found.x, 0, 1).round(12), bool(found.success)
