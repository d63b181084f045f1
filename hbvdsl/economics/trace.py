"""The state trace: how many are in each compartment over the horizon, in the base case."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hbvdsl.economics.runs import Runner
from hbvdsl.economics.study import Study
from hbvdsl.ir.cycles import cycles_of
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window
from hbvdsl.model.simulation import quantity

_MOST_CYCLES = 250


def state_trace(study: Study, periods: list[float]) -> pd.DataFrame:
    """At every cycle, or if there are many or none, at the edges of the `periods`."""
    times, cycles = periods, cycles_of(study.program)
    if cycles and (count := round((periods[-1] - periods[0]) / cycles.length)) <= _MOST_CYCLES:
        times = np.linspace(periods[0], periods[-1], count + 1).tolist()
    names = list(study.program.compartments)

    def windows(program: Program) -> list[Window]:
        return [Window(quantity(program, name), times[0], time) for time in times for name in names]

    runner = Runner(study.model, list(study.scenarios.values()), windows, study.draws.thetas, study.seed)
    people = runner.read(runner.settled(study.base_case[None])).values
    index = pd.MultiIndex.from_product(
        [list(study.scenarios), times, names], names=["scenario", "time", "compartment"]
    )
    return pd.DataFrame({"people": people.ravel()}, index).reset_index()
