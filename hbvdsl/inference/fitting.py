"""Runs a fit from start to finish: its checks, its method, its summary and its folder."""

from __future__ import annotations

import pkgutil
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.inference.job import Job, Stages, silent
from hbvdsl.inference.methods import DEFAULT_METHOD, METHODS, is_filtered
from hbvdsl.inference.posterior.priors import Scores, Thetas
from hbvdsl.inference.posterior.problem import Problem, windows_of
from hbvdsl.inference.result import Fit
from hbvdsl.inference.settings import method_for
from hbvdsl.inference.storage.folder import save_fit
from hbvdsl.inference.storage.resuming import begin, inputs_of
from hbvdsl.inference.summary import summarise
from hbvdsl.ir.program import Program
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params

_MOST_GUESSES = 200


def run_fit(
    model: Model,
    given: Mapping[str, Any],
    params: Params,
    folder: Path | None,
    *,
    resume: bool,
    overwrite: bool,
    progress: Stages | None,
    report: Callable[[Fit, Program], str],
) -> Fit:
    """`given` has the method, the seed and the method's options. `report` draws the page that is stored."""
    began, stages = (time.monotonic(), time.process_time()), progress or silent
    windows = windows_of(model.program)
    model, guesses = _with_params(model, params)
    lack = why_no_likelihood(model)
    method, steps = method_for(given, has_likelihood=not lack), []
    if method != (given.get("method") or DEFAULT_METHOD):
        steps = [
            f"{lack or 'The objective is the distance'}, so the distance was fitted by {METHODS[method].title}."
        ]
    inputs = inputs_of(model, guesses)
    checkpoint = begin(folder, inputs, given, method, steps, resume=resume, overwrite=overwrite)
    if isinstance(checkpoint, Fit):
        return _warned(checkpoint)
    settings = checkpoint.header["settings"]
    filtered = is_filtered(model.program.engine.name, settings["method"])
    smooth = METHODS[settings["method"]].needs_smooth_model and not filtered
    _check(Problem(model, settings["objective"], smooth=smooth), settings["method"])
    with stages("Compiling the model", None):
        problem = Problem(model.runnable(windows), settings["objective"], smooth=smooth)
    job = Job(problem, checkpoint, stages, _scores(problem, guesses), began)
    checkpoint.write()
    sampler = pkgutil.resolve_name(f"hbvdsl.inference.methods.{METHODS[settings['method']].entry}")
    try:
        # BLAS's idle threads spin, and would take the cores from the model's runs.
        with threadpool_limits(1, "blas"):
            sample = sampler(job)
    except HbvError as failure:
        # The same inputs would meet the same fault, so there is nothing to resume.
        if failure.diagnostics[0].code.startswith("E08"):
            checkpoint.remove()
        raise
    except KeyboardInterrupt:
        checkpoint.write()
        raise
    checkpoint.write()
    result = summarise(job, sample)
    if folder is not None:
        with stages("Drawing the report", None):
            save_fit(result, folder, report(result, model.program))
        checkpoint.remove()
    return _warned(result)


def why_no_likelihood(model: Model) -> str:
    """Empty if the spec has a likelihood that can be computed."""
    windows_of(model.program)
    if model.program.engine.name == "individuals":
        return "The engine is random, and a likelihood needs a smooth model"
    is_stated = any(row.likelihood and row.weight > 0 for row in model.program.observations)
    return "" if is_stated else "The spec states no likelihood"


def _with_params(model: Model, params: Params) -> tuple[Model, Thetas]:
    """A given value is a guess where the parameter has a prior, and fixes it where it has none."""
    draws, fixed = model.draws(params), {}
    for column, (name, parameter) in zip(draws.thetas.T, model.program.parameters.items(), strict=True):
        if name in draws.given and not parameter.prior:
            if np.ptp(column):
                raise error(
                    "E0804",
                    f"`--params` gives several values for `{name}`, which has no prior",
                    hint="give it one value, or a prior",
                )
            fixed[name] = column[0]
    return model.with_values(fixed), draws.thetas[:: -(-len(draws.thetas) // _MOST_GUESSES)]


def _scores(problem: Problem, guesses: Thetas) -> Scores:
    """A guess at or beyond the edge of its prior starts a little way inside."""
    return np.nan_to_num(problem.prior.scores(guesses), posinf=2.5, neginf=-2.5)


def _check(problem: Problem, method: str) -> None:
    if problem.smooth and problem.evaluator.engine.is_random:
        raise error(
            "E0805",
            f"`{method}` needs a smooth model, and the `{problem.program.engine.name}` engine is random",
            hint="use `--method "
            + "pmcmc`, `" * (problem.program.engine.name == "stochastic")
            + "smc-abc` or `rejection`, or fit with `engine ode`",
        )
    if method == "pmcmc" and problem.program.engine.name != "stochastic":
        message = f"`pmcmc` needs the stochastic engine, and not `{problem.program.engine.name}`"
        raise error("E0805", message, hint="leave out `--method`, or use `engine stochastic`")
    if not problem.size:
        has_priors = any(each.prior for each in problem.program.parameters.values())
        raise error(
            "E0802",
            "there is nothing to fit: "
            + (
                "each parameter with a prior is fixed, or has no bearing on the data"
                if has_priors
                else "no parameter has a prior"
            ),
            hint="give one a prior, as in `param beta ~ Uniform(0, 1)`",
        )


def _warned(result: Fit) -> Fit:
    if not result.converged:
        message = "the fit has not converged. " + " ".join(result.summary["faults"])
        warnings.warn(HbvWarning(Diagnostic("W0801", message)), stacklevel=4)
    return result
