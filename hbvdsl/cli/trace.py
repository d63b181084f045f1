"""`hbvdsl trace`."""

import math
from typing import Annotated, Any

import typer

from hbvdsl.cli import options, tables
from hbvdsl.cli.simulate import Cohort, Times, listed_times, plain


def trace(
    spec: options.Spec = None,
    people: Annotated[int, typer.Option(help="How many people to pick at random.")] = 10,
    times: Times = None,
    cohort: Cohort = None,
    out: options.OutFile = None,
    settings: options.Set = None,
    params: options.Params = None,
    data: options.Data = None,
    scenario: options.Scenario = None,
    seed: options.Seed = 0,
    engine: options.Engine = None,
) -> None:
    """Write the life stories of a few simulated people."""
    tables.check_destination(out)
    model = options.open_model(spec, data=data, settings=settings, scenario=scenario, engine=engine)
    stories = model.trace(people, params, times=listed_times(times), cohort=cohort, seed=seed)
    table = stories.to_dataframe().reset_index()
    tables.emit(out, list(table.columns), ([_cell(x) for x in row] for row in table.itertuples(index=False)))


def _cell(value: Any) -> Any:
    return "" if isinstance(value, float) and math.isnan(value) else plain(value)
