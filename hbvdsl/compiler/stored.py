"""Compiles a function once for all runs of hbvdsl, whatever numbers its model has.

The cache holds two kinds of entry. One is found from the function's blueprint, with no tracing, and lists the
programs that have been made from it. The other is an executable, named by the code that it was compiled from,
so a change that leaves that code as it was costs only a trace.
"""

from __future__ import annotations

import hashlib
import json
import logging
import math
import re
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler import runtime  # isort: skip

import jax
import numpy as np
from jax._src import config, core
from jaxlib import lapack, xla_client

from hbvdsl import cache
from hbvdsl.compiler.blueprint import Blueprint, Question, UnstorableError, name_of, named
from hbvdsl.compiler.native import linking

_MOST_VARIANTS = 32
_log = logging.getLogger(__name__)


class Stored:
    """Use it as `jax.jit(function)`, on trees of arrays. `blueprint.py` says what `function` may hold.

    Its numbers are read at the first call. One that cannot be stored is left to `jax.jit`, and the reason is logged.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._programs: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, (self.function,)

    def __call__(self, *args: Any) -> Any:
        return self.compiled(*args)(*args) if core.trace_state_clean() else self.function(*args)

    def compiled(self, *args: Any) -> Any:
        """The program for arguments like these, which may be `jax.ShapeDtypeStruct`s. It has `memory_analysis`."""
        leaves, tree = jax.tree.flatten(args)
        typed = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
        key = (tree, tuple((leaf.shape, leaf.dtype) for leaf in typed), config.trace_context())
        with self._lock:
            if key not in self._programs:
                args = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*each) for each in key[1]])
                try:
                    self._programs[key] = _found_or_made(self.function, args)
                except Exception:
                    # If the fault is the function's own, this raises it again, from the true objects.
                    _log.debug("%r is not stored", self.function, exc_info=True)
                    self._programs[key] = jax.jit(self.function).lower(*args).compile()
            return self._programs[key]


class _Variant(NamedTuple):
    """A program, and the answers about its constants that it was made for."""

    questions: list[Question]
    answers: str
    executable: str
    results: Any


class _Loaded:
    """An executable with its numbers. It is called in the same way whether it was compiled or read."""

    def __init__(self, executable: Any, numbers: Sequence[np.ndarray], args: Any, results: Any) -> None:
        (self._device,) = executable.local_devices()
        # JAX 0.12 deprecates `SingleDeviceSharding`, so the sharding is read off an array.
        self._executable, self._sharding = executable, jax.device_put(np.zeros(0), self._device).sharding
        self._numbers = [self._put(each, _type_of(each)) for each in numbers]
        self._types = [_type_of(each) for each in jax.tree.leaves(args)]
        self._results = jax.tree.structure(_tree_from(results))

    def _put(self, value: Any, kind: Any) -> Any:
        array = np.asarray(value, kind.dtype)
        if array.shape != kind.shape:
            raise TypeError(f"the program takes an array of shape {kind.shape}, not {array.shape}")
        return xla_client.batched_device_put(kind, self._sharding, [array], [self._device], True)

    def __call__(self, *args: Any) -> Any:
        inputs = [self._put(*pair) for pair in zip(jax.tree.leaves(args), self._types, strict=True)]
        outputs = self._executable.execute_sharded(self._numbers + inputs)
        return jax.tree.unflatten(
            self._results, [each for (each,) in outputs.disassemble_into_single_device_arrays()]
        )

    def memory_analysis(self) -> Any:
        return self._executable.get_compiled_memory_stats()


def _type_of(array: Any) -> Any:
    return jax.core.ShapedArray(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _found_or_made(function: Callable[..., Any], args: Any) -> _Loaded:
    device = runtime.default_device()
    if device.platform != "cpu":
        raise UnstorableError(device)
    blueprint, compiler = Blueprint(function), runtime.compiler_identity(device)
    store = cache.store() if jax.config.values["jax_enable_compilation_cache"] else cache.Store(None, 0)
    signature = _form_of(args, lambda leaf: [leaf.shape, np.dtype(leaf.dtype).str])
    key = _digest(
        blueprint.digest, signature, compiler, runtime.settings(), runtime.CODE, linking.is_wanted()
    )
    variants = [_Variant(*each) for each in json.loads(store.get(key) or "[]")]
    for variant in variants:
        if blueprint.answers(variant.questions) == variant.answers and (
            executable := _read(store, variant.executable, device)
        ):
            return _Loaded(executable, blueprint.numbers, args, variant.results)

    lowered, questions = _traced(blueprint, args)
    results, text = _form_of(lowered.out_info, _checked_result), lowered.as_text()
    calls = re.findall(r"custom_call @([\w$.]+)", text)
    if any("callback" in call for call in calls):
        raise UnstorableError("it calls Python")
    name = ("lapack-" if any("lapack" in call for call in calls) else "") + _digest(text, compiler)
    if not (executable := _read(store, name, device)):
        # An executable that JAX has read from its own cache cannot be written out again, so it is kept out.
        with config.persistent_cache_min_compile_time_secs(math.inf):
            executable = lowered.compile().runtime_executable()
        store.put(name, device.client.serialize_executable(executable))
    if len(executable.get_parameter_layouts()) != len(jax.tree.leaves((blueprint.numbers, args))):
        raise UnstorableError("JAX has added arguments of its own")
    # A module that was imported after an upgrade is not the one that the key names.
    if cache.code_identity() == runtime.CODE:
        made = _Variant(questions, blueprint.answers(questions), name, results)
        store.put(key, json.dumps([made, *variants][:_MOST_VARIANTS]).encode())
    return _Loaded(executable, blueprint.numbers, args, results)


def _traced(blueprint: Blueprint, args: Any) -> tuple[Any, list[Question]]:
    questions: set[Question] = set()

    def stored_program(numbers: Any, args: Any) -> Any:
        return blueprint.rebuilt(numbers, questions)(*args)

    numbers = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in blueprint.numbers]
    # Each operation's place in the source would slow lowering, compiling and loading. And JAX 0.12 would make a
    # large constant an argument, which a later process could not supply.
    with config.traceback_in_locations_limit(0), config.embedded_constants_max_bytes(2**62):
        return jax.jit(stored_program, keep_unused=True).lower(numbers, args), sorted(questions)


def _read(store: cache.Store, name: str, device: Any) -> Any:
    if (content := store.get(name)) is None:
        return None
    if not linking.restore_all(content):
        return None
    if name.startswith("lapack-"):
        # JAX does this when it lowers a call to LAPACK, and without it the call would crash.
        lapack.prepare_lapack_call("getrf_ffi", np.dtype(float))
    try:
        executable = device.client.deserialize_executable(content, xla_client.DeviceList((device,)))
    except jax.errors.JaxRuntimeError:
        return None
    jax.monitoring.record_event("/hbvdsl/stored/cache_hits")
    return executable


def _checked_result(leaf: Any) -> None:
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
        raise UnstorableError(leaf.dtype)


def _form_of(tree: Any, of_leaf: Callable[[Any], Any]) -> Any:
    """A tree of tuples, named tuples, lists and dictionaries, as JSON."""
    kind = type(tree)
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return ["leaf", of_leaf(tree)]
    if kind is dict and all(type(key) is str for key in tree):
        return ["dict", {key: _form_of(tree[key], of_leaf) for key in sorted(tree)}]
    if kind in (tuple, list) or (isinstance(tree, tuple) and hasattr(kind, "_make") and name_of(kind)):
        return [name_of(kind), [_form_of(each, of_leaf) for each in tree]]
    raise UnstorableError(kind)


def _tree_from(form: Any) -> Any:
    if form is None:
        return None
    kind, content = form
    if kind == "leaf":
        return 0
    if kind == "dict":
        return {key: _tree_from(each) for key, each in content.items()}
    __import__(kind[0])
    make = named(*kind)
    return (make if make in (tuple, list) else make._make)(map(_tree_from, content))
