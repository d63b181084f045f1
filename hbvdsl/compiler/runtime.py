"""Sets JAX up, once: double precision, XLA's options and the cache of compiled programs."""

import os
from importlib.metadata import version

from hbvdsl.cache import cache_folder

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

_own = os.environ.get("XLA_FLAGS", "")
_ours = _FLAGS | _FLAGS_BY_RELEASE.get(version("jaxlib"), {})
os.environ["XLA_FLAGS"] = " ".join([*(f"--{k}={v}" for k, v in _ours.items() if k not in _own), _own]).strip()

import jax  # noqa: E402
from jaxtyping import Array, Num  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)
if not jax.config.values["jax_compilation_cache_dir"] and (_folder := cache_folder("xla")):
    jax.config.update("jax_compilation_cache_dir", str(_folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def on_a_cpu() -> bool:
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def in_many_kernels(value: Num[Array, ""]) -> Num[Array, ""]:
    """The same number, which keeps any loop around it from being compiled as one kernel.

    One kernel suits a solver's loop, but takes minutes to compile for a long body, such as a sampler's. XLA
    leaves a loop alone if it holds a sort.
    """
    return jax.numpy.sort(jax.numpy.stack([value, value + 1]))[0]
