"""A fast log gamma, and the incomplete gamma and beta functions and inverses, with the derivatives JAX lacks.

Each of those works on y, which is log x for the gamma and logit x for the beta. Both tails are log-concave in y, so
Newton's method converges from anywhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHAPE_STEP = 1e-5
_MOST_STEPS = 200


def log_gamma(x: Array) -> Array:
    """For x above 0, by Stirling's series. JAX's own allows for negative x, and is several times slower."""
    is_small = x < 7
    small, y = jnp.where(is_small, x, 1.0), jnp.where(is_small, x + 7, x)
    rising = jnp.where(is_small, math.prod(small + i for i in range(7)), 1.0)
    series = sum(term * (1 / y) ** (2 * i + 1) for i, term in enumerate(_STIRLING))
    return (y - 0.5) * jnp.log(y) - y + math.log(2 * math.pi) / 2 + series - jnp.log(rising)


def log_normal_tail(x: Array) -> Array:
    """`log_ndtr`, to 1e-13 or its own rounding. JAX's works out three formulas, and is several times slower."""
    is_far = x < -30
    near, far = jnp.where(is_far, 0.0, x), -1 / jnp.where(is_far, x, -1.0)
    series = sum(term * far ** (2 * i + 1) for i, term in enumerate((1, -1, 3, -15, 105, -945)))
    inside = jnp.where(is_far, series / math.sqrt(2 * math.pi), special.erfc(-near / math.sqrt(2)) / 2)
    return jnp.log(inside) - jnp.where(is_far, x**2 / 2, 0.0)


def _with_derivatives(function: Callable[..., Array], slope: Callable[..., Array]) -> Callable[..., Array]:
    """For `function(x, sign, *shapes)`. Shapes are differenced, and only if they depend on a parameter."""
    wrapped = jax.custom_jvp(function)

    def tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = function(*primals)
        total = jnp.zeros_like(value)
        for i, change in enumerate(tangents):
            if i == 1 or isinstance(change, jax.custom_derivatives.SymbolicZero):
                continue
            if i == 0:
                total += slope(value, *primals) * change
                continue
            up, down = (
                function(*primals[:i], primals[i] * (1 + step), *primals[i + 1 :])
                for step in (_SHAPE_STEP, -_SHAPE_STEP)
            )
            total += (up - down) / (2 * _SHAPE_STEP * primals[i]) * change
        return value, total

    wrapped.defjvp(tangent, symbolic_zeros=True)
    return wrapped


def _pair(tail: Any, density: Any, centre: Any) -> tuple[Callable[..., Array], Callable[..., Array]]:
    def solve(share: Array, sign: Array, *shapes: Array) -> Array:
        start, spread = centre(*shapes)

        def improve(state: Any) -> Any:
            y, _, count = state
            mass = tail(y, sign, *shapes)
            step = jnp.where(mass > 0, jnp.log(share / mass) * mass / density(y, *shapes), spread / 3)
            step = jnp.clip(step, -2 * spread, 2 * spread)
            return y + sign * step, jnp.max(jnp.abs(step) / spread), count + 1

        first = (start + jnp.zeros_like(share), jnp.inf, 0)
        return jax.lax.while_loop(lambda s: (s[1] > 1e-8) & (s[2] < _MOST_STEPS), improve, first)[0]

    return (
        _with_derivatives(tail, lambda _, y, sign, *shapes: sign * density(y, *shapes)),
        _with_derivatives(solve, lambda y, _, sign, *shapes: sign / density(y, *shapes)),
    )


# A sign of 1 means the lower tail, and -1 the upper.
gamma_tail, gamma_inverse = _pair(
    lambda y, sign, a: jnp.where(sign > 0, special.gammainc(a, jnp.exp(y)), special.gammaincc(a, jnp.exp(y))),
    lambda y, a: jnp.exp(a * y - jnp.exp(y) - special.gammaln(a)),
    lambda a: (jnp.log(a), jnp.sqrt(1 / a + 1 / a**2)),
)
beta_tail, beta_inverse = _pair(
    lambda y, sign, a, b: special.betainc(
        jnp.where(sign > 0, a, b), jnp.where(sign > 0, b, a), special.expit(sign * y)
    ),
    lambda y, a, b: jnp.exp(a * jax.nn.log_sigmoid(y) + b * jax.nn.log_sigmoid(-y) - special.betaln(a, b)),
    lambda a, b: (jnp.log(a / b), jnp.sqrt(1 / a + 1 / a**2 + 1 / b + 1 / b**2)),
)
