"""Runs independent tasks side by side: on this machine's cores, or on a cluster."""

from __future__ import annotations

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from hbvdsl.execution.cluster import current_cluster
from hbvdsl.execution.threads import as_task, core_count, is_in_task

T = TypeVar("T")
R = TypeVar("R")

_TASKS_FOR_EACH_WORKER = 4


def worker_count() -> int:
    """How many tasks can run at once."""
    if is_in_task():
        return 1
    cluster = current_cluster()
    return max(cluster.thread_count(), 1) if cluster else core_count()


def run_tasks(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """The results, in order. Only a few tasks are under way at once, so memory stays flat.

    On a cluster, the items are pickled, and `work` is pickled the first time that it is seen. So it must not
    change, nor rely on side effects. A task whose worker dies is done again.
    """
    cluster = None if is_in_task() else current_cluster()
    if cluster:
        yield from _in_order(functools.partial(cluster.submit, work), cluster.result, items, worker_count)
        return
    workers, rest = worker_count(), iter(items)
    first = list(itertools.islice(rest, 2))
    items = itertools.chain(first, rest)
    if workers == 1 or len(first) < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield from _in_order(
            lambda item: pool.submit(as_task, work, item), Future.result, items, lambda: workers
        )
    finally:
        pool.shutdown(cancel_futures=True)


def _in_order(
    submit: Callable[[T], Any], result: Callable[[Any], R], items: Iterable[T], workers: Callable[[], int]
) -> Iterator[R]:
    waiting: deque[Any] = deque()
    for item in items:
        waiting.append(submit(item))
        while len(waiting) > _TASKS_FOR_EACH_WORKER * workers():
            yield result(waiting.popleft())
    while waiting:
        yield result(waiting.popleft())
