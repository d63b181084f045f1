"""Functions in plain arithmetic, which a CPU does for several numbers at once. XLA's own take them one by one."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Numbers = Float[Array, "*cell"]

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
# The normal quantile is a polynomial in sqrt(9 - log(4 u (1 - u))). This range holds every u of `streams.uniform`.
_OFFSET, _LOW, _HIGH, _DEGREE = 9.0, 3.0, 6.664, 23


def polynomial(coefficients: Sequence[Any], x: Numbers) -> Numbers:
    """Lowest power first. Estrin's scheme, whose products need not wait for one another."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def log(x: Numbers) -> Numbers:
    """For a finite x above 1e-300, to within a few roundings."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    rest = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    return exponent.astype(jnp.int32) * math.log(2) + _twice_artanh((rest - 1) / (rest + 1), 10)


def exp(x: Numbers) -> Numbers:
    """For x of 0 or less, to within 1e-13 of itself. It is never below 1e-304."""
    x = jnp.maximum(x, -700)
    halvings = jnp.floor(x * (1 / math.log(2)) + 0.5)
    scale = jax.lax.bitcast_convert_type((halvings.astype(jnp.int64) + 1023) << 52, jnp.float64)
    return scale * polynomial([1 / math.factorial(i) for i in range(12)], x - halvings * math.log(2))


def log_complement(p: Numbers) -> Numbers:
    """log(1 - p) for p from 0 to a half, which keeps the digits of a tiny p."""
    return _twice_artanh(p / (p - 2), 16)


def _twice_artanh(x: Numbers, terms: int) -> Numbers:
    return x * polynomial([2 / (2 * i + 1) for i in range(terms)], x * x)


@functools.cache
def _normal_coefficients() -> list[float]:
    from scipy.special import ndtri

    def quantile_over_gap(x: Any) -> Any:
        depth = (_LOW + (x + 1) * (_HIGH - _LOW) / 2) ** 2 - _OFFSET
        gap = np.sqrt(-np.expm1(-depth))
        return -ndtri(np.exp(-depth) / (2 + 2 * gap)) / gap

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(quantile_over_gap, _DEGREE)).tolist()


def normal_quantile(u: Numbers) -> Numbers:
    """The exact quantile of a number within 3e-7 of u, and to six digits even far in the tails."""
    depth = -jnp.log((4 * u * (1 - u)).astype(jnp.float32))
    x = (jnp.sqrt(_OFFSET + depth) - _LOW) * (2 / (_HIGH - _LOW)) - 1
    return (2 * u - 1) * polynomial(_normal_coefficients(), x)
