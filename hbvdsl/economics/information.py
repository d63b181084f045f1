"""The expected value of learning some parameters exactly (EVPPI), or from a sample (EVSI).

Both regress net benefit on what would be learnt, so they need no runs beyond the draws. The method is that of
Strong, Oakley and Brennan (Medical Decision Making, 2014), and of Strong and others (2015) for a sample.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from hbvdsl.diagnostics import error
from hbvdsl.economics import decision
from hbvdsl.economics.regression import Columns, Smoother
from hbvdsl.economics.study import Study
from hbvdsl.model.draws import check_names

Column = Float[np.ndarray, " draw"]
# Each item is learnt alone: a name, names with commas between them, or a list of names.
Groups = Sequence[str | Sequence[str]]

FEWEST_DRAWS, _DRAWS_FOR_EACH = 100, 10
# Groups up to this size can be valued with the fewest draws.
MOST_IN_A_GROUP = FEWEST_DRAWS // _DRAWS_FOR_EACH
_RESAMPLES, _TRIALS = 40, 4
_LARGEST_SAMPLE = 10**9
_MEASUREMENT = re.compile(
    r"\s*(?P<name>[^\s~,\[]+(?:\[[^\]]*\])?)\s*~\s*"
    r"(?:(?P<count>Binomial|Poisson)(?:\(\s*\))?|Normal\(\s*(?:sd\s*=\s*)?(?P<sd>[\d.]+(?:[eE][+-]?\d+)?)\s*\))\s*"
)
_COMMA = re.compile(r",(?![^\[]*\])")


def _gain(expected: Columns) -> Column:
    """What each draw gains if the choice follows its `expected` net benefits, and not their means."""
    by_scenario = np.ascontiguousarray(expected.T)
    return by_scenario.max(0) - by_scenario[by_scenario.mean(1).argmax()]


def _value(smoother: Smoother, benefit: Columns) -> float:
    return float(_gain(smoother.fitted(benefit, smoother.shrinkage(benefit))).mean())


def _error(smoother: Smoother, benefit: Columns, rng: np.random.Generator) -> float:
    """The standard error of that value, from a wild bootstrap of the regression."""
    shrinkage = smoother.shrinkage(benefit)
    expected = smoother.fitted(benefit, shrinkage)
    residuals, again = benefit - expected, []
    for _ in range(_RESAMPLES):
        signs = 2.0 * rng.integers(2, size=(len(benefit), 1), dtype=bool) - 1
        again.append(_gain(expected + smoother.fitted(signs * residuals, shrinkage)).mean())
    return float(np.sqrt(np.var(again, ddof=1) + _gain(expected).var() / len(expected)))


def groups_of(study: Study, groups: Groups) -> dict[str, list[str]]:
    """The parameters in each group, by its label. One that is by an axis stands for all of its strata."""
    found = {}
    for group in [groups] if isinstance(groups, str) else groups:
        written = [name.strip() for name in (_COMMA.split(group) if isinstance(group, str) else group)]
        names = [
            each
            for name in written
            for each in [p for p in study.program.parameters if p.startswith(f"{name}[")] or [name]
        ]
        _check_learnable(study, names)
        found[", ".join(written)] = list(dict.fromkeys(names))
    return found


def _check_learnable(study: Study, names: list[str]) -> None:
    check_names(study.program, names)
    needed, count = max(FEWEST_DRAWS, _DRAWS_FOR_EACH * len(names)), len(study.draws.labels)
    if count < needed:
        message = f"this value of information needs at least {needed} draws, and there are {count}"
        raise error("E1009", message, hint="add `--draws 10000`")
    for name in names:
        if not np.ptp(study.column(name)) > 0:
            message = f"`{name}` is the same in every draw, so there is nothing to learn about it"
            raise error("E1009", message, study.program.parameters[name].span, "give it a prior")


@dataclass(frozen=True)
class Measurement:
    """What a study records of each subject. Its mean is the parameter."""

    name: str
    family: str
    sd: float

    def mean_of(self, size: int, truth: Column, rng: np.random.Generator) -> Column:
        """The mean in a sample, which is all that the sample says about the parameter."""
        if self.family == "Normal":
            return truth + self.sd / size**0.5 * rng.standard_normal(len(truth))
        return (rng.binomial(size, truth) if self.family == "Binomial" else rng.poisson(size * truth)) / size


def design_of(study: Study, text: str, sizes: Sequence[int]) -> list[Measurement]:
    """Reads a study such as `effect ~ Normal(2), risk ~ Binomial`."""
    if not len(sizes) or not all(1 <= size <= _LARGEST_SAMPLE and size % 1 == 0 for size in sizes):
        raise error("E1009", f"sample sizes must be whole numbers from 1 to {_LARGEST_SAMPLE:,}")
    design = []
    for part in _COMMA.split(text):
        found = _MEASUREMENT.fullmatch(part)
        if not found or (found["sd"] or "").count(".") > 1 or found["sd"] == ".":
            hint = "write `risk ~ Binomial`, `rate ~ Poisson` or `mean ~ Normal(sd)`, with one subject's sd"
            raise error("E1009", f"`{part.strip()}` does not say what a study measures", hint=hint)
        design.append(Measurement(found["name"], found["count"] or "Normal", float(found["sd"] or 0)))
    _check_learnable(study, [each.name for each in design])
    for each in design:
        values = study.column(each.name)
        low, high = {"Binomial": (0, 1), "Poisson": (0, 1e9)}.get(each.family, (-np.inf, np.inf))
        if values.min() < low or values.max() > high:
            message = f"`{each.name}` runs from {values.min():.3g} to {values.max():.3g}"
            message += f", so it cannot be the mean of a {each.family} outcome"
            raise error("E1009", message, hint="use `Normal(sd)`")
    return design


@dataclass(frozen=True)
class Information:
    """`inputs` has each parameter's values in the usable draws."""

    inputs: dict[str, Column]
    cost: Columns
    health: Columns
    seed: int

    def _benefit(self, threshold: float) -> Columns:
        # Differences leave out the noise that all scenarios share.
        benefit = threshold * self.health - self.cost
        return decision.difference(benefit, benefit[:, [benefit.mean(0).argmax()]])

    def _row(self, smoothers: list[Smoother], threshold: float) -> list[float]:
        benefit, rng = self._benefit(threshold), np.random.default_rng([self.seed, 1])
        value = sum(_value(each, benefit) for each in smoothers) / len(smoothers)
        whole = decision.perfect_information(self.cost, self.health, threshold)
        value = min(value, whole)
        return [value, _error(smoothers[0], benefit, rng), value / whole if whole else np.nan]

    def partial(self, groups: dict[str, list[str]], thresholds: list[float]) -> pd.DataFrame:
        rows = []
        for label, names in groups.items():
            smoother = Smoother(np.stack([self.inputs[name] for name in names], axis=1))
            rows += [[threshold, label, *self._row([smoother], threshold)] for threshold in thresholds]
        table = pd.DataFrame(rows, columns=["threshold", "parameters", "evppi", "error", "share_of_evpi"])
        return table.sort_values(["threshold", "evppi"], ascending=[True, False], ignore_index=True)

    def sample(
        self, designs: dict[str, list[Measurement]], sizes: Sequence[int], thresholds: list[float]
    ) -> pd.DataFrame:
        rows = []
        for label, design in designs.items():
            for size in sorted(set(map(int, sizes))):
                rng = np.random.default_rng([self.seed, 2])
                smoothers = [
                    Smoother(np.stack([m.mean_of(size, self.inputs[m.name], rng) for m in design], axis=1))
                    for _ in range(_TRIALS)
                ]
                rows += [[each, label, size, *self._row(smoothers, each)] for each in thresholds]
        return pd.DataFrame(rows, columns=["threshold", "study", "size", "evsi", "error", "share_of_evpi"])
