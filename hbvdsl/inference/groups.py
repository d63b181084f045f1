"""A fit's arrays, in ArviZ's groups."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbvdsl.inference.diagnostics.predictive_checks import LEVELS, Predictions
from hbvdsl.inference.job import Sample
from hbvdsl.inference.posterior.likelihoods import ByRow
from hbvdsl.inference.posterior.priors import Thetas
from hbvdsl.inference.posterior.problem import Problem, blocks
from hbvdsl.inference.result import variable_for
from hbvdsl.inference.storage.netcdf import Group, Groups, Variable

_MOST_CELLS = 10_000_000


def stored_draws(problem: Problem, sample: Sample) -> slice:
    """The draws of each chain whose rows are stored: all, unless there would be too many numbers."""
    chains, draws, _ = sample.scores.shape
    return slice(None, None, -(-draws // max(_MOST_CELLS // (chains * len(problem.rows)), 1)))


def _by_row(**columns: Any) -> dict[str, Variable]:
    return {name: (("id",), column) for name, column in columns.items()}


def _dataset(arrays: dict[str, np.ndarray], draws: np.ndarray | None = None, **columns: Any) -> Group:
    shape = next(iter(arrays.values())).shape
    dimensions = ("chain", "draw", "id")[: len(shape)]
    numbers = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]) if draws is None else draws}
    coordinates = {name: ((name,), each) for name, each in numbers.items()}
    return Group(
        {name: (dimensions, each) for name, each in arrays.items()}, {**coordinates, **_by_row(**columns)}
    )


def _log_likelihood(problem: Problem, predicted: ByRow, thetas: Thetas, draws: np.ndarray) -> Group:
    """Each row's factor in the posterior, so its weight is included. Rows that are no factor are left out."""
    counted = [row.likelihood is not None and row.weight > 0 for row in problem.rows]
    rows = [row for row, counts in zip(problem.rows, counted, strict=True) if counts]
    logs = np.empty((len(predicted), len(rows)))
    for some in blocks(*predicted.shape):
        logs[some] = -problem.row_losses(predicted[some], thetas[some])[:, counted]
    return _dataset(
        {"observed": logs.reshape(-1, len(draws), len(rows))},
        draws,
        id=[row.id for row in rows],
        value=problem.observed[counted],
        weight=problem.weights[counted],
        family=[row.likelihood.family for row in rows if row.likelihood],
    )


def groups_of(
    problem: Problem, sample: Sample, prior: Thetas, before: Predictions, after: Predictions
) -> Groups:
    """A predictive draw has the chain and draw of the posterior's that it was made from."""
    ids, stored = [row.id for row in problem.rows], stored_draws(problem, sample)
    rows = _by_row(id=ids, outcome=[row.outcome for row in problem.rows])
    thetas, draws = problem.thetas(sample.scores), np.arange(sample.scores.shape[1])[stored]

    def parameters(thetas: Thetas) -> Group:
        names = map(variable_for, problem.prior.names)
        return _dataset({name: thetas[..., i] for name, i in zip(names, problem.prior.columns, strict=True)})

    def predictive(found: Predictions, draws: np.ndarray) -> Group:
        shape = (-1, len(draws), len(ids))
        arrays = {"observed": found.new_data.reshape(shape), "predicted": found.predicted.reshape(shape)}
        return _dataset(arrays, draws, id=ids)

    intervals = {
        "model": after.model_interval,
        "posterior_predictive": after.new_data_interval,
        "prior_predictive": before.new_data_interval,
    }
    groups = {
        "posterior": parameters(thetas),
        "prior": parameters(prior[None]),
        "observed_data": Group(_by_row(observed=problem.observed), rows),
        "posterior_predictive": predictive(after, draws),
        "prior_predictive": predictive(before, np.arange(len(before.predicted))),
        "intervals": Group(
            {name: (("quantile", "id"), each) for name, each in intervals.items()},
            {"quantile": (("quantile",), list(LEVELS)), **rows},
        ),
    }
    if problem.objective == "likelihood":
        flat = thetas[:, stored].reshape(len(after.predicted), -1)
        groups["log_likelihood"] = _log_likelihood(problem, after.predicted, flat, draws)
    return Groups(
        groups | sample.groups | ({"sample_stats": _dataset(sample.statistics)} if sample.statistics else {})
    )
