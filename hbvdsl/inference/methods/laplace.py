"""The method `laplace`: a normal distribution at the peak, in normal scores.

A parameter that the data do not inform keeps its prior exactly, and no draw leaves a prior's limits.
"""

from __future__ import annotations

import numpy as np

from hbvdsl.diagnostics import error
from hbvdsl.inference.cost import RUNS_A_GRADIENT, repays_gradient
from hbvdsl.inference.diagnostics.importance import is_poor, weigh
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, blocks
from hbvdsl.inference.search.gauss_newton import Matrix, Objective, root_of_inverse
from hbvdsl.inference.search.lbfgs import Descent
from hbvdsl.inference.search.modes import Mode, find_modes, unfinished

# In standard deviations.
_DIFFERENCE = 0.2
_LEAST_CURVATURE = 0.25
_MOST_ROUNDS = 10
# Quantiles of the draws, and how far the weights may move the share that lies below each.
_LEVELS, _MOST_SHIFTS = np.array([0.025, 0.5, 0.975]), np.array([0.025, 0.1, 0.025])


def _hessian_by_gradients(job: Job, mode: Mode, rough: Matrix) -> Matrix:
    descent, slopes = Descent(job.problem), []
    with job.stage("Measuring the curvature", len(rough)) as advance:
        for move in _DIFFERENCE * rough:
            (high, up), (low, down) = descent.at(mode.scores + move), descent.at(mode.scores - move)
            slopes.append(
                (up - down) @ rough / (2 * _DIFFERENCE) if np.isfinite(high + low) else np.nan * move
            )
            advance(1)
    return (np.array(slopes) + np.array(slopes).T) / 2


def _hessian_by_runs(job: Job, mode: Mode, rough: Matrix) -> Matrix:
    problem, size, objective = job.problem, job.problem.size, Objective(job.problem)
    first, second = np.triu_indices(size, 1)
    moves = _DIFFERENCE * np.concatenate([rough, rough[first] + rough[second]])
    scores = mode.scores + np.concatenate([moves, -moves])
    with job.stage("Measuring the curvature", len(scores)) as advance:
        parts = []
        for some in blocks(len(scores), len(problem.rows)):
            thetas = problem.thetas(scores[some])
            parts.append(objective.smooth(scores[some], thetas, problem.simulate(thetas, None, advance)))
    potentials = np.concatenate(parts)
    peak = objective.smooth(mode.scores, problem.thetas(mode.scores), mode.values)
    with np.errstate(invalid="ignore"):
        bends = (potentials.reshape(2, -1).sum(0) - 2 * peak) / _DIFFERENCE**2
        hessian = np.diag(bends[:size])
        hessian[first, second] = hessian[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
    return hessian


def _scale(job: Job, mode: Mode) -> dict[str, Matrix]:
    """Corrects the Gauss-Newton curvature by differences along its own axes."""
    size, rough = job.problem.size, root_of_inverse(mode.curvature)
    by_gradients = repays_gradient(job.problem, size * (size - 2 * RUNS_A_GRADIENT))
    hessian = (_hessian_by_gradients if by_gradients else _hessian_by_runs)(job, mode, rough)
    hessian = np.where(np.isfinite(hessian), hessian, np.eye(size))
    return {"scale": rough @ root_of_inverse(hessian, _LEAST_CURVATURE)}


def _shifts_the_intervals(
    job: Job, mode: Mode, scale: Matrix, normals: Scores, losses: ByDraw, tried: int
) -> bool:
    """Whether weights would change what the draws say. Some wider draws look for tails that they miss."""
    problem, size, count = job.problem, job.problem.size, len(normals)
    width, extra = 1 + 2 / size**0.5, -(-count // 4)
    wide = width * job.rng("wide normals").standard_normal((extra, size))
    losses = np.append(
        losses, job.assess("wide draws", "Running wider draws", mode.scores + wide @ scale.T)[1]
    )
    normals = np.concatenate([normals, wide])
    scores, squares = mode.scores + normals @ scale.T, (normals**2).sum(1) / 2
    proposed = np.logaddexp(
        np.log(tried) - squares, np.log(extra) - squares / width**2 - size * np.log(width)
    )
    shares = weigh(-losses - (scores**2).sum(1) / 2 - proposed).shares
    thetas = problem.thetas(scores)[:, problem.prior.columns]
    below = thetas <= np.quantile(thetas[:count], _LEVELS, 0)[:, None]
    return bool((np.abs(shares @ below - below[:, :count].mean(1)).max(1) > _MOST_SHIFTS).any())


def fit_laplace(job: Job) -> Sample:
    problem, wanted = job.problem, job.settings["draws"]
    if problem.objective == "distance" and problem.counted_rows <= problem.size:
        raise error(
            "E0808",
            f"{problem.counted_rows} rows of data cannot give the uncertainty of {problem.size} parameters "
            "from a distance alone",
            hint="state likelihoods, or use `--method smc-abc` with a `--tolerance`",
        )
    modes = find_modes(job)
    mode = modes.rivals[0]
    scale = job.resumable("curvature", lambda: _scale(job, mode))["scale"]
    normals = np.empty((0, problem.size))
    values, losses, tried = problem.kept(mode.values[None])[:0], np.empty(0), 0
    for attempt in range(_MOST_ROUNDS):
        count = min(wanted, int(np.ceil((wanted - len(values)) * (tried + 1) / (len(values) + 1))))
        new = job.rng("normals", attempt).standard_normal((count, problem.size))
        runs, loss = job.assess(f"draws{attempt}", "Running the draws", mode.scores + new @ scale.T)
        usable = np.isfinite(loss)
        normals, values, losses = (
            np.concatenate([old, more[usable]])[:wanted]
            for old, more in ((normals, new), (values, runs.values), (losses, loss))
        )
        tried += count
        if len(values) == wanted:
            break
    faults, cautions = unfinished(mode), modes.cautions
    if len(values) < wanted:
        faults.append(
            f"Only {len(values):,} of {tried:,} draws could be solved and met every `require`. Try "
            "`--method auto`."
        )
    if not len(values):
        normals, values, losses = np.zeros((1, problem.size)), mode.values[None], np.zeros(1)
    scores = mode.scores + normals @ scale.T
    weights = weigh(((normals**2).sum(1) - (scores**2).sum(1)) / 2 - losses)
    if len(modes.rivals) > 1:
        faults.append(modes.several_peaks(problem))
    if is_poor(weights.details) or _shifts_the_intervals(job, mode, scale, normals, losses, tried):
        better = "auto" if problem.objective == "likelihood" else "smc-abc"
        faults.append(
            f"The posterior is not normal ({weights}), so these intervals are rough. Use `--method {better}`."
        )
    return Sample(
        scores[None], values, modes.prior_runs, {}, modes.details | weights.details, faults, cautions
    )
