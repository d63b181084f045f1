"""Draws for thousands of cells at once, as a particle filter needs them.

Each count is the quantile of one uniform number. Below a mean of 20 it is exact. From there on it is a
Cornish-Fisher expansion with Sheppard's corrections, whose distribution function is within 1e-6 of the true one.
That is several times as fast as the exact rejection of `sampling.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hbvdsl.engines.cycles.streams import Seeds, branch, code_of, uniform  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvdsl.compiler.runtime import on_a_cpu
from hbvdsl.engines.stochastic.elementary import (
    Numbers,
    exp,
    log,
    log_complement,
    normal_quantile,
    polynomial,
)

_LARGE = 20.0
_FAR_IN_THE_TAIL = 100
_MOST_TRIES = 100
_BLOCK, _TERMS_AT_ONCE = 64, 4
_LEAST_VARIANCE = 1e-12
_FIRST, _SECOND, _THIRD = map(code_of, ("first", "second", "third"))
# Row j is the quantile's term in 1 / sd ** j. It has a polynomial in (1 - 2 p) ** 2 for each power of the
# normal score's square. Even rows have a further factor of 1 - 2 p, and odd rows one of the score.
_EXPANSION = (
    ((-1 / 6,), (1 / 6,)),
    ((1 / 48, -7 / 144), (-1 / 48, 1 / 144)),
    ((-1 / 45, 1 / 405), (7 / 720, -7 / 6480), (1 / 240, -1 / 2160)),
    (
        (181 / 23040, 349 / 34560, -433 / 622080),
        (-1 / 1920, -59 / 17280, 1 / 2430),
        (-13 / 23040, -1 / 1280, 1 / 69120),
    ),
    (
        (1 / 756, -37 / 17010, 23 / 102060),
        (-493 / 48384, -2591 / 1088640, -923 / 6531840),
        (43 / 48384, 97 / 120960, -1 / 26880),
        (5 / 12096, 13 / 90720, 1 / 544320),
    ),
)


def _in_blocks(draw: Callable[..., Numbers]) -> Callable[..., Numbers]:
    """On a CPU, a block does only the work that its own cells need.

    Under `vmap` a block holds one cell of many particles, which are alike.
    """

    @jax.custom_batching.custom_vmap
    def whole(*arrays: Array) -> Numbers:
        flat, count = [each.ravel() for each in arrays], arrays[0].size
        if count <= _BLOCK or not on_a_cpu():
            return draw(*flat).reshape(arrays[0].shape)

        def fill(block: Array, drawn: Numbers) -> Numbers:
            # The last block overlaps the one before, and repeats its draws.
            start = (block * _BLOCK).astype(jnp.uint32)
            own = draw(*(jax.lax.dynamic_slice_in_dim(each, start, _BLOCK) for each in flat))
            return jax.lax.dynamic_update_slice_in_dim(drawn, own, start, 0)

        blocks = jnp.array(-(-count // _BLOCK))
        return jax.lax.fori_loop(0, blocks, fill, flat[-1]).reshape(arrays[0].shape)

    @whole.def_vmap
    def _(count: int, are_mapped: list[bool], *arrays: Array) -> tuple[Numbers, bool]:
        last = [
            jnp.moveaxis(each if is_mapped else jnp.broadcast_to(each, (count, *each.shape)), 0, -1)
            for each, is_mapped in zip(arrays, are_mapped, strict=True)
        ]
        return jnp.moveaxis(whole(*last), -1, 0), True

    return whole


def _expanded(u: Numbers, mean: Numbers, p: Any) -> Numbers:
    score = normal_quantile(u)
    # The corrections come to a few people at most, so single precision serves.
    z, variance, skew = (jnp.asarray(each, jnp.float32) for each in (score, mean * (1 - p), 1 - 2 * p))
    rows = [polynomial([polynomial(each, skew**2) for each in row], z**2) for row in _EXPANSION]
    sd = jnp.sqrt(variance)
    rest = polynomial([row * (z if j % 2 else skew) for j, row in enumerate(rows)], 1 / sd)
    return jnp.maximum(jnp.floor(mean + 0.5 + sd * score + rest), 0)


def _inverted(u: Numbers, at_zero: Numbers, first: Numbers, fall: Any) -> Numbers:
    """The mass at k + 1 is that at k, times `(first - k * fall) / (k + 1)`."""

    def go_on(carry: tuple[Any, Numbers, Numbers, Numbers]) -> Any:
        k, count, left, mass = carry
        for j in range(_TERMS_AT_ONCE):
            count += jnp.where(left > 0, 1.0, 0.0)
            mass *= (first - (k + j) * fall) * (1 / (k + (j + 1)))
            left -= mass
        return k + _TERMS_AT_ONCE, count, left, mass

    start = (0.0, jnp.zeros_like(u), u - at_zero, at_zero)
    return jax.lax.while_loop(lambda c: _any(c[2] > 0) & (c[0] < _FAR_IN_THE_TAIL), go_on, start)[1]


def _any(flags: Array) -> Array:
    return jnp.where(flags, 1, 0).sum() > 0


def _either(mean: Numbers, small: Callable[[], Numbers], large: Callable[[], Numbers]) -> Numbers:
    is_large = mean >= _LARGE
    few = jax.lax.cond(_any((mean > 0) & ~is_large), small, lambda: jnp.zeros_like(mean))
    return jax.lax.cond(_any(is_large), lambda: jnp.where(is_large, large(), few), lambda: few)


def binomial_quantile(u: Numbers, size: Numbers, chance: Numbers) -> Numbers:
    """For a chance above a half, it is that of 1 - u."""
    flipped = chance > 0.5
    p = jnp.where(flipped, 1 - chance, chance)
    mean = size * p

    def small() -> Numbers:
        odds = p / (1 - p)
        return _inverted(u, exp(jnp.where(mean < _LARGE, size * log_complement(p), 0)), size * odds, odds)

    count = jnp.minimum(size, _either(mean, small, lambda: _expanded(u, mean, p)))
    return jnp.where(flipped, size - count, count)


def poisson_quantile(u: Numbers, mean: Numbers) -> Numbers:
    def small() -> Numbers:
        return _inverted(u, exp(jnp.where(mean < _LARGE, -mean, 0)), mean, 0.0)

    return jnp.where(jnp.isfinite(mean), _either(mean, small, lambda: _expanded(u, mean, 0.0)), mean)


@_in_blocks
def binomial(seeds: Seeds, size: Numbers, chance: Numbers) -> Numbers:
    return binomial_quantile(uniform(seeds, _FIRST), size, chance)


@_in_blocks
def poisson(seeds: Seeds, mean: Numbers) -> Numbers:
    return poisson_quantile(uniform(seeds, _FIRST), mean)


@_in_blocks
def gamma(seeds: Seeds, sd: Numbers) -> Numbers:
    """With a mean of 1. Marsaglia and Tsang's rejection (2000) draws it with a shape of one more."""
    variance = jnp.maximum(sd**2, _LEAST_VARIANCE)
    centre = 1 / variance + 2 / 3
    width = 1 / jnp.sqrt(9 * centre)

    def try_again(carry: tuple[Any, Numbers]) -> Any:
        attempt, found = carry
        own = seeds + branch(_THIRD, attempt)
        score = normal_quantile(uniform(own, _FIRST))
        cube = (1 + width * score) ** 3
        accepted = (cube > 0) & (log(uniform(own, _SECOND)) < score**2 / 2 + centre * (1 - cube + log(cube)))
        return attempt + 1, jnp.where((found < 0) & accepted, cube, found)

    start = (0, jnp.where(jnp.isfinite(sd), -1.0, jnp.nan))
    cube = jax.lax.while_loop(lambda c: _any(c[1] < 0) & (c[0] < _MOST_TRIES), try_again, start)[1]
    drawn = centre * variance * cube * exp(variance * log(uniform(seeds, _THIRD)))
    return jnp.where(sd < 0, jnp.nan, jnp.where(sd == 0, 1.0, drawn))
