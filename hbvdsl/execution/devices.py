"""Chooses where to compute."""

from __future__ import annotations

from typing import Any

from hbvdsl.diagnostics import error


def use_device(kind: str | None) -> None:
    """None leaves the choice to JAX, which takes a GPU if there is one."""
    if kind is None:
        return
    if kind not in ("cpu", "gpu"):
        raise error("E0901", f"there is no device `{kind}`", hint="choose `cpu` or `gpu`")
    from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

    import jax

    try:
        jax.config.update("jax_default_device", jax.devices(kind)[0])
    except RuntimeError:
        raise error(
            "E0901", "no GPU was found", hint="install the `cuda` extra, or use `--device cpu`"
        ) from None


def chosen_devices() -> list[Any]:
    """Every device of the kind that is in use."""
    import jax

    default = jax.default_device.value
    return jax.local_devices(backend=getattr(default, "platform", default))
