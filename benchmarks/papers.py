"""The Treat All and China specs beside their papers' figures.

python -m benchmarks.papers [treat_all] [china] [calibrate_china]

`calibrate_china` prints the values in `to_the_abstract.yaml`. The rest run by default.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import least_squares

import hbvdsl
from benchmarks.common import SPECS
from benchmarks.timing import verdict
from hbvdsl.model.compiled import Model

# Luong Nguyen et al. 2024: Table 3 and the text beside it.
TREAT_ALL = pd.DataFrame(
    {
        "cost": [866, 1145, 1215, 1346],
        "budget": [0.66, 1.03, 1.16, 1.14],
        "dalys": [359938, 364815, 365610, 355463],
    },
    ["treat_b", "who", "easl_2017", "treat_all"],
)
ONE_WAY = ["weight_H", "ineligible_hcc", "rr_hcc", "total_failure", "discount_rate"]
PILLS = {"weight_pills": (0.0, 0.025)}
# Xu et al.'s abstract, for each person.
CHINA = pd.DataFrame(
    {"cost": [341, 351, 318, 323], "qalys": [17.45, 17.57, 17.46, 17.58]},
    ["conventional", "treatment", "immunisation", "comprehensive"],
)
# The illustrative inputs that are calibrated to it, each with how far it might well be off.
CHINA_FREE = {
    "oldest": 10, "utility_loss": 0.5, "relief": 0.5, "p_infection": 0.005,
    "hospital_prices": 0.5, "price_test": 5, "price_follow_up": 50,
}  # fmt: skip
CHINA_CHANGES = {"relief": 1, "prevalence": 0.15, "rr_follow_up": 0, "utility_loss": 1.8, "oldest": 50}


def _show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format="{:.6g}".format), end="\n\n", flush=True)


def _worst(ours: pd.Series, theirs: pd.Series) -> float:
    return float(100 * (ours / theirs - 1).abs().max())


def treat_all() -> None:
    model = hbvdsl.load(SPECS / "treat_all.hbv")
    strategies, cohorts = list(TREAT_ALL.index), []
    for reading in (0, 1):
        chosen = model.with_values({"closest_reading": reading})
        comparison = hbvdsl.compare(chosen)
        cohorts.append(comparison.totals.squeeze(drop=True).to_dataframe())
        _show(cohorts[-1].T)
        _show(pairwise := comparison.pairwise().iloc[:, :6].set_index("scenario"))
        ours = cohorts[-1].loc[strategies]
        verdict(
            "cost per person, largest % from the paper", _worst(ours.costs / 1e5, TREAT_ALL.cost), most=15
        )
        if reading:
            verdict(
                "Treat All's ICER, % from the paper's", abs(pairwise.icer.treat_all / 21.49 - 100), most=30
            )
        else:
            verdict("Treat All's ICER against WHO 2015", pairwise.icer.treat_all, least=352)
        one_way = hbvdsl.compare(chosen, scenarios=strategies).one_way(dict.fromkeys(ONE_WAY) | PILLS)
        _show(one_way[one_way.scenario == "treat_all"])
        drawn = hbvdsl.compare(chosen, scenarios=[*strategies, "no_treatment"], draws=500, seed=1).totals
        losses = (drawn.total_cost + 352 * drawn.dalys).to_pandas()
        for options in (losses[strategies], losses):
            print("draws in which each is best at $352:", options.idxmin(axis=1).value_counts().to_dict())

    totals = cohorts[0]
    people = hbvdsl.compare(
        hbvdsl.load(SPECS / "treat_all.hbv", engine="individuals, cycle 1 year, people 100000"),
        scenarios=strategies,
        project=[],
    )
    assert people.monte_carlo_errors is not None
    followed, errors = (
        each.squeeze(drop=True).to_dataframe()[["costs", "dalys"]]
        for each in (people.totals, people.monte_carlo_errors)
    )
    _show(followed.join(errors.add_suffix("_error")))
    _show(people.pairwise().filter(regex="^scenario|cost$|gained|^icer$|error"))
    verdict(
        "individuals against the cohort, in standard errors",
        ((followed - totals[followed.columns]) / errors).abs().max().max(),
        most=3,
    )


def china() -> None:
    model = hbvdsl.load(SPECS / "china_screening.hbv")
    rows = 100 * model.targets().squeeze(drop=True).to_dataframe()[["observed", "predicted"]]
    _show(rows)
    verdict(
        "Table S4, largest gap in percentage points", (rows.predicted - rows.observed).abs().max(), most=2
    )
    usual = {name: model.program.parameters[name].value for name in CHINA_CHANGES}
    found = _china_figures(model, pd.DataFrame([usual | {n: value} for n, value in CHINA_CHANGES.items()]))
    _show(
        pd.DataFrame(
            {
                "value": CHINA_CHANGES,
                "QALYs from treatment": dict(zip(usual, found[:, 5] - found[:, 4], strict=True)),
            }
        )
    )
    for values in (None, SPECS / "data/china_screening/to_the_abstract.yaml"):
        results = hbvdsl.compare(model, values)
        table = results.icer().set_index("scenario")
        table[["cost", "health", "net_benefit"]] /= 1e5
        table["icer_against_conventional"] = results.pairwise().set_index("scenario").icer
        _show(table.drop(columns=["incremental_cost", "health_gained"]))


def _china_figures(model: Model, values: pd.DataFrame) -> Float[np.ndarray, "draw figure"]:
    """Each strategy's cost, and then its QALYs, for each person."""
    values = pd.DataFrame({name: p.value for name, p in model.program.parameters.items()} | dict(values))
    totals = hbvdsl.compare(model, values, scenarios=list(CHINA.index), project=[]).totals
    return np.c_[totals.total_cost, totals.qalys] / 1e5


def calibrate_china() -> None:
    """Least squares on the abstract's figures, in units of their rounding, with a weak pull to the spec's values."""
    model, names = hbvdsl.load(SPECS / "china_screening.hbv"), list(CHINA_FREE)
    start, spread = (
        np.array([model.program.parameters[n].value for n in names]),
        np.array(list(CHINA_FREE.values())),
    )
    wanted, rounding = CHINA.to_numpy().T.ravel(), np.repeat([0.3, 0.003], 4)

    def misses(moves: Float[np.ndarray, "draw input"]) -> Float[np.ndarray, "draw term"]:
        found = _china_figures(model, pd.DataFrame(start + spread * moves, columns=names))
        return np.c_[(found - wanted) / rounding, moves]

    def slopes(move: Float[np.ndarray, " input"]) -> Float[np.ndarray, "term input"]:
        found = misses(move - 1e-3 * np.eye(len(move) + 1, len(move), -1))
        return (found[0] - found[1:]).T / 1e-3

    highest = np.array([{"relief": 1, "oldest": 70}.get(name, np.inf) for name in names])
    inside = np.array([{"relief": 1.0, "oldest": -0.2}.get(name, 0) for name in names])
    bounds = (-start / spread, (highest - start) / spread)
    move = least_squares(lambda x: misses(x[None])[0], inside, slopes, bounds, ftol=1e-4).x
    print("\n".join(f"{name}: {value:.4g}" for name, value in zip(names, start + spread * move, strict=True)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (treat_all, china, calibrate_china)}
    for name in sys.argv[1:] or ["treat_all", "china"]:
        parts[name]()
