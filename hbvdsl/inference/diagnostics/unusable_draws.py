"""Says why none of the draws from the prior can be used."""

from __future__ import annotations

import numpy as np

from hbvdsl.diagnostics import HbvError, error
from hbvdsl.inference.job import Runs
from hbvdsl.inference.posterior.problem import Problem


def check_distance(problem: Problem, runs: Runs) -> None:
    if (
        problem.objective == "distance"
        and (problem.distances(runs.values, problem.thetas(runs.scores)) < 0).any()
    ):
        raise error("E0807", "the distance is negative for some draws", hint="use `abs` or a square")


def why_none_is_usable(problem: Problem, runs: Runs) -> HbvError:
    thetas = problem.thetas(runs.scores)
    problem.prior.check(thetas, everywhere=False)
    solved = ~np.isnan(runs.values).all(1)
    if not solved.any():
        failures = problem.evaluator.read(thetas[np.isfinite(thetas).all(1)][:1]).failures
        cause = f". In the first, {failures[0].message}" if failures else ""
        return error(
            "E0807", f"the model failed for every draw from the priors{cause}", hint="narrow the priors"
        )
    values, thetas = runs.values[solved], thetas[solved]
    impossible = ~np.isfinite(problem.row_losses(values, thetas))
    if impossible.any(1).all():
        i = int(np.argmax(impossible.sum(0)))
        row, first = problem.rows[i], int(np.argmax(impossible[:, i]))
        if problem.objective == "distance" or not row.likelihood:
            cause, hint = "the distance is not finite", "check the `distance` line"
        else:
            cause = f"`{row.likelihood.family}` cannot give it"
            hint = "check the row's time and units, and that the likelihood's spread is in range"
        return error(
            "E0807",
            f"no draw from the priors can explain this row: it is {row.value:g}, "
            f"the model gives {values[first, i]:.4g}, and {cause}",
            row.span,
            hint,
        )
    bounded = problem.bounded(values)
    if not bounded.size:
        return error("E0807", "no draw from the priors can be used", hint="narrow the priors")
    worst = int(np.argmin(((bounded >= problem.lows) & (bounded <= problem.highs)).sum(0)))
    return error(
        "E0807",
        f"no draw meets `require {problem.program.requirements[worst].text}` and fits the data",
        hint=f"the priors give {np.nanmin(bounded[:, worst]):.3g} to {np.nanmax(bounded[:, worst]):.3g}",
    )
