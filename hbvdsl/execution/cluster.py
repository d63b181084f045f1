"""Sends tasks to a Dask cluster. Programs and data travel through the scheduler, so no disk is shared."""

from __future__ import annotations

import contextlib
import contextvars
import hashlib
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.execution import remote

_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_COUNTS = 2.0
_QUIET_SECONDS = 10

_current: contextvars.ContextVar[Cluster | None] = contextvars.ContextVar("cluster", default=None)


def current_cluster() -> Cluster | None:
    return _current.get()


@contextlib.contextmanager
def use_scheduler(address: str | None) -> Iterator[None]:
    """Inside the block, draws and chains run on the workers of this Dask scheduler. None changes nothing."""
    if address is None:
        yield
        return
    cluster = Cluster(_connect(address))
    token = _current.set(cluster)
    try:
        yield
    finally:
        _current.reset(token)
        cluster.close()


@contextlib.contextmanager
def on_this_machine() -> Iterator[None]:
    """For tasks that take less time to do than to send."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def _connect(address: str) -> Any:
    hint = "give the address that `dask scheduler` printed, such as `tcp://HOST:8786`"
    # Dask would take a blank address as a request to start a cluster of its own.
    if not isinstance(address, str) or not address.strip():
        raise error("E0903", "the scheduler's address is blank, or is not text", hint=hint)
    try:
        from distributed import Client
    except ImportError:
        raise error("E0902", "`--scheduler` needs Dask", hint="install hbvdsl's `dask` extra") from None
    try:
        return Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError):
        raise error("E0903", f"no Dask scheduler answers at `{address}`", hint=hint) from None


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._prefix = client, f"hbvdsl-{uuid.uuid4().hex}"
        # By the identity of the work, which is held so that its identity is not used again.
        self._names: dict[int, tuple[Any, str]] = {}
        self._published: set[str] = set()
        self._threads, self._counted_at, self._has_warned = 0, -_SECONDS_BETWEEN_COUNTS, False

    def thread_count(self) -> int:
        """Workers come and go, so they are counted afresh now and then."""
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            with self._explained():
                self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._threads

    def submit(self, work: Callable[[Any], Any], item: Any) -> Any:
        with self._explained():
            name = self._name_of(work)
            return self._client.submit(
                remote.perform,
                name,
                remote.versions(),
                pickle.dumps(item),
                # Dask learns how long tasks take by the first word of their keys.
                key=f"hbvdsl-{uuid.uuid4().hex}",
            )

    def result(self, future: Any) -> Any:
        """Waits for as long as it takes: a queueing system may be slow to start workers."""
        with self._explained():
            while True:
                try:
                    return pickle.loads(future.result(_QUIET_SECONDS))
                except TimeoutError:
                    if future.status == "error":
                        raise
                if not (self._has_warned or self.thread_count()):
                    self._has_warned = True
                    waiting = Diagnostic(
                        "W0901", "the scheduler has no workers yet", hint="start some, or stop with Ctrl-C"
                    )
                    warnings.warn(HbvWarning(waiting), stacklevel=2)

    def _name_of(self, work: Callable[[Any], Any]) -> str:
        import cloudpickle

        if id(work) not in self._names:
            pickled = cloudpickle.dumps(work)
            name = f"{self._prefix}-{hashlib.sha256(pickled).hexdigest()}"
            if name not in self._published:
                self._client.publish_dataset(pickled, name=name)
                self._published.add(name)
            self._names[id(work)] = (work, name)
            if len(self._names) > remote.PROGRAMS_KEPT:
                del self._names[next(iter(self._names))]
        return self._names[id(work)][1]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        resume = "a fit goes on from its checkpoint with `--resume`"
        try:
            yield
        except (HbvError, HbvWarning):
            raise
        except KilledWorker:
            raise error(
                "E0905", "several workers in a row died on one task, perhaps for lack of memory", hint=resume
            ) from None
        except ImportError as cause:
            raise error(
                "E0904",
                f"the cluster lacks a package: {cause}",
                hint="install hbvdsl for the scheduler and every worker",
            ) from None
        except Exception as cause:
            if self._client.status == "running" and not isinstance(cause, CancelledError | CommClosedError):
                raise
            raise error("E0905", "the connection to the scheduler was lost", hint=resume) from None

    def close(self) -> None:
        with contextlib.suppress(OSError):
            for name in self._published if self._client.status == "running" else ():
                self._client.unpublish_dataset(name)
        with contextlib.suppress(OSError):
            self._client.close()
