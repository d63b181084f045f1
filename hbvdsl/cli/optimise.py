"""`hbvdsl optimise`."""

from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.cli import console, economics, options


@options.with_model_options(without=["scenario"])
def optimise(
    source: options.ModelOptions,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]", help="A parameter to choose, within its range. May be repeated."
        ),
    ] = None,
    budget: Annotated[
        float | None, typer.Option(help="Maximise health, with at most this much extra discounted cost.")
    ] = None,
    threshold: economics.Threshold = None,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("results/optimise"),
    params: options.Params = None,
    scenario: Annotated[str | None, typer.Option(help="The scenario whose settings are chosen.")] = None,
    reference: economics.Reference = None,
    draws: economics.Draws = None,
    health: economics.Health = None,
    starts: Annotated[int, typer.Option(help="How many points to climb from.")] = 3,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Choose policy settings for the most expected net benefit, or the most health within a budget."""
    from hbvdsl.data.writing import check_writable

    check_writable(out, folder=True)
    ranges = economics.ranges(vary, "--vary")
    model = source.open()

    from hbvdsl.economics.optimise import optimise as search
    from hbvdsl.execution.cluster import use_scheduler
    from hbvdsl.report.page import number

    with use_scheduler(scheduler), console.progress("Searching") as advance:
        optimum = search(
            model,
            ranges,
            params,
            scenario=scenario,
            reference=reference,
            budget=budget,
            threshold=threshold,
            health=health,
            draws=draws,
            starts=starts,
            seed=seed,
            progress=advance,
        )
    optimum.save(out)
    console.show(f"wrote {out}")
    for name, value in optimum.settings.items():
        typer.echo(f"{name} = {value:.4g}")
    typer.echo()
    rows = [[name, *map(number, values)] for name, *values in optimum.summary().itertuples(index=False)]
    economics.print_table([f"against {optimum.reference}", "mean", "median", "2.5%", "97.5%"], rows)
