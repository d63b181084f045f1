"""Reads a fixed list of windows from a model, for one draw inside JAX or for many draws outside it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

from hbvdsl.compiler.lower import Theta, evaluate, parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from hbvdsl.diagnostics import Diagnostic, HbvError
from hbvdsl.engines.base import Reading
from hbvdsl.engines.ode.engine import OdeEngine
from hbvdsl.engines.ode.failure import STIFF
from hbvdsl.engines.ode.run import FEW_STATES, Accuracy
from hbvdsl.engines.select import engine_for
from hbvdsl.execution.batches import Batched, Progress
from hbvdsl.ir import build
from hbvdsl.ir.cycles import cycles_of
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.program import Program, state_count
from hbvdsl.ir.windows import Window

_MOST_IN_A_CALL, _MOST_VALUES_IN_A_CALL = 64, 100_000
_MOST_EXPLAINED = 20
# Beyond this, an implicit solver's dense Jacobian is too slow to turn to unasked.
_MOST_IMPLICIT_STATES = 500


def in_scenario(program: Program, theta: Theta) -> Any:
    """The draw, with the settings of the program's scenario applied. Outside a trace, it compiles nothing."""
    settings = program.scenarios[program.scenario].settings if program.scenario else {}
    places = np.array([list(program.parameters).index(name) for name in settings], int)
    if not isinstance(theta, jax.core.Tracer):
        changed = np.array(theta, float)
        known = dict(zip(map(build.param, program.parameters), changed, strict=True))
        changed[places] = [interpret(expr, known) for expr in settings.values()]
        return changed
    if not settings:
        return theta
    values = evaluate(settings.values(), parameter_values(program, theta))
    return jnp.asarray(theta).at[places].set(jnp.stack(values))


def keys_for(seed: int, count: int) -> UInt32[np.ndarray, "draw 2"]:
    """A random key for each draw. A draw's key does not depend on how many draws there are."""
    return np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)


@dataclass(frozen=True)
class Readings:
    """`values` is NaN for a draw that failed. `failures` explains the first few of those, by index."""

    values: Float[np.ndarray, "draw window"]
    failed: list[int]
    failures: dict[int, Diagnostic]
    errors: Float[np.ndarray, "draw window"] | None = None

    def raise_if_all_failed(self) -> None:
        if len(self.failed) == len(self.values):
            raise HbvError(self.failures[0])


class Evaluator:
    host_only = ("windows",)

    def __init__(self, program: Program, windows: Sequence[Window], accuracy: Accuracy) -> None:
        self.program, self.windows, self.accuracy = program, tuple(windows), accuracy
        self.engine = engine_for(program, self.windows, accuracy)

    def __call__(self, theta: Theta, key: UInt32[Array, "2"] | None = None) -> Reading:
        """One run. It works under `jit`, `vmap` and `grad`."""
        theta = jnp.asarray(in_scenario(self.program, theta))
        return self.engine.run(theta, keys_for(0, 1)[0] if key is None else key)

    @property
    def group(self) -> int:
        """The most draws in one call. See `Batched`."""
        is_large = state_count(self.program.compartments.values()) > FEW_STATES
        if is_large or self.program.engine.name == "individuals":
            return 1
        return max(min(_MOST_IN_A_CALL, _MOST_VALUES_IN_A_CALL // max(len(self.windows), 1)), 1)

    @functools.cached_property
    def batched(self) -> Batched:
        """Takes draws and their keys. It is one program for any number of them."""
        return Batched(self, self.group, states=state_count(self.program.compartments.values()))

    def read(
        self,
        thetas: Float[np.ndarray, "draw parameter"],
        seed: int = 0,
        progress: Progress | None = None,
        *,
        retry: bool = True,
    ) -> Readings:
        """Many runs, on all cores. Draws that are too stiff for an explicit solver go to the implicit one."""
        values, errors = np.empty((len(thetas), len(self.windows))), None
        failed: list[int] = []
        failures: dict[int, Diagnostic] = {}
        for rows, part in self.batched.parts(thetas, keys_for(seed, len(thetas)), progress=progress):
            values[rows] = part.values
            if part.errors is not None:
                errors = np.empty_like(values) if errors is None else errors
                errors[rows] = part.errors
            for i in np.flatnonzero(part.status).tolist():
                failed.append(rows.start + i)
                if len(failures) < _MOST_EXPLAINED:
                    theta = in_scenario(self.program, thetas[failed[-1]])
                    failures[failed[-1]] = self.engine.explain(theta, jax.tree.map(itemgetter(i), part))
        if not (
            retry and self.can_turn_implicit and any(failure.code == STIFF for failure in failures.values())
        ):
            return Readings(values, failed, failures, errors)
        again = Evaluator(self.program, self.windows, replace(self.accuracy, solver="implicit")).read(
            thetas[failed], seed
        )
        values[failed] = again.values
        return Readings(
            values, [failed[i] for i in again.failed], {failed[i]: why for i, why in again.failures.items()}
        )

    def steps(self, theta: Float[np.ndarray, " parameter"]) -> int:
        """The steps or cycles of one run, as a measure of its cost that needs no clock."""
        if not isinstance(self.engine, OdeEngine):
            return cycles.count if (cycles := cycles_of(self.program)) else 0
        ((_, part),) = self.batched.parts(theta[None], keys_for(0, 1))
        return self.engine.steps(jax.tree.map(itemgetter(0), part))

    def is_too_stiff(self, theta: Theta, reading: Reading) -> bool:
        return (
            bool(reading.status)
            and self.engine.explain(in_scenario(self.program, theta), reading).code == STIFF
        )

    @property
    def can_turn_implicit(self) -> bool:
        is_explicit = self.program.engine.name == "ode" and self.accuracy.solver != "implicit"
        return is_explicit and state_count(self.program.compartments.values()) <= _MOST_IMPLICIT_STATES

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "batched"}
