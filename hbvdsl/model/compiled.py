"""A compiled model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.analysis.program import Programs
from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error, suggest
from hbvdsl.engines.ode.failure import STIFF, is_plainly_stiff
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.execution.batches import Progress
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window
from hbvdsl.model import simulation
from hbvdsl.model.draws import Draws, Params, check_names, draws_from
from hbvdsl.model.evaluator import Evaluator

if TYPE_CHECKING:
    import xarray as xr

    from hbvdsl.model.equations import Equations

_TIGHT = 1e-8


@dataclass(frozen=True, eq=False)
class Setup:
    programs: Programs
    scenario: str | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    solver: str | None = None
    tolerance: float | None = None
    evaluators: dict[Any, Evaluator] = field(default_factory=dict)


class Model:
    """`api.model` adds what needs inference or a report."""

    def __init__(self, parameters: dict[str, Float[Array, ""]], _setup: Setup) -> None:
        self.parameters, self._setup = parameters, _setup

    @classmethod
    def _of(cls, programs: Programs, solver: str | None = None, tolerance: float | None = None) -> Self:
        values = {name: jax.device_put(np.float64(p.value)) for name, p in programs[None].parameters.items()}
        return cls(values, Setup(programs, solver=solver, tolerance=tolerance))

    @property
    def scenarios(self) -> list[str]:
        return [name for name in self._setup.programs if name]

    def with_scenario(self, name: str | None) -> Self:
        if name not in self._setup.programs:
            raise error(
                "E0703", f"the model has no scenario `{name}`", hint=suggest(str(name), self.scenarios)
            )
        return type(self)(self.parameters, replace(self._setup, scenario=name))

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Fixes parameters. They are no longer fitted, and draws do not change them."""
        check_names(self.program, values)
        for name, value in values.items():
            if not math.isfinite(value):
                raise error("E0702", f"the value of `{name}` is not a finite number")
        fixed = {name: float(value) for name, value in values.items()}
        parameters = self.parameters | {
            name: jax.device_put(np.float64(value)) for name, value in fixed.items()
        }
        return type(self)(parameters, replace(self._setup, fixed={**self._setup.fixed, **fixed}))

    def predict(self, params: Mapping[str, Any] | None = None) -> Float[Array, " observation"]:
        """The model's value for each row of data. It is NaN if the run fails."""
        return self._values([row.window for row in self.program.observations], params)

    def read(
        self, name: str, times: Sequence[float], params: Mapping[str, Any] | None = None
    ) -> Float[Array, " time"]:
        """An output, compartment or group at each time, counted from the start. It is NaN if the run fails."""
        output, start = simulation.quantity(self.program, name), self.program.clock.start
        windows = [Window(output, start, time) for time in simulation.checked_times(self.program, times)]
        return self._values(windows, params)

    def _values(self, windows: Sequence[Window], params: Mapping[str, Any] | None) -> Float[Array, " window"]:
        accuracy, theta = replace(self.accuracy, controls_gradient=True), self.theta(params)
        evaluator, reading = self.evaluator(windows, accuracy), None
        # Inside `jit` or `grad` a failure comes too late to choose again, so the spec's own rates decide.
        if not (
            evaluator.can_turn_implicit and is_plainly_stiff(self.program, self.fixed, accuracy.max_steps)
        ):
            reading = evaluator(theta)
        if reading is None or (
            evaluator.can_turn_implicit
            and not isinstance(reading.values, jax.core.Tracer)
            and evaluator.is_too_stiff(theta, reading)
        ):
            reading = self.evaluator(windows, replace(accuracy, solver="implicit"))(theta)
        # A failed run's gradient must be NaN too, and not 0.
        return reading.values + jnp.where(reading.status == 0, 0.0, jnp.nan) * jnp.nan_to_num(theta).sum()

    def simulate(
        self,
        times: Sequence[float] | None = None,
        params: Params = None,
        *,
        by: Sequence[str] = (),
        cohort: str | None = None,
        replicates: int | None = None,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> xr.Dataset:
        """Every compartment and output, by draw, time and the axes in `by`."""
        return simulation.simulate(
            self.program,
            self.close_evaluator,
            self.draws(params),
            times,
            by,
            seed,
            progress,
            cohort=cohort,
            replicates=replicates,
        ).dataset()

    def trace(
        self,
        people: int = 10,
        params: Params = None,
        *,
        times: Sequence[float] | None = None,
        cohort: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The life courses of a few people, from the individuals engine."""
        return simulation.trace(self.program, self.draws(params), people, times, cohort, seed)

    def targets(
        self, params: Params = None, *, seed: int = 0, progress: Progress | None = None
    ) -> xr.Dataset:
        """`observed` and `predicted` for each row of data, by the same numerical path that a fit uses."""
        return simulation.targets(self.program, self.evaluator, self.draws(params), seed, progress).dataset()

    def equations(self) -> Equations:
        """The vector field, starting state, jumps and events, for `diffrax.diffeqsolve`."""
        from hbvdsl.model.equations import Equations

        return Equations(self.program, self.accuracy, self.theta)

    def __repr__(self) -> str:
        sizes = f"{len(self.program.compartments)} compartments, {len(self.parameters)} parameters"
        return f"<hbvdsl model {self.program.name!r}: {sizes}>"

    # What follows serves the rest of the package, and is not part of the public API.

    @property
    def program(self) -> Program:
        return self._setup.programs[self._setup.scenario]

    @property
    def fixed(self) -> Mapping[str, float]:
        return self._setup.fixed

    @property
    def accuracy(self) -> Accuracy:
        options: Mapping[str, Any] = self.program.engine.options
        usual = Accuracy()
        stated = {name: float(options[name].value) for name in ("tolerance", "steps") if name in options}
        return Accuracy(
            self._setup.solver or options.get("solver", usual.solver),
            self._setup.tolerance or stated.get("tolerance", usual.tolerance),
            int(stated.get("steps", usual.max_steps)),
        )

    def theta(self, params: Mapping[str, Any] | None = None) -> Float[Array, " parameter"]:
        """The model's values, overridden by `params`, in the order of `program.parameters`."""
        check_names(self.program, params or ())
        values = {**self.parameters, **(params or {}), **self.fixed}
        listed = [values[name] for name in self.program.parameters]
        if any(isinstance(each, jax.core.Tracer) for each in listed):
            return jnp.array(listed, float)
        # JAX would compile a program to join them.
        return jax.device_put(np.array(listed, float))

    def draws(self, params: Params = None) -> Draws:
        own = {
            name: replace(p, value=float(self.parameters[name]))
            for name, p in self.program.parameters.items()
        }
        return draws_from(replace(self.program, parameters=own), params, self.fixed)

    def evaluator(self, windows: Sequence[Window], accuracy: Accuracy | None = None) -> Evaluator:
        key = (self._setup.scenario, tuple(windows), accuracy or self.accuracy)
        if key not in self._setup.evaluators:
            self._setup.evaluators[key] = Evaluator(self.program, *key[1:])
        return self._setup.evaluators[key]

    def close_evaluator(self, windows: Sequence[Window]) -> Evaluator:
        """`simulate`'s, which solves more closely than a fit needs to."""
        accuracy = self.accuracy
        solver = "tsit5" if accuracy.solver == "fast" and not self._setup.solver else accuracy.solver
        tolerance = self._setup.tolerance or min(accuracy.tolerance, _TIGHT)
        return self.evaluator(windows, replace(accuracy, solver=solver, tolerance=tolerance))

    def runnable(self, windows: Sequence[Window]) -> Self:
        """The model, with the implicit solver if its own values need that. Raises if they cannot be solved."""
        evaluator, theta = self.evaluator(windows), np.asarray(self.theta())
        failure = evaluator.read(theta[None], retry=False).failures.get(0)
        if failure is None:
            return self
        if failure.code != STIFF or not evaluator.can_turn_implicit:
            raise HbvError(failure)
        warnings.warn(
            HbvWarning(Diagnostic("W0601", "the model is stiff, so the implicit solver is used")),
            stacklevel=2,
        )
        return type(self)(self.parameters, replace(self._setup, solver="implicit")).runnable(windows)
