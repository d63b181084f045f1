"""The options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hbvdsl.cli.project import find_spec
from hbvdsl.diagnostics import error

if TYPE_CHECKING:
    from hbvdsl.model import Model

Spec = Annotated[
    Path | None, typer.Argument(help="The .hbv file. By default, this folder's.", show_default=False)
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Fix a parameter. May be repeated.")
]
Params = Annotated[
    Path | None,
    typer.Option(help="Parameter values: a table with one draw a row, a YAML file or a fit's folder."),
]
Data = Annotated[Path | None, typer.Option(help="The folder that the spec's tables are read from.")]
Scenario = Annotated[str | None, typer.Option(help="One of the spec's scenarios.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The seed for random numbers.")]
Device = Annotated[str | None, typer.Option(metavar="cpu|gpu", help="Where to compute.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask scheduler.")
]
Engine = Annotated[
    str | None, typer.Option(help='Replace the `engine` line, as in "stochastic, cycle 1 day".')
]
Solver = Annotated[str | None, typer.Option(metavar="fast|tsit5|implicit", help="The ODE solver.")]
SolverTolerance = Annotated[
    float | None, typer.Option(help="The relative error allowed on each solver step.")
]
OutFile = Annotated[Path | None, typer.Option(help="The CSV file to write. By default, standard output.")]


def number(text: str, what: str) -> float:
    text = text.strip().replace("−", "-")
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise error("E0702", f"`{text}` in {what} is not a number") from None


def open_model(
    spec: Path | None,
    *,
    data: Path | None = None,
    settings: list[str] | None = None,
    scenario: str | None = None,
    device: str | None = None,
    engine: str | None = None,
    solver: str | None = None,
    solver_tolerance: float | None = None,
) -> Model:
    from hbvdsl.api import load
    from hbvdsl.execution.devices import use_device

    values = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise error("E0702", f"`--set {setting}` gives no value", hint=f"write `--set {name}=0.5`")
        values[name.strip()] = number(value, f"`--set {setting}`")
    model = load(
        find_spec(spec),
        data=data,
        scenario=scenario,
        engine=engine,
        solver=solver,
        tolerance=solver_tolerance,
    )
    use_device(device)
    return model.with_values(values)
