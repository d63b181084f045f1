"""Evaluates IR expressions with JAX, with derivatives that stay finite at guarded points."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr, walk
from hbvdsl.ir.operations import align, apply
from hbvdsl.ir.program import Program

Values = Mapping[Expr, Any]
# One draw, in the order of `program.parameters`.
Theta = Float[Array, " parameter"] | Float[np.ndarray, " parameter"]


@jax.custom_jvp
def _power(base: Float[Array, "*shape"], exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.power(base, exponent)


@_power.defjvp
def _power_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponent = primals
    at_zero = base == 0
    safe = jnp.where(at_zero, 1.0, base)
    value = _power(base, exponent)
    by_base = jnp.where(at_zero, exponent == 1, exponent * _power(safe, exponent - 1))
    by_exponent = jnp.where(at_zero, 0.0, value) * jnp.log(jnp.abs(safe))
    return value, by_base * tangents[0] + by_exponent * tangents[1]


def _lower(expr: Expr, inputs: list[Any]) -> Any:
    if expr.op == "logistic":
        return jax.nn.sigmoid(jnp.asarray(inputs[0], float))
    if expr.op == "sqrt":
        return jnp.where(inputs[0] == 0, 0.0, jnp.sqrt(jnp.where(inputs[0] == 0, 1.0, inputs[0])))
    if expr.op == "pow":
        exponent = expr.args[1]
        if not exponent.axes and (whole := [n for n in range(-8, 9) if exponent.equals(n)]):
            return jnp.asarray(inputs[0]) ** whole[0]
        return _power(
            *(
                jnp.asarray(align(x, arg.axes, expr.axes), float)
                for x, arg in zip(inputs, expr.args, strict=True)
            )
        )
    if expr.op == "lookup":
        steps = expr.operand
        return jnp.asarray(steps.values)[jnp.sum(steps.knots <= inputs[0])]
    if expr.op == "div" and expr.args[1].avoids(0):
        top, bottom = (align(x, arg.axes, expr.axes) for x, arg in zip(inputs, expr.args, strict=True))
        # XLA does the same to a constant that it can see, so no step waits for a division.
        return top * (1 / bottom) if isinstance(bottom, jax.core.Tracer) else top / bottom
    return apply(expr, inputs, jnp)


def evaluate(exprs: Iterable[Expr], known: Values) -> list[Float[Array, "..."]]:
    """`known` gives the leaves, and may give any other node too. Each result is over its expression's axes."""
    roots = list(exprs)
    values: dict[Expr, Any] = {}
    for expr in walk(roots, lambda each: each not in known):
        if expr in known:
            values[expr] = known[expr]
        elif expr.op == "const":
            values[expr] = expr.operand
        else:
            values[expr] = _lower(expr, [values[arg] for arg in expr.args])
    return [jnp.asarray(values[root], float) for root in roots]


def parameter_values(program: Program, theta: Theta) -> dict[Expr, Float[Array, ""]]:
    """The leaves for `evaluate`, from an array in the order of `program.parameters`."""
    return dict(zip(map(build.param, program.parameters), jnp.unstack(jnp.asarray(theta)), strict=True))
