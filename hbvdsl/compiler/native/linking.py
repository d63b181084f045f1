"""Compiles functions with LLVM, and hands them to XLA as handlers of its foreign function interface."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import re
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hbvdsl.compiler import runtime  # isort: skip

import jax

from hbvdsl import cache
from hbvdsl.compiler.native.assembly import Function
from hbvdsl.compiler.native.translation.scalars import Code

_PREFIX = "hbvdsl_native_"
FRAME = "%frame"
# The minor versions of XLA's `c_api.h` whose structures have the offsets used here.
_KNOWN_VERSIONS = range(3, 6)
_EXTENSION, _ARGUMENTS, _RESULTS, _DATA = 8, 72, 112, 24
# JIT's own code model lets code lie far from its constants in memory. With a small one, LLVM would then abort.
_OPTIONS = {"opt": 2, "codemodel": "jitdefault", "jit": True}

# XLA first calls a handler with an extension of type 1, to ask which version of the interface it was built for.
_HANDLER = """
define ptr @{name}(ptr %frame) #0 {{
  %at_extension = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %at_extension
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %run, label %extended
extended:
  %at_type = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %at_type
  %is_asking = icmp eq i32 %type, 1
  br i1 %is_asking, label %answer, label %run
answer:
  %at_metadata = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %at_metadata
  %at_version = getelementptr i8, ptr %metadata, i64 8
  store {{i64, ptr, i32, i32, i32}} {{i64 24, ptr null, i32 0, i32 {version}, i32 0}}, ptr %at_version
  ret ptr null
run:
  call void @{entry}(ptr %frame)
  ret ptr null
}}
attributes #0 = {{ nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }}
"""

_lock = threading.RLock()
# Each engine owns the memory that its code is in.
_engines: dict[str, Any] = {}


@functools.cache
def _interface_version() -> int | None:
    try:
        header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text()
    except OSError:
        return None
    found = re.search(r"XLA_FFI_API_MAJOR 0\s.*XLA_FFI_API_MINOR (\d+)", header, re.DOTALL)
    return int(found[1]) if found else None


@functools.cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError):
        return None
    return binding


def is_wanted() -> bool:
    return os.environ.get("HBVDSL_NATIVE") != "0" and sys.platform in ("linux", "darwin")


def is_available() -> bool:
    return is_wanted() and _interface_version() in _KNOWN_VERSIONS and _llvm() is not None


def serves() -> bool:
    """Whether what is being traced now may use native code."""
    return runtime.on_a_cpu() and jax.config.values["jax_enable_x64"] and is_available()


def open_buffers(code: Function | Code, arguments: int, results: int) -> None:
    """Names the data of a call's arrays `%argument0`, `%result0` and so on."""

    def field(pointer: str, offset: int, name: str | None = None) -> str:
        return code.define(
            f"load ptr, ptr {code.define(f'getelementptr i8, ptr {pointer}, i64 {offset}')}", name
        )

    for kind, offset, count in (("argument", _ARGUMENTS, arguments), ("result", _RESULTS, results)):
        buffers = field(FRAME, offset)
        for n in range(count):
            field(field(buffers, 8 * n), _DATA, f"%{kind}{n}")


def is_ours(name: str) -> bool:
    return name.startswith(_PREFIX)


def call(code: Code, name: str, arguments: Sequence[str], results: Sequence[str]) -> None:
    """Calls a handler as XLA would, from pointers to its arrays."""

    def holding(fields: dict[int, str]) -> str:
        block = code.on_stack(max(fields, default=0) + 8)
        for offset, pointer in fields.items():
            code.do(f"store ptr {pointer}, ptr {code.define(f'getelementptr i8, ptr {block}, i64 {offset}')}")
        return block

    def listed(pointers: Sequence[str]) -> str:
        return holding({8 * n: holding({_DATA: pointer}) for n, pointer in enumerate(pointers)})

    code.declare(f"declare ptr @{name}(ptr)")
    frame = holding({_EXTENSION: "null", _ARGUMENTS: listed(arguments), _RESULTS: listed(results)})
    code.define(f"call ptr @{name}(ptr {frame})")


def _processor() -> tuple[str, str]:
    try:
        return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return _llvm().get_host_cpu_name(), ""


def _machine() -> Any:
    cpu, features = _processor()
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(cpu, features, **_OPTIONS)


def _compiled(text: str, *, is_vectorised: bool) -> bytes:
    llvm, machine = _llvm(), _machine()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization, options.slp_vectorization, options.loop_unrolling = True, False, False
    builder = llvm.create_pass_builder(machine, options)
    if is_vectorised:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
    else:
        passes = builder.getModulePassManager()
    passes.run(module, builder)
    return machine.emit_object(module)


@functools.cache
def _keep_freed_memory() -> None:
    """XLA frees its working space after every run. If glibc hands it back, the next run faults on every page."""
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)
        ctypes.CDLL(None).mallopt(trim_threshold, 128 << 20)


def _register(name: str, code: bytes) -> None:
    _keep_freed_memory()
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    llvm.add_symbol(name, address := engine.get_function_address(name))
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    _engines[name] = engine


def _restore(name: str) -> bool:
    """Makes a handler that was linked before, perhaps by another process, known to XLA. False if it has gone."""
    with _lock:
        code = name not in _engines and is_available() and cache.store().get(name)
        if code and all(map(_restore, _handlers_in(code) - {name})):
            _register(name, code)
        return name in _engines


def _handlers_in(code: bytes) -> set[str]:
    return {name.decode() for name in re.findall(_PREFIX.encode() + b"[0-9a-f]{32}", code)}


def restore_all(executable: bytes) -> bool:
    """The same, for each handler that a stored executable calls."""
    return all(map(_restore, _handlers_in(executable)))


def link(functions: Sequence[Function]) -> str:
    """The name by which XLA can call the last function. It stands for the code and for this processor."""
    declarations = sorted({line for function in functions for line in function.declarations})
    text = "\n".join([*declarations, *(function.text for function in functions)])
    return link_text(text, functions[-1].name, is_vectorised=True)


def link_text(text: str, entry: str, *, is_vectorised: bool) -> str:
    """Code that `is_vectorised` already needs few of LLVM's passes."""
    with _lock:
        version, machine = _interface_version(), (*_processor(), _llvm().llvm_version_info, sys.platform)
        name = (
            _PREFIX
            + hashlib.sha256(f"{text}{_HANDLER}{_OPTIONS}{version}{machine}".encode()).hexdigest()[:32]
        )
        if not _restore(name):
            code = _compiled(
                text + _HANDLER.format(name=name, entry=entry, version=version), is_vectorised=is_vectorised
            )
            cache.store().put(name, code)
            _register(name, code)
    return name
