"""Whether chains have converged, by their R-hat and effective sample sizes."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.inference.diagnostics.chain_statistics import bulk_ess, r_hat, tail_ess
from hbvdsl.inference.posterior.problem import Problem

MOST_R_HAT, LEAST_ESS = 1.01, 400
Chains = Float[np.ndarray, "chain draw fitted"]


def mixing(problem: Problem, scores: Chains) -> dict[str, Any]:
    """The diagnostics for each parameter, in its own units."""
    chains = problem.thetas(scores)[..., problem.prior.columns]
    # A prior with one value, such as Uniform(0, 0), leaves only its score to move.
    chains = np.where(np.ptp(chains, (0, 1)) > 0, chains, scores)
    half = chains.shape[1] // 2
    # One chain is compared with itself, and one that never moves is worth nothing.
    several = chains if len(chains) > 1 else chains[:, : 2 * half].reshape(2, half, -1)
    moves = np.ptp(chains, (0, 1)) > 0
    with np.errstate(all="ignore"):
        r_hats, bulk, tail = (
            np.array([statistic(each) for each in np.moveaxis(draws, 2, 0)])
            for statistic, draws in ((r_hat, several), (bulk_ess, chains), (tail_ess, chains))
        )
    return {
        "r_hat": np.where(np.isnan(r_hats), np.inf, r_hats),
        "ess_bulk": np.nan_to_num(bulk) * moves,
        "ess_tail": np.nan_to_num(tail) * moves,
    }


def least_ess(details: dict[str, Any]) -> float:
    return float(min(details["ess_bulk"].min(), details["ess_tail"].min()))


def mixing_faults(problem: Problem, details: dict[str, Any], advice: str) -> list[str]:
    names, r_hats, faults = problem.prior.names, details["r_hat"], []
    if r_hats.max() >= MOST_R_HAT:
        faults.append(
            f"The chains disagree about `{names[np.argmax(r_hats)]}`: its R-hat is {r_hats.max():.3f}, and "
            f"should be under {MOST_R_HAT}."
        )
    if (least := least_ess(details)) < LEAST_ESS:
        kind = "bulk" if details["ess_bulk"].min() == least else "tail"
        faults.append(
            f"The draws of `{names[np.argmin(details[f'ess_{kind}'])]}` are worth only {int(least)} "
            f"independent ones ({kind} ESS), and {LEAST_ESS} are needed."
        )
    return [*faults[:-1], f"{faults[-1]} {advice}"] if faults else []
