"""Times `hbvdsl compare` on the study's 183 draws, from an empty cache, and fails if it misses its bars."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

from benchmarks.common import SPECS, STUDY

SCENARIOS = "status_quo,no_vaccine,screen,screen_monitor5_under45,screen_monitor1"
MOST_SECONDS, MOST_GB = 180, 4


def measure(options: list[str], cache: str) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of CPU, and peak memory in GB."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "hbvdsl",
            "compare",
            str(SPECS / "gambia_screening.hbv"),
            "--out",
            out,
        ]
        command += ["--data", str(STUDY), "--params", str(STUDY / "accepted_parameters.csv"), *options]
        began = time.perf_counter()
        child = subprocess.Popen(
            command, env={**os.environ, "HBVDSL_CACHE": cache}, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("the command failed")
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="also time all of the spec's scenarios")
    cases = {"5 scenarios": ["--scenario", SCENARIOS]} | (
        {"all scenarios": []} if parser.parse_args().all else {}
    )
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    results = {}
    for name, options in cases.items():
        with tempfile.TemporaryDirectory() as cache:
            results[name] = seconds, cpu, gb = measure(options, cache)
        print(
            f"{name}: {seconds:.0f} s, {cpu:.0f} s of CPU, {gb:.2f} GB (load {os.getloadavg()[1]:.1f})",
            flush=True,
        )
    seconds, _, gb = results["5 scenarios"]
    if seconds > MOST_SECONDS or gb > MOST_GB:
        sys.exit(f"missed the bars of {MOST_SECONDS} s and {MOST_GB} GB")


if __name__ == "__main__":
    main()
