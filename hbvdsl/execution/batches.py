"""Applies a function of one draw to many draws."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np

from hbvdsl.execution.tasks import run_tasks

Progress = Callable[[int], None]


class Batched:
    """Compiles `function` once, and maps it over the first dimension of NumPy arrays, on all cores.

    `group` draws go into each call of the compiled program, which saves time when one draw takes microseconds.
    A draw's result does not depend on how many others there are.
    """

    def __init__(self, function: Callable[..., Any], group: int = 1) -> None:
        self._function, self._group = function, group
        self._compiled: Any = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Batched, (self._function, self._group)

    def _run(self, arrays: list[np.ndarray]) -> Any:
        count = len(arrays[0])
        if self._group == 1:
            function, inputs = self._function, [array[0] for array in arrays]
        else:
            function = functools.partial(_one_after_another, self._function)
            inputs = [np.concatenate([array, array[:1].repeat(self._group - count, 0)]) for array in arrays]
        with self._lock:
            if self._compiled is None:
                self._compiled = jax.jit(function).lower(*inputs).compile()
        return jax.tree.map(
            lambda x: np.asarray(x)[None] if self._group == 1 else np.asarray(x)[:count],
            self._compiled(*inputs),
        )

    def __call__(self, *arrays: Any, progress: Progress | None = None) -> Any:
        """`progress` is told how many more draws are done."""
        columns = [np.asarray(array) for array in arrays]
        count = len(columns[0])
        starts = range(0, count, self._group)
        results = []
        for start, result in zip(
            starts,
            run_tasks(self._run, ([c[i : i + self._group] for c in columns] for i in starts)),
            strict=True,
        ):
            results.append(result)
            if progress:
                progress(min(self._group, count - start))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _one_after_another(function: Callable[..., Any], *arrays: Any) -> Any:
    return jax.lax.map(lambda row: function(*row), arrays)
