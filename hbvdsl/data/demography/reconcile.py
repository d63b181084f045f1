"""Derives net migration: whatever carries each population to the next, after births and deaths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from hbvdsl.data.demography.country import (
    GROUP_WIDTH,
    GROUPS,
    Country,
    Schedule,
    group_of,
    interpolation,
    split_groups,
)

STEP = 0.5
EDGES = np.arange(0, 105 + STEP, STEP)
_MIDDLES = EDGES[:-1] + STEP / 2
# Above 80 the counts are small and the residual is mostly error in the death rates, so it is pooled.
_AGES = GROUPS[GROUPS <= 80]
# The standard deviations that weigh the aims against one another.
_COUNT_SD = 0.02  # of the log of a group's size
_TOTAL_SD = 0.005  # of the log of the whole population
_MIGRATION_SD = 0.01  # of a yearly rate, about the crude one
_ROUGHNESS_SD = 0.005  # of the difference between neighbouring ages' rates
_BIRTHS_SD = 0.03  # of log fertility, midway between the years when it is known
_ROUNDS = 8


@dataclass(frozen=True)
class Reconciled:
    """`total_error` is the largest relative gap between the projected and the stated total population."""

    migration: Schedule
    fertility: Schedule
    total_error: float


def reconcile(country: Country, female_share: float) -> Reconciled:
    """Penalised least squares, by Gauss-Newton steps.

    Cohorts pass through several age groups between counts, so plain residuals would zigzag with age. If
    births are known only in the years of the counts, fertility midway between them is estimated too.
    """
    years = country.population.years
    years = np.union1d(years[(years - years[0]) % GROUP_WIDTH == 0], years[-1:])
    knots = (years[:-1] + years[1:]) / 2
    stated = _pooled(country.population.at(years), GROUPS)[1:]
    crude = country.crude_migration
    shape = (len(knots), 2, len(_AGES))
    usual = np.broadcast_to(crude.at(knots), shape) if crude else np.zeros(shape)

    fertility = country.fertility
    if crude:
        both = np.union1d(fertility.years, knots)
        fertility = Schedule(both, fertility.ages, fertility.at(both))
    free = np.isin(fertility.years, knots) & bool(crude)

    def tables(unknowns: Float[np.ndarray, " unknown"]) -> tuple[Schedule, Schedule]:
        scale = np.ones(len(fertility.years))
        scale[free] = np.exp(unknowns[usual.size :])
        return (
            Schedule(knots, _AGES, usual + unknowns[: usual.size].reshape(shape)),
            replace(fertility, values=fertility.values * scale[:, None, None]),
        )

    def projected(unknowns: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, "year sex group"]:
        return _pooled(project(country, *tables(unknowns), female_share, years), _MIDDLES)[1:]

    by_group = _effects(years, knots, fertility.years, free)
    totals = stated.sum(axis=(1, 2))
    on_totals = np.einsum("ysg,ysgu->yu", stated / totals[:, None, None], by_group.reshape(*stated.shape, -1))
    effects = np.concatenate([by_group / _COUNT_SD, on_totals / _TOTAL_SD])
    penalty = _penalty(shape, int(free.sum()))
    inverse = np.linalg.inv(effects.T @ effects + penalty)
    unknowns = np.zeros(len(penalty))
    for _ in range(_ROUNDS):
        people = projected(unknowns) + 1
        misfit = np.append(
            np.log((stated + 1) / people) / _COUNT_SD, np.log(totals / people.sum(axis=(1, 2))) / _TOTAL_SD
        )
        unknowns += inverse @ (effects.T @ misfit - penalty @ unknowns)
    gaps = projected(unknowns).sum(axis=(1, 2)) / totals - 1
    return Reconciled(*tables(unknowns), float(np.abs(gaps).max()))


def project(
    country: Country,
    migration: Schedule,
    fertility: Schedule,
    female_share: float,
    years: Float[np.ndarray, " year"],
) -> Float[np.ndarray, "year sex bin"]:
    """A cohort-component projection from the first of `years`, in half-year steps."""
    times = np.arange(years[0], years[-1], STEP) + STEP / 2
    growth = (migration.at(times, _MIDDLES) - country.mortality.at(times, _MIDDLES)) * STEP
    surviving = np.exp((growth[..., :-1] + growth[..., 1:]) / 2)
    newborn = np.exp(growth[..., 0] / 2) * [female_share, 1 - female_share]
    bearing = fertility.at(times, _MIDDLES)[:, 0] * STEP
    people = np.zeros((len(times) + 1, 2, len(_MIDDLES)))
    people[0] = split_groups(country.population.at(years[:1])[0], EDGES)
    for step in range(len(times)):
        now, then = people[step], people[step + 1]
        then[:, 1:] = now[:, :-1] * surviving[step]
        then[:, 0] = newborn[step] * (bearing[step] @ (now[0] + then[0])) / 2
    return people[np.round((years - years[0]) / STEP).astype(int)]


def _pooled(people: Float[np.ndarray, "year sex age"], ages: Float[np.ndarray, " age"]) -> np.ndarray:
    return np.add.reduceat(people, np.searchsorted(ages, _AGES), axis=-1)


def _effects(
    years: Float[np.ndarray, " year"],
    knots: Float[np.ndarray, " knot"],
    fertility_years: Float[np.ndarray, " known"],
    free: np.ndarray,
) -> Float[np.ndarray, "count unknown"]:
    """How each count's log moves with each unknown, along its cohorts' lives and through their mothers."""
    times = np.arange(years[0], years[-1], STEP) + STEP / 2
    at_knots = interpolation(times, knots) * STEP
    at_birth = interpolation(times, fertility_years)[:, free]
    ages = _MIDDLES[_AGES[-1] + 2 * GROUP_WIDTH > _MIDDLES]
    groups = group_of(ages, _AGES)
    mothers = np.clip(np.minimum(ages - 13, (45 - ages) / 2), 0, None)
    weights = np.eye(len(_AGES))[groups].T * np.where(ages > _AGES[-1], np.exp((_AGES[-1] - ages) / 6), 1)
    weights /= weights.sum(axis=1, keepdims=True)
    # Each cohort keeps one row for life, so that ageing moves nothing.
    size = len(knots) * 2 * len(_AGES)
    cohorts = np.zeros((2, len(times) + len(ages), size + at_birth.shape[1]))
    rows = []
    for step, time in enumerate(times):
        first = len(times) - step
        living = cohorts[:, first : first + len(ages)]
        cohorts[:, first - 1] = mothers @ living[0] / mothers.sum()
        cohorts[:, first - 1, size:] += at_birth[step]
        for knot in np.flatnonzero(at_knots[step]):
            for sex in range(2):
                living[sex, np.arange(len(ages)), (knot * 2 + sex) * len(_AGES) + groups] += at_knots[
                    step, knot
                ]
        if time + STEP / 2 in years:
            rows.append(weights @ cohorts[:, first - 1 : first - 1 + len(ages)])
    return np.reshape(rows, (-1, cohorts.shape[-1]))


def _penalty(shape: tuple[int, int, int], births: int) -> Float[np.ndarray, "unknown unknown"]:
    from scipy.linalg import block_diag

    differences = np.diff(np.eye(shape[2]), axis=0)
    one_schedule = np.eye(shape[2]) / _MIGRATION_SD**2 + differences.T @ differences / _ROUGHNESS_SD**2
    return block_diag(*[one_schedule] * (shape[0] * shape[1]), np.eye(births) / _BIRTHS_SD**2)
