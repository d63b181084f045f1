"""pypomp's own model of London measles. It runs in pypomp's environment, and answers `benchmarks.measles`."""

import time
from importlib.resources import files
from typing import Any

import jax
import numpy as np
import pandas as pd
import pypomp
from pypomp.models import UKMeasles

from benchmarks.timing import serve

# The week to 26 August 1955 is 0 in the source. pypomp notes that the paper used this in its place.
CORRECTED_WEEK = 76

published = pd.read_csv(str(files("pypomp") / "data/uk_measles/AK_mles.csv"), index_col="town").loc["London"]
estimates = published.drop(["loglik", "loglik.sd", "delay"]).to_dict()
# Model 001 is the paper's, with its exponent of mixing.
model = UKMeasles.pomp("London", pypomp.PompParameters(estimates), model="001", clean=True)
model.ys.fillna(CORRECTED_WEEK, inplace=True)


def answer(particles: int = 0, seed: int = 0) -> dict[str, Any]:
    """One timed run of the filter, or with no particles the inputs."""
    if not particles:
        return {
            "version": pypomp.__version__,
            "estimates": estimates,
            "log_likelihood": published["loglik"],
            "cases": model.ys.reset_index()[["time", "cases"]].to_numpy().tolist(),
            "people": model.covars.reset_index()[["time", "pop", "birthrate"]].to_numpy().tolist(),
        }
    began = time.process_time()
    model.pfilter(J=particles, key=jax.random.key(seed))
    value = np.asarray(model.results_history[-1].logLiks).item()
    return {"log_likelihood": value, "seconds": time.process_time() - began}


if __name__ == "__main__":
    serve(answer)
