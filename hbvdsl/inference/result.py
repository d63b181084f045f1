"""The result of a fit."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Fit:
    """`summary` is what summary.json holds, and `groups` are those of posterior.nc."""

    def __init__(self, summary: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
        self.summary, self.groups = summary, groups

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

        columns = {
            name: self.posterior[variable_for(name)].values.ravel() for name in self.summary["parameters"]
        }
        return pd.DataFrame(columns).join(pd.DataFrame(self.summary["fixed"], range(self._count)))

    @property
    def _count(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def __repr__(self) -> str:
        summary, state = self.summary, "converged" if self.converged else "NOT converged"
        return f"<hbvdsl fit of {summary['model']!r} by {summary['method']}: {self._count:,} draws, {state}>"


def variable_for(name: str) -> str:
    """A parameter's name in posterior.nc, where `chain` and `draw` are taken."""
    return f"{name} (parameter)" if name in ("chain", "draw") else name
