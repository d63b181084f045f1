"""Sets the Gambia screen-and-treat results beside the findings of Schmit and colleagues.

python -m benchmarks.gambia_screening [report]
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import hbvdsl
from benchmarks.common import RESULTS, SPECS, STUDY
from hbvdsl.economics.results import Comparison

MONITORING = "screen_monitor5_under45"
# Table S3.1. For screening against none, and then for adding monitoring: DALYs averted, and the ICER.
PAPER = {
    "r_In_Dn": (0.73, -0.75, 0.74, -0.91),
    "r_Dn_C": (0.33, -0.68, 0.68, -0.88),
    "r_De_C": (0.53, -0.60, 0.32, -0.55),
    "r_De_Dn": (0.44, -0.51, -0.08, -0.31),
    "mtct_e": (0.43, -0.38, 0.62, -0.30),
    "r_De_In": (-0.41, 0.36, -0.12, 0.20),
    "c_r": (-0.38, 0.30, -0.31, 0.16),
    "m_cirr": (0.15, -0.29, 0.26, -0.60),
    "beta1": (0.27, -0.27, 0.21, -0.16),
    "p0": (0.25, -0.26, 0.26, -0.10),
    "alpha": (0.28, -0.26, 0.24, -0.13),
    "beta2": (0.26, -0.23, 0.22, -0.10),
    "t_h": (0.29, -0.23, 0.18, 0.01),
    "mtct_n": (0.27, -0.21, 0.50, -0.09),
    "t_c": (-0.18, 0.21, 0.00, 0.02),
    "m_hcc": (-0.29, 0.20, -0.22, -0.09),
    "mu_C": (0.06, -0.20, 0.41, -0.45),
    "r_Ie_De": (-0.26, -0.19, -0.47, -0.24),
    "c_s": (-0.37, 0.19, -0.33, 0.04),
    "mu_D": (0.17, -0.18, 0.23, -0.18),
    "v_eff": (-0.25, 0.17, -0.38, 0.12),
    "c_sag": (0.04, -0.14, 0.08, -0.23),
    "mu_H": (0.07, -0.13, 0.14, -0.19),
    "r_D_H": (0.13, -0.12, 0.17, -0.11),
    "m_C_H": (-0.18, 0.08, -0.06, -0.23),
    "m_Ie_H": (0.05, -0.08, 0.03, -0.10),
    "r_C_D": (-0.03, -0.07, 0.12, -0.26),
    "m_Dn_H": (-0.07, -0.07, -0.14, -0.12),
    "m_De_H": (0.03, 0.05, 0.07, 0.14),
    "c_eag": (-0.19, 0.03, -0.22, 0.01),
    "c_hcc": (-0.13, -0.02, -0.14, -0.22),
    "beta3": (0.11, 0.00, 0.13, 0.08),
}


def check_totals(results: Comparison) -> None:
    expected = pd.read_csv(STUDY / "expected_scenarios.csv", dtype={"draw": str}).set_index(
        ["draw", "scenario"]
    )
    found = results.totals.to_dataframe().loc[expected.index, expected.columns]
    errors = (found - expected).abs() / expected.where(expected != 0, 1)
    print(f"largest relative error in the expected totals: {errors.max(axis=None):.1e}\n")


def check_correlations(results: Comparison) -> None:
    ours = {}
    for scenario, reference in (("screen", "status_quo"), (MONITORING, "screen")):
        table = results.against(reference).correlations().set_index(["scenario", "outcome", "parameter"]).prcc
        ours |= {(scenario, each): table.sort_index()[scenario, each] for each in ("health_gained", "icer")}
    for (column, found), paper in zip(ours.items(), pd.DataFrame(PAPER).T.items(), strict=True):
        paper, found = paper[1], found[list(PAPER)]
        leaders = [list(each.abs().nlargest(10).index) for each in (paper, found)]
        gaps = (paper - found).abs()
        print(*column)
        print(f"  signs agree: {((np.sign(paper) == np.sign(found)) | (paper == 0)).sum()} of {len(paper)}")
        print(f"  ten leaders shared: {len(set(leaders[0]) & set(leaders[1]))}")
        print(f"  differences: median {gaps.median():.3f}, largest {gaps.max():.3f}")
        for who, names, values in zip(("paper", "ours "), leaders, (paper, found), strict=True):
            print(f"  {who}:", ", ".join(f"{name} {values[name]:.2f}" for name in names[:6]))
        for name in paper.index[(gaps > 0.1) | (paper * found < 0)]:
            print(f"  {name}: paper {paper[name]:.2f}, ours {found[name]:.2f}")


def authors_icers(results: Comparison, pairs: list[tuple[str, str]]) -> None:
    """The ICERs over draws with our discounting, and with the authors' 0.97^t, as it is and in blocks."""
    yearly, names = results.projections, results.study.costs
    by_year = 0.97 ** np.arange(yearly.sizes["time"])
    weights = {"0.97^t": by_year, "its mean in five-year blocks": by_year.reshape(-1, 5).mean(1).repeat(5)}
    totals = {"ours": (results.totals.total_cost, results.totals.dalys)}
    for label, weight in weights.items():
        present = (yearly * xr.DataArray(weight, dims="time")).sum("time")
        totals[label] = (sum(present[name] for name in names), present.dalys)
    for scenario, reference in pairs:
        for label, both in totals.items():
            cost, dalys = (each.sel(scenario=scenario) - each.sel(scenario=reference) for each in both)
            print(
                f"{scenario} against {reference}, {label}:",
                np.quantile(-cost / dalys, [0.5, 0.025, 0.975]).round(),
            )


def main() -> None:
    model = hbvdsl.load(SPECS / "gambia_screening.hbv", data=STUDY)
    draws = STUDY / "accepted_parameters.csv"
    scenarios = [name for name in model.scenarios if name != "birth_dose"]
    priced = [name for name, output in model.program.outputs.items() if output.role == "cost"] + ["dalys"]
    results = hbvdsl.compare(model, draws, scenarios=scenarios, project=priced)
    check_totals(results)
    for table in (results.icer(), results.pairwise(), results.against("screen").pairwise()):
        print(table.round(2).to_string(), "\n")
    print(results.acceptability([404, 537]).to_string(), "\n", results.value_of_information([404]), "\n")
    check_correlations(results)
    pairs = [("screen", "status_quo"), (MONITORING, "screen"), (MONITORING, "screen_monitor5_under30")]
    authors_icers(results, [*pairs, ("screen_monitor4_under45", MONITORING)])
    print("with half starting treatment:")
    half = hbvdsl.compare(model.with_values({"p_treat": 0.5}), draws, scenarios=["screen"], project=priced)
    authors_icers(half, pairs[:1])
    silent = hbvdsl.compare(
        model.with_values({"alpha_T": 0, "mtct_T": 0}), draws, scenarios=["screen"], project=priced
    )
    none, screen = silent.totals.chronic_infections.values.T
    print(
        "% of infections averted if the treated do not transmit:",
        np.quantile(100 * (1 - screen / none), [0.5, 0.025, 0.975]),
    )
    if "report" in sys.argv:
        results.save(RESULTS / "gambia_screening", one_way=results.one_way())


if __name__ == "__main__":
    main()
