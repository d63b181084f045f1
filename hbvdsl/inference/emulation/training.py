"""Fits an emulator to runs of the model. Optax's Adam learns the kernel's metric, by the marginal likelihood.

On a thousand runs of the Gambia model, this leaves a third of the error that a neural network does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from hbvdsl.compiler.dependence import likelihood_parameters
from hbvdsl.compiler.stored import Stored
from hbvdsl.inference.emulation.emulator import Emulator, Links, distances, features, matern
from hbvdsl.inference.job import Runs
from hbvdsl.inference.posterior.priors import Thetas
from hbvdsl.inference.posterior.problem import Problem, Values

MOST_RUNS = 1200
FEWEST_RUNS = 80
_STEPS, _RUNS_A_STEP = 50, 450
_LEAST_COMPONENTS = 48
_FIRST_LENGTH, _FIRST_NUGGET, _LEAST_NUGGET = 8.0, 1e-7, 1e-10
_RATES = {"log_scales": 0.15, "log_nugget": 0.25, "mixing": 0.02}
_OPTIMISER = optax.multi_transform(
    {name: optax.adam(optax.cosine_decay_schedule(rate, _STEPS, 0.2)) for name, rate in _RATES.items()},
    {name: name for name in _RATES},
)
Points = Float[np.ndarray, "run feature"]
Components = Float[np.ndarray, "run component"]


def _links(problem: Problem, values: Values) -> Links:
    greatest = np.abs(values).max(0)
    # A solver can leave an empty compartment a little below 0.
    is_positive = values.min(0) >= -1e-6 * greatest
    may_be_share = [not row.likelihood or "Binomial" in row.likelihood.family for row in problem.rows]
    is_share = is_positive & (greatest < 1 + 1e-6) & np.pad(may_be_share, (0, len(problem.lows)))
    return Links(is_positive, is_share, 1e-12 * greatest + 1e-80)


def _importance(
    problem: Problem, links: Links, linked: Values, thetas: Thetas
) -> Float[np.ndarray, " window"]:
    """The typical slope of the misfit by each linked value, so that errors are measured by their harm."""
    spread = linked.std(0) + 1e-9 * (1 + np.abs(linked).max(0))
    with np.errstate(all="ignore"):
        up, down = (problem.row_losses(links.back(linked + h * spread), thetas) for h in (1e-3, -1e-3))
        slopes = np.abs(np.nan_to_num(up - down, posinf=0, neginf=0)) / 2e-3
    slopes = np.quantile(slopes, 0.75, 0)
    typical = np.sqrt(np.mean(slopes**2)) or 1.0
    return np.pad(np.maximum(slopes / typical, 0.05), (0, len(problem.lows)), constant_values=3) / spread


def _covariance(points: Points, nugget: float) -> tuple[Any, Any]:
    """The kernel's matrix, with a linear trend that carries it beyond the runs, and the distances."""
    apart = distances(points, points, (points**2).sum(1))
    return matern(apart) + points @ points.T + (nugget + _LEAST_NUGGET) * np.eye(len(points)), apart


def _metric(kernel: dict[str, Any]) -> Float[np.ndarray, "feature feature"]:
    return np.exp(kernel["log_scales"])[:, None] * kernel["mixing"]


def _gradient(kernel: dict[str, Any], inputs: Points, outputs: Components) -> dict[str, Any]:
    """Of minus the log marginal likelihood. Each component has its own variance, and large ones count more."""
    metric, nugget = _metric(kernel), np.exp(kernel["log_nugget"])
    covariance, apart = _covariance(points := inputs @ metric, nugget)
    inverse = np.linalg.inv(covariance)
    solved = inverse @ outputs
    sizes = np.sqrt(np.abs((solved * outputs).sum(0))) + 1e-100
    by_covariance = inverse / len(inputs) - (solved / (sizes * sizes.sum())) @ solved.T
    by_pair = -by_covariance * (1 + apart) * np.exp(-apart) / 3
    by_metric = 2 * inputs.T @ (by_pair.sum(1)[:, None] * points + (by_covariance - by_pair) @ points)
    return {
        "log_scales": (by_metric * metric).sum(1),
        "log_nugget": np.trace(by_covariance) * nugget,
        "mixing": by_metric * np.exp(kernel["log_scales"])[:, None],
    }


@Stored
def _begin(kernel: Any) -> Any:
    return _OPTIMISER.init(kernel)


@Stored
def _updated(kernel: Any, gradient: Any, state: Any) -> tuple[Any, Any]:
    updates, state = _OPTIMISER.update(gradient, state)
    return optax.apply_updates(kernel, updates), state


def _learnt_kernel(inputs: Points, outputs: Components, rng: np.random.Generator) -> dict[str, Any]:
    identity = np.eye(inputs.shape[1])
    slopes = np.linalg.solve(inputs.T @ inputs + 3 * identity, inputs.T @ outputs)
    relevance = (slopes**2).sum(1) ** 0.25 + 1e-20
    kernel = {
        "log_scales": np.log(relevance / np.linalg.norm(relevance) / _FIRST_LENGTH),
        "log_nugget": np.array(np.log(_FIRST_NUGGET)),
        "mixing": identity,
    }
    state = _begin(kernel)
    for _ in range(_STEPS):
        some = rng.permutation(len(inputs))[:_RUNS_A_STEP]
        kernel, state = _updated(kernel, _gradient(kernel, inputs[some], outputs[some]), state)
        kernel = jax.tree.map(np.asarray, kernel)
    return kernel


def trained(problem: Problem, runs: Runs, rng: np.random.Generator) -> Emulator:
    """From the last of the runs, which must be `usable`. Its shapes depend on the problem alone."""
    return trained_apart(problem, runs, [np.ones(len(runs.scores), bool)], rng)[0]


def trained_apart(
    problem: Problem, runs: Runs, subsets: Sequence[Bool[np.ndarray, " run"]], rng: np.random.Generator
) -> list[Emulator]:
    """Emulators with one kernel, each of which passes through its own subset of the runs."""
    scores, values = runs.scores[-MOST_RUNS:], runs.values[-MOST_RUNS:]
    thetas, links = problem.thetas(scores), _links(problem, values)
    linked = links.forward(values)
    importance, width = (
        _importance(problem, links, linked, thetas),
        max(_LEAST_COMPONENTS, 3 * problem.size // 2),
    )
    scaled = (linked - linked.mean(0)) * importance
    components = np.linalg.svd(scaled, full_matrices=False)[2][:width]
    components = np.pad(components, ((0, min(width, values.shape[1]) - len(components)), (0, 0)))
    outputs, fitted = scaled @ components.T, thetas[:, problem.prior.columns]
    is_positive = (fitted > 0).all(0) & (
        problem.thetas(np.full(problem.size, -5.0))[problem.prior.columns] >= 0
    )
    raw = features(scores, fitted, is_positive)
    noise = likelihood_parameters(problem.program)
    matters = np.tile([name not in noise for name in problem.prior.names], 3) & (np.ptp(raw, 0) > 0)
    scale = matters / np.where(matters, raw.std(0), 1)
    inputs = (raw - raw.mean(0)) * scale
    kernel = _learnt_kernel(inputs, outputs, rng)
    points = inputs @ _metric(kernel)
    directions = np.linalg.eigh(points.T @ points)[1][:, ::-1][:, :width]

    def through(own: Bool[np.ndarray, " run"]) -> Emulator:
        centres = points[own] @ directions
        weights = np.linalg.solve(_covariance(centres, np.exp(kernel["log_nugget"]))[0], outputs[own])
        centres, weights = (np.pad(each, ((0, MOST_RUNS - len(each)), (0, 0))) for each in (centres, weights))
        return Emulator(
            is_positive=is_positive,
            origin=raw.mean(0),
            metric=scale[:, None] * _metric(kernel) @ directions,
            centres=centres,
            centre_squares=(centres**2).sum(1),
            weights=weights,
            trend=centres.T @ weights,
            components=components / importance,
            mean=linked.mean(0),
            spread=values.std(0) + 1e-80,
            links=links,
        )

    return [through(each[-MOST_RUNS:]) for each in subsets]


def usable(runs: Runs) -> Runs:
    """Those that did not fail, once each and in order."""
    kept = np.sort(np.unique(runs.scores, axis=0, return_index=True)[1])
    return runs[kept[np.isfinite(runs.values[kept]).all(1)]]
