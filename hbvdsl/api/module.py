"""The model that users hold. It is apart from `api.model` because Equinox is slow to import."""

from __future__ import annotations

from hbvdsl.api import model  # isort: skip

import equinox as eqx
from jaxtyping import Array, Float

from hbvdsl.model.compiled import Setup


class Model(model.Model, eqx.Module):
    """Made by `hbvdsl.load`. Its leaves are its parameters' values, so it works under `jit`, `vmap` and `grad`."""

    parameters: dict[str, Float[Array, ""]]
    _setup: Setup = eqx.field(static=True)
