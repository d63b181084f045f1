"""The result of a fit."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hbvdsl.inference.storage.netcdf import Groups

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Fit:
    """`summary` is what summary.json holds, and `groups` are those of posterior.nc."""

    def __init__(self, summary: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
        self.summary, self.groups = summary, groups if isinstance(groups, Groups) else Groups(groups)

    @property
    def posterior(self) -> xr.Dataset:
        """Each fitted parameter, by chain and draw."""
        return self.groups["posterior"]

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @functools.cached_property
    def draws(self) -> pd.DataFrame:
        """One row for each draw, with the fitted parameters and any that were fixed."""
        import pandas as pd

        return pd.DataFrame(columns_of(self))

    def __repr__(self) -> str:
        summary, state = self.summary, "converged" if self.converged else "NOT converged"
        count = len(next(iter(columns_of(self).values())))
        return f"<hbvdsl fit of {summary['model']!r} by {summary['method']}: {count:,} draws, {state}>"


def columns_of(fit: Fit) -> dict[str, np.ndarray]:
    """The draws of the fitted parameters, and of any that were fixed."""
    fitted = {
        name: fit.groups.array("posterior", variable_for(name)).ravel() for name in fit.summary["parameters"]
    }
    count = max(map(len, fitted.values()))
    return fitted | {name: np.full(count, value) for name, value in fit.summary["fixed"].items()}


def variable_for(name: str) -> str:
    """A parameter's name in posterior.nc, where `chain` and `draw` are taken."""
    return f"{name} (parameter)" if name in ("chain", "draw") else name
