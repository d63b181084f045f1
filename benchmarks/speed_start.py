"""`hbvdsl targets` on the Gambia model, from start to exit: with an empty cache, then with that cache."""

import resource
import subprocess
import sys
import tempfile
import time

from benchmarks import timing
from benchmarks.common import SPECS, STUDY


def start(cache: str) -> tuple[float, float]:
    """The wall and CPU seconds."""
    command = [sys.executable, "-m", "hbvdsl", "targets", str(SPECS / "gambia.hbv"), "--data", str(STUDY)]
    environment = timing.PLAIN_ENVIRONMENT | {"HBVDSL_CACHE": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    began, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> bool:
    timing.use_cores(1)
    met = []
    with tempfile.TemporaryDirectory() as cache:
        for name, most in (("first compile", 60), ("cached start", 10)):
            wall, cpu = start(cache)
            met.append(timing.verdict(f"{name} ({wall:.1f} s by the clock), CPU seconds", cpu, most=most))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
