"""`hbvdsl compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hbvdsl.cli import console, economics, options

_SIZES = [10, 30, 100, 300, 1000, 3000, 10_000]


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
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS|NAME=A,B", help="Subgroups: an axis's strata, or a parameter's values."),
    ] = None,
    evppi: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Value learning these parameters together. May be repeated."),
    ] = None,
    evsi: Annotated[
        list[str] | None,
        typer.Option(metavar="STUDY", help='Value a study, as in "effect ~ Normal(2), risk ~ Binomial".'),
    ] = None,
    sample_size: Annotated[
        list[str] | None,
        typer.Option(metavar="N,M", help="The sizes of that study. By default, 10 to 10,000."),
    ] = None,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Run every scenario on the same draws, and compare their costs and health."""
    from hbvdsl.data.writing import check_writable

    check_writable(out, folder=True)
    pair = economics.ranges(two_way, "--two-way")
    strata = economics.subgroups(by)
    sizes: list[Any] = [options.number(n, "`--sample-size`") for n in economics.listed(sample_size) or ()]
    sizes = sizes or _SIZES
    model = source.open()

    from hbvdsl.api.comparisons import Comparison
    from hbvdsl.economics import information, sensitivity
    from hbvdsl.economics.comparison import run_study
    from hbvdsl.economics.study import stated_threshold, study_of
    from hbvdsl.economics.subgroups import subgroups_of
    from hbvdsl.execution.cluster import use_scheduler
    from hbvdsl.report.comparison_tables import main_table, subgroup_table

    study = study_of(model, params, economics.listed(scenario), reference, draws, health, threshold, seed)
    if pair:
        sensitivity.two_way_ranges(study, pair)
    if one_way or elasticities:
        sensitivity.check_priced(study)
    if strata:
        subgroups_of(study, strata)
    if evppi or evsi:
        stated_threshold(study)
        information.groups_of(study, evppi or [])
        for text in evsi or ():
            information.design_of(study, text, sizes)
    with (
        use_scheduler(scheduler),
        console.progress("Simulating", len(study.draws.labels) * len(study.scenarios)) as advance,
    ):
        results = Comparison(**vars(run_study(study, economics.listed(project), advance)))
    if one_way is None:
        one_way = bool(study.costs or study.health) and not results.is_random
    extras = {}
    try:
        with use_scheduler(scheduler), console.progress("Varying parameters") as advance:
            if evppi:
                extras["partial_information"] = results.partial_information([*evppi, *results.learnable])
            if evsi:
                extras["sample_information"] = results.sample_information(evsi, sizes)
            if strata:
                extras["subgroups"] = results.subgroups(strata, progress=advance)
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
    if strata:
        table = subgroup_table(results, extras["subgroups"])
        typer.echo()
        economics.print_table(table.header, table.rows, table.first_number)
