"""Deterministic sensitivity analysis, about the base case."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from hbvdsl.compiler.dependence import likelihood_parameters
from hbvdsl.diagnostics import HbvWarning, error
from hbvdsl.economics import decision
from hbvdsl.economics.runs import Runner
from hbvdsl.economics.study import Study
from hbvdsl.execution.batches import Progress
from hbvdsl.ir import build
from hbvdsl.ir.expr import names_in
from hbvdsl.ir.priors import prior_quantile
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window
from hbvdsl.model.draws import check_names

# Names, or names with the lowest and highest value of each.
Varied = Sequence[str] | Mapping[str, tuple[float, float] | None]
Totals = Float[np.ndarray, "draw scenario"]

TAILS = (0.025, 0.975)


def usual_range(study: Study, name: str) -> tuple[float, float] | None:
    """The stated range, or else the central 95% of the draws, or else of the prior."""
    parameter = study.program.parameters[name]
    column = study.column(name)
    if parameter.range:
        return parameter.range
    if name not in study.sampled and np.ptp(column) > 0:
        low, high = np.quantile(column, TAILS)
        return float(low), float(high)
    if parameter.prior is None:
        return None
    known = dict(zip(map(build.param, study.program.parameters), study.base_case, strict=True))
    prior = parameter.joint.marginal if parameter.joint else parameter.prior
    return prior_quantile(prior, known, TAILS[0]), prior_quantile(prior, known, TAILS[1])


def ranges_for(study: Study, varied: Varied, *, stated_only: bool = False) -> dict[str, tuple[float, float]]:
    given = (
        varied
        if isinstance(varied, Mapping)
        else dict.fromkeys([varied] if isinstance(varied, str) else varied)
    )
    check_names(study.program, given)
    ranges = {}
    for name, bounds in given.items():
        parameter = study.program.parameters[name]
        bounds = bounds or (parameter.range if stated_only else usual_range(study, name))
        if bounds is None:
            hint = "add one, as in `range 0 to 1`, after its value"
            raise error("E1005", f"the parameter `{name}` has no range to vary it over", parameter.span, hint)
        if not (np.isfinite(bounds).all() and bounds[0] <= bounds[1]):
            raise error("E1005", f"`{name}` cannot be varied from {bounds[0]:g} to {bounds[1]:g}")
        ranges[name] = (float(bounds[0]), float(bounds[1]))
    return ranges


def uncertain(study: Study) -> list[str]:
    """The parameters with a range, but not those that are fixed, or that scenarios set as policy."""
    policy = {
        name
        for scenario in study.program.scenarios.values()
        for name, value in scenario.settings.items()
        if name not in names_in([value], "param") and study.program.parameters[name].prior is None
    }
    left_out = {*policy, *study.model.fixed, *likelihood_parameters(study.program)}
    return [name for name in study.program.parameters if name not in left_out and usual_range(study, name)]


def cost_and_health(study: Study, totals: Mapping[str, Totals]) -> tuple[Totals, Totals]:
    """More health is better. Whichever the spec lacks is 0."""
    zero = np.zeros_like(next(iter(totals.values())), float)
    health = study.sign * totals[study.health.name] if study.health else zero
    return sum((totals[name] for name in study.costs), zero), health


def outcomes(study: Study, cost: Totals, health: Totals) -> dict[str, Totals]:
    """Each scenario's results against the reference, as far as they are defined. A lone one's are its own."""
    if len(study.scenarios) == 1:
        found = {"cost": cost} if study.costs else {}
        return found | ({"health": study.sign * health} if study.health else {})
    reference = [list(study.scenarios).index(study.reference)]
    cost, health = (decision.difference(each, each[:, reference]) for each in (cost, health))
    found = ({"incremental_cost": cost} if study.costs else {}) | (
        {"health_gained": health} if study.health else {}
    )
    if study.costs and study.health:
        found["icer"] = decision.ratio(cost, health)
        if study.threshold is not None:
            found["net_benefit"] = study.threshold * health - cost
    return found


def compared(study: Study) -> dict[str, int]:
    """The scenarios that have something to say, with their positions."""
    return {s: i for i, s in enumerate(study.scenarios) if s != study.reference or len(study.scenarios) == 1}


def check_priced(study: Study) -> None:
    if not (study.costs or study.health):
        raise error(
            "E1004",
            "the spec has no costs and no health measure",
            hint="declare a `cost`, `benefit` or `burden`",
        )


def _run(
    study: Study, runner: Runner, points: list[dict[str, float]], progress: Progress | None
) -> tuple[Totals, Totals]:
    check_priced(study)
    thetas = np.stack([study.with_values(study.base_case, point) for point in points])
    runs = runner.read(runner.settled(thetas), progress, one_key=True)
    for (row, scenario), failure in sorted(runs.failures.items())[:1]:
        where = ", ".join(f"`{name}` = {value:g}" for name, value in points[row].items()) or "the base case"
        where += f" in `{list(study.scenarios)[scenario]}`"
        message = f"some sensitivity runs failed and have no values. With {where}, {failure.message}"
        warnings.warn(HbvWarning(replace(failure, code="W1002", message=message)), stacklevel=4)
    return cost_and_health(study, {name: runs.values[..., i] for i, name in enumerate(study.program.outputs)})


def base_case(study: Study, runner: Runner) -> pd.DataFrame:
    cost, health = _run(study, runner, [{}], None)
    return study.frontier(cost[0], health[0])


def one_way(study: Study, runner: Runner, varied: Varied | None, progress: Progress | None) -> pd.DataFrame:
    ranges = ranges_for(study, uncertain(study) if varied is None else varied)
    centre = dict(zip(study.program.parameters, study.base_case, strict=True))
    points = [{}, *({name: value} for name, ends in ranges.items() for value in ends)]
    results = outcomes(study, *_run(study, runner, points, progress))
    rows = [
        [scenario, name, end, value, *(each[row, s] for each in results.values())]
        for scenario, s in compared(study).items()
        for i, (name, (low, high)) in enumerate(ranges.items())
        for end, value, row in [
            ("low", low, 2 * i + 1),
            ("centre", centre[name], 0),
            ("high", high, 2 * i + 2),
        ]
    ]
    return pd.DataFrame(rows, columns=["scenario", "parameter", "end", "value", *results])


def two_way_ranges(study: Study, varied: Varied) -> dict[str, tuple[float, float]]:
    check_priced(study)
    ranges = ranges_for(study, varied)
    if len(ranges) != 2:
        raise error("E1003", f"a two-way analysis takes two different parameters, not {len(ranges)}")
    return ranges


def two_way(
    study: Study, runner: Runner, varied: Varied, points: int, progress: Progress | None
) -> pd.DataFrame:
    ranges = two_way_ranges(study, varied)
    if not 2 <= points <= 201:
        raise error("E1003", f"a two-way grid must have from 2 to 201 points a side, not {points}")
    grid = list(itertools.product(*(np.linspace(*ends, points).tolist() for ends in ranges.values())))
    cost, health = _run(study, runner, [dict(zip(ranges, point, strict=True)) for point in grid], progress)
    results = outcomes(study, cost, health)
    if "net_benefit" in results and study.threshold is not None:
        with np.errstate(invalid="ignore"):
            results["best"] = decision.best_shares(cost, health, study.threshold) > 0
    first, second = ranges
    rows = [
        [scenario, first, point[0], second, point[1], *(each[row, s] for each in results.values())]
        for s, scenario in enumerate(study.scenarios)
        for row, point in enumerate(grid)
    ]
    return pd.DataFrame(
        rows, columns=["scenario", "first", "first_value", "second", "second_value", *results]
    )


def bottom_line(study: Study, program: Program) -> list[Window]:
    """Total cost and health, which is all that a gradient is taken of."""
    cost = build.add(*(program.outputs[name].expr for name in study.costs))
    health = program.outputs[study.health.name].expr if study.health else build.ZERO
    start, end = study.program.economics.start, study.program.economics.end
    return [Window(cost, start, end), Window(build.mul(build.const(study.sign), health), start, end)]


def elasticities(study: Study, progress: Progress | None) -> pd.DataFrame:
    check_priced(study)
    thetas, names = np.tile(study.base_case, (2, 1)), list(study.program.parameters)
    runner = Runner(study.model, list(study.scenarios.values()), lambda p: bottom_line(study, p), thetas)
    runner.fork = None
    values, slopes = np.empty((2, len(study.scenarios))), np.empty((2, len(names), len(study.scenarios)))
    for s, settled in enumerate(runner.settled(thetas).swapaxes(0, 1)):
        both, gradients = runner.differentiator(s, settled[None], names)(settled, np.eye(2))
        values[:, s], slopes[..., s] = both[0], runner.pulled_back(s, thetas, gradients)
        if progress:
            progress(1)
    levels = outcomes(study, values[:1], values[1:])
    changes = outcomes(study, *(slopes * study.base_case[:, None]))
    with np.errstate(all="ignore"):
        found = {n: np.where(level != 0, changes[n] / level, np.nan) + 0.0 for n, level in levels.items()}
    if "icer" in found:
        found["icer"] = np.where(
            np.isnan(levels["icer"]), np.nan, found["incremental_cost"] - found["health_gained"]
        )
    rows = [
        [scenario, name, study.base_case[i], *(each[i, s] for each in found.values())]
        for scenario, s in compared(study).items()
        for i, name in enumerate(names)
    ]
    return pd.DataFrame(rows, columns=["scenario", "parameter", "value", *found])
