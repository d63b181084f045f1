"""`hbvdsl compile`."""

from __future__ import annotations

import enum
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hbvdsl.cli import console, options
from hbvdsl.cli.project import find_spec
from hbvdsl.diagnostics import error, suggest

if TYPE_CHECKING:
    from hbvdsl.ir.program import Program
    from hbvdsl.model.compiled import Model


class Form(enum.StrEnum):
    ir = "ir"
    equations = "equations"
    diagram = "diagram"
    jax = "jax"
    sbml = "sbml"


@options.with_model_options()
def compile(
    context: typer.Context,
    source: options.ModelOptions,
    check: Annotated[bool, typer.Option("--check", help="Only check the spec and its data.")] = False,
    emit: Annotated[
        Form | None,
        typer.Option(help="Write the IR, LaTeX equations, an SVG diagram, the JAX program or SBML."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The file for --emit. By default, standard output.")
    ] = None,
    params: options.Params = None,
    seed: options.Seed = 0,
) -> None:
    """Check a spec, summarise it, and cache the compiled model."""
    from hbvdsl.data.writing import atomic_write, check_writable

    # An `out` in hbvdsl.yaml is meant for the other commands.
    out = out if getattr(context.get_parameter_source("out"), "name", "") == "COMMANDLINE" else None
    if out and not emit:
        raise error("E1107", "`--out` needs `--emit`", hint="as in `--emit diagram --out model.svg`")
    if out:
        check_writable(out, folder=False)
    spec, model = find_spec(source.spec), None
    runs = emit == Form.jax or not (check or emit)
    if runs or source.settings or params:
        model = source.open()
    program = model.program if model else _checked(spec, source.data, source.scenario, source.engine)
    if emit:
        content = _emitted(emit, spec, _at_values(program, model, params), model)
        atomic_write(out, content.encode()) if out else typer.echo(content, nl=False)
        return
    _summarise(program)
    if model and runs:
        began = time.monotonic()
        with console.progress("Compiling"):
            (model.targets if program.observations else model.simulate)(
                params=_first_draw(model, params), seed=seed
            )
        typer.echo(f"Compiled and ran once in {time.monotonic() - began:.1f} s.")
    else:
        if model:
            model.draws(params)
        typer.echo("No errors.")


def _checked(spec: Path, data: Path | None, scenario: str | None, engine: str | None) -> Program:
    from hbvdsl.analysis.program import analyse

    programs = analyse(spec, data=data, engine_line=engine)
    for warning in programs[None].warnings:
        console.show(warning)
    if scenario not in programs:
        hint = suggest(str(scenario), programs[None].scenarios)
        raise error("E0703", f"the model has no scenario `{scenario}`", hint=hint)
    return programs[scenario]


def _summarise(program: Program) -> None:
    from hbvdsl.report.describe import overview

    typer.secho(program.name + (f": {program.title}" if program.title else ""), bold=True)
    for heading, line in overview(program).items():
        typer.echo(f"  {heading:<13} {line}")


def _first_draw(model: Model, params: Path | None) -> dict[str, float]:
    return dict(zip(model.program.parameters, model.draws(params).thetas[0].tolist(), strict=True))


def _at_values(program: Program, model: Model | None, params: Path | None) -> Program:
    """The program with the values that `--set`, `--params` and the scenario give its parameters."""
    from hbvdsl.ir import build
    from hbvdsl.ir.operations import interpret

    values = {name: parameter.value for name, parameter in program.parameters.items()}
    if model:
        draws = model.draws(params)
        values = dict(zip(values, draws.thetas[0].tolist(), strict=True))
        if len(draws.thetas) > 1:
            console.show(f"Using the first of the {len(draws.thetas):,} draws in {params}.")
    if program.scenario:
        known = {build.param(name): value for name, value in values.items()}
        changed = program.scenarios[program.scenario].settings
        values |= {name: float(interpret(expr, known)) for name, expr in changed.items()}
    return replace(
        program, parameters={n: replace(p, value=values[n]) for n, p in program.parameters.items()}
    )


def _emitted(form: Form, spec: Path, program: Program, model: Model | None) -> str:
    if form == Form.ir:
        from hbvdsl.export.listing import listing

        return listing(program)
    if form == Form.equations:
        from hbvdsl.analysis.loading import load_declarations
        from hbvdsl.export.equations import equations

        return equations(program, load_declarations(spec))
    if form == Form.diagram:
        from hbvdsl.report.diagram import diagram_svg

        return f"{diagram_svg(program)}\n"
    if form == Form.sbml:
        from hbvdsl.export.sbml import sbml

        document, warnings = sbml(program)
        for warning in warnings:
            console.show(warning)
        return document
    assert model is not None
    return _jax_program(model)


def _jax_program(model: Model) -> str:
    """From the parameters to each row of data or, with no data, to each compartment and output at the end."""
    import jax

    from hbvdsl.ir.windows import Window
    from hbvdsl.model.simulation import quantity

    program, clock = model.program, model.program.clock
    windows = [row.window for row in program.observations] or [
        Window(quantity(program, name), clock.start, clock.end)
        for name in (*program.compartments, *program.outputs)
    ]
    return f"{jax.make_jaxpr(model.evaluator(windows))(model.theta())}\n"
