"""`hbvdsl loo`."""

from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.cli import console, options, tables

# A difference within this, or within two standard errors, is no ground for choosing.
_SMALL = 4


def loo(
    folders: Annotated[list[Path], typer.Argument(help="The folders that `fit` wrote.", show_default=False)],
    out: options.OutFile = None,
) -> None:
    """Compare fits of the same data by leave-one-out cross-validation."""
    tables.check_destination(out)
    from hbvdsl.api import fits

    table = fits.loo({str(folder): fits.load_fit(folder) for folder in folders})
    tables.emit(out, ["fit", *table.columns], table.itertuples(name=None))
    if len(table) > 1:
        close = table.index[-table["difference"] < (2 * table["difference_se"]).clip(lower=_SMALL)][1:]
        others = " and ".join(f"`{name}`" for name in close)
        console.show(
            f"`{table.index[0]}` predicts best"
            + (f", but not clearly better than {others}." if others else ".")
        )
