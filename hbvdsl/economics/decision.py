"""Decision analysis on arrays of costs and health. More health is better."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "*shape"]
Draws = Float[np.ndarray, "draw scenario"]

# Differences under this share of the totals are rounding, and count as none.
ROUNDING = 1e-10

SAVING, DOMINATED, EQUAL = "cost-saving", "dominated", "equal"
TRADE_OFF, CHEAPER = "costs more, gains health", "saves money, loses health"
FREE = "same cost, gains health"
CHEAPEST, EFFICIENT, EXTENDED = "cheapest", "efficient", "extendedly dominated"


def difference(values: Values, reference: Values) -> Values:
    gap = values - reference
    return np.where(np.abs(gap) <= ROUNDING * np.maximum(np.abs(values), np.abs(reference)), 0.0, gap)


def verdict(cost: float, health: float) -> str:
    """What extra cost and extra health mean together."""
    if cost == 0 and health == 0:
        return EQUAL
    if cost >= 0 >= health:
        return DOMINATED
    if cost < 0 <= health:
        return SAVING
    return FREE if cost == 0 else TRADE_OFF if health > 0 else CHEAPER


def ratio(cost: Values, health: Values) -> Values:
    """The ICER, where money is traded for health. Elsewhere a ratio would mislead."""
    meaningful = ((health > 0) & (cost >= 0)) | ((health < 0) & (cost < 0))
    return np.where(meaningful, cost / np.where(meaningful, health, 1.0), np.nan)


def ratio_quantiles(
    cost: Float[np.ndarray, " draw"], health: Float[np.ndarray, " draw"], shares: list[float]
) -> list[float]:
    """Quantiles of the ICER over draws. Cost-saving draws rank as -inf, and dominated ones as inf.

    They are NaN if ratios cannot be ranked, because some draws buy health and others sell it, or are ties.
    """
    kinds = np.array([verdict(*pair) for pair in zip(cost, health, strict=True)])
    if EQUAL in kinds or (CHEAPER in kinds and (kinds != CHEAPER).any()):
        return [np.nan] * len(shares)
    ranked = np.select([kinds == SAVING, kinds == DOMINATED], [-np.inf, np.inf], ratio(cost, health))
    with np.errstate(invalid="ignore"):
        between = np.quantile(ranked, shares)
    return np.where(np.isfinite(between), between, np.quantile(ranked, shares, method="nearest")).tolist()


@dataclass(frozen=True)
class Standing:
    """`versus` is the previous scenario on the frontier, or one that dominates or equals this one."""

    status: str
    versus: int | None = None
    icer: float = np.nan


def frontier(cost: Float[np.ndarray, " scenario"], health: Float[np.ndarray, " scenario"]) -> list[Standing]:
    """Of scenarios that tie, the first stands for all. One that lies on the frontier's line stays."""
    more_cost, more_health = difference(cost[:, None], cost), difference(health[:, None], health)
    standings: dict[int, Standing] = {}
    for i in range(len(cost)):
        is_equal = (more_cost[:, i] == 0) & (more_health[:, i] == 0)
        better = np.flatnonzero((more_cost[:, i] <= 0) & (more_health[:, i] >= 0) & ~is_equal)
        if better.size:
            standings[i] = Standing(DOMINATED, int(min(better, key=lambda j: (-health[j], cost[j]))))
        elif is_equal[:i].any():
            standings[i] = Standing(EQUAL, int(is_equal.argmax()))

    def slope(a: int, b: int) -> float:
        return float(more_cost[b, a] / more_health[b, a])

    hull: list[int] = []
    for i in sorted(set(range(len(cost))) - set(standings), key=lambda i: cost[i]):
        while len(hull) > 1 and slope(hull[-2], hull[-1]) > slope(hull[-1], i) * (1 + ROUNDING):
            standings[hull.pop()] = Standing(EXTENDED)
        hull.append(i)
    standings[hull[0]] = Standing(CHEAPEST)
    standings |= {b: Standing(EFFICIENT, a, slope(a, b)) for a, b in zip(hull, hull[1:], strict=False)}
    return [
        Standing(EXTENDED)
        if each.status == EQUAL and standings[each.versus or 0].status == EXTENDED
        else each
        for _, each in sorted(standings.items())
    ]


def best_shares(cost: Draws, health: Draws, threshold: float) -> Draws:
    """1 for each draw's scenario of greatest net benefit, shared equally among any that tie."""
    benefit = threshold * health - cost
    rounding = ROUNDING * (np.abs(threshold * health) + np.abs(cost)).max(1, keepdims=True)
    is_best = benefit >= benefit.max(1, keepdims=True) - rounding
    return is_best / is_best.sum(1, keepdims=True)


def perfect_information(cost: Draws, health: Draws, threshold: float) -> float:
    """What is gained on average by choosing for each draw, rather than once for all."""
    benefit = threshold * health - cost
    regret = -difference(benefit, benefit.max(1, keepdims=True))
    return float(regret.mean(0).min()) + 0.0
