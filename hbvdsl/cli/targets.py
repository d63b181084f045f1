"""`hbvdsl targets`."""

from hbvdsl.cli import console, options, tables


@options.with_model_options()
def targets(
    source: options.ModelOptions,
    out: options.OutFile = None,
    params: options.Params = None,
    seed: options.Seed = 0,
) -> None:
    """Write the model's value beside each row of data."""
    tables.check_destination(out)
    model = source.open()
    from hbvdsl.model import simulation

    with console.progress("Simulating") as advance:
        variables, coords, _ = simulation.targets(
            model.program, model.evaluator, model.draws(params), seed, advance
        )
    rows = (
        [draw, row.id, row.outcome, row.value, value]
        for draw, values in zip(coords["draw"], variables["predicted"][1].tolist(), strict=True)
        for row, value in zip(model.program.observations, values, strict=True)
    )
    tables.emit(out, ["draw", "id", "outcome", "observed", "predicted"], rows)
