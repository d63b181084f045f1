"""`hbvdsl targets`."""

from hbvdsl.cli import console, options, tables


def targets(
    spec: options.Spec = None,
    out: options.OutFile = None,
    settings: options.Set = None,
    params: options.Params = None,
    data: options.Data = None,
    scenario: options.Scenario = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    engine: options.Engine = None,
    solver: options.Solver = None,
    solver_tolerance: options.SolverTolerance = None,
) -> None:
    """Write the model's value beside each row of data."""
    tables.check_destination(out)
    model = options.open_model(
        spec,
        data=data,
        settings=settings,
        scenario=scenario,
        device=device,
        engine=engine,
        solver=solver,
        solver_tolerance=solver_tolerance,
    )
    with console.progress("Simulating") as advance:
        results = model.targets(params, seed=seed, progress=advance)
    rows = (
        [draw, row.id, row.outcome, row.value, value]
        for draw, values in zip(results.draw.values.tolist(), results.predicted.values.tolist(), strict=True)
        for row, value in zip(model.program.observations, values, strict=True)
    )
    tables.emit(out, ["draw", "id", "outcome", "observed", "predicted"], rows)
