"""`hbvdsl.influence`: how much each parameter, moved alone, changes the fit to the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from hbvdsl.diagnostics import error
from hbvdsl.execution.batches import Progress
from hbvdsl.inference.posterior.priors import Thetas
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params

if TYPE_CHECKING:
    import xarray as xr


def influence(
    model: Model,
    params: Params,
    *,
    objective: str = "distance",
    draws: int = 100,
    seed: int = 0,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Gives each parameter in turn its values in `draws` of a fit's draws, with the rest at the best draw.

    `misfit`, by parameter and draw, is the distance, or minus the log likelihood. It is infinite where a run
    fails or breaks a `require`. `influence` is its median absolute change from `best_misfit`. Parameters
    come in order of influence.
    """
    import xarray as xr

    if objective not in ("distance", "likelihood"):
        raise error("E1310", f"there is no objective `{objective}`", hint="choose `distance` or `likelihood`")
    if objective == "likelihood" and model.program.engine.name in ("stochastic", "individuals"):
        message = "one run of a random model does not give its likelihood"
        raise error("E1310", message, hint="use `--objective distance`, or `hbvdsl likelihood --set ...`")
    sample = model.draws(params)
    varied = np.flatnonzero(np.ptp(sample.thetas, axis=0))
    if draws < 2 or not len(varied):
        hint = "give `--params` a fit with many draws, such as one by `rejection` or `laplace`"
        raise error("E1310", "influence needs two or more draws that differ", hint=hint)
    problem, rng = Problem(model, objective, smooth=False), np.random.default_rng(seed)

    def misfits(thetas: Thetas) -> Float[np.ndarray, " draw"]:
        values = problem.simulate(thetas, rng, progress)
        if objective == "distance":
            return problem.distances(values, thetas)
        return np.where(problem.is_allowed(values), problem.loss(values, thetas), np.inf)

    own = misfits(sample.thetas)
    if not np.isfinite(own).any():
        hint = "`hbvdsl targets --params ...` shows what they predict"
        raise error("E1310", "every draw fails, breaks a `require` or cannot give the data", hint=hint)
    best = sample.thetas[own.argmin()]
    chosen = np.sort(rng.permutation(len(own))[:draws])
    values = sample.thetas[chosen][:, varied].T
    thetas = np.tile(best, (*values.shape, 1))
    thetas[np.arange(len(varied)), :, varied] = values
    misfit = misfits(thetas.reshape(-1, len(best))).reshape(values.shape)
    change = np.median(np.abs(misfit - own.min()), axis=1)
    by_draw = ("parameter", "draw")
    return xr.Dataset(
        {
            "influence": ("parameter", change),
            "misfit": (by_draw, misfit),
            "value": (by_draw, values),
            "best_value": ("parameter", best[varied]),
            "best_misfit": own.min(),
        },
        {
            "parameter": np.array(list(model.program.parameters))[varied],
            "draw": np.array(sample.labels)[chosen],
        },
        {"objective": objective, "best_draw": sample.labels[own.argmin()]},
    ).isel(parameter=np.argsort(-change, kind="stable"))
