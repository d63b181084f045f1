"""This machine's cores. Compiled JAX code releases the interpreter's lock, so threads suffice."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hbvdsl.diagnostics import error

T = TypeVar("T")
R = TypeVar("R")

_this_thread = threading.local()


def core_count() -> int:
    """`HBVDSL_THREADS`, or else the cores that the process's affinity and its container's quota allow."""
    if stated := os.environ.get("HBVDSL_THREADS", "").strip():
        if not (stated.isdecimal() and len(stated) < 5 and int(stated) > 0):
            raise error("E0906", f"HBVDSL_THREADS must be a whole number from 1 to 9999, not `{stated}`")
        return int(stated)
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(count, _container_quota() or count)


@functools.cache
def _container_quota() -> int | None:
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):
        return None
    return math.ceil(quota / period)


def is_in_task() -> bool:
    return getattr(_this_thread, "is_in_task", False)


def as_task(work: Callable[[T], R], item: T) -> R:
    """The other cores have tasks of their own, so any tasks that this one starts stay on its thread."""
    before, _this_thread.is_in_task = is_in_task(), True
    try:
        return work(item)
    finally:
        _this_thread.is_in_task = before
