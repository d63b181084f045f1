"""`hbvdsl trace`."""

import math
from typing import Annotated, Any

import typer

from hbvdsl.cli import options, tables
from hbvdsl.cli.simulate import Cohort, Times, listed_times, plain


@options.with_model_options(without=["device", "solver", "solver_tolerance"])
def trace(
    source: options.ModelOptions,
    people: Annotated[int, typer.Option(help="How many people to pick at random.")] = 10,
    times: Times = None,
    cohort: Cohort = None,
    out: options.OutFile = None,
    params: options.Params = None,
    seed: options.Seed = 0,
) -> None:
    """Write the life stories of a few simulated people."""
    tables.check_destination(out)
    model = source.open()
    stories = model.trace(people, params, times=listed_times(times, model.program), cohort=cohort, seed=seed)
    table = stories.to_dataframe().reset_index()
    tables.emit(out, list(table.columns), ([_cell(x) for x in row] for row in table.itertuples(index=False)))


def _cell(value: Any) -> Any:
    return "" if isinstance(value, float) and math.isnan(value) else plain(value)
