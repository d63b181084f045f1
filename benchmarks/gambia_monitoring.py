"""Finds the monitoring schedule by age with most net benefit in The Gambia, and sets it beside the paper's."""

import time

import pandas as pd

import hbvdsl
from benchmarks.common import SPECS, STUDY

BANDS = ["invited_15", "invited_30", "invited_45", "invited_60"]


def main() -> None:
    model = hbvdsl.load(SPECS / "gambia_screening.hbv", data=STUDY)
    draws = pd.read_csv(STUDY / "accepted_parameters.csv")
    began = time.process_time()
    best = hbvdsl.optimise(model, BANDS, draws[::6], scenario="screen", reference="screen", starts=1)
    print(best, f"converged: {best.converged}; {time.process_time() - began:.0f} s of CPU")
    print(best.summary().round().to_string(), flush=True)
    # Judged on all of the draws, five in six of which the search never saw.
    rival = hbvdsl.compare(model, draws, scenarios=["screen_monitor5_under45"], reference="screen")
    found = hbvdsl.compare(model.with_values(best.settings), draws, scenarios=["screen"])
    totals = found.totals.sel(scenario="screen") - rival.totals.sel(scenario="screen")
    cost, averted = float(totals.total_cost.mean()), -float(totals.dalys.mean())
    print(f"optimum: costs {cost:,.0f}, averts {averted:,.0f}, net benefit {404 * averted - cost:,.0f}")
    print(rival.pairwise().round().to_string())


if __name__ == "__main__":
    main()
