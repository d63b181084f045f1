"""Timing that survives a noisy machine: CPU time, with the contenders taking turns."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT

# Taken before hbvdsl adds its own XLA options, so that rivals can run without them.
PLAIN_ENVIRONMENT = dict(os.environ)
CORES = sorted(os.sched_getaffinity(0))


def use_cores(count: int) -> None:
    """Confines every thread of this process, and any process that it goes on to start."""
    for thread in Path("/proc/self/task").iterdir():
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), CORES[-count:])


def cpu_seconds(work: Callable[..., Any], *args: Any) -> float:
    began = time.process_time()
    work(*args)
    return time.process_time() - began


def least_in_turns(contenders: Mapping[Any, Callable[[], float]], rounds: int) -> dict[Any, float]:
    """Each contender gives the seconds that it took. Noise only adds time, so the least is kept."""
    seconds = [{name: run() for name, run in contenders.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in seconds) for name in contenders}


def verdict(text: str, value: float, *, most: float | None = None, least: float | None = None) -> bool:
    met = (most is None or value <= most) and (least is None or value >= least)
    bar = f"at most {most:.3g}" if most is not None else f"at least {least:.3g}"
    print(f"{text}: {value:.3g} ({bar}: {'met' if met else 'MISSED'})", flush=True)
    return met


@contextlib.contextmanager
def other_process(
    module: str, python: str | Path = sys.executable, **variables: str
) -> Iterator[Callable[..., Any]]:
    """Starts a module that calls `serve`, and gives a function that puts a question to it."""
    with subprocess.Popen(
        [python, "-m", module],
        cwd=ROOT,
        env=PLAIN_ENVIRONMENT | variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def ask(**question: Any) -> Any:
            assert process.stdin and process.stdout
            print(json.dumps(question), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise RuntimeError(f"{module} stopped")
            return json.loads(line)

        yield ask


def serve(answer: Callable[..., Any]) -> None:
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            reply = answer(**json.loads(line))
        print(json.dumps(reply), flush=True)
