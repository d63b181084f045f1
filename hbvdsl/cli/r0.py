"""`hbvdsl r0`."""

from typing import Annotated

import typer

from hbvdsl.cli import console, options, tables


def _items(text: str | None) -> list[str]:
    return [item.strip() for item in (text or "").split(",") if item.strip()]


@options.with_model_options(without=["engine"])
def r0(
    source: options.ModelOptions,
    time: Annotated[
        str | None, typer.Option(metavar="T,T,…", help="When to take it. By default, at the start.")
    ] = None,
    infected: Annotated[
        str | None, typer.Option(metavar="E,I", help="The infected compartments or groups.")
    ] = None,
    new_infections: Annotated[
        str | None, typer.Option(metavar="FLOW,…", help="The flows that count as new infections.")
    ] = None,
    effective: Annotated[
        bool, typer.Option("--effective", help="Take it in the population as the run has it, over time.")
    ] = False,
    out: options.OutFile = None,
    params: options.Params = None,
    seed: options.Seed = 0,
) -> None:
    """Write the reproduction number, from the next-generation matrix."""
    tables.check_destination(out)
    times = None if time is None else [options.number(item, "`--time`") for item in _items(time)]
    model = source.open()
    from hbvdsl import reproduction

    with console.progress("Differentiating") as advance:
        results = reproduction.r0(
            model,
            params,
            times=times,
            infected=_items(infected),
            new_infections=_items(new_infections),
            progress=advance,
            effective=effective,
        )
    console.show(results.attrs["assumptions"])
    which = "rt" if effective else "r0"
    series = {which: results[which].values}
    if results.sizes["flow"] > 1:
        series |= {
            f"{which}[{flow}]": results.contribution.sel(flow=flow).values for flow in results.flow.values
        }
    rows = (
        [draw, results.attrs["scenario"], when, name, float(values[i, j])]
        for i, draw in enumerate(results.draw.values.tolist())
        for j, when in enumerate(results.time.values.tolist())
        for name, values in series.items()
    )
    tables.emit(out, ["draw", "scenario", "time", "name", "value"], rows)
