"""The peak memory of rejection sampling with 10 times the draws, each in a process of its own."""

import resource
import sys
import warnings

from benchmarks import timing
from benchmarks.common import SPECS

CASES = {"gambia.hbv": 300, "examples/outbreak.hbv": 30_000}


def peak_megabytes(spec: str, draws: int) -> float:
    import hbvdsl

    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    hbvdsl.fit(hbvdsl.load(SPECS / spec), "rejection", simulations=draws, keep=min(100, draws))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> bool:
    met = []
    for spec, draws in CASES.items():
        peaks = []
        # The first run fills the cache, since compiling takes more memory than running.
        for count in (min(draws // 10, 1000), draws, 10 * draws):
            with timing.other_process("benchmarks.scaling_memory", SERVE="1") as ask:
                peaks.append(ask(spec=spec, draws=count))
        print(f"{spec}: {peaks[1]:,.0f} MB for {draws:,} draws, and {peaks[2]:,.0f} MB for {10 * draws:,}")
        met.append(timing.verdict("  growth", peaks[2] / peaks[1], most=1.1))
        met.append(timing.verdict("  GB at most, with any compiling", max(peaks) / 1024, most=2))
    return all(met)


if __name__ == "__main__":
    sys.exit(timing.serve(peak_megabytes) if "SERVE" in timing.PLAIN_ENVIRONMENT else not main())
