"""Costs and health in subgroups: the strata of axes, or the values of parameters that describe a patient."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error, suggest
from hbvdsl.economics import decision
from hbvdsl.economics.runs import Runner
from hbvdsl.economics.sensitivity import check_priced, cost_and_health
from hbvdsl.economics.study import Study
from hbvdsl.execution.batches import Progress
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Strata, Window, on_bins
from hbvdsl.model.simulation import quantity

# Axes, or axes (with None) and parameters with the values that each takes.
By = Sequence[str] | Mapping[str, Sequence[float] | None]

_MOST_SUBGROUPS = 500
_ADDS_UP = 1e-6


def subgroups_of(study: Study, by: By) -> tuple[list[Axis], dict[str, list[float]]]:
    check_priced(study)
    program = study.program
    given = by if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by)
    axes, settings = [], {}
    for name, values in given.items():
        known = program.axes if values is None else program.parameters
        if name not in known:
            other = f"write `{name}=0,1`" if name in program.parameters else None
            message = f"the model has no {'axis' if values is None else 'parameter'} `{name}`"
            raise error("E0704", message, hint=other or suggest(name, known))
        if values is None:
            axes.append(program.axes[name])
            continue
        settings[name] = list(dict.fromkeys(map(float, np.atleast_1d(values))))
        if not np.isfinite(settings[name]).all():
            raise error("E0702", f"a value of `{name}` is not a finite number")
    count = math.prod([*(axis.size for axis in axes), *map(len, settings.values())])
    if not given or not 1 <= count <= _MOST_SUBGROUPS:
        message = f"there must be from 1 to {_MOST_SUBGROUPS} subgroups, not {count * bool(given):,}"
        raise error("E1003", message, hint="group an axis's bins with `bands`")
    return axes, settings


def subgroup_table(
    study: Study, usable: Bool[np.ndarray, " draw"], by: By, progress: Progress | None
) -> pd.DataFrame:
    axes, settings = subgroups_of(study, by)
    _warn_of_movers(study, axes)
    names = [*study.costs, *([study.health.name] if study.health else [])]
    choices = [[(axis.name, tuple(row)) for row in np.eye(axis.size).tolist()] for axis in axes]
    cells = [on_bins(choice, study.program.axes) for choice in itertools.product(*choices)]
    nobody: Strata = on_bins(tuple((a.name, (0.0,) * a.size) for a in axes), study.program.axes)
    start, end = study.program.economics.start, study.program.economics.end

    def windows(program: Program) -> list[Window]:
        periods = [
            *((quantity(program, name), end) for name in names),
            (quantity(program, "everyone"), start),
        ]
        return [Window(what, start, last, each) for what, last in periods for each in [(), nobody, *cells]]

    points = [dict(zip(settings, point, strict=True)) for point in itertools.product(*settings.values())]
    draws = [study.with_values(study.draws.thetas, point) for point in points]
    runner = Runner(
        study.model, list(study.scenarios.values()), windows, np.vstack([d[:8] for d in draws]), study.seed
    )
    tables, shared = [], set()
    for point, thetas in zip(points, draws, strict=True):
        runs = runner.read(runner.settled(thetas), progress)
        values = runs.values.reshape(*runs.values.shape[:2], len(names) + 1, -1)[usable]
        where = [f"{name} = {value:g}" for name, value in point.items()]
        for (draw, _), failure in runs.failures.items():
            if usable[draw]:
                raise HbvError(replace(failure, message=f"with {', '.join(where)}, {failure.message}"))
        people = values[:, :, -1, 2:] - values[:, :, -1, 1:2] * bool(axes)
        amounts, spread = _apportioned(values[:, :, :-1], people) if axes else (values[:, :, :-1, 2:], [])
        shared |= {names[i] for i in spread}
        for i, labels in enumerate(itertools.product(*(axis.labels for axis in axes))):
            table = _frontier(study, {name: amounts[:, :, n, i] for n, name in enumerate(names)})
            label = [*where, *(f"{axis.name} = {each}" for axis, each in zip(axes, labels, strict=True))]
            table.insert(0, "subgroup", ", ".join(label))
            table.insert(1, "people", people[:, list(study.scenarios).index(study.reference), i].mean())
            tables.append(table)
    if shared:
        message = f"part of {', '.join(f'`{name}`' for name in sorted(shared))} belongs to no subgroup"
        message += ", and is shared in proportion to the people in each at the horizon's start"
        warnings.warn(HbvWarning(Diagnostic("W1006", message)), stacklevel=3)
    return pd.concat(tables, ignore_index=True)


def _apportioned(
    values: Float[np.ndarray, "draw scenario output reading"],
    people: Float[np.ndarray, "draw scenario subgroup"],
) -> tuple[Float[np.ndarray, "draw scenario output subgroup"], list[int]]:
    """Shares out what even an empty subgroup would be charged, such as a fixed sum, and says which outputs had any.

    The readings are of everyone, of nobody, and then of each subgroup. If the subgroups do not add up to the whole,
    the results are means for each person, and a fixed sum is each person's own.
    """
    whole, common, each = values[..., 0], values[..., 1:2], values[..., 2:]
    with np.errstate(invalid="ignore"):
        gap = np.abs((each - common).sum(-1) + common[..., 0] - whole)
        if not (gap <= _ADDS_UP * np.abs(values).max(-1)).all():
            return each, []
    everyone = people.sum(-1, keepdims=True)
    shares = np.where(everyone > 0, people / np.where(everyone > 0, everyone, 1), 1 / people.shape[-1])
    return each - common + common * shares[:, :, None], np.flatnonzero(common.any((0, 1, 3))).tolist()


def _frontier(study: Study, totals: dict[str, Float[np.ndarray, "draw scenario"]]) -> pd.DataFrame:
    cost, health = cost_and_health(study, totals)
    table = study.frontier(cost.mean(0), health.mean(0))
    if study.threshold is not None and study.is_priced:
        shares = decision.best_shares(cost, health, study.threshold).mean(0)
        table["probability_best"] = table.scenario.map(dict(zip(study.scenarios, shares, strict=True)))
    return table


def _warn_of_movers(study: Study, axes: list[Axis]) -> None:
    programs = [study.model.with_scenario(name).program for name in study.scenarios.values()]
    legs = [leg for p in programs for flow in p.flows.values() for leg in flow.legs]
    legs += [leg for p in programs for event in p.events.values() for leg in event.moves]
    crossed = {axis for leg in legs if leg.source for axis, _ in leg.pins if axis in leg.source.axes}
    crossed |= {study.program.ageing.axis} if study.program.ageing else set()
    for axis in axes:
        if (axis.parent or axis) in crossed:
            message = (
                f"people move along `{axis.name}`, so each subgroup has the costs and health that arise in it"
            )
            hint = "that is not the result of treating it: for that, make who is treated a parameter"
            warnings.warn(HbvWarning(Diagnostic("W1007", message, hint=hint)), stacklevel=4)
