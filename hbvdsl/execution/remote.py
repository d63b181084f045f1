"""What runs on a Dask worker. The scheduler imports this too, so it must not import JAX."""

from __future__ import annotations

import functools
import pickle
import threading
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from hbvdsl.diagnostics import error
from hbvdsl.execution.devices import share_the_cards
from hbvdsl.execution.threads import as_task

PROGRAMS_KEPT = 32
_loading = threading.Lock()


@functools.cache
def versions() -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("hbvdsl", "jax"))


@functools.cache
def _leave_room_for_neighbours() -> None:
    """Before JAX starts. The workers on one host may well share its cards."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    hosts = [get_address_host(address) for address in get_client().nthreads()]
    share_the_cards(hosts.count(get_address_host(get_worker().address)))


@functools.lru_cache(PROGRAMS_KEPT)
def _fetched(name: str) -> Callable[[Any], Any]:
    """Work is fetched from the scheduler and kept, along with whatever it goes on to compile."""
    from distributed import get_client

    return pickle.loads(get_client().get_dataset(name))


def perform(name: str, client_versions: str, item: bytes) -> bytes:
    if versions() != client_versions:
        raise error(
            "E0904",
            f"a worker has {versions()}, and this machine has {client_versions}",
            hint="install the same versions everywhere",
        )
    with _loading:
        _leave_room_for_neighbours()
        work = _fetched(name)
    return pickle.dumps(as_task(work, pickle.loads(item)))
