"""Forecasts: each series of the data carried on past its last row, with the noise of observation."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hbvdsl.model.evaluator import in_scenario  # isort: skip

import jax
import numpy as np
from jaxtyping import Bool, Float

from hbvdsl.analysis import dates
from hbvdsl.diagnostics import Diagnostic, HbvWarning, error
from hbvdsl.execution.batches import Progress
from hbvdsl.inference.filtering.histories import histories
from hbvdsl.inference.posterior.likelihoods import OBSERVED, PREDICTED, Likelihood
from hbvdsl.inference.posterior.priors import sample_priors
from hbvdsl.inference.result import Fit
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.cycles import cycles_of
from hbvdsl.ir.program import Clock, Observation, Program
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params
from hbvdsl.model.simulation import warn_of_failures

# The forecast hubs' 23 levels.
LEVELS = (0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99)
Quantiles = Float[np.ndarray, "level row"]
_RUNS = 4000
_FEW_DRAWS = 100
_MOST_PAST, _MOST_AHEAD = 200, 1000
_RECENT = 9
_SLACK = 1e-6


@dataclass(frozen=True)
class Series:
    """One outcome in some strata. `rows` are in order of time, and those `ahead` are NaN unless held back."""

    rows: list[Observation]
    ahead: Bool[np.ndarray, " row"]
    step: float
    quantiles: Quantiles

    @property
    def observed(self) -> Float[np.ndarray, " row"]:
        return np.array([row.value for row in self.rows])


@dataclass(frozen=True)
class Forecast:
    """`from_priors` names the parameters that the draws lacked."""

    program: Program
    origin: float
    series: list[Series]
    from_priors: list[str]


def weighted_interval_score(
    quantiles: Quantiles, observed: Float[np.ndarray, " row"]
) -> Float[np.ndarray, " row"]:
    """Twice the mean quantile loss, which equals the weighted sum of the median's and the intervals' scores."""
    return 2 * (((observed < quantiles) - np.array(LEVELS)[:, None]) * (quantiles - observed)).mean(0)


def interval(quantiles: Quantiles, share: float) -> Float[np.ndarray, "2 row"]:
    return quantiles[[LEVELS.index(round((1 + sign * share) / 2, 3)) for sign in (-1, 1)]]


def _warn(message: str, hint: str) -> None:
    warnings.warn(HbvWarning(Diagnostic("W1504", message, hint=hint)), stacklevel=3)


def forecast(
    model: Model,
    params: Params,
    origin: float | None = None,
    end: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Forecast:
    """Rows of data after `origin` are held back. By default it is the end of the last row that has weight."""
    program, clock = model.program, model.program.clock
    rows = [row for row in program.observations if row.likelihood]
    if program.engine.name == "individuals":
        message = "the individuals engine's runs do not pass through its data, so they make no forecast"
        raise error(
            "E1503", message, program.engine.span, "use `engine stochastic`, or `simulate --replicates`"
        )
    if not any(row.weight > 0 for row in rows):
        hint = 'add `observe "file.csv" { outcome ~ Likelihood(...) }`'
        raise error("E1503", "the spec has no data with a likelihood to carry on", hint=hint)
    origin = max(row.window.end for row in rows if row.weight > 0) if origin is None else origin
    end = clock.end if end is None else end
    if not clock.start < origin < end <= clock.end + _SLACK:
        message = f"the model runs from {clock.start:g} to {clock.end:g}, and the forecast from {origin:g} to {end:g}"
        raise error("E1503", message, hint="lengthen the `time` line, or check `--from` and `--to`")
    planned = list(_planned(program, rows, origin, min(end, clock.end)))
    if not planned:
        hint = "a series needs two rows before the forecast, and room for one more after it starts"
        raise error("E1503", f"no series has a row between {origin:g} and {end:g}", hint=hint)
    if isinstance(params, Fit):
        _check_fit(params, sum(row.weight > 0 and row.window.end <= origin + _SLACK for row in rows))
    every = [row for own, _ in planned for row in own]
    quantiles, from_priors = _quantiles(model, params, every, origin, seed, progress)
    parts = np.split(quantiles, np.cumsum([len(own) for own, _ in planned])[:-1], axis=1)
    series = [
        Series(own, np.array([row.window.end > origin + _SLACK for row in own]), step, part)
        for (own, step), part in zip(planned, parts, strict=True)
    ]
    return Forecast(program, origin, series, from_priors)


def _check_fit(fit: Fit, rows_before: int) -> None:
    if not fit.converged:
        _warn("the fit has not converged, so the forecast means little", "fit it again by `auto`")
    group = fit.groups.get("log_likelihood")
    if group is not None and (seen := group.sizes["id"]) != rows_before:
        _warn(
            f"the fit used {seen:,} rows of data, but {rows_before:,} come before the forecast",
            "rows that it used are no test of it, and rows that it lacked do not inform it: check `--from`",
        )


def _planned(
    program: Program, rows: Sequence[Observation], origin: float, end: float
) -> Iterator[tuple[list[Observation], float]]:
    """Each series' rows, past and to come, and the usual time between them."""
    groups: dict[object, list[Observation]] = {}
    for row in sorted(rows, key=lambda row: row.window.end):
        groups.setdefault((row.outcome, row.window.strata, row.window.cohort, row.window.closed), []).append(
            row
        )
    for own in groups.values():
        past = [row for row in own if row.window.end <= origin + _SLACK]
        gaps = np.diff(np.unique([row.window.end for row in past]))[-_RECENT:]
        if not len(gaps):
            continue
        step, last = _middle(gaps), past[-1]
        length = _middle([row.window.end - row.window.start for row in past[-_RECENT:]])
        ahead = [row for row in own[len(past) :] if row.window.end <= end + _SLACK]
        held = np.array([row.window.end for row in ahead])
        for before, time in itertools.pairwise(_times(program, last.window.end, step)):
            if time > end + _SLACK:
                break
            if len(ahead) - len(held) == _MOST_AHEAD:
                raise error("E1503", f"a forecast may run {_MOST_AHEAD:,} rows ahead", hint="give `--to`")
            if time > origin + _SLACK and not (np.abs(held - time) < _SLACK).any():
                start = before if length > 0.9 * step else time - length
                start = last.window.start if has_one_start(past) else start
                window = replace(last.window, start=start, end=min(time, end))
                ahead.append(replace(last, window=window, value=np.nan))
        if ahead:
            yield [*past[-_MOST_PAST:], *sorted(ahead, key=lambda row: row.window.end)], step


def has_one_start(rows: Sequence[Observation]) -> bool:
    """Whether the rows are running totals or values at a moment, and not each for a period of its own."""
    return len({row.window.start for row in rows}) == 1


def _middle(values: Sequence[float] | np.ndarray) -> float:
    return float(np.quantile(values, 0.5, method="lower"))


def is_on_the_calendar(clock: Clock) -> bool:
    return clock.start_date is not None or (
        clock.unit in (None, "year") and 1000 <= clock.start < clock.end < 9000
    )


def _times(program: Program, last: float, step: float) -> Iterator[float]:
    """`last` and each step after it. Months and years keep to the calendar."""
    clock, cycles = program.clock, cycles_of(program)
    days, cycle = step * DAYS_IN[clock.unit or "year"], cycles.length if cycles else None
    months = round(days / DAYS_IN["month"])
    if is_on_the_calendar(clock) and months and abs(days - months * DAYS_IN["month"]) < 1.9:
        is_first = dates.date_at(last, clock).day == 1
        if abs(next(dates.monthly(last, months, clock, cycle)) - last) < _SLACK and (is_first or days % 7):
            return dates.monthly(last, months, clock, cycle)
    return (round(last + i * step, 12) for i in itertools.count())


def _quantiles(
    model: Model,
    params: Params,
    rows: Sequence[Observation],
    origin: float,
    seed: int,
    progress: Progress | None,
) -> tuple[Quantiles, list[str]]:
    program, rng = model.program, np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*\bW1502\b", HbvWarning)
        draws = model.draws(params)
    if (count := len(draws.labels)) < _FEW_DRAWS:
        _warn(
            f"{count} draw(s) cannot show the parameters' uncertainty, so the intervals are too narrow",
            "fit by `auto`",
        )
    lacking = [name for name, each in program.parameters.items() if each.prior and name not in draws.given]
    chosen = np.resize(rng.permutation(count), _RUNS)
    thetas = sample_priors(program, draws.thetas[chosen], lacking, seed)
    if program.engine.name == "stochastic":
        thetas, values = histories(model, params, thetas, rows, origin + _SLACK, seed, progress)
    else:
        readings = model.evaluator([row.window for row in rows]).read(thetas, seed, progress)
        warn_of_failures(readings, [draws.labels[i] for i in chosen])
        values = readings.values
    thetas = np.asarray(jax.vmap(functools.partial(in_scenario, program))(thetas))
    known = {build.param(name): thetas[:, i, None] for i, name in enumerate(program.parameters)}
    likelihood = Likelihood([_blind(row) for row in rows])
    (new_data,) = likelihood.sample(values, known | {OBSERVED: np.zeros(len(rows))}, rng)
    # A likelihood whose spread comes to 0 has nothing to sample.
    new_data = np.where(np.isnan(new_data) & (np.abs(values) < _SLACK), 0, new_data)
    return np.nanquantile(new_data, LEVELS, axis=0, method="inverted_cdf"), lacking


def _blind(row: Observation) -> Observation:
    """A spread that reads the observed value reads the model's, since a forecast cannot know the other."""
    assert row.likelihood is not None
    args = tuple(build.substitute(arg, {OBSERVED: PREDICTED}) for arg in row.likelihood.args)
    return replace(row, likelihood=replace(row.likelihood, args=args))
