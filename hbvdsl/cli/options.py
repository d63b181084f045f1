"""The options that several commands share."""

from __future__ import annotations

import contextlib
import gc
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer

from hbvdsl.cli import console
from hbvdsl.cli.project import find_spec
from hbvdsl.diagnostics import error

if TYPE_CHECKING:
    from hbvdsl.ir.program import Program
    from hbvdsl.model.compiled import Model

Command = Callable[..., None]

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
Solver = Annotated[str | None, typer.Option(metavar="fast|tsit5|ssprk|implicit", help="The ODE solver.")]
SolverTolerance = Annotated[
    float | None, typer.Option(help="The relative error allowed on each solver step.")
]
OutFile = Annotated[Path | None, typer.Option(help="The CSV file to write. By default, standard output.")]


def number(text: str, what: str, program: Program | None = None) -> float:
    """With a program, it may also be a date."""
    text = text.strip().replace("−", "-")
    if program and re.fullmatch(r"[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}", text):
        from hbvdsl.model.simulation import time_in

        return time_in(program, text)
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise error("E0702", f"`{text}` in {what} is not a number") from None


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    """What the first imports make lasts as long as the process, so searching it for garbage is wasted time."""
    if "jax" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@dataclass(frozen=True)
class ModelOptions:
    """What every command that opens a model takes. `with_model_options` turns the fields into options."""

    spec: Spec = None
    settings: Set = None
    data: Data = None
    scenario: Scenario = None
    device: Device = None
    engine: Engine = None
    solver: Solver = None
    solver_tolerance: SolverTolerance = None

    def open(self) -> Model:
        from hbvdsl.analysis.units.settings import unit_doubts
        from hbvdsl.api.loading import checked
        from hbvdsl.execution.devices import use_device
        from hbvdsl.ir.members import members_of

        values = {}
        for setting in self.settings or ():
            name, equals, value = setting.partition("=")
            if not equals:
                raise error("E0702", f"`--set {setting}` gives no value", hint=f"write `--set {name}=0.5`")
            values["".join(name.split()) if "[" in name else name.strip()] = (value, f"`--set {setting}`")
        programs = checked(find_spec(self.spec), self.data, self.engine, self.solver, self.solver_tolerance)
        # JAX is slow to import, and a spec with errors never needs it.
        with _starting():
            use_device(self.device)
            from hbvdsl.api.model import Model

        model = Model._of(programs, self.solver, self.solver_tolerance).with_scenario(self.scenario)
        whole = {m: given for name, given in values.items() for m in members_of(name, model.parameters)}
        own = {name: given for name, given in values.items() if not members_of(name, whole)}
        numbers = {name: number(*given, model.program) for name, given in (whole | own).items()}
        model = model.with_values(numbers)
        for doubt in {
            (whole | own)[name][1]: doubt for name, doubt in unit_doubts(model.program, numbers)
        }.values():
            console.show(doubt)
        return model


def with_model_options(*, without: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Gives a command the fields of `ModelOptions` as options, and hands them to it as its `source`."""

    def decorate(command: Command) -> Command:
        own = [p for p in inspect.signature(command, eval_str=True).parameters.values() if p.name != "source"]
        fields = inspect.signature(ModelOptions).parameters.values()
        hints = get_type_hints(ModelOptions, include_extras=True)
        shared = [p.replace(annotation=hints[p.name]) for p in fields if p.name not in without]
        listed = [p.replace(kind=p.KEYWORD_ONLY) for p in own + shared]

        def run(**given: Any) -> None:
            command(source=ModelOptions(**{p.name: given.pop(p.name) for p in shared}), **given)

        vars(run)["__signature__"] = inspect.Signature(listed)
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__annotations__ = {p.name: p.annotation for p in listed}
        return run

    return decorate
