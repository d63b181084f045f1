"""A country's demography, whichever source it came from. Time Y stands for the UN's figure for the year Y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

SEXES = ("female", "male")
GROUP_WIDTH = 5
GROUPS = np.arange(0.0, 101, GROUP_WIDTH)


@dataclass(frozen=True)
class Schedule:
    """Values by year, sex and age group. `ages` are lower edges, and the last group has no upper one."""

    years: Float[np.ndarray, " year"]
    ages: Float[np.ndarray, " age"]
    values: Float[np.ndarray, "year sex age"]

    def at(
        self, years: Float[np.ndarray, " when"], ages: Float[np.ndarray, " old"] | None = None
    ) -> Float[np.ndarray, "when sex old"]:
        """Linear between years and constant within a group, as a spec reads it."""
        values = np.tensordot(interpolation(years, self.years), self.values, 1)
        return values if ages is None else values[..., group_of(ages, self.ages)]


@dataclass(frozen=True)
class Country:
    """Population is in the five-year `GROUPS`. Fertility is of women alone, so it has one sex.

    `crude_migration` is given when the years are far apart, so that births between them are uncertain.
    """

    name: str
    population: Schedule
    mortality: Schedule
    fertility: Schedule
    crude_migration: Schedule | None = None


def group_of(ages: Float[np.ndarray, "*shape"], starts: Float[np.ndarray, " group"]) -> np.ndarray:
    return np.searchsorted(starts, ages, side="right") - 1


def interpolation(
    times: Float[np.ndarray, " time"], knots: Float[np.ndarray, " knot"]
) -> Float[np.ndarray, "time knot"]:
    return np.stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))], axis=1)


def split_groups(people: Float[np.ndarray, "*sex group"], edges: Float[np.ndarray, " edge"]) -> np.ndarray:
    """People between finer `edges`, along a smooth curve that keeps each group's total.

    Everyone past the last edge is put in the last bin.
    """
    from scipy.interpolate import PchipInterpolator

    younger = np.cumsum(np.insert(people, 0, 0, axis=-1), axis=-1)
    knots = np.append(GROUPS, GROUPS[-1] + GROUP_WIDTH)
    below = PchipInterpolator(knots, younger, axis=-1)(np.minimum([*edges[:-1], np.inf], knots[-1]))
    return np.maximum(np.diff(below, axis=-1), 0)


def pool(countries: Sequence[Country]) -> Country:
    """Adds up people, births and deaths, so each rate is weighted by the people who are exposed to it."""
    if len(countries) == 1:
        return countries[0]

    def mean(schedules: list[Schedule], *, by_age: bool = True) -> Schedule:
        years, ages, sexes = schedules[0].years, schedules[0].ages, schedules[0].values.shape[1]
        weights = np.array([country.population.at(years) for country in countries]) + 1e-9
        groups = group_of(ages, GROUPS) if by_age else None
        weights = weights[:, :, :sexes, groups] if by_age else weights.sum(axis=(2, 3), keepdims=True)
        rates = np.array([schedule.at(years, ages) for schedule in schedules])
        return Schedule(years, ages, (weights * rates).sum(axis=0) / weights.sum(axis=0))

    years = countries[0].population.years
    crude = [country.crude_migration for country in countries if country.crude_migration]
    return Country(
        " and ".join(country.name for country in countries),
        Schedule(years, GROUPS, np.sum([country.population.at(years) for country in countries], axis=0)),
        mean([country.mortality for country in countries]),
        mean([country.fertility for country in countries]),
        mean(crude, by_age=False) if crude else None,
    )
