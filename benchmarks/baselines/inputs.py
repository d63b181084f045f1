"""The study's tables as plain arrays, and the model's rates by sex and age. Nothing here uses hbvdsl."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from benchmarks.common import STUDY

COMPARTMENTS = ("S", "Ie", "De", "In", "Dn", "C", "D", "H", "R")
S, IE, DE, IN, DN, C, D, H, R = range(9)
AGES = np.arange(200) / 2
BAND = np.searchsorted([0.5, 5, 15], AGES, side="right")
SEX_AT_BIRTH = np.array([0.4926, 0.5074])
START, RESCALE, END = 1880.0, 1950.0, 2020.0


@dataclass(frozen=True)
class Demography:
    years: Float[np.ndarray, " year"]
    net_loss: Float[np.ndarray, "year sex age"]
    fertility: Float[np.ndarray, "year age"]
    coverage_years: Float[np.ndarray, " n"]
    coverage: Float[np.ndarray, " n+1"]
    initial: Float[np.ndarray, "compartment sex age"]
    people_1950: Float[np.ndarray, "sex age"]

    @property
    def jumps(self) -> list[float]:
        """The ends of the stretches in which nothing jumps."""
        return sorted({START, RESCALE, END, *self.coverage_years[self.coverage_years < END].tolist()})

    def vaccination(self, p: dict[str, float], time: Any) -> Any:
        """The rate in infants, from this time to the next jump."""
        coverage = self.coverage[np.searchsorted(self.coverage_years, time, side="right")]
        return -np.log(1 - p["v_eff"] * coverage) / 0.5


def _by_age(rows: pd.DataFrame, column: str) -> Float[np.ndarray, " age"]:
    values = np.zeros(len(AGES))
    for low, high, value in zip(rows.age_from, rows.age_to, rows[column], strict=True):
        values[(low <= AGES) & (high > AGES)] = value
    return values


def _by_sex(rows: pd.DataFrame, column: str) -> Float[np.ndarray, "sex age"]:
    return np.array([_by_age(rows[rows.sex == sex], column) for sex in ("female", "male")])


def read_demography() -> Demography:
    names = ("mortality", "migration", "fertility", "vaccine_coverage", "initial_1880", "population_1950")
    deaths, moves, births, vaccine, initial, people = (pd.read_csv(STUDY / f"{name}.csv") for name in names)
    years = np.unique(deaths.year)
    return Demography(
        years.astype(float),
        np.array(
            [
                _by_sex(deaths[deaths.year == y], "rate") - _by_sex(moves[moves.year == y], "rate")
                for y in years
            ]
        ),
        np.array([_by_age(births[births.year == y], "rate") for y in years]),
        vaccine.year.to_numpy(float),
        np.array([0, *vaccine.coverage]),
        np.array([_by_sex(initial[initial.compartment == name], "people") for name in COMPARTMENTS]),
        _by_sex(people, "people"),
    )


def accepted_draws() -> list[dict[str, float]]:
    return (
        pd.read_csv(STUDY / "accepted_parameters.csv").drop(columns="draw").astype(float).to_dict("records")
    )


def rates(p: dict[str, Any], xp: Any = np) -> tuple[list[tuple[int, int | None, Any]], Any, Any]:
    """Each steady flow as (source, target, rate), then the risk of chronic carriage and the mixing matrix."""
    cirrhosis, hcc = (xp.stack([1.0, p[name]])[:, None] for name in ("m_cirr", "m_hcc"))
    hcc = hcc * (p["c_hcc"] * xp.maximum(AGES - p["t_h"], 0)) ** 2
    growth = xp.exp(p["c_eag"] * AGES)
    flows = [
        (IE, DE, p["r_Ie_De"] * growth),
        (DE, IN, p["r_De_In"] * growth),
        (DE, DN, p["r_De_Dn"]),
        (IN, DN, p["r_In_Dn"]),
        (IN, R, p["c_sag"] * AGES),
        (DE, C, p["r_De_C"] * cirrhosis * (p["t_c"] <= AGES)),
        (DN, C, p["r_Dn_C"] * cirrhosis),
        (C, D, p["r_C_D"]),
        (IE, H, p["m_Ie_H"] * hcc),
        (DE, H, p["m_De_H"] * hcc),
        (IN, H, hcc),
        (DN, H, p["m_Dn_H"] * hcc),
        (C, H, p["m_C_H"] * hcc),
        (D, H, p["r_D_H"]),
        (C, None, p["mu_C"]),
        (D, None, p["mu_D"]),
        (H, None, p["mu_H"]),
    ]
    chronic = xp.where(AGES < 0.5, p["p0"], xp.exp(-p["c_r"] * np.maximum(AGES, 0.5) ** p["c_s"]))
    b1, b2, b3 = p["beta1"], p["beta2"], p["beta3"]
    return flows, chronic, xp.array([[0, 0, 0, 0], [0, b1, b2, 0], [0, b2, b2, b3], [0, 0, b3, b3]])
