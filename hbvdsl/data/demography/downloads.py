"""The CSV files that the UN publishes, from its 2022 revision on: yearly, and with every variant."""

from __future__ import annotations

import contextlib
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hbvdsl.data.cells import key, shown
from hbvdsl.data.demography.country import GROUP_WIDTH, GROUPS, SEXES, Country, Schedule
from hbvdsl.data.demography.offline import iso_code
from hbvdsl.diagnostics import Span, error, suggest

# Each series is known by its columns. People are in thousands, and fertility is per 1,000 women.
_VALUES = {"population": ["PopFemale", "PopMale"], "mortality": ["mx"], "fertility": ["ASFR"]}
_EXAMPLES = {
    "population": "WPP2024_PopulationByAge5GroupSex_Medium.csv.gz",
    "mortality": "WPP2024_Life_Table_Abridged_Medium_1950-2023.csv.gz",
    "fertility": "WPP2024_Fertility_by_Age5.csv.gz",
}
_PLACES = ["ISO3_code", "ISO2_code", "LocID", "Location"]
_KEYS = ["Location", "Variant", "Time", "AgeGrpStart"]
_ENDINGS = (".csv", ".gz", ".zip")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls")
_CSV_HINT = f"download the CSV format, such as {_EXAMPLES['population']}, and leave it as it is"
# The UN's variants that hold mortality constant. The others share the medium variant's.
_CONSTANT_MORTALITY = ("constant_mortality", "no_change", "momentum")
_UNREADABLE = (OSError, ValueError, EOFError, zlib.error, zipfile.BadZipFile)


def load_countries(
    names: Sequence[str], paths: Sequence[Path], variant: str
) -> tuple[list[Country], dict[str, str]]:
    """The countries, and their source. A folder's other files are passed over."""
    spellings = [{key(name), key(iso_code(name) or name)} for name in names]
    parts: dict[str, list[pd.DataFrame]] = {series: [] for series in _VALUES}
    used = []
    for path in paths:
        in_folder = os.path.isdir(path)
        for file in sorted(p for p in path.iterdir() if p.suffix in _ENDINGS) if in_folder else [path]:
            if found := _read(file, set().union(*spellings), optional=in_folder):
                parts[found[0]].append(found[1])
                used.append(file.name)
    for series, frames in parts.items():
        if not frames:
            raise error(
                "E0432", f"none of the UN's files gives {series} by age", hint=f"add {_EXAMPLES[series]}"
            )
    tables = {series: pd.concat(frames, ignore_index=True) for series, frames in parts.items()}
    countries = [_country(name, own, tables, variant) for name, own in zip(names, spellings, strict=True)]
    if len({(c.population.years[0], c.population.years[-1]) for c in countries}) > 1:
        raise error("E0432", "the UN's files cover different years for different countries")
    revision = re.search(r"WPP([0-9]{4})", " ".join(used))
    return countries, {
        "citation": "United Nations, Department of Economic and Social Affairs, Population Division. "
        + f"World Population Prospects {revision[1] if revision else ''}".strip(),
        "url": "https://population.un.org/wpp/",
        "licence": "CC BY 3.0 IGO",
        "through": ", ".join(used),
    }


def _rows_about(file: Path, places: set[str], encoding: str) -> tuple[str, pd.DataFrame] | None:
    """The files are too large to hold whole. A spreadsheet may have saved them with other separators."""
    usual = {
        key(name): name
        for names in (_PLACES, _KEYS, ["Sex", "MidPeriod"], *_VALUES.values())
        for name in names
    }
    for separator in ",;\t":
        form = {"sep": separator, "encoding": encoding, "skipinitialspace": True}
        written = pd.read_csv(file, nrows=0, **form).columns
        names = {own: usual[key(own)] for own in written if key(own) in usual}
        header = set(names.values())
        series = next((name for name, values in _VALUES.items() if header >= {*values, *_KEYS}), None)
        if series is None or (series == "mortality" and "Sex" not in header) or len(header) < len(names):
            continue
        kinds = {own: "category" for own in names if names[own] in (*_PLACES, "Variant", "Sex", "Time")}
        options = {"usecols": list(names), "dtype": kinds, "keep_default_na": False}  # NA is Namibia.
        with pd.read_csv(file, chunksize=200_000, **form, **options) as chunks:
            renamed = (chunk.rename(columns=names) for chunk in chunks)
            rows = pd.concat([chunk[_about(chunk, places)].astype(str) for chunk in renamed])
        for column in header & {"MidPeriod", *_VALUES[series]} if separator == ";" else ():
            if rows[column].str.contains(",").any():  # A point then marks thousands, and is refused.
                rows[column] = rows[column].str.translate(str.maketrans(",.", ".,"))
        return series, rows
    return None


def _decoded(file: Path, places: set[str]) -> tuple[str, pd.DataFrame] | None:
    for encoding in ("utf-8-sig", "utf-16"):
        with contextlib.suppress(UnicodeError):
            return _rows_about(file, places, encoding)
    return _rows_about(file, places, "cp1252")


def _read(file: Path, places: set[str], *, optional: bool) -> tuple[str, pd.DataFrame] | None:
    """The file's series, and its rows about `places`."""
    if file.suffix.lower() in _WORKBOOKS:
        raise error("E0432", f"`{file}` is a workbook, and `--wpp` reads CSV files", hint=_CSV_HINT)
    try:
        found = _decoded(file, places)
    except UnicodeError:
        raise error(
            "E0432", f"`{file}` is not one of the UN's CSV files, which are UTF-8", hint=_CSV_HINT
        ) from None
    except _UNREADABLE as cause:
        raise error("E0432", f"cannot read `{file}`: {getattr(cause, 'strerror', None) or cause}") from None
    if found is None:
        if optional:
            return None
        hint = f"it needs Location, Variant, Time and AgeGrpStart, with PopFemale and PopMale, mx or ASFR: {_CSV_HINT}"
        raise error("E0432", "this is not one of the UN's CSV files by age", Span(str(file)), hint)
    series, rows = found
    for column in ["Time", "AgeGrpStart", *_VALUES[series]]:
        numbers = pd.to_numeric(rows[column], errors="coerce").astype(float)
        if (bad := ~(np.isfinite(numbers) & (numbers >= 0))).any():
            line = int(bad.idxmax()) + 2
            cell = shown(str(rows[column][line - 2]))
            message = f"row {line}, column `{column}`: {cell} is not a number from 0 up"
            is_period = column == "Time" and "-" in cell
            hint = "use the 2022 revision or a later one, which have single years" if is_period else _CSV_HINT
            raise error("E0432", message, Span(str(file), line), hint)
        rows[column] = numbers
    january = "1January" in file.name
    if "Population" not in file.name and "MidPeriod" in rows:  # Renamed, so its name does not give the date.
        january = bool((pd.to_numeric(rows.MidPeriod, errors="coerce") == rows.Time).all())
    return series, rows.assign(file=file.name, january=january)


def _about(rows: pd.DataFrame, places: set[str]) -> np.ndarray:
    found = np.zeros(len(rows), dtype=bool)
    for column in rows.columns.intersection(_PLACES):
        found |= rows[column].isin(
            [cell for cell in rows[column].unique() if key(str(cell)) in places - {""}]
        )
    return np.asarray(found)


def _country(name: str, spellings: set[str], tables: dict[str, pd.DataFrame], variant: str) -> Country:
    own = {}
    for series, table in tables.items():
        rows = table[_about(table, spellings)]
        if rows.empty:
            message = f"the UN's files have no {series} for {shown(name)}"
            raise error("E0431", message, hint="give the UN's spelling, or the three-letter ISO code")
        own[series] = rows
    projected = own["fertility"].Time[own["fertility"].Variant.map(key) == key(variant)].min()
    own = {series: _in_variant(rows, variant, series, projected) for series, rows in own.items()}
    people = own["population"]
    by_sex = [people.assign(Sex=sex, value=people[f"Pop{sex.title()}"] * 1000) for sex in SEXES]
    population = _in_groups(_schedule(pd.concat(by_sex), SEXES, "population"), people)
    mortality = _schedule(own["mortality"].assign(value=own["mortality"].mx), SEXES, "mortality")
    births = own["fertility"].assign(Sex="female", value=own["fertility"].ASFR / 1000)
    fertility = _schedule(births, SEXES[:1], "fertility")
    if mortality.ages[0] > 0 or mortality.ages[-1] < 80 or len(fertility.ages) < 2 or fertility.ages[0] == 0:
        raise error("E0432", f"the UN's files lack some ages for {shown(name)}")
    for series, years in (("mortality", mortality.years), ("fertility", fertility.years)):
        if years[0] > population.years[0] or years[-1] < population.years[-1] - 1:
            covered = f"{years[0]:g} to {years[-1]:g}"
            needed = f"{population.years[0]:g} to {population.years[-1]:g}"
            hint = "some series come in two files, of estimates and of projections"
            raise error("E0432", f"{series} covers {covered}, and the population {needed}", hint=hint)
    ages = np.concatenate([[0], fertility.ages, [2 * fertility.ages[-1] - fertility.ages[-2]]])
    fertility = Schedule(fertility.years, ages, np.pad(fertility.values, [(0, 0), (0, 0), (1, 1)]))
    return Country(people.Location.iloc[0], population, mortality, fertility)


def _in_variant(rows: pd.DataFrame, variant: str, series: str, projected: float) -> pd.DataFrame:
    """The variant's rows, after the estimates, which the UN files under Medium. Its first year is `projected`."""
    variants = rows.Variant.map(key)
    medium, chosen = rows[variants.isin(["medium", "estimates"])], rows[variants == key(variant)]
    if len(medium) and key(variant) == "medium":
        return medium
    # Life tables are published for the medium variant alone. Prediction intervals are not one scenario.
    if len(medium) and chosen.empty and series == "mortality" and not key(variant).endswith("_pi"):
        if key(variant) not in _CONSTANT_MORTALITY or np.isnan(projected):
            return medium  # With no fertility for the variant, that is the error to give.
        if len(estimates := medium[medium.Time < projected]):
            last = estimates[estimates.Time == estimates.Time.max()]
            later = np.unique(medium.Time[medium.Time >= projected])
            return pd.concat([estimates, *(last.assign(Time=year) for year in later)])
    if chosen.empty:
        hint = suggest(variant, rows.Variant.unique()) + ", or add the UN's file of other variants"
        raise error("E0432", f"the UN's files have no {series} for the variant {shown(variant)}", hint=hint)
    return pd.concat([medium[medium.Time < chosen.Time.min()], chosen])


def _schedule(rows: pd.DataFrame, sexes: tuple[str, ...], series: str) -> Schedule:
    rows = rows.assign(Sex=rows.Sex.str.lower())
    rows = rows[rows.Sex.isin(sexes)]
    keys = ["Time", "Sex", "AgeGrpStart"]
    if len(twice := rows[rows.duplicated(keys, keep=False)]):
        files = " and ".join(f"`{name}`" for name in twice.file.unique())
        raise error(
            "E0432", f"{series} in {twice.Time.iloc[0]:g} is given twice, in {files}", hint="keep one"
        )
    years, ages = np.unique(rows.Time), np.unique(rows.AgeGrpStart)
    values = rows.set_index(keys).value.reindex(pd.MultiIndex.from_product([years, sexes, ages]))
    if values.isna().any() or len(years) < 2:
        where = (
            "{:g}, {}, age {:g}".format(*values.isna().idxmax())
            if len(years) > 1
            else "each sex in two years"
        )
        raise error("E0432", f"the UN's files have no {series} for {where}")
    if (gaps := np.diff(years) > 10).any():
        raise error(
            "E0432", f"the UN's files have no {series} for the ten years after {years[:-1][gaps][0]:g}"
        )
    return Schedule(years, ages, values.to_numpy().reshape(len(years), len(sexes), len(ages)))


def _in_groups(population: Schedule, rows: pd.DataFrame) -> Schedule:
    """In five-year groups, and on 1 July."""
    if not np.isin(GROUPS, population.ages).all():
        raise error("E0432", f"the population needs ages 0 to 100, in groups of at most {GROUP_WIDTH} years")
    values = np.add.reduceat(population.values, np.searchsorted(population.ages, GROUPS), axis=-1)
    years = population.years
    dates = years - 0.5 * rows.groupby("Time").january.first().to_numpy(dtype=float)
    beyond = np.maximum(2 * values[-1:] - values[-2:-1], 0)
    dated = Schedule(np.append(dates, 2 * dates[-1] - dates[-2]), GROUPS, np.concatenate([values, beyond]))
    years = years[years <= 2100]
    return Schedule(years, GROUPS, dated.at(years))
