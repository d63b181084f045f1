"""Sets JAX up, once: double precision, XLA's options and the cache of compiled programs."""

import os

from hbvdsl.cache import cache_folder

# A model's arrays are small, so XLA's dispatch of each operation, and its calls into threaded libraries, cost
# more than the arithmetic. The first flag compiles a whole loop as one kernel.
_XLA_FLAGS = {
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000000",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": "false",
}

_flags = os.environ.get("XLA_FLAGS", "")
os.environ["XLA_FLAGS"] = " ".join(
    [*(f"--{k}={v}" for k, v in _XLA_FLAGS.items() if k not in _flags), _flags]
)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)
if not jax.config.jax_compilation_cache_dir and (_folder := cache_folder("xla")):
    jax.config.update("jax_compilation_cache_dir", str(_folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
