"""`hbvdsl fit`."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from hbvdsl.cli import console, options
from hbvdsl.inference.methods import DEFAULT_METHOD, METHODS, OPTIONS

_INTERRUPTED, _NOT_CONVERGED = 130, 3


@contextlib.contextmanager
def _stage(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        console.show(description)
    with console.progress(description, total) as advance:
        yield advance


def _parameter(name: str) -> inspect.Parameter:
    """An option, with the methods that take it and their defaults."""
    option = OPTIONS[name]
    users = [
        f"{method} ({default})" if (default := each.defaults[name]) else method
        for method, each in METHODS.items()
        if name in each.defaults
    ]
    text = option.help if len(users) == len(METHODS) else f"{option.help} For {', '.join(users)}."
    info = typer.Option(f"--{name.replace('_', '-')}", metavar="|".join(option.choices) or None, help=text)
    hint: Any = Annotated[option.kind | None, info]
    return inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=hint)


def _with_method_options(command: options.Command) -> options.Command:
    *own, _ = inspect.signature(command).parameters.values()
    place = [each.name for each in own].index("resume")
    vars(command)["__signature__"] = inspect.Signature(
        [*own[:place], *map(_parameter, OPTIONS), *own[place:]]
    )
    return command


@options.with_model_options()
@_with_method_options
def fit(
    context: typer.Context,
    source: options.ModelOptions,
    method: Annotated[
        str | None, typer.Option(metavar="|".join(METHODS), help=f"By default, {DEFAULT_METHOD}.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results/fit"),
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
    **given: Any,
) -> None:
    """Fit the parameters to the data, and write the draws and a report."""
    model = source.open()
    from hbvdsl.api import fits
    from hbvdsl.execution.cluster import use_scheduler
    from hbvdsl.inference.fitting import why_no_likelihood
    from hbvdsl.inference.settings import DEFAULTS, method_for
    from hbvdsl.inference.storage.folder import CHECKPOINT
    from hbvdsl.report.fit import fit_summary_text

    # hbvdsl.yaml may hold options for several methods, and each takes only its own.
    chosen = method_for({"method": method, **given}, has_likelihood=not why_no_likelihood(model))
    own = DEFAULTS.get(chosen, {})
    given = {name: value for name, value in given.items() if name in own or not _from_project(context, name)}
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
