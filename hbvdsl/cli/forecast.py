"""`hbvdsl forecast`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.cli import console, options, tables
from hbvdsl.diagnostics import error

_MOST_NAMED = 6


@options.with_model_options()
def forecast(
    source: options.ModelOptions,
    params: Annotated[Path, typer.Option(help="A fit's folder, or a table of draws.")] = Path("results/fit"),
    origin: Annotated[
        str | None,
        typer.Option("--from", help="The time or date at which to start. Later rows of data are scored."),
    ] = None,
    end: Annotated[str | None, typer.Option("--to", help="Where to stop. By default, the run's end.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results/forecast"),
    seed: options.Seed = 0,
) -> None:
    """Predict the data that are still to come, and score any that were held back."""
    from hbvdsl.data.writing import check_writable

    check_writable(out, folder=True)
    if not os.path.exists(params):
        raise error(
            "E1503", f"there is no fit in `{params}`", hint="run `hbvdsl fit`, or name one with `--params`"
        )
    model = source.open()

    from hbvdsl.inference import forecasting
    from hbvdsl.inference.storage.folder import load_fit
    from hbvdsl.report import forecast as report
    from hbvdsl.report.figures import save

    first, last = (
        None if text is None else options.number(text, flag, model.program)
        for text, flag in ((origin, "`--from`"), (end, "`--to`"))
    )
    draws = load_fit(params) if os.path.isfile(params / "summary.json") else params
    with console.progress("Forecasting") as advance:
        found = forecasting.forecast(model, draws, first, last, seed, advance)
    if names := found.from_priors:
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        console.show(f"Drawn from their priors, given the rest: {', '.join(names[:_MOST_NAMED])}{more}.")
    scores = report.score_table(found)
    tables.emit(out / "quantiles.csv", *report.quantile_table(found))
    tables.emit(out / "scores.csv", *scores)
    save(report.forecast_figure(found), out / "forecast.svg")
    console.show(f"wrote {out / 'forecast.svg'}")
    for line in report.score_lines(scores):
        print(line)
