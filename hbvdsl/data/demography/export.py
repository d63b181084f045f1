"""Writes a country's tables, and the record of where they came from."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hbvdsl.data.cells import shown
from hbvdsl.data.demography import offline
from hbvdsl.data.demography.contacts import rebin_contacts
from hbvdsl.data.demography.country import SEXES, Country, Schedule, pool, split_groups
from hbvdsl.data.demography.life_table import life_expectancy
from hbvdsl.data.demography.reconcile import EDGES, reconcile
from hbvdsl.data.writing import atomic_write, check_writable, write_csv
from hbvdsl.diagnostics import Diagnostic, error, suggest

_FIRST_YEAR = 1850.0
_CONTACTS_YEAR = 2020.0
_SETTINGS = ("all", "home", "work", "school", "community")
_TOLERATED_ERROR = 0.05

Table = tuple[list[str], list[list[object]]]


@dataclass(frozen=True)
class DemographyReport:
    """`total_error` is the largest relative gap between a projection from the tables and the UN's totals."""

    countries: tuple[str, ...]
    files: tuple[Path, ...]
    total_error: float
    warnings: tuple[Diagnostic, ...]


def write_demography(
    countries: str | Sequence[str],
    out: str | Path,
    *,
    wpp: str | Path | Sequence[str | Path] = (),
    variant: str = "medium",
    year: int = 1950,
    female_share: float = 0.4926,
    bands: Sequence[float] = (),
    setting: str = "all",
) -> DemographyReport:
    """Writes the demographic tables of one country, or of several pooled, into the folder `out`.

    `wpp` names the UN's own CSV files, or their folder, which other variants than the medium one need. `year`
    is that of the starting population. `female_share` is the share of births that the spec makes female.
    With `bands`, the lower edges of age bands, a contact matrix for `setting` is written too.
    """
    names = [countries] if isinstance(countries, str) else list(countries)
    downloads = [Path(path) for path in ([wpp] if isinstance(wpp, str | Path) else wpp)]
    folder = Path(out)
    _check_options(names, bool(downloads), variant, female_share, bands, setting)
    check_writable(folder, folder=True, needed_bytes=2_000_000)
    if downloads:
        from hbvdsl.data.demography.downloads import load_countries

        parts, source = load_countries(names, downloads, variant)
    else:
        parts, source = [offline.load_country(name) for name in names], offline.source()
    found = [part.name for part in parts]
    if len(set(found)) < len(found):
        raise error("E0433", f"{max(found, key=found.count)} is named twice")
    country = pool(parts)
    years = country.population.years
    if year not in years:
        hint = f"they run {years[0]:g}, {years[1]:g}, … {years[-1]:g}; the UN's files (--wpp) are yearly"
        raise error("E0433", f"{year} is not one of the source's years", hint=hint)

    derived = reconcile(country, female_share)
    tables = {
        "mortality.csv": _by_range(_held(country.mortality, years[-1]), "rate"),
        "fertility.csv": _by_range(_held(derived.fertility, years[-1]), "rate"),
        "migration.csv": _by_range(_held(derived.migration, years[-1]), "rate"),
        "life_expectancy.csv": _by_age(_held(life_expectancy(country.mortality), years[-1])),
        "population.csv": _by_range(country.population, "people"),
        f"population_{year}.csv": _starting_population(country, year),
    }
    record = {
        "format": 1,
        "countries": found,
        "variant": variant.lower(),
        "female_share_of_births": female_share,
        "demography": source,
        "fertility": "the UN's rates by age" if downloads else offline.FERTILITY_NOTE,
        "migration": "derived from successive populations",
        f"before_{years[0]:g}": "the earliest rates (assumed)",
    }
    if len(bands):
        tables["contacts.csv"], credits = _contacts(names, parts, np.array(bands, dtype=float), setting)
        record["contacts"] = {"setting": setting, "sources": credits}
    for name in [*tables, "demography.json"]:
        check_writable(folder / name, folder=False)
    for name, (header, rows) in tables.items():
        write_csv(folder / name, header, rows)
    atomic_write(folder / "demography.json", (json.dumps(record, indent=2) + "\n").encode())
    message = f"a projection from these tables strays by up to {derived.total_error:.0%} from the UN's totals"
    doubt = Diagnostic("W0434", message, hint="migration here is too sudden for smooth rates")
    files = tuple(folder / name for name in [*tables, "demography.json"])
    warnings = () if derived.total_error <= _TOLERATED_ERROR else (doubt,)
    return DemographyReport(tuple(found), files, derived.total_error, warnings)


def _check_options(
    names: list[str], downloads: bool, variant: str, female_share: float, bands: Sequence[float], setting: str
) -> None:
    if not names:
        raise error("E0433", "name at least one country")
    if variant.lower() != "medium" and not downloads:
        message = f"the variant {shown(variant)} needs the UN's own files"
        raise error("E0433", message, hint="download them, and give their folder with --wpp")
    if not 0.4 <= female_share <= 0.6:
        raise error("E0433", f"the female share of births is {female_share:g}, not between 0.4 and 0.6")
    if not all(0 <= edge <= 100 for edge in bands) or (np.diff(bands) <= 0).any() or len(bands) > 200:
        raise error("E0433", "bands are rising lower edges from 0 to 100, such as 0,5,15,65")
    if setting not in _SETTINGS:
        raise error("E0433", f"there is no setting {shown(setting)}", hint=suggest(setting, _SETTINGS))


def _held(schedule: Schedule, last: float) -> Schedule:
    """With its first rates held back to 1850, so that a model can settle before the UN's series begins."""
    years = np.union1d(schedule.years, [_FIRST_YEAR, last])
    return Schedule(years, schedule.ages, schedule.at(years))


def _rounded(number: float, digits: int = 5) -> float | int:
    short = float(f"{number:.{digits}g}")
    return int(short) if short.is_integer() else short


def _ranges(starts: Float[np.ndarray, " age"]) -> list[tuple[float, float | None]]:
    ages = [_rounded(age) for age in starts]
    return list(zip(ages, [*ages[1:], None], strict=True))


def _by_range(schedule: Schedule, name: str) -> Table:
    by_sex = schedule.values.shape[1] == 2
    sexes = [[sex] for sex in SEXES] if by_sex else [[]]
    places = product(map(_rounded, schedule.years), sexes, _ranges(schedule.ages))
    rows: list[list[object]] = [
        [year, *sex, *ages, round(value) if name == "people" else _rounded(value)]
        for (year, sex, ages), value in zip(places, schedule.values.ravel(), strict=True)
    ]
    return ["year", *["sex"] * by_sex, "age_from", "age_to", name], rows


def _by_age(schedule: Schedule) -> Table:
    places = product(map(_rounded, schedule.years), SEXES, map(_rounded, schedule.ages))
    rows: list[list[object]] = [
        [*place, _rounded(value, 4)] for place, value in zip(places, schedule.values.ravel(), strict=True)
    ]
    return ["year", "sex", "age", "years"], rows


def _starting_population(country: Country, year: int) -> Table:
    edges = EDGES[EDGES <= 100]
    people = split_groups(country.population.at(np.array([year]))[0], edges)
    places = product(SEXES, _ranges(edges)[:-1])
    rows: list[list[object]] = [
        [sex, *ages, _rounded(value, 6)] for (sex, ages), value in zip(places, people.ravel(), strict=True)
    ]
    return ["sex", "age_from", "age_to", "people"], rows


def _contacts(
    names: list[str], parts: list[Country], bands: Float[np.ndarray, " band"], setting: str
) -> tuple[Table, list[dict[str, str]]]:
    matrices, sources = zip(*(offline.load_contacts(name, setting) for name in names), strict=True)
    people = [part.population.at(np.array([_CONTACTS_YEAR]))[0].sum(axis=0) for part in parts]
    contacts = rebin_contacts(matrices, people, bands).ravel()
    rows: list[list[object]] = [
        [*own, *other, _rounded(value)]
        for (own, other), value in zip(product(_ranges(bands), repeat=2), contacts, strict=True)
    ]
    credits = [source for index, source in enumerate(sources) if source not in sources[:index]]
    return (["age_from", "age_to", "other_age_from", "other_age_to", "contacts"], rows), credits
