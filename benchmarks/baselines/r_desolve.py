"""Runs `desolve.R`. Starting R and reading the inputs are not timed."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import Float

from benchmarks.baselines.inputs import BAND, SEX_AT_BIRTH, Demography, rates


def population_run(
    data: Demography, p: dict[str, float]
) -> tuple[Float[np.ndarray, "compartment sex age"], float]:
    """The last state, and the CPU seconds."""
    flows, chronic, waifw = rates(p)
    unit = np.eye(len(data.initial))
    inputs = vars(data) | {
        "jumps": data.jumps,
        "vaccination": data.vaccination(p, data.jumps),
        "rate": [np.broadcast_to(rate, data.people_1950.shape) for _, _, rate in flows],
        "source": [source + 1 for source, _, _ in flows],
        "change": [(0 if target is None else unit[target]) - unit[source] for source, target, _ in flows],
        "chronic": chronic,
        "band": BAND + 1,
        "waifw": waifw,
        "sex_at_birth": SEX_AT_BIRTH,
        "numbers": [p[name] for name in ("alpha", "p0", "mtct_e", "mtct_n")],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, values in inputs.items():
            np.asarray(values, float).tofile(Path(folder, name))
        subprocess.run(["Rscript", Path(__file__).with_name("desolve.R"), folder], check=True)
        result = np.fromfile(Path(folder, "result"))
    return result[1:].reshape(data.initial.shape), float(result[0])
