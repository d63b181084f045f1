"""Turns a method's sample into a fit: its summary, its verdict and its arrays."""

from __future__ import annotations

import importlib.metadata
import math
import platform
from typing import Any

import numpy as np

from hbvdsl.inference.diagnostics import predictive_checks
from hbvdsl.inference.groups import groups_of, stored_draws
from hbvdsl.inference.job import Job, Runs, Sample
from hbvdsl.inference.result import Fit
from hbvdsl.inference.search.latin_hypercube import LatinHypercube
from hbvdsl.inference.storage.folder import FORMAT

_PRIOR_DRAWS = 2000
_FEW_DRAWS = 100
_BY_PARAMETER = ("r_hat", "ess_bulk", "ess_tail")


def _plain(value: Any) -> Any:
    """For strict JSON, which has no NaN."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _listed(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _cautions(job: Job, sample: Sample, fit: dict[str, Any]) -> list[str]:
    problem, cautions = job.problem, []
    rows, covered = fit["rows"], fit["covered"]
    # Three standard errors below what 95% intervals should cover, and plainly below it too.
    if problem.objective == "likelihood" and covered < min(
        0.85 * rows, 0.95 * rows - 3 * math.sqrt(0.0475 * rows)
    ):
        cautions.append(
            f"The 95% predictive intervals cover only {covered:,} of {rows:,} rows, so the model and the "
            "data disagree and the posterior is too sure. Look at the worst rows, or give the likelihood a "
            "wider spread."
        )
    is_point = sample.scores.size == problem.size
    far = np.abs(np.median(sample.scores, (0, 1))) > 3
    if far.any():
        cautions.append(
            f"The fit puts {_listed(np.array(problem.prior.names)[far])} at the very edge of the prior. "
            + (
                "The least distance heeds a prior's limits, but not its shape. `--method laplace` heeds both."
                if is_point and problem.objective == "distance"
                else "Check that the prior is wide enough, and the data's units."
            )
        )
    if problem.failures > 0.01 * problem.simulations:
        cautions.append(
            f"The model could not be solved for {problem.failures:,} of {problem.simulations:,} simulations, "
            "which were rejected. Narrow the priors, or try `--solver implicit`."
        )
    ignored = [row.outcome for row in problem.rows if not row.likelihood and row.weight > 0]
    if ignored and problem.objective == "likelihood":
        cautions.append(
            f"The rows of {_listed(dict.fromkeys(ignored))} have no likelihood, and were left out of the fit."
        )
    if problem.smooth and problem.prior.discrete:
        cautions.append(
            f"The discrete prior of {_listed(problem.prior.discrete)} was relaxed: this method takes any "
            "value between its limits, not only whole numbers."
        )
    return cautions


def _runs_of(job: Job, sample: Sample, stored: slice) -> Runs:
    problem, scores = job.problem, sample.scores[:, stored].reshape(-1, job.problem.size)
    if sample.values is not None and sample.values.size:
        values = sample.values.reshape(*sample.scores.shape[:2], -1)[:, stored]
        return Runs(scores, values.reshape(len(scores), -1))
    with job.stage("Running the draws", len(scores)) as advance:
        return Runs(scores, problem.simulate(problem.thetas(scores), None, advance))


def summarise(job: Job, sample: Sample) -> Fit:
    problem, header = job.problem, job.checkpoint.header
    prior = problem.thetas(LatinHypercube(_PRIOR_DRAWS, problem.size, job.rng("prior draws")).scores())
    prior = prior[np.isfinite(prior).all(1)]
    thetas = problem.thetas(sample.scores).reshape(-1, len(problem.base))
    allowed = problem.is_allowed(sample.prior_runs.values)
    if allowed.any() and not allowed.all():
        sample.prior_runs = sample.prior_runs[allowed]
    stored = stored_draws(problem, sample)
    runs = _runs_of(job, sample, stored)
    before = predictive_checks.predictions(problem, sample.prior_runs, job.rng("prior replicates"))
    after = predictive_checks.predictions(problem, runs, job.rng("replicates"))
    data = predictive_checks.check_data(problem, runs, before, after)
    if "log_likelihood" in sample.details:
        # A particle filter's is over all hidden histories, and not given the one that was drawn.
        data["log_likelihood"] = sample.details.pop("log_likelihood")
    parameters, uninformed = {}, []
    for i, (name, column) in enumerate(zip(problem.prior.names, problem.prior.columns, strict=True)):
        draws = thetas[:, column]
        low, median, high = np.quantile(draws, predictive_checks.LEVELS)
        parameters[name] = {"mean": draws.mean(), "median": median, "sd": None, "low": None, "high": None}
        if len(draws) > 1:
            parameters[name] |= {"sd": draws.std(ddof=1), "low": low, "high": high}
            uninformed += [name] if predictive_checks.is_uninformed(prior[:, column], draws) else []
        parameters[name] |= {key: sample.details[key][i] for key in _BY_PARAMETER if key in sample.details}
    rough = [f"Intervals from {len(thetas)} draws are rough."] * (1 < len(thetas) < _FEW_DRAWS)
    packages = ("hbvdsl", "jax", "numpyro", "diffrax", "numpy", "scipy")
    summary = {
        "format": FORMAT,
        "model": problem.program.name,
        "method": sample.method or job.settings["method"],
        "steps": [*header.get("steps", []), *sample.steps],
        "objective": problem.objective,
        "converged": not sample.faults,
        "faults": sample.faults,
        "rough": bool(rough),
        "cautions": rough + sample.cautions + _cautions(job, sample, data["fit"]),
        "seed": job.settings["seed"],
        "settings": dict(job.settings),
        **header["inputs"],
        "versions": {"python": platform.python_version()}
        | {p: importlib.metadata.version(p) for p in packages},
        **job.spent(),
        "draws": len(thetas),
        "parameters": parameters,
        "uninformed": uninformed,
        "relaxed": problem.prior.discrete if problem.smooth else [],
        "diagnostics": {key: value for key, value in sample.details.items() if key not in _BY_PARAMETER},
        **data,
    }
    return Fit(_plain(summary), groups_of(problem, sample, prior, before, after))
