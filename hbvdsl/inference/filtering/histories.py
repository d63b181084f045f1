"""Runs of a stochastic model that pass through its data, and go on from there."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import HbvError, HbvWarning
from hbvdsl.execution.batches import Progress
from hbvdsl.inference.filtering.data_filter import DataFilter
from hbvdsl.inference.filtering.estimates import PARTICLES
from hbvdsl.inference.posterior.priors import Thetas
from hbvdsl.inference.result import Fit
from hbvdsl.ir.program import Observation
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params
from hbvdsl.model.evaluator import keys_for

_HISTORIES_A_RUN = 10


def histories(
    model: Model,
    params: Params,
    thetas: Thetas,
    rows: Sequence[Observation],
    origin: float,
    seed: int,
    progress: Progress | None,
) -> tuple[Thetas, Float[np.ndarray, "history row"]]:
    """The values of `rows`, given the spec's data up to `origin`, and the parameters of each history.

    There are about as many as `thetas`, of which only the first few are used. `params` is where they came from.
    """
    seen = [row for row in model.program.observations if row.window.end <= origin]
    data = DataFilter(model.program, model.accuracy, [*(replace(row, weight=0) for row in rows), *seen])
    fitted = params.summary.get("diagnostics", {}).get("particles", 0) if isinstance(params, Fit) else 0
    particles, thetas = max(PARTICLES, fitted), thetas[: len(thetas) // _HISTORIES_A_RUN]
    advance = progress and (lambda runs: progress(runs * _HISTORIES_A_RUN))
    found = data.batched(particles, _HISTORIES_A_RUN)(thetas, keys_for(seed, len(thetas)), progress=advance)
    alive = np.isfinite(found.terms).all(1)
    if not alive.any():
        raise HbvError(data.collapse(found, "E0820", particles))
    if alive.mean() < 0.9:
        where = f" in {np.sum(~alive)} of {len(alive)} runs, which are left out"
        warnings.warn(HbvWarning(data.collapse(found, "W0821", particles, where)), stacklevel=4)
    return thetas[alive].repeat(_HISTORIES_A_RUN, 0), found.paths[alive, :, : len(rows)].reshape(
        -1, len(rows)
    )
