"""`hbvdsl likelihood`."""

from typing import Annotated

import typer

from hbvdsl.cli import console, options, tables


@options.with_model_options()
def likelihood(
    source: options.ModelOptions,
    out: options.OutFile = None,
    params: options.Params = None,
    particles: Annotated[int | None, typer.Option(help="For the stochastic engine's filter (1000).")] = None,
    replicates: Annotated[int | None, typer.Option(help="Runs of the filter for each draw (10).")] = None,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Write the log likelihood of the data, by a particle filter if the engine is stochastic."""
    tables.check_destination(out)
    model = source.open()
    from hbvdsl.execution.cluster import use_scheduler
    from hbvdsl.inference.filtering.estimates import log_likelihood

    with use_scheduler(scheduler), console.progress("Working out the likelihood") as advance:
        found = log_likelihood(
            model, params, particles=particles, replicates=replicates, seed=seed, progress=advance
        )
    header = ["draw", "log_likelihood", "error"]
    tables.emit(out, header, zip(*(found[name].values.tolist() for name in header), strict=True))
