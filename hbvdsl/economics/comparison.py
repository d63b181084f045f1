"""Runs a spec's scenarios on the same draws."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.economics.ledger import Ledger
from hbvdsl.economics.results import Comparison
from hbvdsl.economics.runs import Runner, Runs
from hbvdsl.economics.study import Study
from hbvdsl.execution.batches import Progress

_MOST_VALUES = 250_000_000


def run_study(study: Study, project: Sequence[str] | None, progress: Progress | None) -> Comparison:
    outputs = study.program.outputs
    if not outputs:
        raise error(
            "E1002",
            "the spec has nothing to compare",
            hint="declare an `output`, `cost`, `benefit` or `burden`",
        )
    for name in sorted({"draw", "scenario"}.intersection(outputs)):
        raise error(
            "E1002", f"results are arranged by `{name}`, so no output can have that name", outputs[name].span
        )
    ledger = Ledger(study.program, [project] if isinstance(project, str) else project)
    size = len(study.draws.labels) * len(study.scenarios) * len(ledger.windows(study.program))
    if size > _MOST_VALUES:
        message = f"that would be {size:,} values, and the limit is {_MOST_VALUES:,}"
        raise error("E1003", message, hint="ask for fewer draws, scenarios or projected outputs")
    runner = Runner(
        study.model, list(study.scenarios.values()), ledger.windows, study.draws.thetas, study.seed
    )
    runs = runner.read(runner.settled(study.draws.thetas), progress)
    return Comparison(study, runner, ledger, runs, _usable(study, ledger, runs))


def _usable(study: Study, ledger: Ledger, runs: Runs) -> Bool[np.ndarray, " draw"]:
    """A draw that fails in one scenario is left out of the summaries of all, so that they stay paired."""
    totals = ledger.totals(runs.values)
    priced = [*study.costs, *([study.health.name] if study.health else [])]
    failed = np.isnan(runs.values).all(2)
    for name in priced:
        failed |= ~np.isfinite(totals[name])
    usable = ~failed.any(1)
    if usable.all():
        return usable
    draw, scenario = min(runs.failures) if runs.failures else np.argwhere(failed)[0]
    cause = runs.failures.get((draw, scenario))
    if cause is None:
        name = next(name for name in [*priced, *totals] if not np.isfinite(totals[name][draw, scenario]))
        message = f"`{name}` comes to {totals[name][draw, scenario]}"
        cause = Diagnostic("E1006", message, study.program.outputs[name].span)
    message = f"in draw {study.draws.labels[draw]} of `{list(study.scenarios)[scenario]}`, {cause.message}"
    if not usable.any():
        raise HbvError(replace(cause, message=message))
    message = f"{(~usable).sum()} of {len(usable)} draws failed, and are left out of every summary: {message}"
    warnings.warn(HbvWarning(replace(cause, code="W1001", message=message)), stacklevel=4)
    return usable
