"""A model as SBML Level 3: a species for each stratum of each compartment, and a reaction for each move."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hbvdsl.compiler.system import changes
from hbvdsl.diagnostics import Diagnostic, HbvError, error
from hbvdsl.export.formulas import Cell, Formulas, cells, literal, summed
from hbvdsl.ir import build
from hbvdsl.ir.ageing import aged
from hbvdsl.ir.axes import DAYS_IN, Axes
from hbvdsl.ir.expr import SPECIAL, Expr
from hbvdsl.ir.program import Compartment, Program
from hbvdsl.ir.records import records_in

# Words that SBML's formula syntax would take for its own, in any case.
_RESERVED = re.compile("time|pi|exponentiale|avogadro|true|false|inf|infinity|nan|notanumber", re.IGNORECASE)
_MOST_ELEMENTS = 500_000


def sbml(program: Program) -> tuple[str, list[Diagnostic]]:
    """The document, and a warning of what it leaves out. Raises if its trajectories would not be ours."""
    _check_exportable(program)
    try:
        import libsbml
    except ImportError:
        raise error("E1102", "SBML export needs libSBML", hint='pip install "hbvdsl[sbml]"') from None
    left_out = {
        "priors": any(p.prior for p in program.parameters.values()),
        "data and likelihoods": program.observations,
        "`require` bounds": program.requirements,
        "follow-up cohorts": program.cohorts,
        "other scenarios": set(program.scenarios) - {program.scenario},
        "the economic horizon (totals count from the start)": program.economics.start > program.clock.start,
        "chance (events move their expected numbers)": program.engine.name == "stochastic",
    }
    names = ", ".join(name for name, present in left_out.items() if present)
    warnings = [Diagnostic("W1101", f"the SBML leaves out: {names}")] if names else []
    return libsbml.writeSBMLToString(_Export(program, libsbml).document), warnings


def _check_exportable(program: Program) -> None:
    problems = []
    if program.engine.name not in ("ode", "stochastic"):
        message = f"SBML cannot express the `{program.engine.name}` engine"
        problems.append(Diagnostic("E1103", message, program.engine.span, "it has rates in continuous time"))
    if program.equilibrium:
        message, hint = "SBML cannot express `start at equilibrium`", "give the starting values with `init`"
        problems.append(Diagnostic("E1103", message, program.equilibrium.span, hint))
    if problems:
        raise HbvError(*problems)


def _label(name: str, axes: Axes, cell: Cell) -> str:
    strata = [f"{a.base_name} {a.labels[cell[a]]}" if a.edges else a.labels[cell[a]] for a in axes]
    return f"{name}[{', '.join(strata)}]" if strata else name


class _Export:
    def __init__(self, program: Program, libsbml: Any) -> None:
        self.program, self.libsbml = program, libsbml
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.taken: set[str] = set()
        self.ids: dict[str, str] = {}
        self.names = {expr: name for name, expr in program.definitions.items()}
        self.formula = Formulas(self._leaf, self._define, self.names)
        self.tallies: dict[str, dict[str, str]] = {}
        self.species: set[str] = set()
        self.priority = 0
        # The user's own names are claimed first, so that they are the ones left unchanged.
        for name in (*program.compartments, *program.parameters, *program.outputs):
            self.ids[name] = self._new_id(name)
        self.model.setId(self._new_id(program.name))
        self.model.setName(program.title or program.name)
        self._add_time()
        self._add_people()
        for name, parameter in program.parameters.items():
            self._parameter(self.ids[name], name, constant=True).setValue(parameter.value)
        self._add_reactions()
        for name, output in program.outputs.items():
            self._rule(self.ids[name], name, self.formula(output.expr, {}))
        self._add_events()

    def _new_id(self, label: str) -> str:
        spelt = "".join(c if c.isascii() else unicodedata.name(c, "_").split()[-1].lower() for c in label)
        stem = re.sub(r"^(?=\d)|^$|[^A-Za-z0-9_]+", "_", spelt.rstrip("]"))
        found, count = stem, 1
        while found in self.taken or _RESERVED.fullmatch(found):
            found = f"{stem}_{(count := count + 1)}"
        if len(self.taken) > _MOST_ELEMENTS:
            raise error("E1103", f"the SBML would have more than {_MOST_ELEMENTS:,} elements")
        self.taken.add(found)
        return found

    def _math(self, element: Any, formula: str) -> None:
        element.setMath(self.libsbml.parseL3Formula(formula))

    def _parameter(self, sid: str, name: str, *, constant: bool = False) -> Any:
        parameter = self.model.createParameter()
        parameter.setId(sid)
        parameter.setName(name)
        parameter.setConstant(constant)
        return parameter

    def _rule(self, sid: str, name: str, formula: str) -> str:
        self._parameter(sid, name)
        rule = self.model.createAssignmentRule()
        rule.setVariable(sid)
        self._math(rule, formula)
        return sid

    def _counter(self, name: str) -> str:
        sid = self._new_id(name)
        self._parameter(sid, name).setValue(0)
        return sid

    def _initially(self, sid: str, formula: str) -> None:
        assignment = self.model.createInitialAssignment()
        assignment.setSymbol(sid)
        self._math(assignment, formula)

    def _define(self, expr: Expr, cell: Cell, formula: str) -> str:
        label = _label(self.names[expr], expr.axes, cell) if expr in self.names else f"term {len(self.taken)}"
        return self._rule(self._new_id(label), label, formula)

    def _leaf(self, expr: Expr, cell: Cell) -> str:
        if expr.op in ("time", "piece"):
            return self.time
        if expr.op in ("param", "state"):
            return self.ids[_label(expr.value, expr.axes, cell)]
        if expr.op in ("past", "ending"):
            raise error("E1103", "a fixed delay is not exported to SBML", hint="use a gamma stay instead")
        if expr.op == "delayed":
            raise error("E1103", "SBML cannot express a `delayed` output")
        if expr.op in SPECIAL:
            raise error("E1103", f"SBML has no `{expr.op}`, which this survival curve needs")
        if expr.op != "measure":
            raise error("E1103", f"SBML cannot express `{expr.value}`, which only its engine supplies")
        if found := records_in([expr]):
            raise error("E1103", f"SBML cannot express `{found[0].value}`, which only its engine supplies")
        kind, total = expr.value.kind, self.formula(build.total(expr.args[0]), {})
        if kind == "end":
            return total
        sid = self._counter(f"{kind} total {len(self.taken)}")
        if kind == "start":
            self._initially(sid, total)
        elif kind == "event":
            self.tallies.setdefault(expr.value.event, {})[sid] = f"{sid} + {total}"
        else:
            rule = self.model.createRateRule()
            rule.setVariable(sid)
            self._math(rule, total)
        return sid

    def _add_time(self) -> None:
        """SBML's own time starts at 0."""
        clock = self.program.clock
        self.time = "time"
        if clock.start:
            self.time = self._rule(self._new_id("model_time"), "model time", f"time + {literal(clock.start)}")
        if clock.unit:
            definition = self.model.createUnitDefinition()
            definition.setId(clock.unit)
            unit = definition.createUnit()
            unit.initDefaults()
            unit.setKind(self.libsbml.UNIT_KIND_SECOND)
            unit.setMultiplier(86_400 * DAYS_IN[clock.unit])
            self.model.setTimeUnits(clock.unit)
        self.model.setSubstanceUnits("item")
        self.model.setExtentUnits("item")

    def _add_people(self) -> None:
        place = self.model.createCompartment()
        place.setId(self._new_id("population"))
        place.setConstant(True)
        place.setSize(1)
        for name, compartment in self.program.compartments.items():
            for cell in cells(compartment.axes):
                label = _label(name, compartment.axes, cell)
                species = self.model.createSpecies()
                species.setId(self.ids.get(label) or self.ids.setdefault(label, self._new_id(label)))
                self.species.add(species.getId())
                species.setName(label)
                species.setCompartment(place.getId())
                species.setHasOnlySubstanceUnits(True)
                species.setBoundaryCondition(False)
                species.setConstant(False)
                if compartment.initial.op == "const":
                    species.setInitialAmount(float(self.formula(compartment.initial, cell).strip("()")))
                else:
                    self._initially(species.getId(), self.formula(compartment.initial, cell))
            if compartment.axes:
                total = summed(self.formula(compartment.state, cell) for cell in cells(compartment.axes))
                self._rule(self.ids[name], name, total)

    def _add_reactions(self) -> None:
        for flow in self.program.flows.values():
            for leg in flow.legs:
                pins = dict(leg.pins)
                home = leg.source or leg.target
                assert home is not None
                axes = home.axes if leg.source else tuple(a for a in home.axes if a not in pins)
                for cell in cells(axes):
                    rate = self.formula(leg.amount, cell)
                    self._reaction(
                        _label(flow.name, axes, cell), rate, leg.source, cell, leg.target, cell | pins
                    )
        ageing = self.program.ageing
        if ageing is None or ageing.exact:
            return
        for each in (each for each in self.program.compartments.values() if ageing.axis in each.axes):
            for cell in cells(each.axes):
                older = cell | {ageing.axis: cell[ageing.axis] + 1}
                stays = older[ageing.axis] < ageing.axis.size
                if stays or not ageing.last_bin_keeps:
                    rate = f"{self.formula(ageing.rate, cell)} * {self.formula(each.state, cell)}"
                    label = _label(f"ageing {each.name}", each.axes, cell)
                    self._reaction(label, rate, each, cell, each if stays else None, older)

    def _reaction(
        self,
        label: str,
        rate: str,
        source: Compartment | None,
        at: Cell,
        target: Compartment | None,
        to: Cell,
    ) -> None:
        if rate == "0":
            return
        reaction = self.model.createReaction()
        reaction.setId(self._new_id(label))
        reaction.setName(label)
        reaction.setReversible(False)
        ends = []
        for create, end, cell in (
            (reaction.createReactant, source, at),
            (reaction.createProduct, target, to),
        ):
            if end:
                ends.append(self.formula(end.state, cell))
                reference = create()
                reference.setSpecies(ends[-1])
                reference.setStoichiometry(1)
                reference.setConstant(True)
        for name in sorted(set(re.findall(r"\w+", rate)) & self.species - set(ends)):
            reaction.createModifier().setSpecies(name)
        self._math(reaction.createKineticLaw(), rate)

    def _add_events(self) -> None:
        program, ageing = self.program, self.program.ageing
        if ageing and ageing.exact:
            rate, clock = float(ageing.rate.value), program.clock
            count = int((clock.end - clock.start) * rate + 1e-9)
            states = [each.state for each in program.compartments.values() if ageing.axis in each.axes]
            times = [build.const(clock.start + n / rate) for n in range(1, count + 1)]
            self._event("ageing", times, self._updates({s: build.add(s, aged(s, ageing)) for s in states}))
        for name, event in program.events.items():
            if event.trigger:
                raise error("E1103", f"`{name}` is set off by the state, which is not exported", event.span)
            moved = {state: build.add(state, change) for state, change in changes(event.moves).items()}
            self._event(name, event.times, self._updates(moved) | self.tallies.get(name, {}))
            for rescale in event.rescales:
                scaled = {each.state: build.mul(each.state, factor) for each, factor in rescale.factors}
                self._event(name, event.times, self._updates(scaled))

    def _updates(self, values: Mapping[Expr, Expr]) -> dict[str, str]:
        updates = {
            self.formula(state, cell): self.formula(value, cell)
            for state, value in values.items()
            for cell in cells(state.axes)
        }
        return {sid: formula for sid, formula in updates.items() if formula != sid}

    def _event(self, name: str, times: Sequence[Expr], updates: dict[str, str]) -> None:
        """Falling priorities keep the order of things that happen at one time."""
        if not updates:
            return
        start = self.program.clock.start
        times = [time for time in times if time.op != "const" or time.value >= start]
        written = [self.formula(time, {}) for time in times]
        triggers = [
            f"{self.time} >= {at}" + f" && {at} >= {literal(start)}" * (time.op != "const")
            for at, time in zip(written, times, strict=True)
        ]
        if len(times) > 2 and all(time.op == "const" for time in times):
            gaps = np.diff([time.value for time in times])
            if gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-9, atol=0):
                done = self._counter(f"{name} occurrences")
                due = f"{written[0]} + {done} * {literal(gaps[0])}"
                triggers = [f"{self.time} >= {due} && {done} < {len(times)}"]
                updates = updates | {done: f"{done} + 1"}
        self.priority -= 1
        for condition in triggers:
            event = self.model.createEvent()
            event.setId(self._new_id(name))
            event.setUseValuesFromTriggerTime(False)
            trigger = event.createTrigger()
            trigger.setInitialValue(False)
            trigger.setPersistent(True)
            self._math(trigger, condition)
            self._math(event.createPriority(), literal(self.priority))
            for sid, formula in updates.items():
                assignment = event.createEventAssignment()
                assignment.setVariable(sid)
                self._math(assignment, formula)
