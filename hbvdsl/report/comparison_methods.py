"""What a comparison assumed: its methods and its inputs, as CHEERS 2022 asks for them."""

from __future__ import annotations

import hashlib
import importlib.metadata
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from hbvdsl.compiler.dependence import likelihood_parameters
from hbvdsl.data.text import read_text
from hbvdsl.diagnostics import HbvError
from hbvdsl.economics.results import Comparison, summarised
from hbvdsl.economics.sensitivity import uncertain, usual_range
from hbvdsl.economics.study import Study
from hbvdsl.engines.individuals.engine import people_in
from hbvdsl.ir import build
from hbvdsl.ir.axes import DAYS_IN
from hbvdsl.ir.cycles import cycles_of, number_option
from hbvdsl.ir.operations import interpret
from hbvdsl.ir.program import Discount, Output, Program
from hbvdsl.limits import SPEC_BYTES
from hbvdsl.model.evaluator import in_scenario
from hbvdsl.report.describe import prior_text
from hbvdsl.report.page import number

_UNSTATED = "not stated: add a line to the economics block, such as {}"
_CORRECTIONS = {
    "half_cycle": "half-cycle: time in a state is the mean of each cycle's start and end",
    "none": "none: people are counted at the start of each cycle",
    "end": "none: people are counted at the end of each cycle",
}


def methods(results: Comparison, trace: pd.DataFrame) -> pd.DataFrame:
    """`cheers` is the number of the item in the checklist."""
    study, program = results.study, results.study.program
    economics, unit = program.economics, program.clock.unit
    horizon = f"{_duration(program, economics.end - economics.start)}, from {economics.start:g} to {economics.end:g}"
    if program.clock.start_date:
        horizon += f", where {unit} {program.clock.start:g} is {program.clock.start_date}"
    costs = [program.outputs[name] for name in study.costs]
    rows = [
        ("population", _population(study, trace), "5"),
        ("comparators", f"{len(study.scenarios)}, with {study.reference} as the reference", "7"),
        ("perspective", economics.perspective or _UNSTATED.format('perspective "health service"'), "8"),
        ("horizon", horizon, "9"),
        ("discounting", _discounting(study), "10"),
        ("health", _health(study), "11"),
        ("costs", "; ".join(map(_described, costs)) or "none", "14"),
        ("currency", economics.currency or _UNSTATED.format('currency "2024 US dollars"'), "15"),
        ("threshold", "none" if study.threshold is None else f"{study.threshold:,.8g}", "17"),
        *((item, text, "16") for item, text in _engine(study)),
        ("base case", _base_case(study), "17"),
        ("draws", _draws(results), "20"),
        ("seed", str(study.seed), "20"),
        ("software", _software(), "16"),
    ]
    files = {**program.spec_files, **program.data_files}
    rows += [("file", f"{Path(path).name}, SHA-256 {digest[:16]}", "22") for path, digest in files.items()]
    return pd.DataFrame(rows, columns=["item", "value", "cheers"])


def _duration(program: Program, length: float) -> str:
    """In the model's unit if it is whole, or else in the largest in which it is."""
    own = program.clock.unit
    if own is None:
        return f"{length:g} unit{'s' * (length != 1)} of time"
    counts = {unit: length * DAYS_IN[own] / DAYS_IN[unit] for unit in [own, *reversed(DAYS_IN)]}
    unit = next((u for u, count in counts.items() if count > 0.5 and abs(count - round(count)) < 1e-6), own)
    return f"{counts[unit]:,.6g} {unit}{'s' * (round(counts[unit], 6) != 1)}"


def _population(study: Study, trace: pd.DataFrame) -> str:
    first = trace[(trace.scenario == study.reference) & (trace.time == trace.time.min())]
    axes = dict.fromkeys(axis.name for each in study.program.compartments.values() for axis in each.axes)
    by = f", by {' and '.join(axes)}" * bool(axes)
    return f"{number(first.people.sum(skipna=False), 4)} at the start of the horizon{by}. Results are for all together"


def _described(output: Output) -> str:
    return f"{output.name} ({output.description})" if output.description else output.name


def _health(study: Study) -> str:
    if study.health is None:
        return "none"
    return f"{_described(study.health)}, of which {'more' if study.sign > 0 else 'less'} is better"


def _discounting(study: Study) -> str:
    economics = study.program.economics
    known = dict(zip(map(build.param, study.program.parameters), study.base_case, strict=True))

    def described(discount: Discount) -> str:
        rates = (
            f"{100 * float(interpret(rate, known)):.4g}%"
            + (f" after {start:g} years" if start else " a year")
            for start, rate in discount
        )
        return ", then ".join(rates) or "not discounted"

    text = f"costs {described(economics.cost_discount)}; health {described(economics.health_discount)}"
    return text + f". Values are as at time {economics.base:g}" * bool(
        economics.cost_discount or economics.health_discount
    )


def _engine(study: Study) -> list[tuple[str, str]]:
    program, accuracy = study.program, study.model.accuracy
    cycles = cycles_of(program)
    if cycles is None:
        solver = f"solver {accuracy.solver}, relative tolerance {accuracy.tolerance:g}"
        return [
            ("model", f"ordinary differential equations ({solver})"),
            ("cycle", "none: time is continuous, so there is no correction"),
        ]
    kind = {
        "markov": "Markov cohort",
        "stochastic": f"stochastic counts, as the mean of {number_option(program, 'runs', 1):,.0f} run(s) in each draw",
        "individuals": f"microsimulation of {people_in(program):,} people in each draw",
    }[program.engine.name]
    correction = _CORRECTIONS[str(program.engine.options.get("correction", "half_cycle"))]
    if "weights" in program.engine.options:
        correction = "the spec's own weight for each boundary between cycles"
    return [("model", kind), ("cycle", _duration(program, cycles.length)), ("correction", correction)]


def _supplied(study: Study) -> list[str]:
    return [n for n in study.program.parameters if n in study.draws.given and n not in study.model.fixed]


def _base_case(study: Study) -> str:
    return "one run at the spec's values" + ", with the median of each supplied parameter" * bool(
        _supplied(study)
    )


def _draws(results: Comparison) -> str:
    study, failed = results.study, int((~results.usable).sum())
    parts = [
        f"{len(results.usable):,}, the same for every scenario",
        f"{len(study.sampled)} parameter(s) drawn from their distributions" * bool(study.sampled),
        f"{len(_supplied(study))} supplied" * bool(_supplied(study)),
        f"{failed:,} draw(s) failed and left out" * bool(failed),
    ]
    return "; ".join(filter(None, parts))


def _software() -> str:
    with suppress(importlib.metadata.PackageNotFoundError):
        return f"hbvdsl {importlib.metadata.version('hbvdsl')}"
    return "hbvdsl"


def inputs(results: Comparison) -> pd.DataFrame:
    """Each parameter's base case, its distribution, what was drawn, and its range in the one-way analysis."""
    study, varied, rows = results.study, uncertain(results.study), []
    noise = likelihood_parameters(study.program)
    for (name, parameter), value in zip(study.program.parameters.items(), study.base_case, strict=True):
        values = study.column(name)[results.usable]
        source = "fixed" + " for this run" * (name in study.model.fixed)
        if name in study.sampled:
            among = f"{', '.join(parameter.joint.members)} ~ " if parameter.joint else ""
            source = among + prior_text(parameter)
        elif name in _supplied(study):
            source = "supplied"
        elif parameter.prior and name not in study.model.fixed:
            source = f"{prior_text(parameter)}, not drawn"
        mean, _, low, high = summarised(values) if np.ptp(values) else [values[0]] * 4
        ends = (name in varied and usual_range(study, name)) or (np.nan, np.nan)
        if name not in noise:
            rows.append([name, parameter.description, value, source, mean, low, high, *ends])
    columns = ["parameter", "description", "base_case", "distribution", "mean", "low", "high"]
    return pd.DataFrame(rows, columns=[*columns, "one_way_low", "one_way_high"])


def changes(study: Study, scenario: str | None) -> str:
    """What a scenario sets, in the base case."""
    if scenario is None:
        return "none"
    program = study.model.with_scenario(scenario).program
    values = dict(zip(program.parameters, np.asarray(in_scenario(program, study.base_case)), strict=True))
    stated = program.scenarios[scenario]
    parts = [f"{name} = {values[name]:.6g}" for name in stated.settings]
    return ", ".join([*parts, *["the model's structure"] * stated.structural]) or "none"


def sources(program: Program) -> dict[str, str]:
    """The text of each spec that is still as it was when it was compiled."""
    found = {}
    for path, digest in program.spec_files.items():
        with suppress(HbvError):
            text = read_text(Path(path), limit=SPEC_BYTES)
            if hashlib.sha256(text.encode(errors="replace")).hexdigest() == digest:
                found[Path(path).name] = text
    return found
