"""`hbvdsl fit`."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.cli import console, options
from hbvdsl.inference.methods import DEFAULT_METHOD, METHODS

_INTERRUPTED, _NOT_CONVERGED = 130, 3


@contextlib.contextmanager
def _stage(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        console.show(description)
    with console.progress(description, total) as advance:
        yield advance


@options.with_model_options()
def fit(
    context: typer.Context,
    source: options.ModelOptions,
    method: Annotated[
        str | None, typer.Option(metavar="|".join(METHODS), help=f"By default, {DEFAULT_METHOD}.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results/fit"),
    objective: Annotated[
        str | None, typer.Option(metavar="likelihood|distance", help="map, laplace: what to fit.")
    ] = None,
    starts: Annotated[int | None, typer.Option(help="map, laplace, nuts: searches for the peak (4).")] = None,
    draws: Annotated[
        int | None, typer.Option(help="laplace: draws (1000). nuts: draws a chain (500).")
    ] = None,
    chains: Annotated[int | None, typer.Option(help="nuts: chains (4).")] = None,
    warmup: Annotated[int | None, typer.Option(help="nuts: warm-up steps a chain (200).")] = None,
    target_accept: Annotated[
        float | None, typer.Option(help="nuts: higher takes shorter steps (0.8).")
    ] = None,
    particles: Annotated[int | None, typer.Option(help="smc-abc: the size of the population (1000).")] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="smc-abc, rejection: the largest distance to accept.")
    ] = None,
    simulations: Annotated[
        int | None,
        typer.Option(help="smc-abc: the most to run (100000). rejection: how many to run (10000)."),
    ] = None,
    keep: Annotated[int | None, typer.Option(help="rejection: how many to accept (the nearest 1%).")] = None,
    kmeans: Annotated[
        bool, typer.Option("--kmeans", help="rejection: choose the tolerance by k-means.")
    ] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the fit in the folder.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 3 if the fit has not converged.")
    ] = False,
    params: Annotated[
        Path | None,
        typer.Option(help="Values to start the search from: a table, a YAML file or a fit's folder."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The seed for random numbers (0).")] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit the parameters to the data, and write the draws and a report."""
    model = source.open()
    from hbvdsl.api import fits
    from hbvdsl.execution.cluster import use_scheduler
    from hbvdsl.inference.settings import DEFAULTS, OPTIONS
    from hbvdsl.inference.storage.folder import CHECKPOINT
    from hbvdsl.report.fit import fit_summary_text

    # hbvdsl.yaml may hold options for several methods, and each takes only its own.
    own = DEFAULTS.get(method or DEFAULT_METHOD, {})
    given = {
        name: context.params[name] for name in OPTIONS if name in own or not _from_project(context, name)
    }
    try:
        with use_scheduler(scheduler):
            result = fits.fit(
                model,
                method,
                out=out,
                seed=seed,
                params=params,
                resume=resume,
                overwrite=overwrite and not (resume and _from_project(context, "overwrite")),
                progress=_stage,
                **given,
            )
    except KeyboardInterrupt:
        if (out / CHECKPOINT).exists():
            console.show("Interrupted. To go on, run the same command with `--resume`.")
        raise typer.Exit(_INTERRUPTED) from None
    typer.echo(fit_summary_text(result.summary))
    typer.echo(f"\nreport: {out / 'report.html'}")
    if strict and not result.converged:
        raise typer.Exit(_NOT_CONVERGED)


def _from_project(context: typer.Context, name: str) -> bool:
    return getattr(context.get_parameter_source(name), "name", "") == "DEFAULT_MAP"
