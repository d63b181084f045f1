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
    with console.progress("Simulating") as advance:
        results = model.targets(params, seed=seed, progress=advance)
    rows = (
        [draw, row.id, row.outcome, row.value, value]
        for draw, values in zip(results.draw.values.tolist(), results.predicted.values.tolist(), strict=True)
        for row, value in zip(model.program.observations, values, strict=True)
    )
    tables.emit(out, ["draw", "id", "outcome", "observed", "predicted"], rows)
