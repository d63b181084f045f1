"""Forecasts, with their tables and figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from hbvdsl.inference import forecasting
from hbvdsl.report import forecast as report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hbvdsl.execution.batches import Progress
    from hbvdsl.model.compiled import Model
    from hbvdsl.model.draws import Params


class Forecast:
    """Made by `hbvdsl.forecast`. `quantiles` and `scores` are the tables that `hbvdsl forecast` writes."""

    def __init__(self, found: forecasting.Forecast) -> None:
        self._found = found
        self.quantiles, self.scores = (
            pd.DataFrame(rows, columns=header)
            for header, rows in (report.quantile_table(found), report.score_table(found))
        )

    def figure(self) -> Figure:
        return report.forecast_figure(self._found)

    def __repr__(self) -> str:
        found = self._found
        return f"<hbvdsl forecast of {len(found.series)} series from time {found.origin:g}>"


def forecast(
    model: Model,
    params: Params,
    *,
    origin: float | None = None,
    end: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Forecast:
    """Predicts the data from `origin` to `end`, which are times of the model, and scores any rows between them.

    By default it runs from the last row that has weight to the end of the run. `params` is usually a fit.
    """
    return Forecast(forecasting.forecast(model, params, origin, end, seed, progress))
