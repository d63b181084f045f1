"""Runs a model over draws, and labels the results."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hbvdsl.diagnostics import HbvWarning, error, suggest
from hbvdsl.draws import Draws
from hbvdsl.execution.batches import Progress
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis, shape_of
from hbvdsl.ir.expr import Expr, Measure
from hbvdsl.ir.program import Program
from hbvdsl.ir.reading import measures_in
from hbvdsl.ir.windows import Strata, Window, on_bins
from hbvdsl.reader import Reader, Readings

if TYPE_CHECKING:
    import xarray as xr

ReaderFor = Callable[[Sequence[Window]], Reader]
_MOST_VALUES = 5_000_000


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


def checked_times(program: Program, times: Sequence[float] | None) -> list[float]:
    """By default, each whole unit of time, or a round step that gives 10 to 250 times."""
    start, end = program.clock.start, program.clock.end
    if times is None:
        steps = [size * 10.0**power for power in range(-12, 13) for size in (1, 2, 5)]
        fitting = [step for step in steps if 10 <= (end - start) / step <= 250] or [(end - start) / 100]
        step = 1.0 if 1.0 in fitting else fitting[0]
        return [*np.round(start + step * np.arange(np.ceil((end - start) / step - 1e-9)), 12).tolist(), end]
    listed = [float(time) for time in np.atleast_1d(times)]
    for time in listed:
        if not start <= time <= end:
            raise error(
                "E0705", f"the time {time:g} is outside the model's, which runs from {start:g} to {end:g}"
            )
    if not listed:
        raise error("E0705", "no times were given")
    return listed


def warn_of_failures(readings: Readings, labels: Sequence[str]) -> None:
    """A failed draw fails alone, unless all do."""
    readings.raise_if_all_failed()
    if readings.failed:
        first = readings.failures[readings.failed[0]]
        message = f"{len(readings.failed)} of {len(labels)} draws failed and have no values. In draw {labels[readings.failed[0]]}, {first.message}"
        warnings.warn(HbvWarning(replace(first, code="W0602", message=message)), stacklevel=3)


def _strata(program: Program, axes: list[Axis]) -> list[Strata]:
    choices = [[(axis.name, tuple(row)) for row in np.eye(axis.size).tolist()] for axis in axes]
    return [on_bins(choice, program.axes) for choice in itertools.product(*choices)]


def simulate(
    program: Program,
    reader_for: ReaderFor,
    draws: Draws,
    times: Sequence[float] | None,
    by: Sequence[str],
    seed: int,
    progress: Progress | None,
) -> xr.Dataset:
    import xarray as xr

    times = checked_times(program, times)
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
        windows += [Window(output, program.clock.start, time, each) for time in times for each in strata]
    readings = reader_for(windows).read(draws.thetas, seed, progress)
    warn_of_failures(readings, draws.labels)
    variables, used = {}, 0
    for name, own_axes in split.items():
        shape = (len(times), *shape_of(tuple(own_axes)))
        values = readings.values[:, used : (used := used + int(np.prod(shape)))]
        variables[name] = (("draw", "time", *(axis.name for axis in own_axes)), values.reshape(-1, *shape))
    labels = {a.name: list(a.edges[:-1] if a.edges and not a.parent else a.labels) for a in axes}
    return xr.Dataset(
        variables, {"draw": draws.labels, "time": times, **labels}, {"scenario": program.scenario or "base"}
    )


def targets(
    program: Program, reader_for: ReaderFor, draws: Draws, seed: int, progress: Progress | None
) -> xr.Dataset:
    import xarray as xr

    rows = program.observations
    if not rows:
        raise error("E0706", "the spec has no data to compare with", hint='add `observe "file.csv"`')
    readings = reader_for([row.window for row in rows]).read(draws.thetas, seed, progress)
    warn_of_failures(readings, draws.labels)
    return xr.Dataset(
        {"observed": ("id", [row.value for row in rows]), "predicted": (("draw", "id"), readings.values)},
        {
            "draw": draws.labels,
            "id": [row.id for row in rows],
            "outcome": ("id", [row.outcome for row in rows]),
        },
    )
