"""The chance of each move in one stage of a cycle."""

from __future__ import annotations

from collections.abc import Sequence

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Shares = Float[Array, "*strata"]

ROUNDING = 1e-9
# The culprit when no single move is at fault.
TOGETHER = -1
_SMALL = 1e-4


def chances(kinds: Sequence[str], sizes: Sequence[Shares], length: float) -> list[Shares]:
    """Rates compete: the chance of leaving is 1 - exp(-length * their sum), shared in proportion to them."""
    rates = [jnp.where(size < 0, 0, size) for kind, size in zip(kinds, sizes, strict=True) if kind == "rate"]
    if not rates:
        return list(sizes)
    hazard = length * sum(rates[1:], rates[0])
    safe = jnp.where(hazard < _SMALL, 1.0, hazard)
    series = 1 - hazard * (0.5 - hazard * (1 / 6))
    exposure = length * jnp.where(hazard < _SMALL, series, (1 - jnp.exp(-safe)) / safe)
    return [size * exposure if kind == "rate" else size for kind, size in zip(kinds, sizes, strict=True)]


def unsound(
    shares: Sequence[Shares], may_add: Sequence[bool]
) -> tuple[Bool[Array, "*strata"], Int[Array, "*strata"], Shares]:
    """Where the chances are impossible, which one is to blame, and its value or else their sum.

    A move that `may_add` is a rate to outside, which adds people if it is negative.
    """
    value = sum((jnp.maximum(share, 0) for share in shares), jnp.zeros(()))
    bad, culprit = value > 1 + ROUNDING, jnp.full(value.shape, TOGETHER)
    for i, (share, adds) in reversed(list(enumerate(zip(shares, may_add, strict=True)))):
        wrong = ~((share > -jnp.inf if adds else share >= -ROUNDING) & (share <= 1 + ROUNDING))
        bad, culprit, value = bad | wrong, jnp.where(wrong, i, culprit), jnp.where(wrong, share, value)
    return bad, culprit, value
