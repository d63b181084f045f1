"""Holds the default fit of costly models to NUTS: `python -m benchmarks.emulator [gambia] [regions] [rough]`.

`gambia` is the study's fit, and `regions` played no part in tuning the emulator. Each fit starts from an empty
cache, and goes to results/emulator. One that is there already is only read, so NAME-nuts may be a fit by an
earlier release, with its time in a file `cpu_seconds`. `rough` has ripples too fine for the emulator, so `auto`
must notice and go on. Its posterior is known from a grid.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import hbvdsl
from benchmarks import timing
from benchmarks.common import RESULTS, ROOT, SPECS, STUDY
from hbvdsl.api.fits import Fit

FOLDER = RESULTS / "emulator"
LEVELS = (0.1, 0.5, 0.9)


def regions() -> Path:
    """Writes the spec, with data simulated from its own values."""
    text = (ROOT / "benchmarks/specs/regions.hbv").read_text()
    rows = [("cases", t, t + 14, r, "") for t in range(28, 280, 14) for r in ("north", "centre", "south")]
    rows += [("admissions", t, t + 56, "", a) for t in range(0, 280, 56) for a in ("0-15", "15-50", "50-80")]
    rows += [("beds", t, "", "", "") for t in range(42, 280, 28)]
    rows += [("immune", t, "", "", a) for t in (120, 270) for a in ("0-15", "15-80")]
    table = pd.DataFrame(rows, columns=["outcome", "time", "time_end", "region", "age"]).assign(value=0.0)
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "regions.hbv").write_text(text)
    if not (FOLDER / "regions.csv").exists():
        table.to_csv(FOLDER / "regions.csv", index=False)
        means, rng = np.asarray(hbvdsl.load(FOLDER / "regions.hbv").predict()), np.random.default_rng(0)
        shares, counts = (
            rng.binomial(150, means.clip(0, 1)) / 150,
            rng.negative_binomial(16, 16 / (16 + means)),
        )
        table["value"] = np.where(table["outcome"] == "immune", shares, counts)
        table.to_csv(FOLDER / "regions.csv", index=False)
    return FOLDER / "regions.hbv"


def fitted(label: str, *arguments: object) -> Fit:
    if not (FOLDER / label / "summary.json").exists():
        with tempfile.TemporaryDirectory() as cache:
            command = [
                sys.executable,
                "-m",
                "hbvdsl",
                "fit",
                *map(str, arguments),
                "--resume",
                "--out",
                FOLDER / label,
            ]
            process = subprocess.Popen(
                command, env=os.environ | {"HBVDSL_CACHE": cache}, stdout=subprocess.DEVNULL
            )
            usage = os.wait4(process.pid, 0)[2]
        (FOLDER / label / "cpu_seconds").write_text(f"{usage.ru_utime + usage.ru_stime:.0f}")
    return hbvdsl.load_fit(FOLDER / label)


def cpu_seconds(label: str) -> float:
    """Of the whole command, with its start and its report."""
    return float((FOLDER / label / "cpu_seconds").read_text())


def check(name: str) -> bool:
    source = [SPECS / "gambia.hbv", "--data", STUDY] if name == "gambia" else [regions()]
    reference, met = fitted(f"{name}-nuts", *source, "--method", "nuts", "--seed", 100).draws, []
    for seed in range(3):
        fit = fitted(label := f"{name}-{seed}", *source, "--seed", seed)
        summary, ratio = fit.summary, cpu_seconds(f"{name}-nuts") / cpu_seconds(label)
        ess = min(min(each["ess_bulk"], each["ess_tail"]) for each in summary["parameters"].values())
        gap = max(((fit.draws < reference.quantile(level)).mean() - level).abs().max() for level in LEVELS)
        print(f"{label}: {' '.join(summary['steps'])}")
        print(f"{summary['simulations']:,} runs, {cpu_seconds(label):.0f} s of CPU, least ESS {ess:.0f}")
        met += [fit.converged, timing.verdict("greatest gap in a share", gap, most=0.08)]
        if name == "gambia":
            met.append(timing.verdict("NUTS's CPU time over ours", ratio, least=8))
        met.append(summary["method"] == "emulator")
    return all(met)


def check_rough(count: int = 12) -> bool:
    """The model is quick, to spare the time of NUTS, and `auto` is told that it is costly."""
    lines = [f"param p{i} ~ Normal(0, 1)\noutput o{i} = p{i} + 0.3 * sin(20 * p{i})" for i in range(count)]
    frame = [
        "time 0 to 1 years",
        "compartments A",
        "init A = 1",
        'observe "rough.csv" { otherwise ~ Normal(0.5) }',
    ]
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "rough.hbv").write_text("\n".join(frame[:3] + lines + frame[3:]))
    (FOLDER / "rough.csv").write_text("outcome,value\n" + "".join(f"o{i},1\n" for i in range(count)))
    with mock.patch("hbvdsl.inference.cost._COSTLY", 0):
        fit = hbvdsl.fit(hbvdsl.load(FOLDER / "rough.hbv"), starts=1)
    grid = np.linspace(-4, 5, 20_000)
    density = np.exp(-(grid**2) / 2 - 2 * (grid + 0.3 * np.sin(20 * grid) - 1) ** 2)
    limits = np.interp(LEVELS, density.cumsum() / density.sum(), grid)
    gap = np.abs((fit.draws.to_numpy()[..., None] < limits).mean(0) - LEVELS).max()
    print(f"rough: {' '.join(fit.summary['steps'])}")
    is_right = timing.verdict("greatest gap in a share", gap, most=0.08)
    return is_right and fit.converged and fit.summary["method"] != "emulator"


if __name__ == "__main__":
    names = sys.argv[1:] or ["gambia", "regions", "rough"]
    results = [check_rough() if name == "rough" else check(name) for name in names]
    sys.exit(not all(results))
