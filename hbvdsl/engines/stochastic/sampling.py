"""Exact binomial and Poisson draws from named streams, in double precision.

Small means use inversion, and large ones Hörmann's transformed rejection (1993). Both turn one uniform number
into a count that rises with the mean, so scenarios that share their streams stay close.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hbvdsl.engines.cycles.streams import Seeds, branch, code_of, uniform  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Numbers = Float[Array, " cell"]

_LARGE = 10.0
_FAR_IN_THE_TAIL = 100
# Each try succeeds more often than not, so only numbers too large for double precision come to this.
_MOST_TRIES = 100
_FIRST, _SECOND = code_of("first"), code_of("second")


def binomial(seeds: Seeds, size: Numbers, chance: Numbers) -> Numbers:
    flipped = chance > 0.5
    p = jnp.where(flipped, 1 - chance, chance)
    odds, large = p / (1 - p), size * p >= _LARGE
    nobody = jnp.where(large, 1.0, jnp.exp(size * jnp.log1p(-p)))
    few = jnp.minimum(size, _inverted(seeds, nobody, lambda k: odds * (size - k) / (k + 1)))
    spread, mode = jnp.sqrt(size * p * (1 - p)), jnp.floor((size + 1) * p)
    b = 1.15 + 2.53 * spread

    def log_mass(k: Numbers) -> Numbers:
        at_mode, rest_at_mode, at_k, rest = _log_factorial(jnp.stack([mode, size - mode, k, size - k]))
        return jnp.where(
            k <= size, at_mode + rest_at_mode - at_k - rest + (k - mode) * jnp.log(odds), -jnp.inf
        )

    hat = (-0.0873 + 0.0248 * b + 0.01 * p, b, size * p + 0.5, (2.83 + 5.1 / b) * spread, 0.92 - 4.2 / b)
    count = _rejected(seeds, few, large, hat, log_mass)
    return jnp.where(flipped, size - count, count)


def poisson(seeds: Seeds, mean: Numbers) -> Numbers:
    large = mean >= _LARGE
    few = _inverted(seeds, jnp.where(large, 1.0, jnp.exp(-mean)), lambda k: mean / (k + 1))
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    hat = (-0.059 + 0.02483 * b, b, mean + 0.43, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2))
    count = _rejected(seeds, few, large, hat, lambda k: k * jnp.log(mean) - mean - _log_factorial(k))
    return jnp.where(jnp.isfinite(mean), count, mean)


def _log_factorial(k: Numbers) -> Numbers:
    """Stirling's series at k + 5, good to 1e-8. It compiles far faster than `gammaln`."""
    z = k + 5
    series = (1 / 12 - (1 / 360 - 1 / 1260 / z**2) / z**2) / z
    return (
        (z - 0.5) * jnp.log(z)
        - z
        + series
        + jnp.log((2 * jnp.pi) ** 0.5 / ((k + 1) * (k + 2) * (k + 3) * (k + 4)))
    )


def _inverted(seeds: Seeds, at_zero: Numbers, ratio: Callable[[Any], Numbers]) -> Numbers:
    """`ratio(k)` is the mass at k + 1 over that at k."""

    def go_on(carry: tuple[Any, Numbers, Numbers, Numbers]) -> Any:
        k, count, left, mass = carry
        return k + 1, count + (left > 0), left - mass * ratio(k), jnp.maximum(mass * ratio(k), 0)

    start = (0.0, jnp.zeros_like(at_zero), uniform(branch(seeds, 0), _FIRST) - at_zero, at_zero)
    return jax.lax.while_loop(lambda c: (c[2] > 0).any() & (c[0] < _FAR_IN_THE_TAIL), go_on, start)[1]


def _rejected(
    seeds: Seeds,
    count: Numbers,
    wanted: Bool[Array, " cell"],
    hat: tuple[Numbers, ...],
    log_mass: Callable[[Numbers], Numbers],
) -> Numbers:
    a, b, centre, scale, sure = hat

    def try_again(carry: tuple[Any, Numbers, Array]) -> Any:
        attempt, count, wanted = carry
        own = branch(seeds, attempt)
        u, v = uniform(own, _FIRST) - 0.5, uniform(own, _SECOND)
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + centre)
        quick = (edge >= 0.07) & (v <= sure)

        def tested() -> Array:
            return quick | ((k >= 0) & (jnp.log(v * scale / (a / edge**2 + b)) <= log_mass(k)))

        accepted = jax.lax.cond((wanted & ~quick).any(), tested, lambda: quick)
        return attempt + 1, jnp.where(wanted, k, count), wanted & ~accepted

    return jax.lax.while_loop(lambda c: c[2].any() & (c[0] < _MOST_TRIES), try_again, (0, count, wanted))[1]
