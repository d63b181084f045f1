"""The two ways to compile a function of one draw for many: in turn on a core, or side by side on GPUs."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hbvdsl.compiler.stored import Stored
from hbvdsl.compiler.trees import noted

Columns = Sequence[np.ndarray]

# Draws on each device. Each size is compiled afresh, so there are few of them.
_WIDTHS = (32, 256, 2048, 16384)
_SHARE_OF_MEMORY = 0.5
_BYTES_IF_UNKNOWN = 1_000_000_000


def joined(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *each: np.concatenate(each), *parts)


def bytes_needed(compiled: Any) -> int:
    """On one device, for one call."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def _signature(columns: Columns) -> tuple[Any, ...]:
    return tuple((column.shape[1:], column.dtype) for column in columns)


def _in_calls_of(size: int, compiled: Any, columns: Columns) -> Any:
    """Each call is told how many draws are real. The last is filled up with copies, which fail in no new way."""
    parts = []
    for start in range(0, len(columns[0]), size):
        rows = [column[start : start + size] for column in columns]
        count = len(rows[0])
        if count < size:
            rows = [np.concatenate([each, each[:1].repeat(size - count, 0)]) for each in rows]
        parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], compiled(count, *rows)))
    return joined(parts)


def _first_rows(function: Callable[..., Any], count: Any, *columns: Any) -> Any:
    """The results for the first `count` rows. The rest are zeros."""
    # It is asked for its shapes and then called, and with `jit` that takes one trace.
    once = jax.jit(lambda *row: function(*row), inline=True)
    shapes = jax.eval_shape(once, *(jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in columns))

    def add_row(i: Any, results: Any) -> Any:
        row = once(*(jax.lax.dynamic_index_in_dim(each, i, keepdims=False) for each in columns))
        return noted(results, i, row)

    blank = jax.tree.map(lambda x: jnp.zeros((len(columns[0]), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, add_row, blank)


class InTurn:
    """Up to `group` draws a call, one after another. On a CPU that beats `vmap`, where all wait for the slowest."""

    def __init__(self, function: Callable[..., Any], group: int) -> None:
        self.group = group
        self._stored = Stored(function if group == 1 else functools.partial(_first_rows, function))

    def compiled(self, columns: Columns) -> Any:
        if self.group == 1:
            return self._stored.compiled(*(jax.ShapeDtypeStruct(*each) for each in _signature(columns)))
        shapes = [jax.ShapeDtypeStruct((self.group, *shape), dtype) for shape, dtype in _signature(columns)]
        return self._stored.compiled(np.int32(0), *shapes)

    def __call__(self, columns: Columns) -> Any:
        compiled = self.compiled(columns)
        if self.group == 1:
            results = [compiled(*row) for row in zip(*columns, strict=True)]
            return jax.tree.map(lambda *each: np.array([np.asarray(x) for x in each]), *results)
        return _in_calls_of(self.group, lambda count, *rows: compiled(np.int32(count), *rows), columns)


class SideBySide:
    """`vmap` on each device, over as many draws as its memory holds. Devices do not talk to each other."""

    def __init__(
        self, function: Callable[..., Any], devices: Sequence[Any], memory: int | None = None
    ) -> None:
        """`memory` is the bytes that a call may take on each device."""
        mesh, by_draw = Mesh(np.array(devices), ("draw",)), PartitionSpec("draw")
        self._sharding, self._device_count = NamedSharding(mesh, by_draw), len(devices)
        self.jitted = jax.jit(
            jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=by_draw, out_specs=by_draw, check_vma=False)
        )
        limits = [(device.memory_stats() or {}).get("bytes_limit", _BYTES_IF_UNKNOWN) for device in devices]
        self._memory = memory or int(_SHARE_OF_MEMORY * min(limits))
        self._compiled: dict[Any, Any] = {}
        # Calls take turns, since each may fill the memory.
        self._lock = threading.RLock()

    def compiled(self, columns: Columns, size: int) -> Any:
        with self._lock:
            if (key := (_signature(columns), size)) not in self._compiled:
                shapes = [
                    jax.ShapeDtypeStruct((size, *shape), dtype, sharding=self._sharding)
                    for shape, dtype in key[0]
                ]
                self._compiled[key] = self.jitted.lower(*shapes).compile()
            return self._compiled[key]

    def size_for(self, columns: Columns) -> int:
        """The draws in one call, over all devices. The narrowest program shows what memory a draw takes."""
        each = bytes_needed(self.compiled(columns, _WIDTHS[0] * self._device_count)) / _WIDTHS[0]
        wanted = next((w for w in _WIDTHS if w * self._device_count >= len(columns[0])), _WIDTHS[-1])
        width = max(min(wanted, int(self._memory / max(each, 1))), 1)
        # A wider program may need more than its share.
        while (
            width > 1
            and (used := bytes_needed(self.compiled(columns, width * self._device_count))) > self._memory
        ):
            width = max(int(width * self._memory / used), 1)
        return width * self._device_count

    def __call__(self, columns: Columns, size: int | None = None) -> Any:
        with self._lock:
            size = size or self.size_for(columns)
            compiled = self.compiled(columns, size)
            return _in_calls_of(size, lambda _, *rows: compiled(*rows), columns)
