"""The arithmetic of whole people, in which each move is a random draw."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hbvdsl.engines.cycles.streams import Seeds, branch, code_of, position, uniform  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt64

from hbvdsl.engines.cycles.calendar import Index
from hbvdsl.engines.cycles.counting import Arithmetic, People
from hbvdsl.engines.stochastic import bulk_sampling
from hbvdsl.engines.stochastic.sampling import Numbers, binomial, poisson

# In bulk, it is faster to give each move a sampler of its own, but each takes half a second to compile.
_MOST_APART = 12


def _codes(label: str, size: int) -> UInt64[np.ndarray, " cell"]:
    return code_of(label) + np.arange(size, dtype=np.uint64)


def _rounded(seeds: Seeds, numbers: Numbers) -> Numbers:
    """Up or down at random, which keeps the mean. A number below zero stays so, to be reported."""
    whole = jnp.where(jnp.abs(numbers - jnp.round(numbers)) < 1e-7, jnp.round(numbers), numbers)
    return jnp.where(
        whole < 0, jnp.floor(whole), jnp.floor(whole) + (uniform(seeds, np.uint64(0)) < whole % 1)
    )


class Drawn(Arithmetic):
    """Draws for all compartments at once, since each sampler in the program takes time to compile."""

    def __init__(self, seed: Seeds, *, in_bulk: bool = False) -> None:
        """`in_bulk` is for one of many particles under `vmap`."""
        self._seed, self._most_apart = seed, _MOST_APART if in_bulk else 0
        # The samplers mix each seed again, which is mixing enough.
        self._branch = position if in_bulk else branch
        self._binomial = bulk_sampling.binomial if in_bulk else binomial
        self._poisson = bulk_sampling.poisson if in_bulk else poisson

    def _move(self, k: Index, left: tuple[Numbers, Any], row: tuple[Numbers, Any]) -> Any:
        (people, unspent), (chance, code) = left, row
        given = jnp.clip(chance / jnp.maximum(unspent, 1e-300), 0, 1)
        moved = self._binomial(self._branch(branch(self._seed, k), code), people, given)
        return (people - moved, unspent - chance), moved

    def _in_turn(
        self, k: Index, people: People, shares: Mapping[str, People]
    ) -> Iterator[tuple[str, People]]:
        left = (jnp.maximum(people.ravel(), 0), 1.0)
        for label, share in shares.items():
            chance = jnp.broadcast_to(share, people.shape).ravel()
            left, moved = self._move(k, left, (chance, _codes(label, people.size)))
            yield label, moved.reshape(people.shape)

    def split(self, k: Index, groups: Sequence[tuple[People, Mapping[str, People]]]) -> dict[str, People]:
        groups = [(people, shares) for people, shares in groups if shares]
        if not groups:
            return {}
        if sum(len(shares) for _, shares in groups) <= self._most_apart:
            return {label: moved for group in groups for label, moved in self._in_turn(k, *group)}
        # Row j has each group's jth move, drawn from those whom the earlier ones left.
        rows = max(len(shares) for _, shares in groups)
        chances, codes = [], []
        for people, shares in groups:
            spare = [(0, rows - len(shares)), (0, 0)]
            own = jnp.stack([jnp.broadcast_to(share, people.shape).ravel() for share in shares.values()])
            chances.append(jnp.pad(own, spare))
            codes.append(np.pad([_codes(label, people.size) for label in shares], spare))
        everyone = jnp.maximum(jnp.concatenate([people.ravel() for people, _ in groups]), 0)
        table = (jnp.concatenate(chances, 1), jnp.asarray(np.concatenate(codes, 1)))
        moved = jax.lax.scan(functools.partial(self._move, k), (everyone, jnp.ones_like(everyone)), table)[1]
        parts = jax.lax.split(moved, [people.size for people, _ in groups], axis=1)
        return {
            label: part[j].reshape(people.shape)
            for (people, shares), part in zip(groups, parts, strict=True)
            for j, label in enumerate(shares)
        }

    def _together(
        self,
        k: Index,
        numbers: Mapping[str, People],
        draw: Callable[[Seeds, Numbers], Numbers],
        *,
        apart: bool = True,
    ) -> dict[str, People]:
        if not numbers:
            return {}
        if apart and 1 < len(numbers) <= self._most_apart:
            return {label: self._together(k, {label: each}, draw)[label] for label, each in numbers.items()}
        codes = np.concatenate([_codes(label, value.size) for label, value in numbers.items()])
        drawn = draw(
            self._branch(branch(self._seed, k), codes), jnp.concatenate([v.ravel() for v in numbers.values()])
        )
        parts = jax.lax.split(drawn, [value.size for value in numbers.values()])
        return {label: part.reshape(v.shape) for (label, v), part in zip(numbers.items(), parts, strict=True)}

    def _signed(self, seeds: Seeds, mean: Numbers) -> Numbers:
        return jnp.sign(mean) * self._poisson(seeds, jnp.abs(mean))

    def arrivals(self, k: Index, means: Mapping[str, People]) -> dict[str, People]:
        return self._together(k, means, self._signed)

    def with_returns(
        self, k: Index, means: Mapping[str, People], returns: Mapping[str, People], are_any: Any
    ) -> dict[str, People]:
        if not (self._most_apart and returns):
            return super().with_returns(k, means, returns, are_any)
        nobody = {label: jnp.zeros_like(each) for label, each in returns.items()}
        return self.arrivals(k, means) | jax.lax.cond(
            are_any, lambda: self._together(k, returns, self._signed, apart=False), lambda: nobody
        )

    def stated(self, k: Index, numbers: Mapping[str, People]) -> dict[str, People]:
        return self._together(k, numbers, _rounded, apart=False)

    def noise(self, k: Index, spreads: Mapping[str, People]) -> dict[str, People]:
        return self._together(k, spreads, bulk_sampling.gamma)
