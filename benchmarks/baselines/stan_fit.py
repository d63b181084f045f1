"""A fit by PyStan, in its own environment: `python stan_fit.py MODEL DATA.csv OUT WARMUP DRAWS START_AS_JSON`.

It does the least that matches each of hbvdsl's outputs, with the same libraries, and prints when each was done.
"""

import csv
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import stan

CHAINS = 4
Arrays = dict[str, np.ndarray]


def data_from(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """Stan's data, and the observed values in the order of its predictions."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    if "day" in rows[0]:
        in_bed = [int(row["value"]) for row in rows]
        return {"T": len(rows), "day": [int(row["day"]) for row in rows], "in_bed": in_bed}, np.array(
            [in_bed]
        )
    years = sorted({float(row["time"]) for row in rows})
    pelts = [[float(row["value"]) for row in rows if row["outcome"] == name] for name in ("hares", "lynxes")]
    return {"T": len(years), "year": years, "pelts": pelts}, np.array(pelts)


def by_chain(values: np.ndarray) -> np.ndarray:
    """PyStan puts draws last, with the chains interleaved."""
    return values.reshape(-1, values.shape[-1] // CHAINS, CHAINS).T


def diagnostics(draws: Arrays) -> dict[str, float]:
    from arviz_stats.base import array_stats

    chains, axes = np.stack(list(draws.values()), -1), {"chain_axis": 0, "draw_axis": 1}
    bulk = array_stats.ess(chains, method="bulk", **axes)
    tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95), **axes)
    return {"r_hat": array_stats.rhat(chains, **axes).max(), "ess": min(bulk.min(), tail.min())}


def save(out: Path, draws: Arrays, rows: Arrays) -> None:
    import xarray as xr

    table = np.stack([each.ravel() for each in draws.values()], 1)
    np.savetxt(out / "draws.csv", table, delimiter=",", header=",".join(draws), comments="")
    groups = {
        "posterior": xr.Dataset({name: (("chain", "draw"), each) for name, each in draws.items()}),
        "posterior_predictive": xr.Dataset(
            {name: (("chain", "draw", "id"), each) for name, each in rows.items()}
        ),
    }
    xr.DataTree.from_dict(groups).to_netcdf(out / "posterior.nc", engine="h5netcdf")


def draw(out: Path, draws: Arrays, replicates: np.ndarray, observed: np.ndarray) -> None:
    """The data beside their intervals, each parameter's histogram, and its chains."""
    from matplotlib.figure import Figure

    figures = {name: Figure(layout="constrained") for name in ("data", "histograms", "chains")}
    bands = np.quantile(replicates, [0.025, 0.5, 0.975], (0, 1)).reshape(3, *observed.shape)
    for i, axes in enumerate(figures["data"].subplots(len(observed), squeeze=False).flat):
        axes.fill_between(range(observed.shape[1]), bands[0, i], bands[2, i], alpha=0.3)
        axes.plot(bands[1, i], "-", observed[i], "o")
    histograms, traces = (figures[name].subplots(1, len(draws)) for name in ("histograms", "chains"))
    for (name, values), histogram, trace in zip(draws.items(), histograms, traces, strict=True):
        histogram.stairs(*np.histogram(values, 25), fill=True)
        histogram.set_title(name)
        trace.plot(values.T, lw=0.5)
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.svg")


def main(model: str, table: str, out: str, warmup: str, count: str, start: str) -> None:
    data, observed = data_from(Path(table))
    init = json.loads(start)
    # With a seed, PyStan would read a repeated fit from its cache.
    fit = stan.build(Path(model).read_text(), data=data).sample(
        num_chains=CHAINS, num_warmup=int(warmup), num_samples=int(count), init=[init] * CHAINS
    )
    draws, done = {name: by_chain(fit[name])[..., 0] for name in init}, {"sampled": time.time()}
    found = diagnostics(draws)
    done["checked"] = time.time()
    rows = {name: by_chain(fit[name]) for name in ("predicted", "replicate", "log_lik")}
    save(Path(out), draws, rows)
    draw(Path(out), draws, rows["replicate"], observed)
    print(json.dumps({"done": done, "version": stan.__version__, **found}))


if __name__ == "__main__":
    main(*sys.argv[1:])
