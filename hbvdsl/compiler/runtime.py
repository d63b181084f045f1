"""Sets JAX up, once: double precision, XLA's options and the cache of compiled programs."""

import hashlib
import os
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax._src import compilation_cache
from jaxlib import xla_client
from jaxtyping import Array, Num

from hbvdsl.cache import Store, cache_folder, code_identity, size_limit

# A model's arrays are small, so XLA's dispatch of each operation costs more than the arithmetic.
# This compiles a whole loop as one kernel.
_FLAGS = {"xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000000"}
# XLA aborts on a flag that it does not know, so the rest are only for releases known to have them.
_NO_THREADED_LIBRARIES = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": "false"}
_FLAGS_BY_RELEASE = {
    # The older code generator compiles faster.
    "0.10.2": _NO_THREADED_LIBRARIES | {"xla_cpu_use_fusion_emitters": "false"},
    "0.12.1": _NO_THREADED_LIBRARIES,
}


def _give_xla_its_flags() -> None:
    """XLA reads them once. They then leave the environment, since another jaxlib in a child process would abort."""
    own = os.environ.get("XLA_FLAGS")
    ours = _FLAGS | _FLAGS_BY_RELEASE.get(jaxlib.__version__, {})
    flags = [f"--{name}={value}" for name, value in ours.items() if name not in (own or "")]
    if own and not own.lstrip().startswith("-"):
        return  # It names a file of flags, which cannot be added to.
    os.environ["XLA_FLAGS"] = " ".join([*flags, own or ""]).strip()
    try:
        xla_client.CompileOptions().executable_build_options.debug_options  # noqa: B018
    finally:
        if own is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = own


def _use_cache(folder: Path) -> None:
    """JAX has no public way to choose its store. If this hook goes, it falls back on its own."""
    usual = getattr(compilation_cache, "get_file_cache", None)

    def store_at(path: str) -> Any:
        return (Store(folder, size_limit()), path) if path == str(folder) or not usual else usual(path)

    compilation_cache.get_file_cache = store_at
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


_give_xla_its_flags()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)
if not jax.config.values["jax_compilation_cache_dir"] and (_folder := cache_folder("xla")):
    _use_cache(_folder)

CODE = code_identity()
# Libraries add settings of their own when they are imported, which happens only on the way to a trace.
_SETTINGS = sorted(name for name in jax.config.values if "cache" not in name and "pallas" not in name)


def settings() -> str:
    """JAX's, as they stand in this thread."""
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


def compiler_identity(device: Any) -> str:
    """What decides the executable that some code compiles to: XLA, its options and the processor."""
    parts = [
        jax.__version__,
        jaxlib.__version__,
        device.client.platform_version,
        device.device_kind,
        device.id,
    ]
    parts += [xla_client.get_topology_for_devices([device]).fingerprint()]
    parts += [np._core._multiarray_umath.__cpu_features__]  # type: ignore[attr-defined]
    parts += [(name, value) for name, value in sorted(jax.config.values.items()) if "optimization" in name]
    return hashlib.sha256(repr(parts).encode() + xla_client.CompileOptions().SerializeAsString()).hexdigest()


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_a_cpu() -> bool:
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def in_many_kernels(value: Num[Array, ""]) -> Num[Array, ""]:
    """The same number, which keeps any loop around it from being compiled as one kernel.

    One kernel suits a solver's loop, but takes minutes to compile for a long body, such as a sampler's. XLA
    leaves a loop alone if it holds a sort.
    """
    return jax.numpy.sort(jax.numpy.stack([value, value + 1]))[0]
