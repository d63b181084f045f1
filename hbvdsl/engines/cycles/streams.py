"""Random numbers that are looked up by name, so that scenarios share them whatever else differs.

Each is a hash of the seed, a label, the cycle and a person or stratum. The hash is SplitMix64's finaliser
(Steele, Lea and Flood 2014), which is several times as fast on a CPU as JAX's own generator.
"""

from __future__ import annotations

import hashlib
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt64

Seeds = UInt64[Array, "*shape"]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_EXPONENT_OF_ONE = np.uint64(0x3FF0000000000000)


def _mixed(bits: Seeds) -> Seeds:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def seed_of(key: PRNGKeyArray) -> UInt64[Array, ""]:
    high, low = jnp.asarray(jax.random.key_data(key), jnp.uint64)[-2:]
    return _mixed((high << 32) + low + _GOLDEN)


def code_of(label: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "little"))


def position(seeds: Any, number: Any) -> Seeds:
    return seeds + (jnp.asarray(number).astype(jnp.uint64) + 1) * _GOLDEN


def branch(seeds: Any, number: Any) -> Seeds:
    """Unrelated seeds for each whole `number`."""
    return _mixed(position(seeds, number))


def uniform(seeds: Seeds, stream: Any) -> Float[Array, "*shape"]:
    """Strictly between 0 and 1."""
    bits = (_mixed(seeds + stream) >> 12) | _EXPONENT_OF_ONE
    return jax.lax.bitcast_convert_type(bits, jnp.float64) - (1 - 2.0**-53)
