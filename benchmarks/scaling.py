"""How compile time and the time of a step grow with 10 times the age bins or strata, on one core."""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from benchmarks import timing  # isort: skip
from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import numpy as np

import hbvdsl
from benchmarks.common import SPECS
from hbvdsl.ir.program import state_count
from hbvdsl.ir.windows import Window

ROUNDS = 5
# Regions differ in transmission, and mix with one another.
REGIONS = """
model regions
time 0 to 70 years
engine ode, tolerance 1e-2
axis sex = female, male
axis age = 0 to 100 step 1, ageing continuous
axis region = 0 to {count} step 1
bands mixing of age = child: 0, youth: 5, adult: 15
compartments S, E, I, C, R by region, sex, age

param beta = 0.3
param clearance = 0.02
param excess = 0.5
init S = 1000 * exp(-age / 25) each
init I = 100 * exp(-age / 25) each

let contacts by mixing, mixing = [[1, 0.2, 0], [0.2, 0.3, 0.1], [0, 0.1, 0.2]]
let infectious = 0.9 * sum(I by region and mixing) / sum(everyone by region and mixing)
  + 0.1 * sum(I) / sum(everyone)
let force = beta * (1 + region / {count})
  * sum(contacts[mixing, other] * infectious[other] for other in mixing)

flow births: outside -> S[age = 0] total 0.02 * sum(everyone by region) each
flow death: everyone -> outside at 0.005 + 0.0001 * exp(0.08 * age)
flow infection: S -> E at force
flow onset: E -> I at 2
flow recovery: I -> R at clearance
flow disease: I -> C at 0.0002 * age
flow disease_death: C -> outside at excess
output cases = count(infection)
"""


class Size:
    """Compile time counts reading the spec and its data, tracing and XLA, with no cache."""

    def __init__(self, spec: Path) -> None:
        began = time.process_time()
        model = hbvdsl.load(spec)
        program = model.program
        windows = [row.window for row in program.observations] or [
            Window(program.outputs["cases"].expr, 0, 70)
        ]
        self.theta, self.states = np.asarray(model.theta()), state_count(program.compartments.values())
        evaluator = model.evaluator(windows)
        self.run: Any = jax.jit(lambda theta: evaluator(theta)).lower(self.theta).compile()
        self.compiling = time.process_time() - began
        reading = self.run(self.theta)
        assert reading.status == 0
        self.steps = sum(int(ending.steps) for ending in reading.evidence[0])

    def step_seconds(self) -> float:
        return timing.cpu_seconds(lambda: jax.block_until_ready(self.run(self.theta))) / self.steps


def compare(what: str, specs: list[Path]) -> bool:
    few, many = sizes = [Size(spec) for spec in specs]
    seconds = timing.least_in_turns({size: size.step_seconds for size in sizes}, ROUNDS)
    print(what)
    for size in sizes:
        print(
            f"  {size.states:,} states: compiles in {size.compiling:.1f} s; "
            f"{size.steps:,} steps of {1e6 * seconds[size]:,.0f} µs"
        )
    compiles = timing.verdict("  growth of compile time", many.compiling / few.compiling, most=2)
    return timing.verdict("  growth of a step's time", seconds[many] / seconds[few], most=12) and compiles


def main() -> bool:
    timing.use_cores(1)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", hbvdsl.HbvWarning)
    with tempfile.TemporaryDirectory() as folder:

        def saved(name: str, text: str) -> Path:
            Path(folder, name).write_text(text)
            return Path(folder, name)

        # The first compile in a process also pays for starting the compiler.
        Size(saved("warm.hbv", REGIONS.format(count=2)))
        regions = [saved(f"regions{count}.hbv", REGIONS.format(count=count)) for count in (3, 30)]
        finer = saved("finer.hbv", 'extends "gambia.hbv"\naxis age = 0 to 100 step 0.05, ageing continuous\n')
        met = [
            compare("3 regions and 30", regions),
            compare("Gambia with 200 age bins and 2,000", [SPECS / "gambia.hbv", finer]),
        ]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
