"""The Treat All, China and HEPA-B specs beside their papers' figures.

python -m benchmarks.papers [treat_all] [china] [hepa_b] [calibrate]

`calibrate` finds the five inputs of HEPA-B that its paper does not print. The rest run by default.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import least_squares

import hbvdsl
from benchmarks.common import SPECS
from benchmarks.timing import verdict
from hbvdsl.ir.windows import Window

# Luong Nguyen et al. 2024: Table 3 and the text beside it.
TREAT_ALL = pd.DataFrame(
    {
        "cost": [866, 1145, 1215, 1346],
        "budget": [0.66, 1.03, 1.16, 1.14],
        "dalys": [359938, 364815, 365610, 355463],
    },
    ["treat_b", "who", "easl_2017", "treat_all"],
)
ONE_WAY = ["weight_H", "weight_pills", "ineligible_hcc", "rr_hcc", "total_failure", "discount_rate"]
UNPRINTED = ["rr_loss_age", "age_loss", "age_cirrhosis", "age_hcc", "r_return"]
_DAMPING = 0.005


def _show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format="{:.6g}".format), end="\n\n", flush=True)


def _worst(ours: pd.Series, theirs: pd.Series) -> float:
    return float(100 * (ours / theirs - 1).abs().max())


def treat_all() -> None:
    model = hbvdsl.load(SPECS / "treat_all.hbv")
    comparison = hbvdsl.compare(model)
    totals = comparison.totals.squeeze(drop=True).to_dataframe()
    _show(totals)
    _show(comparison.pairwise().iloc[:, :6])
    _show(comparison.icer().iloc[:, :8])
    ours = totals.loc[TREAT_ALL.index]
    print(f"cheapest: {ours.costs.idxmin()}; most effective: {ours.dalys.idxmin()}")
    verdict("cost per person, largest % from the paper", _worst(ours.costs / 1e5, TREAT_ALL.cost), most=15)
    for name in ("budget_impact", "budget_as_in_paper"):
        verdict(f"{name}, largest % from the paper", _worst(ours[name] / 1e6, TREAT_ALL.budget), most=15)

    strategies = list(TREAT_ALL.index)
    one_way = hbvdsl.compare(model, scenarios=strategies).one_way(ONE_WAY)
    _show(one_way[one_way.scenario == "treat_all"])
    _show(
        hbvdsl.compare(model, scenarios=strategies, draws=500, seed=1).acceptability(
            [352, 2000, 10_000, 72_000]
        )
    )

    people = hbvdsl.compare(
        hbvdsl.load(SPECS / "treat_all.hbv", engine="individuals, cycle 1 year, people 100000")
    )
    assert people.monte_carlo_errors is not None
    drawn, errors = (
        each.squeeze(drop=True).to_dataframe()[["costs", "dalys"]]
        for each in (people.totals, people.monte_carlo_errors)
    )
    _show(drawn.join(errors.add_suffix("_error")))
    _show(people.pairwise().iloc[:, :6])
    verdict(
        "individuals against the cohort, in standard errors",
        ((drawn - totals[drawn.columns]) / errors).abs().max().max(),
        most=3,
    )


def china() -> None:
    model = hbvdsl.load(SPECS / "china_screening.hbv")
    rows = 100 * model.targets().squeeze(drop=True).to_dataframe()[["observed", "predicted"]]
    _show(rows)
    verdict(
        "Table S4, largest gap in percentage points", (rows.predicted - rows.observed).abs().max(), most=2
    )
    _show(hbvdsl.compare(model).icer())


def _bands(outcome: str) -> list[str]:
    return [f"{outcome}_band_{band}" for band in range(1, 6)]


def hepa_b() -> None:
    model = hbvdsl.load(SPECS / "hepa_b.hbv")
    program, rows = model.program, model.program.observations
    names = [name for outcome in ("hbsag_loss", "cirrhosis", "hcc") for name in _bands(outcome)]
    windows = [
        *(row.window for row in rows),
        *(Window(program.outputs[n].expr, 0, 10, (), "reveal") for n in names),
    ]
    readings = model.evaluator(windows).read(model.draws().thetas)
    assert readings.errors is not None
    table = 100 * pd.DataFrame(
        {"ours": readings.values[0], "error": readings.errors[0]}, [*(row.id for row in rows), *names]
    )
    table["paper"] = pd.Series({row.id: 100 * row.value for row in rows})
    _show(table.assign(percent=100 * (table.ours / table.paper - 1)))
    for outcome, direction in (("hbsag_loss", -1), ("cirrhosis", 1), ("hcc", 1)):
        steps = direction * np.diff(table.ours[_bands(outcome)])
        verdict(f"{outcome}: steps between bands that go the paper's way", (steps > 0).sum(), least=4)
    verdict("rates, largest % from the paper", _worst(table.ours, table.paper), most=25)


def calibrate(names: Sequence[str] = tuple(UNPRINTED), rounds: int = 2) -> None:
    """Minimises the fourth powers of the relative gaps. Every run follows the same people."""
    model = hbvdsl.load(
        SPECS / "hepa_b.hbv", engine="individuals, cycle 1 month, people 30000, correction none"
    )
    rows = model.program.observations
    evaluator, wanted = model.evaluator([row.window for row in rows]), np.log([row.value for row in rows])
    parameters = [model.program.parameters[name] for name in names]
    values = np.array([each.value for each in parameters])
    steps = np.array([(each.range[1] - each.range[0]) / 15 for each in parameters if each.range])

    def misses(values: Float[np.ndarray, " parameter"]) -> Float[np.ndarray, " row"]:
        theta = np.asarray(model.theta(dict(zip(names, values, strict=True))))
        return np.log(evaluator.read(theta[None]).values[0]) - wanted

    now = misses(values)
    slopes = np.array([misses(values + step) - now for step in np.diag(steps)]).T

    def penalties(move: Float[np.ndarray, " parameter"]) -> Float[np.ndarray, " term"]:
        return np.append(np.expm1(now + slopes @ move) ** 2, _DAMPING * move)

    for _ in range(rounds):
        values = values + steps * least_squares(penalties, np.zeros(len(names))).x
        now = misses(values)
        print(dict(zip(names, values.round(4).tolist(), strict=True)), np.expm1(now).round(2), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (treat_all, china, hepa_b, calibrate)}
    for name in sys.argv[1:] or ["treat_all", "china", "hepa_b"]:
        parts[name]()
