"""`hbvdsl demography`: the UN's figures for any country, as tables that specs read."""

from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.diagnostics import error


def demography(
    countries: Annotated[
        list[str], typer.Argument(metavar="COUNTRY...", help="Names or ISO codes. Several are pooled.")
    ],
    out: Annotated[Path, typer.Option(help="The folder to write the tables to.")],
    wpp: Annotated[
        list[Path] | None, typer.Option(help="The UN's own CSV downloads, or their folder. May be repeated.")
    ] = None,
    variant: Annotated[
        str, typer.Option(help="medium, or with --wpp another, such as low or high.")
    ] = "medium",
    year: Annotated[int, typer.Option(help="The year of the starting population.")] = 1950,
    female_share: Annotated[
        float, typer.Option(help="The share of births that your spec makes female.")
    ] = 0.4926,
    bands: Annotated[
        str, typer.Option(help="Lower edges of age bands, such as 0,5,15,65. Writes a contact matrix.")
    ] = "",
    setting: Annotated[str, typer.Option(help="Contacts in: all, home, work, school or community.")] = "all",
) -> None:
    """Write a country's population, mortality, fertility, migration and life expectancy."""
    from hbvdsl.data.demography import write_demography

    try:
        edges = [float(edge) for edge in bands.split(",")] if bands else []
    except ValueError:
        raise error("E0433", f"`--bands {bands}` is not a list of ages, such as 0,5,15,65") from None
    report = write_demography(
        countries,
        out,
        wpp=wpp or (),
        variant=variant,
        year=year,
        female_share=female_share,
        bands=edges,
        setting=setting,
    )
    for warning in report.warnings:
        typer.echo(str(warning), err=True)
    typer.echo(f"{' and '.join(report.countries)}: wrote {len(report.files)} files to {out}")
    for file in report.files:
        typer.echo(f"  {file.name}")
    typer.echo(f"A projection from them stays within {report.total_error:.1%} of the UN's total population.")
