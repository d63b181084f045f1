"""`hbvdsl compare`."""

from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.cli import console, economics, options


@options.with_model_options(without=["scenario"])
def compare(
    source: options.ModelOptions,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("results/compare"),
    params: options.Params = None,
    scenario: Annotated[
        list[str] | None, typer.Option(help="The scenarios to compare with the reference. By default, all.")
    ] = None,
    reference: economics.Reference = None,
    draws: economics.Draws = None,
    health: economics.Health = None,
    threshold: economics.Threshold = None,
    project: Annotated[list[str] | None, typer.Option(help="The outputs to follow over time.")] = None,
    one_way: Annotated[
        bool | None,
        typer.Option(help="Vary each parameter in turn. This is the default, unless the engine is random."),
    ] = None,
    two_way: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Vary two parameters together. Each may be NAME=LOW:HIGH."),
    ] = None,
    elasticities: Annotated[bool, typer.Option("--elasticities", help="Also take gradients.")] = False,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Run every scenario on the same draws, and compare their costs and health."""
    from hbvdsl.data.writing import check_writable

    check_writable(out, folder=True)
    pair = economics.ranges(two_way, "--two-way")
    model = source.open()

    from hbvdsl.api.comparisons import Comparison
    from hbvdsl.economics import sensitivity
    from hbvdsl.economics.comparison import run_study
    from hbvdsl.economics.study import study_of
    from hbvdsl.execution.cluster import use_scheduler
    from hbvdsl.report.comparison import main_table

    study = study_of(model, params, economics.listed(scenario), reference, draws, health, threshold, seed)
    if pair:
        sensitivity.two_way_ranges(study, pair)
    if one_way or elasticities:
        sensitivity.check_priced(study)
    with (
        use_scheduler(scheduler),
        console.progress("Simulating", len(study.draws.labels) * len(study.scenarios)) as advance,
    ):
        results = Comparison(**vars(run_study(study, economics.listed(project), seed, advance)))
    if one_way is None:
        one_way = bool(study.costs or study.health) and not results.is_random
    extras = {}
    try:
        with use_scheduler(scheduler), console.progress("Varying parameters") as advance:
            if one_way:
                extras["one_way"] = results.one_way(progress=advance)
            if pair:
                extras["two_way"] = results.two_way(pair, progress=advance)
            if elasticities:
                extras["elasticities"] = results.elasticities(progress=advance)
    finally:
        # The main results are kept even if the extras fail or are interrupted.
        results.save(out, **extras)
        console.show(f"wrote {out / 'report.html'}, with its tables and figures")
    table = main_table(results)
    economics.print_table(table.header, table.rows, table.first_number)
