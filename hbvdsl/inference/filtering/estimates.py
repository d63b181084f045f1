"""The log likelihood of a spec's data at given parameters, with its Monte Carlo error."""

from __future__ import annotations

import math
import numbers
import warnings
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.engines.stochastic.particle_filter import Filtered
from hbvdsl.execution.batches import Progress
from hbvdsl.inference.filtering.data_filter import FEWEST_EFFECTIVE, DataFilter
from hbvdsl.inference.methods import OPTIONS
from hbvdsl.inference.posterior.problem import Problem, windows_of
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Draws, Params
from hbvdsl.model.evaluator import keys_for
from hbvdsl.model.simulation import warn_of_failures

if TYPE_CHECKING:
    import xarray as xr

PARTICLES, REPLICATES = 1000, 10
_MOST_REPLICATES = 10_000
# Beyond this spread of the runs' logs, their mean rests on one or two of them.
_MOST_SD = 2.0
_RUNS_TO_FIND_A_FAILURE = 200


def pooled(logs: Float[np.ndarray, " replicate"]) -> tuple[float, float]:
    """The log of the mean likelihood, and its standard error by the jackknife."""
    count = len(logs)
    before, after = (np.r_[-np.inf, np.logaddexp.accumulate(each)[:-1]] for each in (logs, logs[::-1]))
    without = np.logaddexp(before, after[::-1])
    spread = math.sqrt((count - 1) * without.var()) if np.isfinite(without).all() else math.inf
    return float(np.logaddexp.reduce(logs) - math.log(count)), spread


def log_likelihood(
    model: Model,
    params: Params = None,
    *,
    particles: int | None = None,
    replicates: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> xr.Dataset:
    import xarray as xr

    program, draws = model.program, model.draws(params)
    if program.engine.name == "individuals":
        message = "the individuals engine has no likelihood, since its runs cannot be filtered"
        raise error("E0805", message, program.engine.span, "use `engine stochastic` or `engine markov`")
    windows_of(program)
    counted = [row for row in program.observations if row.weight > 0]
    if not any(row.likelihood for row in counted):
        hint = "add a line such as `outcome ~ Poisson()` to `observe`"
        raise error("E0803", "no row of data has a likelihood", hint=hint)
    if lacking := [row for row in counted if not row.likelihood]:
        message = f"the rows of `{lacking[0].outcome}` have no likelihood, and are left out"
        _warn(Diagnostic("W0821", message, lacking[0].span))
    if program.engine.name == "stochastic":
        particles = _count("particles", particles, PARTICLES, *OPTIONS["particles"].limits or (0, 0))
        replicates = _count("replicates", replicates, REPLICATES, 2, _MOST_REPLICATES)
        values, errors = _filtered(model, draws, particles, replicates, seed, progress)
    elif particles is not None or replicates is not None:
        message = (
            f"the `{program.engine.name}` engine's likelihood is exact, and needs no particles or replicates"
        )
        raise error("E0804", message, program.engine.span, "leave them out, or use `engine stochastic`")
    else:
        values, errors = _exact(model, draws, progress), np.zeros(len(draws.labels))
    return xr.Dataset(
        {"log_likelihood": ("draw", values), "error": ("draw", errors)}, {"draw": list(draws.labels)}
    )


def _count(name: str, given: int | None, usual: int, least: int, most: int) -> int:
    if given is not None and not (
        isinstance(given, numbers.Real) and least <= given <= most and given % 1 == 0
    ):
        raise error("E0804", f"`--{name}` must be a whole number from {least:,} to {most:,}, not {given}")
    return usual if given is None else int(given)


def _warn(diagnostic: Diagnostic) -> None:
    warnings.warn(HbvWarning(diagnostic), stacklevel=4)


def _exact(model: Model, draws: Draws, progress: Progress | None) -> Float[np.ndarray, " draw"]:
    problem = Problem(model, "likelihood", smooth=False)
    readings = problem.evaluator.read(draws.thetas, 0, progress)
    warn_of_failures(readings, draws.labels)
    logs = np.where(
        problem.is_allowed(readings.values), -problem.loss(readings.values, draws.thetas), -np.inf
    )
    logs[readings.failed] = np.nan
    return logs


def _filtered(
    model: Model, draws: Draws, particles: int, replicates: int, seed: int, progress: Progress | None
) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, " draw"]]:
    data = DataFilter(model.program, model.accuracy, model.program.observations)
    run, keys = data.batched(particles), keys_for(seed, replicates * len(draws.labels))
    results, doubts = [], dict[str, list[Diagnostic]]()
    for i, (label, theta) in enumerate(zip(draws.labels, draws.thetas, strict=True)):
        own = keys[i * replicates : (i + 1) * replicates]
        found: Filtered = run(np.tile(theta, (replicates, 1)), own)
        results.append(pooled(found.terms.sum(1)))
        where = f" in draw {label}" * (len(draws.labels) > 1)
        if found.failures.any() and "failures" not in doubts:
            doubts["failures"] = [_failure(model, theta, int(found.failures.sum()), where)]
        if np.isneginf(results[-1][0]):
            doubts.setdefault("collapse", []).append(data.collapse(found, "E0820", particles, where))
        elif doubt := _imprecision(data, found, where):
            doubts.setdefault("imprecision", []).append(doubt)
        if progress:
            progress(1)
    if len(doubts.get("collapse", ())) == len(results):
        raise HbvError(*(_as("E0820", each) for each in doubts.get("failures", ())), doubts["collapse"][0])
    for first, *others in doubts.values():
        _warn(_as("W0821", first, f". So it is for {len(others):,} more draw(s)" * bool(others)))
    values, errors = np.array(results).T
    return values, errors


def _as(code: str, diagnostic: Diagnostic, more: str = "") -> Diagnostic:
    return Diagnostic(code, diagnostic.message + more, diagnostic.span, diagnostic.hint)


def _failure(model: Model, theta: Float[np.ndarray, " parameter"], count: int, where: str) -> Diagnostic:
    """The filter only counts them, so plain runs are asked for the cause."""
    message = f"{count:,} particles failed{where}, and were given no weight"
    thetas = np.tile(theta, (_RUNS_TO_FIND_A_FAILURE, 1))
    for cause in model.evaluator(windows_of(model.program)).read(thetas).failures.values():
        return Diagnostic("W0821", f"{message}. In one run, {cause.message}", cause.span, cause.hint)
    return Diagnostic(
        "W0821", message, hint="look for a chance that can pass 1, or a total that can pass its source"
    )


def _imprecision(data: DataFilter, found: Filtered, where: str) -> Diagnostic | None:
    """Runs may agree and all be too low, if no particle comes near some row."""
    logs = found.terms.sum(1)
    alive = np.isfinite(logs)
    if not alive.all():
        sign = f"{np.sum(~alive)} of {len(logs)} runs of the filter collapsed"
    elif (sd := logs.std(ddof=1)) > _MOST_SD:
        sign = f"the filter's runs differ with an sd of {sd:.3g}"
    elif (least := np.median(found.effective_particles, 0).min()) < FEWEST_EFFECTIVE:
        sign = f"the filter comes down to {least:.2g} effective particles"
    else:
        return None
    _, row = data.hardest_row(found)
    message = f"{sign}{where}, so the log likelihood is probably too low, by more than its error"
    hint = (
        "use more `--particles`. Fewest got past this row: if more do not help, the model cannot come near it"
    )
    return Diagnostic("W0821", message, getattr(row, "span", None), hint)
