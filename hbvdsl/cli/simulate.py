"""`hbvdsl simulate`."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from hbvdsl.cli import console, options, tables
from hbvdsl.diagnostics import error
from hbvdsl.ir.program import Program

_MOST_TIMES = 100_000

Times = Annotated[
    str | None, typer.Option(help="Times or dates such as 0,30,120, or a range such as 0:120:7.")
]
Cohort = Annotated[str | None, typer.Option(help="Follow one of the spec's cohorts, not the population.")]


@options.with_model_options()
def simulate(
    source: options.ModelOptions,
    times: Times = None,
    by: Annotated[str | None, typer.Option(help="Axes to split the results by, such as sex,age.")] = None,
    cohort: Cohort = None,
    replicates: Annotated[
        int | None,
        typer.Option(help="Run each draw this many times, with an engine that draws random numbers."),
    ] = None,
    out: options.OutFile = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the results, as .png, .svg or .pdf. A table then needs `--out`.")
    ] = None,
    params: options.Params = None,
    seed: options.Seed = 0,
) -> None:
    """Run the model, and write every compartment and output."""
    tables.check_destination(out)
    tables.check_destination(plot)
    if plot and plot.suffix.lower() not in (".pdf", ".svg", ".png"):
        raise error("E1101", f"cannot save a figure as `{plot.name}`", hint="end it in .pdf, .svg or .png")
    model = source.open()
    from hbvdsl.model import simulation

    axes = list(dict.fromkeys(name.strip() for name in by.split(","))) if by else []
    with console.progress("Simulating") as advance:
        results = simulation.simulate(
            model.program,
            model.close_evaluator,
            times=listed_times(times, model.program),
            draws=model.draws(params),
            by=axes,
            seed=seed,
            progress=advance,
            cohort=cohort,
            replicates=replicates,
        )
    if out or not plot:
        tables.emit(out, *_table(results, axes))
    if plot:
        from hbvdsl.report.figures import save
        from hbvdsl.report.simulation import simulation_figure

        save(simulation_figure(results.dataset(), model.program), plot)
        console.show(f"wrote {plot}")


def listed_times(text: str | None, program: Program) -> list[float] | None:
    if text is None:
        return None
    times: list[float] = []
    for item in text.split(","):
        first, *rest = (options.number(part, "`--times`", program) for part in item.split(":"))
        last, step = (*rest, 1.0)[:2] if rest else (first, 1.0)
        if len(rest) > 2 or not step > 0 or not 0 <= (last - first) / step <= _MOST_TIMES:
            raise error("E0705", f"`{item}` is not a usable range of times", hint="write first:last:step")
        times += [round(first + i * step, 12) for i in range(int((last - first) / step + 1e-9) + 1)]
    return times


def plain(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _table(results: Any, axes: list[str]) -> tuple[list[str], Iterator[list[Any]]]:
    from hbvdsl.model.simulation import ERROR

    variables, coords, attrs = results
    runs = [name for name in ("draw", "replicate") if name in coords and name not in axes]
    labels = {name: [plain(each) for each in coords[name]] for name in [*runs, "time", *axes]}
    endings = ["", ERROR] if any(name.endswith(ERROR) for name in variables) else [""]
    series = [
        (
            name,
            [variables[name + ending][1] for ending in endings],
            list(itertools.product(*(labels[a] if a in dims else [""] for a in axes))),
        )
        for name, (dims, _) in variables.items()
        if not name.endswith(ERROR)
    ]

    def rows() -> Iterator[list[Any]]:
        for place in itertools.product(*(enumerate(labels[name]) for name in [*runs, "time"])):
            index, (*run, time) = zip(*place, strict=True)
            for name, columns, strata in series:
                for stratum, *values in zip(
                    strata, *(c[index].ravel().tolist() for c in columns), strict=True
                ):
                    yield [*run, attrs["scenario"], time, *stratum, name, *values]

    return [*runs, "scenario", "time", *axes, "name", "value", "error"][: None if endings[1:] else -1], rows()
