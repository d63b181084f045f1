"""The peak memory of `hbvdsl fit` on 36,500 rows: `python -m benchmarks.many_rows [OPTION ...]`.

The data are a century of daily counts, simulated from a seasonal model.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

from benchmarks import timing

DAYS = 36_500
SPEC = f"""
time 0 to {DAYS} days
compartments S, I, R
param beta = 0.5 ~ LogNormal(log(0.5), 0.1)
param swing = 0.05 ~ Uniform(0, 0.1)
param reporting = 0.3 ~ Beta(3, 6)
param spread = 0.2 ~ HalfNormal(0.3)
init S = 400000
init I = 15000
init R = 585000
flow infection: S -> I at beta * (1 + swing * cos(2 * pi * time / 365)) * I / 1e6
flow recovery: I -> R at 0.2
flow waning: R -> S at 1 / 180
output cases = reporting * count(infection)
observe "cases.csv" {{ cases ~ NegativeBinomial(spread) }}
"""


def counts() -> np.ndarray:
    def slopes(y: np.ndarray, day: float) -> list[float]:
        infections = 0.5 * (1 + 0.05 * np.cos(2 * np.pi * day / 365)) * y[0] * y[1] / 1e6
        return [(1e6 - y[0] - y[1]) / 180 - infections, infections - 0.2 * y[1], infections]

    means = 0.3 * np.diff(odeint(slopes, [4e5, 15_000, 0], np.arange(DAYS + 1), rtol=1e-10)[:, 2])
    return np.random.default_rng(0).negative_binomial(25, 25 / (25 + means))


def main(options: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = "".join(f"{day},{day + 1},{count}\n" for day, count in enumerate(counts()))
        (folder / "cases.csv").write_text("time,time_end,value\n" + rows)
        (folder / "century.hbv").write_text(SPEC)
        command = [sys.executable, "-m", "hbvdsl", "fit", "--strict", *options]
        process = subprocess.Popen(command, cwd=folder, env=os.environ | {"HBVDSL_CACHE": name})
        _, status, usage = os.wait4(process.pid, 0)
    print(f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, from an empty cache")
    return timing.verdict("GB at most", usage.ru_maxrss * 1024 / 1e9, most=1.5) and not status


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
