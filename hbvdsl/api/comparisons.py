"""Comparing scenarios. Reports are imported when used, as Matplotlib is slow to load."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hbvdsl.economics import results
from hbvdsl.economics.comparison import run_study
from hbvdsl.economics.study import study_of
from hbvdsl.execution.batches import Progress
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params


class Comparison(results.Comparison):
    """Made by `hbvdsl.compare`. In its tables, `low` and `high` bound the central 95% of draws."""

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        one_way: pd.DataFrame | None = None,
        two_way: pd.DataFrame | None = None,
        elasticities: pd.DataFrame | None = None,
        subgroups: pd.DataFrame | None = None,
        partial_information: pd.DataFrame | None = None,
        sample_information: pd.DataFrame | None = None,
    ) -> None:
        """Writes the tables, workbook, figures and `report.html`, with any results of the methods so named."""
        from hbvdsl.report.comparison_folder import write_folder

        extras = {
            "one_way": one_way,
            "two_way": two_way,
            "elasticities": elasticities,
            "subgroups": subgroups,
            "partial_information": partial_information,
            "sample_information": sample_information,
        }
        write_folder(self, Path(folder), extras)

    def _repr_html_(self) -> str:
        from hbvdsl.report.comparison import summary_html

        return summary_html(self)


def compare(
    model: Model,
    params: Params = None,
    *,
    scenarios: Sequence[str] | None = None,
    reference: str | None = None,
    draws: int | None = None,
    health: str | None = None,
    threshold: float | None = None,
    project: Sequence[str] | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Comparison:
    """Every output over the horizon, for each draw and scenario.

    `draws` asks for that many rows of `params`, with each other parameter drawn from its prior if it has one.
    `project` names the outputs to follow over time. `progress` is told how many more runs are done.
    """
    study = study_of(model, params, scenarios, reference, draws, health, threshold, seed)
    return Comparison(**vars(run_study(study, project, progress)))
