"""Runs each method of `fit` for a short while, and counts the runs of the model that it gets through."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hbvdsl.diagnostics import HbvError
from hbvdsl.execution.batches import Progress
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.cost import is_costly
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.map import fit_map
from hbvdsl.inference.methods.nuts.sampler import fit_nuts
from hbvdsl.inference.methods.rejection import fit_rejection
from hbvdsl.inference.methods.smc_abc.sampler import fit_smc_abc
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.inference.settings import settle
from hbvdsl.model.compiled import Model


@dataclass(frozen=True)
class _Method:
    """The clock runs from the first progress in a stage whose description starts with `stage`."""

    fit: Callable[[Job], Sample]
    stage: str
    is_smooth: bool
    unit: str = "simulations"
    options: dict[str, Any] = field(default_factory=dict)


METHODS = {
    "rejection": _Method(fit_rejection, "Simulating", False, options={"simulations": 10**7, "keep": 1000}),
    "smc-abc": _Method(fit_smc_abc, "Generation", False, options={"simulations": 10**7}),
    "map": _Method(fit_map, "Searching", True),
    "nuts": _Method(fit_nuts, "Warming up", True, "gradients", {"starts": 1}),
}


class _TimeIsUp(Exception):
    pass


def time_method(model: Model, name: str, seconds: float) -> dict[str, Any]:
    """The rate includes the method's own arithmetic, and leaves out compiling and its first sample."""
    method = METHODS[name]
    has_likelihood = any(row.likelihood for row in model.program.observations)
    objective = {"objective": "distance"} if name == "map" and not has_likelihood else {}
    settings = settle({"method": name, **method.options, **objective})
    marks: list[tuple[float, int]] = []

    def mark(amount: int) -> None:
        # The smooth methods report steps, and the others report simulations.
        done = problem.simulations if method.is_smooth else marks[-1][1] + amount if marks else 0
        marks.append((time.perf_counter(), done))
        if marks[-1][0] - marks[0][0] > seconds and done > marks[0][1]:
            raise _TimeIsUp

    @contextlib.contextmanager
    def stages(description: str, total: int | None) -> Iterator[Progress]:
        yield mark if marks or description.startswith(method.stage) else lambda amount: None

    try:
        problem = Problem(model, settings["objective"], smooth=method.is_smooth)
        if not problem.size:
            return {"method": name, "skipped": "there is no parameter to fit"}
        if method.is_smooth and problem.evaluator.engine.is_random:
            return {"method": name, "skipped": "the engine draws random numbers"}
        if name == "nuts" and is_costly(problem):
            # It reports once in ten transitions of every chain, which would take minutes. Two are enough.
            settings, seconds = settings | {"warmup": 2}, 0
        checkpoint, began = Checkpoint(None, {"settings": settings}), (time.monotonic(), time.process_time())
        with contextlib.suppress(_TimeIsUp):
            method.fit(Job(problem, checkpoint, stages, np.zeros((0, problem.size)), began))
    except HbvError as failure:
        return {"method": name, "skipped": failure.diagnostics[0].message}
    if len(marks) < 2 or marks[-1][1] == marks[0][1]:
        return {"method": name, "skipped": "it finished too soon to be timed"}
    rate = (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
    return {"method": name, "unit": method.unit, "per_second": rate}
