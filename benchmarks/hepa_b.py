"""HEPA-B beside its paper: the rates, Table 3's measures of fit, Figures 1 and 2, and the treatment scenario.

python -m benchmarks.hepa_b [rates] [curves] [treatment] [calibrate]

`calibrate` finds the three inputs that the paper does not print. The rest run by default.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
from jaxtyping import Float

import hbvdsl
from benchmarks.common import RESULTS, SPECS
from benchmarks.timing import verdict
from hbvdsl.ir.windows import Window
from hbvdsl.model.compiled import Model
from hbvdsl.report.figures import COLOURS, new_figure, save

Curve = Float[np.ndarray, "*points"]

UNPRINTED = {"age_cirrhosis": 4.0, "age_hcc": 4.0, "r_return": 0.1}
BANDS = ["under 300", "300 to 10⁴", "10⁴ to 10⁵", "10⁵ to 10⁶", "over 10⁶"]
# Table 1's rates, which are REVEAL's. Its observed curves are only drawn, so constant hazards stand in for them.
REVEAL = {
    "hbsag_loss": np.array([2.76, 1.99, 1.17, 0.7, 0.33]) / 100,
    "cirrhosis": np.array([338.8, 429.9, 774, 1878.6, 2498.3]) / 1e5,
    "hcc": np.array([56.92, 68.46, 242.31, 612.31, 1038.46]) / 1e5,
}
HBEAG_LOSS = {"reveal_positive": 0.059, "gambian": 0.074}


def _model(people: int) -> Model:
    return hbvdsl.load(
        SPECS / "hepa_b.hbv", engine=f"individuals, cycle 1 month, people {people}, correction none"
    )


def _show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format="{:.4g}".format), end="\n\n", flush=True)


def rates() -> None:
    model = _model(100_000)
    rows = model.program.observations
    readings = model.evaluator([row.window for row in rows]).read(model.draws({"early_steps": [0, 1]}).thetas)
    assert readings.errors is not None
    columns = {"ours": readings.values[0], "error": readings.errors[0], "early steps": readings.values[1]}
    table = 100 * pd.DataFrame({"paper": [row.value for row in rows], **columns}, [row.id for row in rows])
    table = table.assign(
        percent=100 * (table.ours / table.paper - 1), held_out=[not row.weight for row in rows]
    )
    _show(table)
    verdict("held-out rates, largest % from the paper", table.percent[table.held_out].abs().max(), most=25)


def measures_of_fit(ours: Curve, observed: Curve) -> dict[str, float]:
    """The intraclass correlation is for absolute agreement of single values, in a two-way model: ICC(A,1)."""
    pairs = np.c_[ours.ravel(), observed.ravel()]
    relative, count = pairs[:, 0] / pairs[:, 1] - 1, len(pairs)
    between, bias = 2 * pairs.mean(1).var(ddof=1), count * pairs.mean(0).var(ddof=1)
    residual = (pairs[:, 0] - pairs[:, 1]).var(ddof=1) / 2
    return {
        "mean absolute error, %": 100 * np.abs(relative).mean(),
        "root mean square error, %": 100 * np.sqrt((relative**2).mean()),
        "ICC": (between - residual) / (between + residual + 2 * (bias - residual) / count),
    }


def curves() -> None:
    model, years = _model(200_000), np.arange(1.0, 11)
    outputs = model.program.outputs
    names = [f"{outcome}_band_{band}" for outcome in REVEAL for band in range(1, 6)]
    windows = [Window(outputs[name].expr, year - 1, year, (), "reveal") for name in names for year in years]
    windows += [Window(outputs["hbeag_loss_rate"].expr, y - 1, y, (), c) for c in HBEAG_LOSS for y in years]
    hazards = model.evaluator(windows).read(model.draws().thetas).values[0].reshape(-1, len(years))
    free = np.exp(-hazards.cumsum(1))
    ours = dict(zip(REVEAL, 1 - free[: len(names)].reshape(3, 5, -1), strict=True))
    observed = {name: 1 - np.exp(-np.outer(rate, years)) for name, rate in REVEAL.items()}
    positive, steady = free[len(names) :], np.exp(-np.outer(list(HBEAG_LOSS.values()), years))
    both = [np.stack([each["cirrhosis"], each["hcc"]], axis=1) for each in (ours, observed)]
    fits = {"HBeAg positivity": measures_of_fit(positive, steady)}
    fits |= {name: measures_of_fit(ours[name], observed[name]) for name in REVEAL}
    fits |= {band: measures_of_fit(both[0][i], both[1][i]) for i, band in enumerate(BANDS)}
    _show(pd.DataFrame(fits | {"cirrhosis and HCC": measures_of_fit(*both)}).T)

    figure, panels = new_figure(2, 2, size=(8.5, 6))
    for axes, title, own, theirs in zip(panels[0], ("REVEAL", "The Gambia"), positive, steady, strict=True):
        axes.plot(np.r_[0, years], 100 * np.r_[1, own], "-", color=COLOURS[0], label="hbvdsl")
        axes.plot(
            np.r_[0, years], 100 * np.r_[1, theirs], "--", color=COLOURS[0], label="at the study's rate"
        )
        axes.set(title=title, ylabel="still HBeAg-positive (%)", ylim=(0, 102))
    for axes, name, title in zip(panels[1], ("cirrhosis", "hcc"), ("Cirrhosis", "HCC"), strict=True):
        for band, colour, own, theirs in zip(BANDS, COLOURS, ours[name], observed[name], strict=False):
            axes.plot(np.r_[0, years], 100 * np.r_[0, own], "-", color=colour, label=band)
            axes.plot(np.r_[0, years], 100 * np.r_[0, theirs], "--", color=colour)
        axes.set(title=f"{title} in REVEAL", xlabel="years", ylabel="cumulative incidence (%)")
    panels[0, 0].legend()
    panels[1, 1].legend(title="copies/mL", fontsize=8, reverse=True)
    save(figure, RESULTS / "hepa_b" / "hepa-b.svg")


def treatment() -> None:
    results = hbvdsl.compare(_model(50_000), project=[])
    _show(results.pairwise().T)
    names = ["cirrhosis_incidence", "hcc_incidence", "hbsag_loss_rate"]
    _show(100 * results.totals[names].squeeze(drop=True).to_dataframe())


def calibrate(rounds: int = 3) -> None:
    """Newton's method with one Jacobian, on the rows that have a weight. Every run follows the same people."""
    model = _model(100_000)
    rows = [row for row in model.program.observations if row.weight]
    evaluator, wanted = model.evaluator([row.window for row in rows]), np.log([row.value for row in rows])
    values = np.array([model.program.parameters[name].value for name in UNPRINTED])
    steps = np.array(list(UNPRINTED.values()))

    def misses(values: Float[np.ndarray, " parameter"]) -> Float[np.ndarray, " row"]:
        theta = np.asarray(model.theta(dict(zip(UNPRINTED, values, strict=True))))
        return np.log(evaluator.read(theta[None]).values[0]) - wanted

    now = misses(values)
    slopes = np.array([misses(values + step) - now for step in np.diag(steps)]).T
    print(np.expm1(now).round(2), slopes.round(3), flush=True)
    for _ in range(rounds):
        values = np.maximum(values - steps * np.linalg.solve(slopes, now), 0)
        now = misses(values)
        print(dict(zip(UNPRINTED, values.round(3).tolist(), strict=True)), np.expm1(now).round(2), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, curves, treatment, calibrate)}
    for name in sys.argv[1:] or ["rates", "curves", "treatment"]:
        parts[name]()
