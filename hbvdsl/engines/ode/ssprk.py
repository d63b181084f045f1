"""Ketcheson's (2008) SSPRK(10,4), as a solver for diffrax."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from hbvdsl.engines.ode.ssp import THIRD_ORDER_WEIGHTS, TIMES


class SSPRK104(diffrax.AbstractAdaptiveSolver):
    """An explicit method of order 4, with an estimate of its error of order 3, for any `ODETerm`.

    It takes ten Euler steps of h/6, with a pull back toward the start after the fifth. Its steps can be four
    times as long as Tsit5's where stability is the limit, as it is with ageing and fast exits. It is not for
    stiff models, and between steps it interpolates with a cubic.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        control = terms.contr(t0, t1)

        def rise(share: Any, y: PyTree) -> PyTree:
            return terms.vf_prod(t0 + share * (t1 - t0), y, args, control)

        def stage(i: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            y, error = carry
            k, weight = rise(jnp.asarray(TIMES)[i], y), jnp.asarray(0.1 - THIRD_ORDER_WEIGHTS)[i]
            return jax.tree.map(lambda u, du: u + du / 6, y, k), jax.tree.map(
                lambda e, du: e + weight * du, error, k
            )

        def half(j: Array, carry: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
            start, _, error = carry
            y, error = jax.lax.fori_loop(0, 5, lambda k, each: stage(5 * j + k, each), (start, error))
            # Every stage has a weight of 1/10 in the result, and five of them add 1/6 each to `y`.
            summed = jax.tree.map(lambda s, u, u0: s + 0.6 * (u - u0), carry[1], y, start)
            return jax.tree.map(lambda u, u0: u0 + 0.4 * (u - u0), y, y0), summed, error

        _, y1, error = jax.lax.fori_loop(0, 2, half, (y0, y0, jax.tree.map(jnp.zeros_like, y0)))
        # The two slopes are only computed if something is saved between steps.
        dense = {"y0": y0, "y1": y1, "k0": rise(0.0, y0), "k1": rise(1.0, y1)}
        return y1, error, dense, None, diffrax.RESULTS.successful
