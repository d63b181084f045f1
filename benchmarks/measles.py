"""The particle filter against pypomp's, on He, Ionides and King's model of London measles, on one core.

The data and the published estimates come from pypomp, which the first run installs in hbvdsl's cache folder.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import timing  # isort: skip

import numpy as np

import hbvdsl
from benchmarks.environments import python_with
from hbvdsl.inference.filtering.data_filter import DataFilter
from hbvdsl.inference.filtering.estimates import pooled
from hbvdsl.model.evaluator import keys_for

SPEC = Path(__file__).parent / "specs" / "measles.hbv"
# The last release for Python 3.11.
PACKAGES = ("pypomp==1.1.0", "jax==0.10.2")
YEAR = 365.25
RATES = ("sigma", "gamma", "mu")


def write_data(inputs: dict[str, Any], folder: Path) -> None:
    def day(year: float) -> float:
        return (year - 1950) * YEAR + 2

    weeks = (f"{round(day(end)) - 7},{round(day(end))},{cases:g}\n" for end, cases in inputs["cases"])
    (folder / "cases.csv").write_text("time,time_end,cases\n" + "".join(weeks))
    months = (f"{day(year)},{people},{births}\n" for year, people, births in inputs["people"])
    (folder / "people.csv").write_text("time,population,births_four_years_before\n" + "".join(months))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    timing.use_cores(1)
    python = python_with("pypomp", PACKAGES)
    with (
        timing.other_process("benchmarks.baselines.pypomp_measles", python) as ask,
        tempfile.TemporaryDirectory() as folder,
    ):
        inputs = ask()
        write_data(inputs, Path(folder))
        model = hbvdsl.load(SPEC, data=folder)
        estimates = {
            name: value / YEAR if name in RATES else value for name, value in inputs["estimates"].items()
        }
        theta = np.asarray(model.theta(estimates))[None]
        run = DataFilter(model.program, model.accuracy, model.program.observations).batched(options.particles)
        found: dict[str, list[float]] = {"hbvdsl": [], "pypomp": []}

        def ours() -> float:
            began = time.process_time()
            found["hbvdsl"].append(run(theta, keys_for(len(found["hbvdsl"]), 1)).terms.sum())
            return time.process_time() - began

        def theirs() -> float:
            reply = ask(particles=options.particles, seed=len(found["pypomp"]))
            found["pypomp"].append(reply["log_likelihood"])
            return reply["seconds"]

        first = timing.least_in_turns({"hbvdsl": ours, "pypomp": theirs}, 1)
        seconds = timing.least_in_turns({"hbvdsl": ours, "pypomp": theirs}, options.rounds)
    means = {name: pooled(np.array(each)) for name, each in found.items()}
    print(
        f"{options.particles:,} particles, pypomp {inputs['version']}, published {inputs['log_likelihood']}"
    )
    for name, each in found.items():
        print(
            f"{name}: log likelihood {means[name][0]:.1f} ± {means[name][1]:.1f} from {len(each)} runs; "
            f"{seconds[name]:.2f} s a run, and {first[name]:.1f} s for the first"
        )
    gap = abs(means["hbvdsl"][0] - inputs["log_likelihood"])
    return all(
        [
            timing.verdict("gap to the published log likelihood", gap, most=5),
            timing.verdict("pypomp's time over hbvdsl's", seconds["pypomp"] / seconds["hbvdsl"], least=1.5),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
