"""Whole numbers of people: each cycle's moves are multinomial, and arrivals are Poisson.

This is a chain-binomial model. It is not Gillespie's algorithm, which it approaches as the cycle shrinks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hbvdsl.compiler.lower import parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt64

from hbvdsl.diagnostics import Diagnostic
from hbvdsl.engines.base import Reading
from hbvdsl.engines.cycles.calendar import Index
from hbvdsl.engines.cycles.counting import Arithmetic, Note, People
from hbvdsl.engines.cycles.engine import Attempt, CountingEngine
from hbvdsl.engines.cycles.faults import earlier, no_fault
from hbvdsl.engines.cycles.streams import Seeds, branch, code_of, seed_of, uniform
from hbvdsl.engines.ode.engine import OdeEngine
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.engines.stochastic.sampling import Numbers, binomial, poisson
from hbvdsl.ir.cycles import number_option
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window

_GROUPS = 32


def _codes(label: str, size: int) -> UInt64[np.ndarray, " cell"]:
    return code_of(label) + np.arange(size, dtype=np.uint64)


def _rounded(seeds: Seeds, numbers: Numbers) -> Numbers:
    """Up or down at random, which keeps the mean. A number below zero stays so, to be reported."""
    whole = jnp.where(jnp.abs(numbers - jnp.round(numbers)) < 1e-7, jnp.round(numbers), numbers)
    return jnp.where(
        whole < 0, jnp.floor(whole), jnp.floor(whole) + (uniform(seeds, np.uint64(0)) < whole % 1)
    )


class _Drawn(Arithmetic):
    """Draws for all compartments at once, since each sampler in the program takes time to compile."""

    def __init__(self, seed: Seeds) -> None:
        self._seed = seed

    def split(self, k: Index, groups: Sequence[tuple[People, Mapping[str, People]]]) -> dict[str, People]:
        groups = [(people, shares) for people, shares in groups if shares]
        if not groups:
            return {}
        # Row j has each group's jth move, drawn from those whom the earlier ones left.
        rows = max(len(shares) for _, shares in groups)
        chances, codes = [], []
        for people, shares in groups:
            spare = [(0, rows - len(shares)), (0, 0)]
            own = jnp.stack([jnp.broadcast_to(share, people.shape).ravel() for share in shares.values()])
            chances.append(jnp.pad(own, spare))
            codes.append(np.pad([_codes(label, people.size) for label in shares], spare))

        def draw(left: tuple[Numbers, Numbers], row: tuple[Numbers, Seeds]) -> Any:
            (people, unspent), (chance, code) = left, row
            given = jnp.clip(chance / jnp.maximum(unspent, 1e-300), 0, 1)
            moved = binomial(branch(branch(self._seed, k), code), people, given)
            return (people - moved, unspent - chance), moved

        everyone = jnp.maximum(jnp.concatenate([people.ravel() for people, _ in groups]), 0)
        table = (jnp.concatenate(chances, 1), jnp.asarray(np.concatenate(codes, 1)))
        moved = jax.lax.scan(draw, (everyone, jnp.ones_like(everyone)), table)[1]
        parts = jax.lax.split(moved, [people.size for people, _ in groups], axis=1)
        return {
            label: part[j].reshape(people.shape)
            for (people, shares), part in zip(groups, parts, strict=True)
            for j, label in enumerate(shares)
        }

    def _together(
        self, k: Index, numbers: Mapping[str, People], draw: Callable[[Seeds, Numbers], Numbers]
    ) -> dict[str, People]:
        if not numbers:
            return {}
        codes = np.concatenate([_codes(label, value.size) for label, value in numbers.items()])
        drawn = draw(
            branch(branch(self._seed, k), codes), jnp.concatenate([v.ravel() for v in numbers.values()])
        )
        parts = jax.lax.split(drawn, [value.size for value in numbers.values()])
        return {label: part.reshape(v.shape) for (label, v), part in zip(numbers.items(), parts, strict=True)}

    def arrivals(self, k: Index, means: Mapping[str, People]) -> dict[str, People]:
        return self._together(k, means, lambda seeds, mean: jnp.sign(mean) * poisson(seeds, jnp.abs(mean)))

    def stated(self, k: Index, numbers: Mapping[str, People]) -> dict[str, People]:
        return self._together(k, numbers, _rounded)


class StochasticEngine(CountingEngine):
    is_random = True

    def __init__(self, program: Program, windows: Sequence[Window], accuracy: Accuracy) -> None:
        super().__init__(program, windows)
        self._repeats, self._windows = int(number_option(program, "runs", 1)), len(windows)
        self._settler = (
            OdeEngine(program, [], accuracy, until=program.clock.start) if program.equilibrium else None
        )

    def attempt(self, theta: Float[Array, " parameter"], key: PRNGKeyArray, note: Note) -> Attempt:
        theta = jax.lax.stop_gradient(theta)
        parameters = parameter_values(self.program, theta)
        settled, initial = (
            self._settler.run_from(theta, None) if self._settler else (None, self.initial(parameters))
        )

        def once_more(so_far: Any, done: Index) -> Any:
            sums, faults = so_far
            values, found = self.solve(parameters, initial, _Drawn(branch(seed_of(key), done)), note)
            return (sums.at[done % groups].add(values), list(map(earlier, faults, found))), None

        groups = min(_GROUPS, self._repeats)
        nothing = (jnp.zeros((groups, self._windows)), [no_fault() for _ in self._runs])
        (sums, faults), _ = jax.lax.scan(once_more, nothing, jnp.arange(self._repeats))
        mean = sums.sum(0) / self._repeats
        if groups == 1:
            return Attempt(mean, None, faults, settled)
        # The error is that of batch means.
        sizes = np.bincount(np.arange(self._repeats) % groups)[:, None]
        deviations = (sums - sizes * mean) / np.sqrt(sizes * self._repeats * (groups - 1))
        return Attempt(mean, deviations, faults, settled)

    def explain(self, theta: Float[Array, " parameter"], reading: Reading) -> Diagnostic:
        settled = reading.evidence[1]
        if self._settler and settled.status:
            return self._settler.explain(theta, settled)
        return super().explain(theta, reading)
