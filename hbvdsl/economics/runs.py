"""Runs scenarios on the same draws. Each distinct program is compiled once, and each run solved once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbvdsl.compiler.divergence import History, history_of
from hbvdsl.diagnostics import Diagnostic, HbvError, error
from hbvdsl.economics.forks import Future, Past, Thetas, fork_time, past_inputs, ranges_of
from hbvdsl.engines.base import Reading
from hbvdsl.engines.ode.engine import Fork
from hbvdsl.engines.ode.failure import STIFF
from hbvdsl.engines.ode.run import FEW_STATES, Accuracy
from hbvdsl.execution.batches import Batched, Progress
from hbvdsl.inference.posterior.backends import elementwise
from hbvdsl.ir import build
from hbvdsl.ir.program import Program, state_count
from hbvdsl.ir.windows import Window
from hbvdsl.model.compiled import Model
from hbvdsl.model.evaluator import Evaluator, Readings, in_scenario, keys_for

Rows = Float[np.ndarray, "draw scenario parameter"]

_RUNS_AT_ONCE = 1024
_GROUP, _MANY_DRAWS = 32, 256
_NOT_THE_MODEL = {"scenario", "scenarios", "warnings", "definitions", "observations", "requirements"}


@dataclass(frozen=True)
class Runs:
    """`values` is NaN where a run failed. `failures` explains some of those, by draw and scenario.

    `deviations` are those of `Reading`, for as many of the first windows as the model has outputs.
    """

    values: Float[np.ndarray, "draw scenario window"]
    failures: dict[tuple[int, int], Diagnostic]
    deviations: Float[np.ndarray, "draw scenario group output"] | None


def _with_gradient(run: Callable[..., Reading], weights: Array, theta: Array, start: Array) -> Any:
    def weighted(theta: Array) -> tuple[Array, Reading]:
        reading = run(theta, start)
        return reading.values @ weights, reading

    return jax.grad(weighted, has_aux=True)(theta)


class _Compiled:
    def __init__(self, run: Any) -> None:
        states = state_count(run.program.compartments.values())
        group = _GROUP if states <= FEW_STATES else 1
        self.run = run
        self.values, self.singly = Batched(run, group, states=states), Batched(run, states=states)
        self.gradients = Batched(functools.partial(_with_gradient, run), group, states=states)

    def explain(self, thetas: Thetas, readings: Reading) -> dict[int, Diagnostic]:
        return {
            i: self.run.engine.explain(thetas[i], jax.tree.map(lambda x, i=i: x[i], readings))
            for i in np.flatnonzero(readings.status).tolist()
        }


@functools.lru_cache(16)
def _compiled(
    source: Program | History, windows: tuple[Window, ...], accuracy: Accuracy, fork: Fork | None
) -> _Compiled:
    if isinstance(source, History):
        return _Compiled(Past(source, accuracy))
    # The runner applies each scenario's settings itself.
    program = replace(source, scenario=None)
    return _Compiled(
        Future(program, windows, accuracy, fork) if fork else Evaluator(program, windows, accuracy)
    )


def _is_same_model(a: Program, b: Program) -> bool:
    return all(getattr(a, f.name) == getattr(b, f.name) for f in fields(a) if f.name not in _NOT_THE_MODEL)


def _distinct(
    rows: Float[np.ndarray, "run input"],
) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " run"]]:
    """Where each distinct row first occurs, and which of those each row is."""
    _, first, kinds = np.unique(
        np.c_[np.zeros(len(rows)), rows], axis=0, return_index=True, return_inverse=True
    )
    return first, kinds.ravel()


class Runner:
    """Scenarios are known by their position in `scenarios`, where None is the spec as it stands."""

    def __init__(
        self,
        model: Model,
        scenarios: Sequence[str | None],
        windows_for: Callable[[Program], Sequence[Window]],
        thetas: Thetas,
        seed: int = 0,
    ) -> None:
        """`thetas` are typical of those to come, and decide where runs fork."""
        self.programs = [model.with_scenario(name).program for name in scenarios]
        self._accuracy, self._seed = model.accuracy, seed
        self._compiled = functools.cache(_compiled)
        kinds = [model.with_scenario(None).program]
        self._groups: dict[Program, list[int]] = {}
        for i, program in enumerate(self.programs):
            kind = next((each for each in kinds if _is_same_model(each, program)), program)
            kinds += [program] if kind is program else []
            self._groups.setdefault(kind, []).append(i)
        self._windows = {program: tuple(windows_for(program)) for program in self._groups}
        rows = self.settled(thetas[:_RUNS_AT_ONCE])
        self.fork = fork_time({program: _stacked(rows, group) for program, group in self._groups.items()})

    @functools.cached_property
    def is_random(self) -> bool:
        first = next(iter(self._groups))
        return first.engine.name != "ode" and self._whole(first).run.engine.is_random

    def settled(self, thetas: Thetas) -> Rows:
        """The draws as each scenario has them."""
        rows = np.repeat(np.array(thetas, float)[:, None], len(self.programs), axis=1)
        for n, program in enumerate(self.programs):
            known = dict(zip(map(build.param, program.parameters), np.asarray(thetas).T, strict=True))
            for name, expr in (
                program.scenarios[program.scenario].settings.items() if program.scenario else ()
            ):
                rows[:, n, list(program.parameters).index(name)] = elementwise(expr, known, np)
        return rows

    def read(self, rows: Rows, progress: Progress | None = None, *, one_key: bool = False) -> Runs:
        """A random engine has one key for all of a draw's scenarios, or with `one_key`, for all draws too."""
        size = max(_RUNS_AT_ONCE // len(self.programs), 1)
        if self.is_random:
            size = 1 if one_key else len(rows)
        values = np.empty((*rows.shape[:2], len(next(iter(self._windows.values())))))
        deviations: Any = None
        failures: dict[tuple[int, int], Diagnostic] = {}
        for draws in np.array_split(np.arange(len(rows)), -(-len(rows) // size)):
            starts = self._starts(rows[draws]) if self.fork is not None else {}
            for program, group in self._groups.items():
                for members in [[i] for i in group] if self.is_random else [group]:
                    thetas, spread = _stacked(rows[draws], members), None
                    if self.is_random:
                        found, spread = self._sample(program, thetas, progress)
                    else:
                        found = self._read(program, thetas, starts.get(program), progress)
                    place, shape = (draws[:, None], members), (len(draws), len(members), -1)
                    values[place] = found.values.reshape(shape)
                    if spread is not None:
                        if deviations is None:
                            deviations = np.empty((*rows.shape[:2], *spread.shape[1:]))
                        deviations[place] = spread[:, None]
                    for i, failure in found.failures.items():
                        failures[int(draws[i // len(members)]), members[i % len(members)]] = failure
        return Runs(values, failures, deviations)

    def _whole(self, program: Program) -> _Compiled:
        return self._compiled(program, self._windows[program], self._accuracy, None)

    def _starts(self, rows: Rows) -> dict[Program, _Starts]:
        assert self.fork is not None
        sharing: dict[History, dict[Program, Thetas]] = {}
        for program, group in self._groups.items():
            thetas = _stacked(rows, group)
            sharing.setdefault(history_of(program, self.fork, ranges_of(program, thetas)), {})[program] = (
                thetas
            )
        starts: dict[Program, _Starts] = {}
        for history, members in sharing.items():
            solved = self._solve(history, np.concatenate(list(members.values())))
            parts = np.split(solved.kinds, np.cumsum([len(thetas) for thetas in members.values()]))
            starts |= {
                program: replace(solved, kinds=kinds) for program, kinds in zip(members, parts, strict=False)
            }
        return starts

    def _solve(self, history: History, thetas: Thetas) -> _Starts:
        past = self._compiled(history, (), self._accuracy, None)
        first, kinds = _distinct(past_inputs(history, thetas))
        readings = past.values(thetas[first])
        return _Starts(past.run.fork, readings.values, kinds, past.explain(thetas[first], readings))

    def _sample(self, program: Program, thetas: Thetas, progress: Progress | None) -> tuple[Readings, Any]:
        """Runs a random engine, and keeps the deviations of the totals alone, since those of all windows are large."""
        compiled, values, spreads = self._whole(program), [], []
        failures: dict[int, Diagnostic] = {}
        sampler = (
            compiled.values if len(thetas) >= _MANY_DRAWS and compiled.run.group > 1 else compiled.singly
        )
        for rows, part in sampler.parts(thetas, keys_for(self._seed, len(thetas)), progress=progress):
            values.append(part.values)
            if part.deviations is not None:
                spreads.append(np.array(part.deviations[..., : len(program.outputs)]))
            if not failures:
                failures = {rows.start + i: why for i, why in compiled.explain(thetas[rows], part).items()}
        found = Readings(np.concatenate(values), list(failures), failures)
        return found, np.concatenate(spreads) if spreads else None

    def _read(
        self, program: Program, thetas: Thetas, starts: _Starts | None, progress: Progress | None
    ) -> Readings:
        first, kinds = _distinct(thetas)
        if starts is None:
            whole = self._whole(program).run.read(thetas[first], self._seed, progress)
            values, failures = whole.values, whole.failures
        else:
            values, failures = self._continue(
                program, thetas[first], replace(starts, kinds=starts.kinds[first]), progress
            )
        if progress:
            progress(len(thetas) - len(first))
        failures = {run: failures[kind] for run, kind in enumerate(kinds) if kind in failures}
        return Readings(values[kinds], list(failures), failures)

    def _continue(
        self, program: Program, thetas: Thetas, starts: _Starts, progress: Progress | None
    ) -> tuple[Float[np.ndarray, "run window"], dict[int, Diagnostic]]:
        future = self._compiled(program, self._windows[program], self._accuracy, starts.fork)
        readings = future.values(thetas, np.nan_to_num(starts.states[starts.kinds]), progress=progress)
        values, failures = np.array(readings.values), future.explain(thetas, readings)
        failures |= {
            i: starts.failures[past] for i, past in enumerate(starts.kinds) if past in starts.failures
        }
        values[list(failures)] = np.nan
        stiff = [i for i, failure in failures.items() if failure.code == STIFF]
        if stiff and self._whole(program).run.can_turn_implicit:
            values[stiff] = self._whole(program).run.read(thetas[stiff], self._seed).values
        return values, {i: failure for i, failure in failures.items() if np.isnan(values[i]).all()}

    def differentiator(
        self, scenario: int, extremes: Float[np.ndarray, "layer run parameter"], varied: Iterable[str]
    ) -> Callable[[Thetas, Float[np.ndarray, "run window"]], tuple[Any, Any]]:
        """A function from settled draws and weights to the windows, and the gradient of their weighted sum.

        It is right for the `varied` parameters, if the draws stay within the layers of `extremes` and
        differ from them only in those. Then a history that does not read them is solved just once.
        """
        if self.is_random:
            raise error(
                "E1008", "this engine draws random numbers, so it has no gradients", hint=_NO_GRADIENT
            )
        program = next(program for program, group in self._groups.items() if scenario in group)
        thetas, compiled = extremes[0], None
        if self.fork is not None:
            history = history_of(program, self.fork, ranges_of(program, np.concatenate(extremes)))
            if not history.parameters.intersection(varied):
                starts = self._solve(history, thetas)
                if starts.failures:
                    raise HbvError(next(iter(starts.failures.values())))
                compiled = self._compiled(program, self._windows[program], self._accuracy, starts.fork)
                extra = starts.states[starts.kinds]
        if compiled is None:
            compiled, extra = self._whole(program), keys_for(self._seed, len(thetas))
        chosen = compiled

        def differentiate(thetas: Thetas, weights: Float[np.ndarray, "run window"]) -> tuple[Any, Any]:
            gradients, readings = chosen.gradients(weights, thetas, extra)
            if failures := chosen.explain(thetas, readings):
                raise HbvError(next(iter(failures.values())))
            return readings.values, gradients

        return differentiate

    def pulled_back(self, scenario: int, thetas: Thetas, gradients: Thetas) -> Thetas:
        """Gradients for the draws' own values, from those for the values that the scenario gave them."""
        settle = jax.vmap(functools.partial(in_scenario, self.programs[scenario]))
        return np.asarray(jax.vjp(settle, jnp.asarray(thetas))[1](gradients)[0])


_NO_GRADIENT = "use `engine ode` or `engine markov`, or compare a sweep of scenarios"


@dataclass(frozen=True)
class _Starts:
    """The states at a fork, one for each distinct history, and which of them each run has."""

    fork: Fork
    states: Float[np.ndarray, "kind state"]
    kinds: Int[np.ndarray, " run"]
    failures: dict[int, Diagnostic]


def _stacked(rows: Rows, scenarios: list[int]) -> Thetas:
    return rows[:, scenarios].reshape(len(rows) * len(scenarios), rows.shape[2])
