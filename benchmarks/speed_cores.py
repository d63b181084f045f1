"""Draws a second on two cores over those on one. This goes by the clock, so it needs a quiet machine."""

import statistics
import sys
import time
import warnings
from pathlib import Path

from benchmarks import timing  # isort: skip

import numpy as np

import hbvdsl
from benchmarks.common import SPECS, STUDY

ROUNDS = 7


def ratio(spec: Path, data: Path | None, draws: int) -> float:
    model = hbvdsl.load(spec, data=data)
    evaluator = model.evaluator([row.window for row in model.program.observations])
    thetas = model.draws(data and data / "accepted_parameters.csv").thetas
    thetas = np.resize(thetas, (draws, thetas.shape[1]))
    expected = evaluator.read(thetas).values

    def rate(cores: int) -> tuple[float, float]:
        timing.use_cores(cores)
        began, cpu = time.perf_counter(), time.process_time()
        values = evaluator.read(thetas).values
        wall, cpu = time.perf_counter() - began, time.process_time() - cpu
        np.testing.assert_array_equal(values, expected)
        return draws / wall, cpu / wall

    rounds = np.array([[rate(1), rate(2)] for _ in range(ROUNDS)])
    for cores, (speed, busy) in enumerate(np.median(rounds, 0), 1):
        print(f"{spec.stem} on {cores}: {speed:,.0f} draws a second, with {busy:.2f} cores busy")
    return statistics.median(rounds[:, 1, 0] / rounds[:, 0, 0])


def main() -> bool:
    if len(timing.CORES) < 2:
        sys.exit("this needs two cores")
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    cases = ((SPECS / "gambia.hbv", STUDY, 64), (SPECS / "examples" / "outbreak.hbv", None, 16_384))
    met = [timing.verdict(f"{case[0].stem}, two cores over one", ratio(*case), least=1.7) for case in cases]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
