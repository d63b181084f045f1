"""`hbvdsl influence`."""

from typing import Annotated

import typer

from hbvdsl.cli import console, options, tables

_QUANTILES = {"least": 0, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "most": 1}


@options.with_model_options(without=["engine"])
def influence(
    source: options.ModelOptions,
    params: options.Params = None,
    objective: Annotated[
        str, typer.Option(metavar="distance|likelihood", help="How the misfit is measured.")
    ] = "distance",
    draws: Annotated[int, typer.Option(min=2, help="How many values to try for each parameter.")] = 100,
    out: options.OutFile = None,
    seed: options.Seed = 0,
) -> None:
    """Rank a fit's parameters by how much each, moved alone, changes the fit to the data."""
    tables.check_destination(out)
    model = source.open()
    import numpy as np

    from hbvdsl.inference.influence import influence as analyse

    with console.progress("Simulating") as advance:
        found = analyse(model, params, objective=objective, draws=draws, seed=seed, progress=advance)
    console.show(
        f"The best draw is {found.attrs['best_draw']}, with a misfit of {found.best_misfit.item():.4g}."
    )
    spread = np.quantile(found.misfit.values, list(_QUANTILES.values()), axis=1, method="nearest")
    columns = [found.parameter.values, found.influence.values, found.best_value.values, *spread]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    tables.emit(out, ["parameter", "influence", "best_value", *_QUANTILES], rows)
