"""The lifetime simulation of specs/hepa_b.hbv as a plain Python loop, written apart from the compiler.

It is what a careful modeller would write: tables are prepared once, and each life stops at its death.
"""

from __future__ import annotations

import csv
import math
import random
from collections import Counter, deque
from collections.abc import Mapping

from benchmarks.common import SPECS

MONTH = 1 / 12
IE, DE, IN, DN, CLEARED = range(5)
SOUND, CIRRHOTIC, CANCEROUS, DECOMPENSATED = range(4)
RISE, FALL = (1.2, 1.4, 0.5, 1.4, 0), (1.2, 4.0, 0.5, 1.0, 0)
HBSAG_LOSS = (0.0276, 0.0199, 0.0117, 0.007, 0.0033)
CIRRHOSIS = (338.8e-5, 429.9e-5, 774e-5, 1878.6e-5, 2498.3e-5)
HCC = (56.92e-5, 68.46e-5, 242.31e-5, 612.31e-5, 1038.46e-5)
DECOMPENSATION = (0, 0.06, 0.03, 0)
DEATH_RATIO = (1.05, 2, 4.4, 6)
LOG_300 = math.log10(300)


def _life_table() -> list[list[float]]:
    table = [[0.0] * 100 for _ in range(2)]
    with (SPECS / "data/hepa_b/mortality.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["country"] == "taiwan":
                for age in range(int(row["age_from"]), int(row["age_to"] or 100)):
                    table[row["sex"] == "male"][age] = float(row["rate"])
    return table


def _ratios(yearly: float, baseline_age: float, in_men: float) -> list[list[float]]:
    """By sex and age, against a cohort that is 61.5% men."""
    mean = 0.385 + 0.615 * in_men
    return [[own / mean * yearly ** (age - baseline_age) for age in range(100)] for own in (1, in_men)]


def _first_of(*rates: float) -> int:
    """Which of some competing events happens this month, counted from 1, or else 0."""
    total = sum(rates)
    if total == 0 or random.random() >= 1 - math.exp(-total * MONTH):
        return 0
    return random.choices(range(1, len(rates) + 1), rates)[0]


def lifetimes(people: int, p: Mapping[str, float], seed: int = 0) -> dict[str, float]:
    random.seed(seed)
    mortality = _life_table()
    drift = [(up - down) / 24 for up, down in zip(RISE, FALL, strict=True)]
    swing = [(up + down) / 24 for up, down in zip(RISE, FALL, strict=True)]
    loss_ratio = [p["rr_loss_age"] ** (age - p["age_loss"]) for age in range(100)]
    cirrhosis_ratio = _ratios(1.05, p["age_cirrhosis"], 2.6)
    hcc_ratio = _ratios(1.08, p["age_hcc"], 2.1)
    events = Counter[str]()
    alive = positive = negative = without_cirrhosis = without_hcc = 0

    for person in range(people):
        male, phase, liver = person % 2, IE, SOUND
        dna = random.gauss(8.31, 0.28)
        history = deque([dna] * 12, maxlen=12)
        months_left, reactivation = random.gauss(60, 0.67 * 12), 0.0
        for month in range(1200):
            age = month // 12
            level = sum(history) / 12
            band = 0 if level < LOG_300 else 1 if level < 4 else 2 if level < 5 else 3 if level < 6 else 4
            alive += 1
            if phase == IE:
                positive += 1
                if 1 <= age < 55 and _first_of(p["r_taiwan"]):
                    phase = DE
            elif phase == DE:
                positive += 1
                months_left -= 1
                if months_left <= 0:
                    phase, reactivation = IN, 0.0256 if age < 30 else 0.0274 if age <= 40 else 0.1077
                    events["hbeag_loss"] += 1
            elif phase != CLEARED:
                negative += 1
                without_cirrhosis += liver in (SOUND, CANCEROUS)
                without_hcc += liver in (SOUND, CIRRHOTIC)
                change = _first_of(
                    reactivation if phase == IN else p["r_return"], HBSAG_LOSS[band] * loss_ratio[age]
                )
                if change == 1:
                    phase = DN if phase == IN else IN
                elif change == 2:
                    phase = CLEARED
                    events["hbsag_loss"] += 1

            cirrhosis = hcc = 0.0
            if phase in (IN, DN):
                if liver in (SOUND, CANCEROUS):
                    cirrhosis = CIRRHOSIS[band] * cirrhosis_ratio[male][age]
                if liver in (SOUND, CIRRHOTIC):
                    hcc = HCC[band] * hcc_ratio[male][age] * (10 if liver == CIRRHOTIC else 1)
            if change := _first_of(cirrhosis, hcc, DECOMPENSATION[liver]):
                liver = change if liver == SOUND else DECOMPENSATED
                events[("cirrhosis", "hcc", "decompensation")[change - 1]] += 1

            ratio = 1 if phase == CLEARED and liver == SOUND else DEATH_RATIO[liver]
            if _first_of(mortality[male][age] * ratio):
                break
            dna = min(max(dna + drift[phase] + swing[phase] * random.uniform(-1, 1), 0), 12)
            history.append(dna)

    return {
        "hbeag_loss_rate": events["hbeag_loss"] / (positive * MONTH),
        "hbsag_loss_rate": events["hbsag_loss"] / (negative * MONTH),
        "cirrhosis_incidence": events["cirrhosis"] / (without_cirrhosis * MONTH),
        "hcc_incidence": events["hcc"] / (without_hcc * MONTH),
        "years_lived": alive * MONTH / people,
    }
