"""The CPU time of `hbvdsl --help` and of a spec with an error, with the parser's cache cold and warm."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from hbvdsl.bundle import bundled

_RUNS = 3
_MOST_SECONDS = 1.0


def cpu_seconds(arguments: list[str], cache: Path, status: int) -> float:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    # An installed package has its bytecode, even where a checkout is told not to write any.
    bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(cache.parent / "bytecode")}
    environment = os.environ | bytecode | {"HBVDSL_CACHE": str(cache)}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return used() - before


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sir = bundled("specs/examples/sir.hbv").read_text(encoding="utf-8")
        (folder / "name.hbv").write_text(sir.replace("at gamma", "at gama"), encoding="utf-8")
        (folder / "syntax.hbv").write_text(sir.replace("at gamma", "gamma"), encoding="utf-8")
        cases = {
            "python alone": (["-c", "pass"], 0),
            "--help": (["-m", "hbvdsl", "--help"], 0),
            "a syntax error": (["-m", "hbvdsl", "compile", str(folder / "syntax.hbv")], 2),
            "an unknown name": (["-m", "hbvdsl", "compile", str(folder / "name.hbv")], 2),
        }
        print(f"CPU seconds, median of {_RUNS}\n{'':<16} cold  warm")
        slowest = 0.0
        for case, (arguments, status) in cases.items():
            cpu_seconds(arguments, folder / "first run", status)
            caches = [folder / f"{case} {run}" for run in range(_RUNS)]
            cold, warm = (
                statistics.median(cpu_seconds(arguments, cache, status) for cache in caches) for _ in range(2)
            )
            print(f"{case:<16} {cold:.2f}  {warm:.2f}")
            slowest = max(slowest, cold, warm)
    if slowest >= _MOST_SECONDS:
        sys.exit(f"the slowest took {slowest:.2f} s, and the bar is {_MOST_SECONDS:g} s")


if __name__ == "__main__":
    main()
