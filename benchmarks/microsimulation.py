"""HEPA-B lifetimes: the individuals engine against a plain Python loop, and its memory.

python -m benchmarks.microsimulation [speed] [memory]

The loop's time grows in proportion to its people, so it runs 2,000 of them unless `full` is given too.
"""

from __future__ import annotations

import resource
import sys
import time

import numpy as np

import hbvdsl
from benchmarks.baselines.plain_hepa_b import lifetimes
from benchmarks.common import SPECS
from benchmarks.timing import verdict
from hbvdsl.ir.windows import Window
from hbvdsl.model.evaluator import Readings

RATES = ["hbeag_loss_rate", "hbsag_loss_rate", "cirrhosis_incidence", "hcc_incidence"]
PEOPLE = 100_000


def _runs(people: int, times: int) -> tuple[Readings, list[float]]:
    """The first run's time includes compiling."""
    model = hbvdsl.load(
        SPECS / "hepa_b.hbv", engine=f"individuals, cycle 1 month, people {people}, correction none"
    )
    evaluator = model.evaluator(
        [Window(model.program.outputs[name].expr, 0, 100) for name in [*RATES, "life_years"]]
    )
    seconds = []
    for _ in range(times):
        began = time.process_time()
        readings = evaluator.read(model.draws().thetas)
        seconds.append(time.process_time() - began)
    return readings, seconds


def speed() -> None:
    readings, (first, again) = _runs(PEOPLE, 2)
    assert readings.errors is not None
    values = {name: each.value for name, each in hbvdsl.load(SPECS / "hepa_b.hbv").program.parameters.items()}
    share = 1 if "full" in sys.argv else 50
    began = time.process_time()
    plain = lifetimes(PEOPLE // share, values)
    loop = (time.process_time() - began) * share
    print(
        f"CPU seconds for {PEOPLE:,} lifetimes: loop {loop:.1f}, engine {again:.2f}, or {first:.1f} the first time"
    )
    gaps = (readings.values[0, :-1] - [plain[name] for name in RATES]) / (
        readings.errors[0, :-1] * np.sqrt(1 + share)
    )
    verdict("largest gap between their rates, in standard errors", np.abs(gaps).max(), most=3)
    verdict("times as fast", loop / again, least=30)


def memory() -> None:
    readings, (seconds,) = _runs(10 * PEOPLE, 1)
    readings.raise_if_all_failed()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    verdict(
        f"peak GB of the process, for {10 * PEOPLE:,} lifetimes in {seconds:.0f} CPU seconds", peak, most=2
    )


if __name__ == "__main__":
    for part in [part for part in (speed, memory) if part.__name__ in sys.argv] or [speed, memory]:
        part()
