"""The terms of a comparison or an optimisation: scenarios, reference, draws, health measure and threshold."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from hbvdsl.compiler.dependence import likelihood_parameters
from hbvdsl.diagnostics import Diagnostic, HbvWarning, error, suggest
from hbvdsl.economics import decision
from hbvdsl.ir import build
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.program import Output, Program
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Draws, Params
from hbvdsl.model.evaluator import in_scenario

Thetas = Float[np.ndarray, "*draw parameter"]
ByScenario = Float[np.ndarray, " scenario"]

BASE = "base"
_MOST_DRAWS = 1_000_000


@dataclass(frozen=True)
class Study:
    """`scenarios` maps each label to its name in the spec, or to None for the spec as it stands.

    The `base_case` has the spec's values, except that a parameter that was supplied has the median of its values.
    """

    model: Model
    scenarios: dict[str, str | None]
    reference: str
    draws: Draws
    sampled: tuple[str, ...]
    health: Output | None
    threshold: float | None
    base_case: Float[np.ndarray, " parameter"]
    seed: int

    @property
    def program(self) -> Program:
        return self.model.program

    @property
    def costs(self) -> list[str]:
        return [name for name, output in self.program.outputs.items() if output.role == "cost"]

    @property
    def sign(self) -> int:
        """Turns the health measure into one of which more is better."""
        return -1 if self.health and self.health.role == "burden" else 1

    @property
    def is_priced(self) -> bool:
        return bool(self.costs and self.health)

    def check_both(self) -> None:
        if not self.is_priced:
            lacking = "`cost`" if not self.costs else "`benefit` or `burden`"
            raise error("E1004", f"this needs both costs and health, and the spec has no {lacking}")

    def column(self, name: str) -> Float[np.ndarray, " draw"]:
        return self.draws.thetas[:, list(self.program.parameters).index(name)]

    def with_values(self, thetas: Thetas, values: Mapping[str, float]) -> Thetas:
        thetas = thetas.copy()
        thetas[..., [list(self.program.parameters).index(name) for name in values]] = list(values.values())
        return thetas

    def frontier(self, cost: ByScenario, health: ByScenario) -> pd.DataFrame:
        """Cheapest first. Increments are from `versus`, and net benefit is against the reference."""
        labels, standings = (
            list(self.scenarios),
            decision.frontier(np.nan_to_num(cost), np.nan_to_num(health)),
        )
        versus = [i if each.versus is None else each.versus for i, each in enumerate(standings)]
        has_step = np.array([each.versus is not None for each in standings])
        table = pd.DataFrame(
            {
                "scenario": labels,
                "cost": cost if self.costs else np.nan,
                "health": self.sign * health if self.health else np.nan,
                "versus": np.where(has_step, np.array(labels)[versus], ""),
                "incremental_cost": np.where(has_step, decision.difference(cost, cost[versus]), np.nan),
                "health_gained": np.where(has_step, decision.difference(health, health[versus]), np.nan),
                "icer": [each.icer for each in standings],
                "status": [each.status for each in standings],
            }
        )
        if self.is_priced and self.threshold is not None:
            own = labels.index(self.reference)
            gain, extra = (decision.difference(each, each[own]) for each in (health, cost))
            table["net_benefit"] = self.threshold * gain - extra
        if self.is_priced and np.isfinite([cost, health]).all():
            return table.iloc[np.lexsort((-health, cost))].reset_index(drop=True)
        lacking = "failed" if self.is_priced else "no health measure" if self.costs else "no costs"
        return table.assign(
            versus="", incremental_cost=np.nan, health_gained=np.nan, icer=np.nan, status=lacking
        )


def study_of(
    model: Model,
    params: Params,
    scenarios: Sequence[str] | None,
    reference: str | None,
    draws: int | None,
    health: str | None,
    threshold: float | None,
    seed: int,
) -> Study:
    model = model.with_scenario(None)
    given = model.draws(params)
    base_case = np.median(given.thetas, axis=0)
    chosen, sampled = _draws(model, given, draws, seed)
    reference = reference or model.program.economics.reference or _unchanged(model, chosen) or BASE
    known: dict[str, str | None] = {name: name for name in model.scenarios}
    known = known if BASE in known else {BASE: None, **known}
    if reference not in known:
        raise error("E0703", f"the model has no scenario `{reference}`", hint=suggest(reference, known))
    wanted = {
        reference,
        *(model.scenarios if scenarios is None else _matching(model, scenarios, list(known))),
    }
    return Study(
        model,
        {label: name for label, name in known.items() if label in wanted},
        reference,
        chosen,
        sampled,
        _health(model.program, health),
        _threshold(model.program, base_case, threshold),
        base_case,
        seed,
    )


def _matching(model: Model, names: Sequence[str], known: list[str]) -> list[str]:
    """A sweep's own name stands for all of its points."""
    found = []
    for name in [names] if isinstance(names, str) else names:
        points = [
            label
            for label, scenario in model.program.scenarios.items()
            if label.startswith(f"{name}_") and scenario.span.length == len(name)
        ]
        if name not in known and not points:
            raise error("E0703", f"the model has no scenario `{name}`", hint=suggest(name, known))
        found += [name] if name in known else points
    return found


def _unchanged(model: Model, draws: Draws) -> str | None:
    """The first scenario that is the spec as it stands."""
    for name, scenario in model.program.scenarios.items():
        program = model.with_scenario(name).program
        if not scenario.structural and all(
            (in_scenario(program, t) == t).all() for t in draws.thetas[[0, -1]]
        ):
            return name
    return None


def unsupplied(program: Program, draws: Draws) -> tuple[str, ...]:
    """The parameters with priors that bear on results, and that the draws were not given."""
    others = draws.given | likelihood_parameters(program)
    return tuple(name for name, each in program.parameters.items() if each.prior and name not in others)


def _draws(model: Model, given: Draws, count: int | None, seed: int) -> tuple[Draws, tuple[str, ...]]:
    if count is None:
        if len(given.labels) > 1 and (held := unsupplied(model.program, given)):
            message = "these have priors but are held at the spec's values: " + ", ".join(held)
            hint = f"add `--draws {len(given.labels)}` to sample them, which widens the intervals"
            warnings.warn(HbvWarning(Diagnostic("W1005", message, hint=hint)), stacklevel=4)
        return given, ()
    if not 1 <= count <= _MOST_DRAWS:
        raise error("E1003", f"the number of draws must be from 1 to {_MOST_DRAWS:,}, not {count}")
    have = len(given.labels)
    rows = np.arange(count) * have // count if count <= have else np.arange(count) % have
    labels = [given.labels[i] for i in rows] if count <= have else [str(i + 1) for i in range(count)]
    thetas = given.thetas[rows]
    names = tuple(name for name, p in model.program.parameters.items() if p.prior and name not in given.given)
    for members in {p.joint.members for p in model.program.parameters.values() if p.joint}:
        is_drawn = [name in names for name in members]
        if is_drawn != sorted(is_drawn):
            message = f"of {', '.join(members)}, which share a prior, only some are drawn"
            hint = (
                "each is drawn given the earlier ones alone: give them all, or declare the given ones first"
            )
            warnings.warn(HbvWarning(Diagnostic("W1008", message, hint=hint)), stacklevel=4)
    if names:
        from hbvdsl.inference.posterior.priors import sample_priors

        thetas = sample_priors(model.program, thetas, names, seed)
    return Draws(labels, thetas, given.given), names


def _health(program: Program, name: str | None) -> Output | None:
    measures = {n: output for n, output in program.outputs.items() if output.role in ("benefit", "burden")}
    if name is not None and name not in measures:
        hint = suggest(name, measures) or "declare one, as in `burden deaths = count(death)`"
        raise error("E1004", f"the model has no benefit or burden called `{name}`", hint=hint)
    return measures[name] if name else next(iter(measures.values()), None)


def stated_threshold(study: Study) -> float:
    study.check_both()
    if study.threshold is None:
        raise error("E1004", "this needs a threshold", hint="give `--threshold`, or state one in `economics`")
    return study.threshold


def checked_threshold(value: float) -> float:
    if not (math.isfinite(value) and value >= 0):
        raise error("E1003", f"a threshold must be a number that is 0 or more, not {value:g}")
    return float(value)


def _threshold(program: Program, base_case: Thetas, given: float | None) -> float | None:
    stated = program.economics.threshold
    if given is not None or stated is None:
        return None if given is None else checked_threshold(given)
    known = dict(zip(map(build.param, program.parameters), base_case, strict=True))
    return checked_threshold(float(interpret(stated, known)))
