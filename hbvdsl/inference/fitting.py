"""`hbvdsl.fit`."""

from __future__ import annotations

import importlib
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.draws import Params
from hbvdsl.inference.folder import save_fit
from hbvdsl.inference.job import Job, Stages, silent
from hbvdsl.inference.priors import Scores, Thetas
from hbvdsl.inference.problem import Problem, windows_of
from hbvdsl.inference.result import Fit
from hbvdsl.inference.resuming import begin, inputs_of
from hbvdsl.inference.summary import summarise
from hbvdsl.model import Model

_METHODS = {
    "map": ("modes", "fit_map"),
    "laplace": ("laplace", "fit_laplace"),
    "nuts": ("nuts", "fit_nuts"),
    "smc-abc": ("smc_abc", "fit_smc_abc"),
    "rejection": ("rejection", "fit_rejection"),
}
_SMOOTH = ("map", "laplace", "nuts")
_MOST_GUESSES = 200


def fit(
    model: Model,
    method: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    params: Params = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Stages | None = None,
    **options: Any,
) -> Fit:
    """Fits the parameters to the data, by `map`, `laplace` (the default), `nuts`, `smc-abc` or `rejection`.

    `options` are the method's, named as on the command line: `objective`, `starts`, `draws`, `chains`,
    `warmup`, `target_accept`, `particles`, `tolerance`, `simulations`, `keep` and `kmeans`. `params` gives
    places to start the search, and values for the parameters that have no prior. With `out`, the results and
    a checkpoint go to that folder. A fit that has not converged is returned all the same, with a warning.
    """
    began, stages = (time.monotonic(), time.process_time()), progress or silent
    folder = None if out is None else Path(out)
    windows = windows_of(model.program)
    model, guesses = _with_params(model, params)
    given = {"method": method, "seed": seed, **options}
    checkpoint = begin(folder, inputs_of(model, guesses), given, resume=resume, overwrite=overwrite)
    if isinstance(checkpoint, Fit):
        return _warned(checkpoint)
    settings = checkpoint.header["settings"]
    smooth = settings["method"] in _SMOOTH
    _check(Problem(model, settings["objective"], smooth=smooth), settings["method"])
    with stages("Compiling the model", None):
        problem = Problem(model.runnable(windows), settings["objective"], smooth=smooth)
    job = Job(problem, checkpoint, stages, _scores(problem, guesses), began)
    module, name = _METHODS[settings["method"]]
    checkpoint.write()
    try:
        sample = getattr(importlib.import_module(f"hbvdsl.inference.{module}"), name)(job)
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
        from hbvdsl.report.fit import fit_report

        with stages("Drawing the report", None):
            save_fit(result, folder, fit_report(result, model.program))
        checkpoint.remove()
    return _warned(result)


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
    if problem.smooth and problem.reader.engine.is_random:
        raise error(
            "E0805",
            f"`{method}` needs a smooth model, and the `{problem.program.engine.name}` engine is random",
            hint="use `--method smc-abc` or `rejection`, or fit with `engine ode`",
        )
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
        warnings.warn(HbvWarning(Diagnostic("W0801", message)), stacklevel=3)
    return result
