"""Remaining years of life, from the death rates of one period."""

from __future__ import annotations

import numpy as np

from hbvdsl.data.demography.country import Schedule

# Coale and Demeny's years lived by those who die at 0 and at 1 to 4: an intercept and a slope on infant
# mortality, which counts up to 0.107. Women first.
_INFANT = np.array([[0.053, 0.045], [2.800, 2.684]])
_CHILD = np.array([[1.522, 1.651], [-1.518, -2.816]])
# How fast log mortality rises with adult age, for Greville's correction.
_GOMPERTZ_SLOPE = 0.095


def life_expectancy(mortality: Schedule) -> Schedule:
    rates = np.maximum(mortality.values, 1e-9)
    widths = np.diff(mortality.ages)
    infant = np.minimum(rates[..., 0], 0.107)
    remaining = 1 / rates
    for group in reversed(range(len(widths))):
        age, width, rate = mortality.ages[group], widths[group], rates[..., group]
        if (age, width) == (0, 1):
            before_death = _INFANT[0] + _INFANT[1] * infant
        elif (age, width) == (1, 4):
            before_death = _CHILD[0] + _CHILD[1] * infant
        else:
            constant_hazard = 1 / rate - width / np.expm1(width * rate)
            before_death = constant_hazard + (width**2 / 12 * _GOMPERTZ_SLOPE if age >= 15 else 0)
        dying = np.minimum(width * rate / (1 + (width - before_death) * rate), 1)
        remaining[..., group] = dying / rate + (1 - dying) * remaining[..., group + 1]
    return Schedule(mortality.years, mortality.ages, remaining)
