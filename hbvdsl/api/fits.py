"""Making, opening and comparing fits. Reports are imported when used, as Matplotlib is slow to load."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hbvdsl.inference import result
from hbvdsl.inference.storage import folder as stored

if TYPE_CHECKING:
    import pandas as pd

    from hbvdsl.inference.job import Stages
    from hbvdsl.ir.program import Program
    from hbvdsl.model.compiled import Model
    from hbvdsl.model.draws import Params


class Fit(result.Fit):
    """Made by `hbvdsl.fit` and `hbvdsl.load_fit`. It can be given as `params` wherever those are taken."""

    def _repr_html_(self) -> str:
        from hbvdsl.report.fit import fit_summary_html

        return fit_summary_html(self.summary)


def fit(
    model: Model,
    method: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    params: Params = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Stages | None = None,
    **options: Any,
) -> Fit:
    """Fits the parameters to the data. The default method, `auto`, chooses one and checks its result.

    `hbvdsl fit --help` lists the methods, and their `options`, which are keywords here. `params` gives
    places to start the search, and values for the parameters that have no prior. With `out`, the results and
    a checkpoint go to that folder. A fit that has not converged is returned all the same, with a warning.
    """
    from hbvdsl.inference.fitting import run_fit

    folder = None if out is None else Path(out)
    with stored.claimed(folder):
        found = run_fit(
            model,
            {"method": method, "seed": seed, **options},
            params,
            folder,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
            report=_report,
        )
    return Fit(found.summary, found.groups)


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """Opens the folder that a fit wrote."""
    found = stored.load_fit(folder)
    return Fit(found.summary, found.groups)


def loo(fits: Mapping[str, result.Fit]) -> pd.DataFrame:
    """Compares fits of the same data, given by name, by leave-one-out cross-validation. The best is first."""
    from hbvdsl.inference.cross_validation import compared_by_loo

    return compared_by_loo(fits)


def _report(fit: result.Fit, program: Program) -> str:
    from hbvdsl.report.fit import fit_report

    return fit_report(fit, program)
