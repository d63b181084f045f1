"""Applies a function of one draw to many draws."""

from __future__ import annotations

import contextlib
import gc
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np

from hbvdsl.execution.cluster import current_cluster
from hbvdsl.execution.devices import chosen_devices, wants_a_gpu
from hbvdsl.execution.programs import Columns, InTurn, SideBySide, bytes_needed
from hbvdsl.execution.tasks import run_tasks, worker_count

Progress = Callable[[int], None]

# A task is long enough to hide the cost of handing it out, and short enough for progress bars and Ctrl-C.
_TASK_SECONDS, _CLUSTER_TASK_SECONDS = 0.05, 0.5
_LEAST_TASK_SECONDS = 0.001
_TASK_BYTES = 16_000_000


class _Work:
    """One task. Whichever machine runs it compiles the function for its own devices, once."""

    def __init__(self, function: Callable[..., Any], group: int, is_double: bool) -> None:
        self.function, self.group, self.is_double = function, group, is_double
        self._programs: dict[Any, InTurn | SideBySide] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Work, (self.function, self.group, self.is_double)

    def program(self, on_gpus: bool) -> InTurn | SideBySide:
        devices = tuple(chosen_devices(on_gpus=on_gpus))
        with self._lock:
            if devices not in self._programs:
                # A CPU counts as several devices only if the user has asked JAX for that.
                is_wide = devices[0].platform != "cpu" or len(devices) > 1
                self._programs[devices] = (
                    SideBySide(self.function, devices) if is_wide else InTurn(self.function, self.group)
                )
            return self._programs[devices]

    @contextlib.contextmanager
    def settings(self, on_gpus: bool) -> Iterator[None]:
        """JAX's, for tracing and calling. The engines trace differently for a CPU and for a GPU."""
        with jax.enable_x64(self.is_double), jax.default_device(chosen_devices(on_gpus=on_gpus)[0]):
            yield

    def __call__(self, task: tuple[Columns, bool]) -> tuple[Any, int, float]:
        """The results, their number and the seconds that they took."""
        columns, on_gpus = task
        program = self.program(on_gpus)
        with self.settings(on_gpus):
            if isinstance(program, InTurn):
                program.compiled(columns)
            began = time.perf_counter()
            return program(columns), len(columns[0]), time.perf_counter() - began


class Batched:
    """Compiles `function` once, and maps it over the first dimension of NumPy arrays.

    It uses all cores, all GPUs, or the cluster of `use_scheduler`. On a CPU, `group` draws go into each
    call of the compiled program, which saves time when one draw takes microseconds, and a draw's result does
    not depend on how many others there are, or on how they are shared out. `states` is the size of a draw's
    model, by which a batch is judged large enough for a GPU.
    """

    def __init__(
        self, function: Callable[..., Any], group: int = 1, precision: str = "float64", *, states: int = 10
    ) -> None:
        self._states = states
        self._work = _Work(function, group, precision == "float64")
        self._draws_a_second, self._bytes_a_draw = 0.0, 1.0
        if precision != "float64":
            # While a trace in double precision lives, JAX keeps the NumPy arrays that it read in that precision.
            jax.clear_caches()
            gc.collect()

    def __call__(self, *arrays: Any, progress: Progress | None = None) -> Any:
        """`progress` is told how many more draws are done."""
        count, whole = len(arrays[0]), None
        for rows, part in self.parts(*arrays, progress=progress):
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
            for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[rows] = values
        return whole

    def parts(self, *arrays: Any, progress: Progress | None = None) -> Iterator[tuple[slice, Any]]:
        """The results a few draws at a time, in order, for callers that keep only some of each."""
        columns = [np.asarray(array) for array in arrays]
        if not len(columns[0]):
            shapes = jax.eval_shape(self._work.function, *(np.zeros(c.shape[1:], c.dtype) for c in columns))
            yield slice(0, 0), jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), shapes)
            return
        on_gpus = wants_a_gpu(len(columns[0]) * self._states)
        program = None if current_cluster() else self._work.program(on_gpus)
        if isinstance(program, SideBySide):
            results = self._on_devices(program, columns, on_gpus)
        else:
            results = self._in_tasks(columns, on_gpus)
        done = 0
        for part, count in results:
            if progress:
                progress(count)
            yield slice(done, done + count), part
            done += count

    def compile(self, *arrays: Any) -> int:
        """Compiles for these draws on this machine. Gives the bytes that one call takes on a core or GPU."""
        columns, on_gpus = [np.asarray(array) for array in arrays], wants_a_gpu(len(arrays[0]) * self._states)
        program = self._work.program(on_gpus)
        with self._work.settings(on_gpus):
            if isinstance(program, InTurn):
                return bytes_needed(program.compiled(columns))
            return bytes_needed(program.compiled(columns, program.size_for(columns)))

    def _in_tasks(self, columns: Columns, on_gpus: bool) -> Iterator[tuple[Any, int]]:
        tasks = ((share, on_gpus) for share in self._shares(columns))
        for part, count, seconds in run_tasks(self._work, tasks):
            self._draws_a_second = count / max(seconds, 1e-6)
            self._bytes_a_draw = 1 + sum(leaf.nbytes for leaf in jax.tree.leaves(part)) / count
            yield part, count

    def _shares(self, columns: Columns) -> Iterator[Columns]:
        """Tasks are sized by the speed seen so far, and shrink near the end so that all finish together."""
        start, count, group = 0, len(columns[0]), self._work.group
        is_remote, workers = current_cluster() is not None, worker_count()
        while start < count:
            workers = worker_count() if is_remote else workers
            size = min(
                self._draws_a_second * (_CLUSTER_TASK_SECONDS if is_remote else _TASK_SECONDS),
                _TASK_BYTES / self._bytes_a_draw,
                max((count - start) / (2 * workers), self._draws_a_second * _LEAST_TASK_SECONDS),
            )
            end = start + group * max(math.ceil(size / group), 1)
            yield [column[start:end] for column in columns]
            start = end

    def _on_devices(self, program: SideBySide, columns: Columns, on_gpus: bool) -> Iterator[tuple[Any, int]]:
        with self._work.settings(on_gpus):
            size = program.size_for(columns)
        for start in range(0, len(columns[0]), size):
            rows = [column[start : start + size] for column in columns]
            with self._work.settings(on_gpus):
                results = program(rows, size)
            yield results, len(rows[0])
