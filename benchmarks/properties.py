"""Holds hbvdsl to independent answers, and to the properties that need none, on 2,000 generated specs.

python -m benchmarks.properties [--families 0 1 2] [--members 50] [--together 1] [--unoptimised]

It exits with 1 if any check fails, and keeps each family's first few failing specs in results/properties.
With CHECKOUT set to a folder, it tests the hbvdsl there.
"""
# ruff: noqa: E402

import argparse
import gc
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import RESULTS

sys.path[:0] = os.environ.get("CHECKOUT", "").splitlines()

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import pandas as pd

import hbvdsl
from benchmarks.generated.checks import BARS, Trial, Verdict
from benchmarks.generated.families import Family

_MOST_KEPT = 8


def keep(trial: Trial, verdict: Verdict) -> Path:
    name = f"{verdict.family}.{verdict.member}.{trial.variants.index(verdict.variant)}"
    folder = RESULTS / "properties" / name
    folder.mkdir(parents=True, exist_ok=True)
    style = verdict.variant.style
    for name, text in trial.family.files(trial.family.numbers(verdict.member), style).items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def run_family(seed: int, members: int, together: int, counts: Counter[str]) -> list[Verdict]:
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Family(seed), Path(folder), together)
        verdicts = [verdict for member in range(members) for verdict in trial.verdicts(member)]
    failures = [verdict for verdict in verdicts if not verdict.holds]
    worst = max(verdict.error for verdict in verdicts)
    print(
        f"family {seed}: {len(failures)} of {len(verdicts)} checks fail, largest error {worst:.1e}",
        f"[{time.process_time():.0f} s]",
        flush=True,
    )
    for each in failures[:_MOST_KEPT]:
        what = f"{', '.join(each.variant.properties)} ({each.route}, {each.variant.solver})"
        print(
            f"  {keep(trial, each)}: {what}, error {each.error:.1e}",
            *each.message.splitlines()[:1],
            flush=True,
        )
    counts.update(dict.fromkeys(trial.family.setting.features, members))
    counts["meets its threshold"] += sum(oracle.met_threshold for oracle in trial.oracles.values())
    counts["is held at its threshold"] += sum(oracle.was_held for oracle in trial.oracles.values())
    counts.update({f"solved by {variant.solver}": members for variant in trial.variants})
    return verdicts


def summary(verdicts: Sequence[Verdict]) -> pd.DataFrame:
    rows = [
        {
            "property": name,
            "route": each.route
            + (f", {count} changes at once" if (count := len(each.variant.properties)) > 1 else ""),
            "specs": 1,
            "hold": each.holds,
            "wrong in silence": not each.holds and not each.message,
            "get a message": bool(each.message),
            "largest error": each.error,
        }
        for each in verdicts
        for name in each.variant.properties
    ]
    table = pd.DataFrame(rows).groupby(["property", "route"])
    return table.sum().assign(**{"largest error": table["largest error"].max()})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--families", type=int, nargs="+", default=range(40), help="the seeds of the structures"
    )
    parser.add_argument("--members", type=int, default=50, help="how many specs to draw from each")
    parser.add_argument("--together", type=int, default=3, help="how many changes to make at once")
    parser.add_argument("--unoptimised", action="store_true", help="compile faster, but not as users do")
    options = parser.parse_args()
    jax.config.update("jax_disable_most_optimizations", options.unoptimised)
    jax.config.update("jax_enable_compilation_cache", False)
    gc.freeze()
    print(f"testing {Path(hbvdsl.__file__).parent}")
    counts: Counter[str] = Counter()
    verdicts = []
    for seed in options.families:
        verdicts += run_family(seed, options.members, options.together, counts)
        # Hundreds of compiled programs would fill the memory.
        jax.clear_caches()
    print("\nspecs by feature:", ", ".join(f"{name} {count}" for name, count in sorted(counts.items())))
    print(f"\n{summary(verdicts).to_string(float_format='{:.1e}'.format)}\n")
    print(
        f"solved: run to the end, and within {BARS['solved']:g} of the oracle, or of hbvdsl's own first answer"
    )
    print(
        f"equations: start, slopes, events and outputs within {BARS['equations']:g} of the oracle's, not solved"
    )
    failed = {(each.family, each.member) for each in verdicts if not each.holds}
    specs = len(options.families) * options.members
    print(f"{len(failed)} of {specs} specs fail, in {time.process_time() / 60:.1f} CPU-minutes")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
