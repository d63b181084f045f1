"""Builds and calls `fused.c`, which stands for the hardware's limit. Only the loop itself is timed."""

import ctypes
import functools
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from benchmarks.baselines.inputs import END, START, Demography, rates
from benchmarks.timing import cpu_seconds

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
# RK4 is stable while a step times the fastest exit rate stays below 2.78.
_REACH = 2.5


class _Model(ctypes.Structure):
    _fields_ = [("arrays", ctypes.c_void_p * 8), ("numbers", ctypes.c_double * 3)]


@functools.cache
def _library() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name("fused.c"), f"{folder}/fused.o", f"{folder}/fused.so"
        subprocess.run(["gcc", *_FLAGS, "-c", source, "-o", code], check=True)
        # Linking with -ffast-math would change how the whole process rounds tiny numbers.
        subprocess.run(["gcc", "-shared", code, "-o", library], check=True)
        return ctypes.CDLL(library)


def population_run(
    data: Demography, p: dict[str, float]
) -> tuple[Float[np.ndarray, "compartment sex age"], float]:
    """The last state, and the CPU seconds. Steps are a quarter of a year, or less if stability needs it."""
    flows, chronic, waifw = rates(p)
    by_flow = np.array([np.broadcast_to(rate, data.people_1950.shape) for _, _, rate in flows])
    exits = np.zeros_like(data.initial)
    np.add.at(exits, [source for source, _, _ in flows], by_flow)
    steps = max(4, math.ceil((exits.max() + 2 + data.net_loss.max()) / _REACH))
    vaccination = data.vaccination(p, np.arange(START, END))
    given = (
        by_flow,
        data.net_loss,
        data.fertility,
        data.years,
        chronic,
        waifw,
        vaccination,
        data.people_1950,
    )
    arrays = [np.ascontiguousarray(each, float) for each in given]
    model = _Model(
        tuple(each.ctypes.data for each in arrays), (p["alpha"], p["p0"] * p["mtct_e"], p["p0"] * p["mtct_n"])
    )
    people = data.initial.copy()
    seconds = cpu_seconds(
        _library().population_run,
        ctypes.byref(model),
        len(data.years),
        steps,
        ctypes.c_void_p(people.ctypes.data),
    )
    return people, seconds
