"""Runs a model over draws, and labels the results."""

from __future__ import annotations

import datetime
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbvdsl.analysis.dates import DATE, time_of
from hbvdsl.diagnostics import HbvError, HbvWarning, error, suggest
from hbvdsl.execution.batches import Progress
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis, shape_of
from hbvdsl.ir.cycles import cycles_of, whole_cycles
from hbvdsl.ir.expr import Expr, Measure
from hbvdsl.ir.program import Cohort, Program
from hbvdsl.ir.reading import measures_in
from hbvdsl.ir.windows import Strata, Window, on_bins
from hbvdsl.model.draws import Draws
from hbvdsl.model.evaluator import Evaluator, Readings, in_scenario, keys_for

if TYPE_CHECKING:
    import xarray as xr

EvaluatorFor = Callable[[Sequence[Window]], Evaluator]
_MOST_VALUES = 5_000_000
_MOST_IN_REPLICATES = 50_000_000
ERROR = ".error"


class Labelled(NamedTuple):
    """What an xarray Dataset is made from. The commands write these as they are, since xarray is slow to import."""

    variables: dict[str, tuple[tuple[str, ...], Float[np.ndarray, "..."]]]
    coords: dict[str, Any]
    attrs: dict[str, str]

    def dataset(self) -> xr.Dataset:
        import xarray as xr

        return xr.Dataset(*self)


def quantity(program: Program, name: str) -> Expr:
    if name in program.outputs:
        return program.outputs[name].expr
    sets = {
        **{each: (each,) for each in program.compartments},
        **program.groups,
        "everyone": tuple(program.compartments),
    }
    if name not in sets:
        raise error(
            "E0704", f"the model has no output `{name}`", hint=suggest(name, [*program.outputs, *sets])
        )
    return build.add(
        *(build.measure(program.compartments[each].state, Measure("end")) for each in sets[name])
    )


def time_in(program: Program, time: Any) -> float:
    """A number, or a date as text or as a date of Python's, NumPy's or pandas'."""
    if isinstance(time, np.datetime64 | datetime.date) or DATE.fullmatch(str(time)):
        cycles = cycles_of(program)
        return time_of(str(time)[:10].strip(), program.clock, cycles.length if cycles else None)
    return float(time)


def checked_times(
    program: Program, times: Sequence[float] | None, cohort: Cohort | None = None
) -> list[float]:
    """By default, each whole unit of time, or a round step that gives 10 to 250 times, in whole cycles."""
    start, end = cohort.start if cohort else program.clock.start, program.clock.end
    if times is None:
        steps = [size * 10.0**power for power in range(-12, 13) for size in (1, 2, 5)]
        fitting = [step for step in steps if 10 <= (end - start) / step <= 250] or [(end - start) / 100]
        step = 1.0 if 1.0 in fitting else fitting[0]
        if (cycles := cycles_of(program)) and not whole_cycles(step, cycles.length):
            step = math.ceil(step / cycles.length) * cycles.length
        return [*np.round(start + step * np.arange(np.ceil((end - start) / step - 1e-9)), 12).tolist(), end]
    listed = [time_in(program, time) for time in np.atleast_1d(times)]
    owner = "cohort" if cohort else "model"
    for time in listed:
        if not start <= time <= end:
            raise error(
                "E0705", f"the time {time:g} is outside the {owner}'s, which runs from {start:g} to {end:g}"
            )
    if not listed:
        raise error("E0705", "no times were given")
    return listed


def warn_of_failures(readings: Readings, labels: Sequence[str]) -> None:
    """A failed draw fails alone, unless all do."""
    if len(readings.failed) == len(labels) and (
        len(labels) > 1 or readings.failures[0].code.startswith("E12")
    ):
        first = readings.failures[0]
        raise HbvError(replace(first, message=f"in draw {labels[0]}, {first.message}"))
    readings.raise_if_all_failed()
    if readings.failed:
        first = readings.failures[readings.failed[0]]
        message = f"{len(readings.failed)} of {len(labels)} draws failed and have no values."
        message += f" In draw {labels[readings.failed[0]]}, {first.message}"
        warnings.warn(HbvWarning(replace(first, code="W0602", message=message)), stacklevel=3)


def cohort_named(program: Program, name: str | None) -> Cohort | None:
    if name is not None and name not in program.cohorts:
        raise error("E0704", f"the model has no cohort `{name}`", hint=suggest(name, program.cohorts))
    return program.cohorts[name] if name else None


def _replicates(program: Program, count: int | None) -> dict[str, range]:
    if count is None:
        return {}
    if program.engine.name not in ("stochastic", "individuals"):
        message = (
            f"the `{program.engine.name}` engine gives the same result every time, so it has no replicates"
        )
        raise error("E1208", message, program.engine.span, "use `engine stochastic`")
    if count < 1:
        raise error("E1208", "there must be at least one replicate")
    return {"replicate": range(1, count + 1)}


def _strata(program: Program, axes: list[Axis]) -> list[Strata]:
    choices = [[(axis.name, tuple(row)) for row in np.eye(axis.size).tolist()] for axis in axes]
    return [on_bins(choice, program.axes) for choice in itertools.product(*choices)]


def simulate(
    program: Program,
    evaluator_for: EvaluatorFor,
    draws: Draws,
    times: Sequence[float] | None,
    by: Sequence[str],
    seed: int,
    progress: Progress | None,
    *,
    cohort: str | None = None,
    replicates: int | None = None,
) -> Labelled:
    """A value that has a Monte Carlo error comes with a second variable, whose name ends in `ERROR`."""
    followed = cohort_named(program, cohort)
    start, times = (
        followed.start if followed else program.clock.start,
        checked_times(program, times, followed),
    )
    runs = {"draw": list(draws.labels), **_replicates(program, replicates)}
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    for name in by:
        if name not in program.axes:
            raise error("E0704", f"the model has no axis `{name}`", hint=suggest(name, program.axes))
    axes = [program.axes[name] for name in by]
    quantities = {name: quantity(program, name) for name in [*program.compartments, *program.outputs]}
    if len(times) * len(quantities) * np.prod(shape_of(tuple(axes)), dtype=float) > _MOST_VALUES:
        raise error(
            "E0705",
            f"that would be more than {_MOST_VALUES:,} values for each draw",
            hint="ask for fewer times or axes",
        )
    windows: list[Window] = []
    split: dict[str, list[Axis]] = {}
    for name, output in quantities.items():
        own = {axis for measure in measures_in(output) for axis in measure.args[0].axes}
        split[name] = [axis for axis in axes if (axis.parent or axis) in own]
        strata = _strata(program, split[name])
        windows += [Window(output, start, time, each, cohort) for time in times for each in strata]
    if len(windows) * (replicates or 1) > _MOST_IN_REPLICATES:
        raise error(
            "E1208",
            f"that would be more than {_MOST_IN_REPLICATES:,} values for each draw",
            hint="ask for fewer times or replicates",
        )
    readings = evaluator_for(windows).read(np.repeat(draws.thetas, replicates or 1, 0), seed, progress)
    warn_of_failures(readings, [label for label in draws.labels for _ in range(replicates or 1)])
    tables = {
        "": readings.values,
        **({} if readings.errors is None else {ERROR: readings.errors}),
    }
    variables, used = {}, 0
    for name, own_axes in split.items():
        shape = (len(times), *shape_of(tuple(own_axes)))
        columns = slice(used, used := used + math.prod(shape))
        for ending, table in tables.items():
            values = table[:, columns].reshape(*map(len, runs.values()), *shape)
            variables[name + ending] = ((*runs, "time", *(axis.name for axis in own_axes)), values)
    labels = {a.name: list(a.edges[:-1] if a.edges and not a.parent else a.labels) for a in axes}
    return Labelled(variables, {**runs, "time": times, **labels}, {"scenario": program.scenario or "base"})


def trace(
    program: Program, draws: Draws, people: int, times: Sequence[float] | None, cohort: str | None, seed: int
) -> xr.Dataset:
    """The compartment, strata and attributes of a sample of the people whom `simulate` follows."""
    import xarray as xr

    from hbvdsl.engines.individuals.engine import people_in
    from hbvdsl.engines.individuals.trace import life_stories

    cycles, followed = cycles_of(program), cohort_named(program, cohort)
    if program.engine.name != "individuals" or cycles is None:
        raise error("E1208", "only `engine individuals` has people to trace", program.engine.span)
    if len(draws.labels) > 1:
        raise error("E1208", f"a trace is of one draw, and {len(draws.labels)} were given")
    if times is None:
        first = (cycles.boundary_at(followed.start) or 0) if followed else 0
        times = np.minimum(
            np.round(cycles.start + cycles.length * np.arange(first, cycles.count + 1), 12), program.clock.end
        ).tolist()
    times = checked_times(program, times, followed)
    most = min(people_in(program), _MOST_VALUES // cycles.count)
    if not 1 <= people <= most:
        raise error("E1208", f"between 1 and {most:,} people can be traced, not {people:,}")
    numbers = np.sort(np.random.default_rng(seed).choice(people_in(program), people, replace=False))
    theta = in_scenario(program, draws.thetas[0])
    stories = life_stories(program, theta, keys_for(seed, 1)[0], numbers, times, followed)
    return xr.Dataset(
        {name: (("person", "time"), values.T) for name, values in stories.items()},
        {"person": numbers + 1, "time": times},
        {"scenario": program.scenario or "base"},
    )


def targets(
    program: Program, evaluator_for: EvaluatorFor, draws: Draws, seed: int, progress: Progress | None
) -> Labelled:
    rows = program.observations
    if not rows:
        raise error("E0706", "the spec has no data to compare with", hint='add `observe "file.csv"`')
    readings = evaluator_for([row.window for row in rows]).read(draws.thetas, seed, progress)
    warn_of_failures(readings, draws.labels)
    return Labelled(
        {
            "observed": (("id",), np.array([row.value for row in rows])),
            "predicted": (("draw", "id"), readings.values),
        },
        {
            "draw": draws.labels,
            "id": [row.id for row in rows],
            "outcome": ("id", [row.outcome for row in rows]),
        },
        {},
    )
