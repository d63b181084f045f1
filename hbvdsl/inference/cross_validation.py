"""Compares fits of the same data by leave-one-out cross-validation (PSIS-LOO; Vehtari, Gelman and Gabry 2017)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from hbvdsl.diagnostics import Diagnostic, HbvError, HbvWarning, error
from hbvdsl.inference.diagnostics.importance import MOST_PARETO_K, weigh
from hbvdsl.inference.result import Fit

_FEWEST_DRAWS = 100
_COUNTS = ["Binomial", "BetaBinomial", "Poisson", "NegativeBinomial", "RoundedNormal"]
Column = Float[np.ndarray, " row"]


def _refusal(message: str, hint: str) -> HbvError:
    return error("E0815", message, hint=hint)


def _warn(message: str, hint: str) -> None:
    warnings.warn(HbvWarning(Diagnostic("W0804", message, hint=hint)), stacklevel=2)


def _rows_of(name: str, fit: Fit) -> pd.DataFrame:
    """Each row's data, its log predictive density when it is left out, and how far that can be trusted."""
    if "log_likelihood" not in fit.groups:
        why = (
            "was fitted to a distance"
            if fit.summary["objective"] == "distance"
            else "is from an earlier release"
        )
        raise _refusal(f"`{name}` {why}, and holds no log likelihoods", "fit it again, to the likelihood")
    group = fit.groups["log_likelihood"]
    logs = group["observed"].values.reshape(-1, group.sizes["id"])
    if len(logs) < _FEWEST_DRAWS:
        raise _refusal(
            f"`{name}` has {len(logs)} of the {_FEWEST_DRAWS} draws that are needed", "fit it again by `auto`"
        )
    if not fit.converged:
        _warn(
            f"`{name}` has not converged, so its place in the comparison means little",
            "fit it again by `auto`",
        )
    rows = []
    for each in logs.T:
        weights = weigh(-each)
        held_out = scipy.special.logsumexp(each, b=weights.shares)
        rows.append((held_out, np.logaddexp.reduce(each) - np.log(len(each)) - held_out, weights.pareto_k))
    table = pd.DataFrame(rows, columns=["elpd", "p", "k"])
    data = {key: group[key].values for key in ("id", "value", "weight")}
    table = table.assign(**data, is_count=np.isin(group["family"].values, _COUNTS))
    # A row's name may come from its file's, so rows are matched by what they hold.
    return table.sort_values(["value", "weight"], kind="stable", ignore_index=True)


def _error_of_sum(terms: Column) -> float:
    return float(np.sqrt(len(terms)) * terms.std())


def compared_by_loo(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """One row for each fit, best first. `difference` is its expected log predictive density less the best's."""
    rows = {name: _rows_of(name, fit) for name, fit in fits.items()}
    if not rows:
        raise _refusal("there are no fits to compare", "name the folders that `fit` wrote")
    best = max(rows, key=lambda name: rows[name]["elpd"].sum())
    table = {}
    for name, own in rows.items():
        if not own[["value", "weight"]].equals(rows[best][["value", "weight"]]):
            raise _refusal(
                f"`{name}` and `{best}` were not fitted to the same data",
                "fit both to the same rows, with the same weights",
            )
        if not own["is_count"].equals(rows[best]["is_count"]):
            _warn(
                f"`{name}` and `{best}` give some rows a chance in one and a density in the other",
                "these can be compared only where the rows are plain counts, and not proportions or rates",
            )
        if unreliable := int((own["k"] > MOST_PARETO_K).sum()):
            _warn(
                f"in `{name}`, Pareto k is above {MOST_PARETO_K} for {unreliable:,} of {len(own):,} rows, and highest "
                f"for the row `{own['id'][own['k'].idxmax()]}`",
                "such rows sway the fit too much to be left out by weights, so its estimate is likely to be too high",
            )
        gaps = (own["elpd"] - rows[best]["elpd"]).to_numpy()
        table[name] = {
            "elpd_loo": own["elpd"].sum(),
            "se": _error_of_sum(own["elpd"].to_numpy()),
            "p_loo": own["p"].sum(),
            "difference": gaps.sum(),
            "difference_se": _error_of_sum(gaps),
            "unreliable_rows": unreliable,
        }
    return (
        pd.DataFrame.from_dict(table, "index")
        .rename_axis("fit")
        .sort_values("elpd_loo", ascending=False, kind="stable")
    )
