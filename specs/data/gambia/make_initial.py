"""Writes initial_1880.csv beside a population_1950.csv. Usage: python make_initial.py [FOLDER]

Every share here is assumed. They only seed the infection, which has 70 years to settle before 1950.
"""

import csv
import math
import sys
from pathlib import Path

from hbvdsl.data.writing import write_csv

LIVER_DISEASE = ("C", "D", "H")


def assumed_shares(age: float) -> dict[str, float]:
    ever_infected = 0.03 + 0.92 * (1 - math.exp(-0.2 * age))
    carriers = 0.03 + 0.12 * (1 - math.exp(-0.5 * age))
    hbeag_positive = math.exp(-0.07 * age)
    return {
        "S": 1 - ever_infected,
        "Ie": 0.85 * carriers * hbeag_positive,
        "De": 0.15 * carriers * hbeag_positive,
        "In": 0.95 * carriers * (1 - hbeag_positive),
        "Dn": 0.05 * carriers * (1 - hbeag_positive),
        "R": ever_infected - carriers,
    }


def main(folder: Path) -> None:
    source = folder / "population_1950.csv"
    if not source.is_file():
        sys.exit(f"There is no {source}. Write it with: hbvdsl demography COUNTRY --out {folder}")
    with source.open(encoding="utf-8-sig", newline="") as file:
        bins = list(csv.DictReader(file))
    rows: list[list[object]] = []
    for compartment in assumed_shares(0):
        for each in bins:
            people = float(each["people"]) * assumed_shares(float(each["age_from"]))[compartment]
            rows.append([compartment, each["sex"], each["age_from"], each["age_to"], f"{people:.5g}"])
    rows += [[compartment, sex, 0, 100, 0] for compartment in LIVER_DISEASE for sex in ("female", "male")]
    write_csv(folder / "initial_1880.csv", ["compartment", "sex", "age_from", "age_to", "people"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
