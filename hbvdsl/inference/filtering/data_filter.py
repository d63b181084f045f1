"""A particle filter that weighs a stochastic model's runs by its rows of data."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from hbvdsl.compiler.lower import Theta, Values, parameter_values  # isort: skip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.engines.stochastic.particle_filter import ByParticle, Filtered, ParticleFilter
from hbvdsl.execution.batches import Batched
from hbvdsl.inference.posterior.backends import elementwise
from hbvdsl.inference.posterior.likelihoods import FAMILIES, OBSERVED, PREDICTED
from hbvdsl.ir import build
from hbvdsl.ir.expr import names_in
from hbvdsl.ir.program import Observation, Program, Requirement
from hbvdsl.model.evaluator import in_scenario

Row = Observation | Requirement
# With fewer effective particles at some time, a run of the filter says little of those data.
FEWEST_EFFECTIVE = 3.0


def _kind(row: Row) -> tuple[object, ...]:
    form = "bound" if isinstance(row, Requirement) else row.likelihood if row.weight > 0 else None
    return row.window.output, row.window.cohort, form


def _log_weights(
    rows: Sequence[Row], chosen: Int[Array, " chosen"], values: ByParticle, known: Values
) -> Array:
    """For rows of one kind. A run that breaks a `require` has no weight."""

    def column(numbers: Sequence[float]) -> Array:
        return jnp.asarray(np.array(numbers, float))[chosen, None]

    if bounds := [row for row in rows if isinstance(row, Requirement)]:
        low, high = column([each.low for each in bounds]), column([each.high for each in bounds])
        return jnp.where((low <= values) & (values <= high), 0.0, -jnp.inf)
    data = [row for row in rows if isinstance(row, Observation)]
    form = data[0].likelihood
    if form is None or not data[0].weight > 0:
        return jnp.zeros_like(values)
    names = sorted(names_in(form.args, "column") - {"observed", "predicted"})
    leaves = {build.column(name): column([row.cells[name] for row in data]) for name in names}
    leaves |= {**known, OBSERVED: column([row.value for row in data]), PREDICTED: values}
    args = [elementwise(arg, leaves, jnp) for arg in form.args]
    logs = FAMILIES[form.family].log_density(jnp, leaves[OBSERVED], values, *args)
    return jnp.where(jnp.isfinite(logs), column([row.weight for row in data]) * logs, -jnp.inf)


class DataFilter:
    """Its windows are those of `rows`, and then those of the spec's `require`s. A row with no weight is only read."""

    def __init__(self, program: Program, accuracy: Accuracy, rows: Sequence[Observation]) -> None:
        self.program = program
        self.rows: list[Row] = [*rows, *self.program.requirements]
        places: dict[object, list[int]] = {}
        for i, row in enumerate(self.rows):
            places.setdefault(_kind(row), []).append(i)
        self._groups = [[self.rows[i] for i in each] for each in places.values()]
        self._order = np.argsort(np.concatenate(list(places.values())))
        windows = [[row.window for row in group] for group in self._groups]
        self._filter = ParticleFilter(self.program, windows, accuracy)
        self.times, self._step_of = self._filter.times, self._filter.step_of[self._order]

    def _run(self, particles: int, samples: int, theta: Theta, key: UInt32[Array, "2"]) -> Filtered:
        theta = in_scenario(self.program, theta)
        known = parameter_values(self.program, theta)

        def weigh(group: int, chosen: Int[Array, " chosen"], values: ByParticle) -> ByParticle:
            return _log_weights(self._groups[group], chosen, values, known)

        found = self._filter.run(theta, key, weigh, particles, samples)
        paths = found.paths[:, self._order] if samples else found.paths
        return found._replace(extremes=found.extremes[:, self._order], paths=paths)

    def batched(self, particles: int, samples: int = 0) -> Batched:
        """Gives a `Filtered` for each row of parameters and its key."""
        return Batched(functools.partial(self._run, particles, samples))

    def hardest_row(self, found: Filtered) -> tuple[int, Row]:
        """Of several runs: the row at the step where most collapsed first, or else that fewest particles met."""
        dead = np.isneginf(found.terms)
        if dead.any():
            step = np.bincount(dead.argmax(1)[dead.any(1)]).argmax()
        else:
            step = np.mean(found.effective_particles, 0).argmin()
        due = np.flatnonzero(self._step_of == step)
        place = due[np.min(found.extremes[:, 2, due], 0).argmin()] if len(due) else 0
        return int(place), self.rows[place]

    def collapse(self, found: Filtered, code: str, particles: int, where: str = "") -> Diagnostic:
        """Why the runs in `found` that collapsed did so."""
        place, row = self.hardest_row(found)
        low, high = np.min(found.extremes[:, 0, place]), np.max(found.extremes[:, 1, place])
        gave = f"all gave {low:.4g}" if low == high else f"they gave {low:.4g} to {high:.4g}"
        start = f"the particle filter collapsed{where}: none of its {particles:,} particles"
        if isinstance(row, Requirement):
            return Diagnostic(code, f"{start} met `require {row.text}`, and {gave}", hint="widen the bounds")
        hint = "check the parameters and the likelihood's arguments, or use more `--particles`"
        if low <= 0 < row.value:
            hint = (
                "a mean of 0 can give only 0: if infection can die out, let some come from outside, or add "
                "a small background to the output. Otherwise " + hint
            )
        message = (
            f"{start} could give {row.value:g} for `{row.outcome}` at time {row.window.end:g}, where {gave}"
        )
        return Diagnostic(code, message, row.span, hint)
