"""Lets one piece of code run on NumPy, which needs no compiling, and on JAX, which has gradients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hbvdsl.compiler.lower import evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from hbvdsl.ir.expr import ELEMENTWISE, Expr, walk
from hbvdsl.ir.operations import interpret


def special_for(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special


def elementwise(expr: Expr, known: Mapping[Expr, Any], xp: Any) -> Any:
    """The value of an expression with no axes, where its leaves are arrays that broadcast together."""
    nodes = walk([expr])
    leaves = [each for each in nodes if each in known]

    def value(*inputs: Any) -> Any:
        given = dict(zip(leaves, inputs, strict=True))
        return interpret(expr, given) if xp is np else evaluate([expr], given)[0]

    if not all(not each.axes and (each.op in ELEMENTWISE or not each.args) for each in nodes) and leaves:
        value = np.vectorize(value, [float]) if xp is np else jnp.vectorize(value)
    return value(*(known[leaf] for leaf in leaves))
