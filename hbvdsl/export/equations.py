"""A model's equations and parameter table, as a LaTeX document in the names that its spec uses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from hbvdsl.analysis import expressions, scenarios
from hbvdsl.analysis.loading import Declarations
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.analysis.scope import Files, Scope
from hbvdsl.export.latex import POWER, PRODUCT, Writer, indicator, number, symbol, text
from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.cycles import cycles_of
from hbvdsl.ir.members import members_of
from hbvdsl.ir.pasts import ending_of
from hbvdsl.ir.program import Compartment, Leg, Program
from hbvdsl.syntax.tree import Node

_PREAMBLE = r"""\documentclass[10pt]{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{amsmath,array,longtable}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\begin{document}"""
_TABLE = r"\begin{longtable}{p{2.9cm}p{1.9cm}p{4.9cm}>{\raggedright\arraybackslash}p{5.5cm}}"
_LINE_ROOM = 75
_ARRIVING = {"next": "{} - 1", "previous": "{} + 1", "other": r"\mathrm{{other}} = {}"}


def equations(program: Program, declarations: Declarations) -> str:
    document = _Document(program, declarations)
    sections = {
        "Structure": document.structure(),
        "Differential equations" if program.engine.name == "ode" else "Transitions": document.dynamics(),
        "Attributes": document.attributes(),
        "Definitions": document.definitions(),
        "Starting values": document.starting_values(),
        "Events": document.events(),
        "Outputs": document.outputs(),
        f"Scenario {program.scenario}": _aligned(document.changes),
        "Parameters": document.parameters(),
    }
    parts = [_PREAMBLE, rf"\section*{{{text(program.title or program.name)}}}"]
    for heading, content in sections.items():
        if body := "\n\n".join(content):
            parts.append(f"\\subsection*{{{text(heading)}}}\n{body}")
    return "\n\n".join([*parts, "\\end{document}\n"])


def _aligned(rows: Iterable[str]) -> Iterator[str]:
    if body := " \\\\\n".join(rows):
        yield f"\\begin{{align*}}\n{body}\n\\end{{align*}}"


def _broken(terms: list[str]) -> str:
    """Signed terms, on as many lines as they need."""
    lines = [""]
    for term in terms:
        if lines[-1] and len(re.sub(r"\\[a-zA-Z]+|[{}_^ ]", "", lines[-1] + term)) > _LINE_ROOM - len(terms):
            lines.append("")
        lines[-1] += f" {term}"
    return " \\\\\n  &\\quad ".join(lines).strip().removeprefix("+ ") or "0"


def _stated_axes(compartment: Compartment) -> Axes:
    return tuple(axis for axis in compartment.axes if not axis.is_stages)


def _as_written(legs: Iterable[Leg]) -> list[Leg]:
    """One leg stands for all those that a statement has along an axis."""
    found: dict[object, Leg] = {}
    for leg in (leg for leg in legs if not any(axis.is_stages for axis, _ in leg.ways)):
        fixed = tuple(pin for pin in leg.pins if pin[0] not in dict(leg.ways))
        found.setdefault((leg.span, leg.source, leg.target, fixed) if leg.ways else id(leg), leg)
    return list(found.values())


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"${symbol(name)}$" for name in names)


class _Document:
    def __init__(self, program: Program, declarations: Declarations) -> None:
        self.program, self.declared = program, declarations.copy()
        self.renamed = {} if "t" in declarations.values else {"time": "t"}
        self.write = Writer(self.renamed)
        self.changes = list(self._apply_scenario())
        self.statements = {
            leg.span if leg.kind == "partition" else leg.parts[3].span: leg
            for process in self.declared.processes.values()
            for leg in process.descendants()
            if leg.kind in ("leg", "move", "partition")
        }

    def _apply_scenario(self) -> Iterator[str]:
        scope = Scope(self.declared.copy(), Files(None), expressions.quantity_of)
        scope.clock = self.program.clock
        nodes = self.declared.scenarios.values() if self.program.scenario else ()
        for variant in (each for node in nodes for each in scenarios.variants_of(scope, node)):
            if variant.name != self.program.scenario:
                continue
            self.renamed.update(
                {
                    name: repr(each.value)
                    for name, each in variant.swept.names.items()
                    if isinstance(each, Quantity)
                }
            )
            for layer in variant.layers:
                self.declared.add_layer(each for each in layer if each.kind not in ("setting", "without"))
                for change in (each for each in layer if each.kind == "setting"):
                    yield rf"{symbol(change.name)} &\text{{ becomes }} {self.write(change.parts[1])}"

    def structure(self) -> Iterator[str]:
        program, clock = self.program, self.program.clock
        unit = f" {clock.unit}s" if clock.unit else ""
        yield f"Time{' $t$' * ('time' in self.renamed)} runs from {clock.start:g} to {clock.end:g}{unit}."
        for axes in dict.fromkeys(map(_stated_axes, program.compartments.values())):
            names = _names(name for name, each in program.compartments.items() if _stated_axes(each) == axes)
            split = f", each split by {_names(axis.name for axis in axes)}" * bool(axes)
            yield f"Compartments: {names}{split}."
        for axis in program.axes.values():
            yield f"${symbol(axis.name)}$: {_axis_text(axis)}."
        if program.ageing and program.ageing.exact:
            yield "Each time that one bin's width has passed, everyone moves up one bin."
        if program.axes:
            yield (
                r"Equations hold in every stratum, and $\sum$ runs over all strata unless told otherwise. "
                r"$\mathbf{1}[\ldots]$ is 1 where its condition holds, and 0 elsewhere."
            )
        yield from _aligned(
            f"{symbol(name)} &= {_broken([f'+ {symbol(member)}' for member in members])}"
            for name, members in program.groups.items()
        )

    def dynamics(self) -> Iterator[str]:
        if self.program.engine.name != "ode":
            cycles = cycles_of(self.program)
            length = (
                f", with cycles of {cycles.length:.4g} {self.program.clock.unit or 'unit'}(s)"
                if cycles
                else ""
            )
            yield f"The engine is {text(self.program.engine.name)}{length}."
            if len(self.program.stages) > 1:
                stages = (_names([*stage.flows, *stage.updates]) for stage in self.program.stages)
                yield f"The order within a cycle is {'; then '.join(stages)}."
            yield from _aligned(
                self._move(flow.name, leg)
                for flow in self.program.flows.values()
                for leg in _as_written(flow.legs)
            )
            return
        time = self.renamed.get("time", symbol("time"))
        legs = [leg for flow in self.program.flows.values() for leg in flow.legs]
        if any(leg.stay for leg in legs):
            yield (
                "A hazard since entry is the mean over those in the compartment. A gamma stay of shape $k$ is "
                "solved exactly, as $k$ stages in a row that are each left at $k$ over its mean."
            )
        if any(map(ending_of, legs)):
            yield (
                r"$\operatorname{ending}(X, \tau) = u(t - \tau) \exp\left(-\int_{t - \tau}^t \mu\right)$, where "
                r"$u$ is the flow into $X$ and $\mu$ the rate of its other exits. Those who start in $X$, or "
                r"whom an event moves there, leave together $\tau$ later."
            )
        if any(
            way in ("next", "previous") and leg.source != leg.target for leg in legs for _, way in leg.ways
        ):
            yield "Those who change compartment from an end of an axis, and would step past it, land at that end."
        yield from _aligned(
            rf"\frac{{d{symbol(name)}}}{{d{time}}} &= {_broken(list(self._terms(each)))}"
            for name, each in self.program.compartments.items()
        )
        if (ageing := self.program.ageing) and not ageing.exact:
            rates = ", ".join(f"{rate:g}" for rate in ageing.rate.value.flat)
            change = (
                f"a_{{i-1}} X_{{i-1}} - a_i X_i$, where $a = ({rates})"
                if ageing.rate.axes
                else rf"{rates}\,(X_{{i-1}} - X_i)"
            )
            last = (
                "Nobody leaves the last bin."
                if ageing.last_bin_keeps
                else "Ageing out of the last bin is an exit."
            )
            yield (
                rf"In bin $i$ of ${symbol(ageing.axis.name)}$, $\mathcal{{A}}(X) = {change}"
                rf"$, with no $X_{{i-1}}$ in the first bin. {last}"
            )

    def _terms(self, compartment: Compartment) -> Iterator[str]:
        ageing = self.program.ageing
        if ageing and not ageing.exact and ageing.axis in compartment.axes:
            yield rf"+ \mathcal{{A}}({symbol(compartment.name)})"
        for leg in (leg for flow in self.program.flows.values() for leg in _as_written(flow.legs)):
            ways = dict(leg.ways)
            if leg.target and leg.target.name == compartment.name:
                pins = {axis: i for axis, i in leg.pins if axis not in ways and not axis.is_stages}
                landing = ", ".join(f"{symbol(a.name)} = {symbol(a.labels[i])}" for a, i in pins.items())
                kept = {axis for axis in compartment.axes if axis not in pins and ways.get(axis) != "other"}
                gone = [
                    symbol(a.name) for a in (_stated_axes(leg.source) if leg.source else ()) if a not in kept
                ]
                before = indicator(landing) * bool(landing) + rf"\sum_{{{', '.join(gone)}}}" * bool(gone)
                term = f"{before} {self._amount(leg)}"
                if at := [_ARRIVING[way].format(symbol(a.name)) for a, way in leg.ways if way != "new"]:
                    term = rf"\left[{term}\right]_{{{', '.join(at)}}}"
                yield f"+ {term}".replace("  ", " ")
            if leg.source and leg.source.name == compartment.name:
                over = [
                    symbol(a.name if way == "new" else way) for a, way in leg.ways if way in ("new", "other")
                ]
                yield "- " + rf"\sum_{{{', '.join(over)}}} " * bool(over) + self._amount(leg)

    def _amount(self, leg: Leg) -> str:
        factors = [*self._conditions(leg), self._size(leg)]
        if leg.source and leg.kind != "total" and not ending_of(leg):
            factors.append(symbol(leg.source.name))
        return r" \cdot ".join(factors)

    def _size(self, leg: Leg) -> str:
        """The rate, total or fraction as the spec writes it, for the compartment that this leg leaves."""
        home = leg.source or leg.target
        assert home is not None
        body = self.statements[leg.span].parts[3]
        if body.kind == "curves":
            held = r"\text{, capped}" * bool(self.statements[leg.span].parts[4])
            return rf"\text{{that keeps the partition by }} {self.write.listed(body.parts)}{held}"
        original = self.declared.values[home.name].parts[2]
        own = {original.text: symbol(home.name)} if original and leg.kind == "total" else {}
        write = Writer(self.renamed | own)
        if self.statements[leg.span].parts[2].text == "after":
            share = "".join(
                rf"{write(p.parts[0], PRODUCT)} \cdot " for p in self.statements[leg.span].parts[5:]
            )
            if ending_of(leg):
                return share + rf"\operatorname{{ending}}\left({symbol(home.name)}, {write(body)}\right)"
            if leg.kind == "probability":
                return share + rf"\text{{1 after a stay of }} {write(body)}"
            return share + rf"\operatorname{{hazard}}\left({write(body)}\text{{ since entry}}\right)"
        if body.kind == "curve":
            options = {
                option.kind: write(option.parts[0], PRODUCT)
                if option.kind == "curve_ratio"
                else text(option.name)
                for option in body.parts[1:]
            }
            clock = rf"\text{{ by {options['curve_clock']}}}" if "curve_clock" in options else ""
            hazard = rf"\operatorname{{hazard}}\left({write(body.parts[0])}{clock}\right)"
            return r" \cdot ".join(filter(None, [options.get("curve_ratio"), hazard]))
        size = write(body, PRODUCT)
        if self._reads_compartment(body, set()):
            size = rf"\left.{write(body, POWER)}\right|_{{{symbol(home.name)}}}"
        for supply in self.statements[leg.span].parts[5:]:
            if supply.kind == "noise":
                apart = (
                    ", ".join(symbol(word.text) for word in supply.parts[1].parts) if supply.parts[1] else ""
                )
                size += rf" \text{{, with gamma white noise of intensity }} {write(supply.parts[0])}"
                size += rf" \text{{ by }} {apart}" * bool(apart)
                continue
            order = rf"\text{{, in order }} {write.listed(supply.parts[1:])}" * bool(supply.parts[1:])
            size = rf"\left({size} \text{{, limited to }} {write(supply.parts[0])}{order}\right)"
        is_converted = leg.kind == "rate" and self.statements[leg.span].parts[2].text == "probability"
        return rf"\text{{the rate for a probability of }} {size}" if is_converted else size

    def _reads_compartment(self, node: Node, seen: set[str]) -> bool:
        words = {p.text for each in node.descendants() for p in each.parts if hasattr(p, "text")} - seen
        seen |= words
        return "compartment" in words or any(
            self._reads_compartment(used, seen)
            for used in map(self.declared.values.get, words)
            if used and used.kind in ("let", "function", "table")
        )

    def _conditions(self, leg: Leg) -> list[str]:
        if leg.source is None:
            return []
        original = self.declared.values[leg.source.name].parts[2]
        names = {leg.source.name, original.text if original else ""}
        places = [
            place
            for place in self.statements[leg.span].parts[0].parts
            if place.name == "everyone" or names & {place.name, *self.program.groups.get(place.name, ())}
        ]
        # One statement may name a compartment twice, with a leg for each mention.
        siblings = [
            each
            for legs in (
                *(f.legs for f in self.program.flows.values()),
                *(e.moves for e in self.program.events.values()),
            )
            for each in _as_written(legs)
            if each.span == leg.span and each.source and each.source.name == leg.source.name
        ]
        place = places[[id(each) for each in siblings].index(id(leg)) % len(places)] if places else None
        selectors = place.parts[1].parts if place and place.parts[1] else ()
        chosen = tuple(
            each for each in selectors if each.kind != "name" or each.name not in self.program.axes
        )
        conditions = [self.write.listed(chosen)] if chosen else []
        if leg.target and leg.target.name == leg.source.name:
            ends = {"next": r"\text{ is not the last}", "previous": r"\text{ is not the first}"}
            conditions += [symbol(a.name) + ends.get(way, r" \ne \mathrm{other}") for a, way in leg.ways]
        return list(map(indicator, conditions))

    def _move(self, name: str, leg: Leg) -> str:
        source, target = (symbol(end.name if end else "outside") for end in (leg.source, leg.target))
        landings = {axis: axis.labels[i] for axis, i in leg.pins if not axis.is_stages} | dict(leg.ways)
        new = [axis for axis, way in leg.ways if way == "new"]
        target += "".join(f"[{symbol(a.name)} = {symbol(to)}]" for a, to in landings.items() if a not in new)
        size = r" \cdot ".join([*self._conditions(leg), self._size(leg)])
        return rf"\text{{{text(name)}: }} {source} &\to {target} && \text{{{leg.kind} }} {size}"

    def attributes(self) -> Iterator[str]:
        for node in self.declared.of_kind("attribute"):
            name, start, bounds, description, *rules = node.parts
            kept = " and ".join(f"${self.write(part)}$" for part in bounds.parts) if bounds else ""
            meaning = f" ({text(description.text)})" if description else ""
            yield f"${symbol(name.text)}${meaning} is personal{f', and stays between {kept}' * bool(kept)}."
            rows = [("at the start", start)]
            for rule in rules:
                moves = ", ".join(word.text for word in rule.parts[0].parts) if rule.kind == "on_move" else ""
                rows.append((f"on {moves}" if moves else "each cycle", rule.parts[-1]))
            yield from _aligned(
                rf"\text{{{text(when)}: }} {symbol(name.text)} &\leftarrow {self.write(value)}"
                for when, value in rows
            )

    def definitions(self) -> Iterator[str]:
        rows = []
        for node in self.declared.of_kind("let", "function", "param"):
            if node.kind == "function":
                arguments = ", ".join(symbol(word.text) for word in node.parts[1].parts)
                rows.append(
                    rf"\operatorname{{{text(node.name)}}}({arguments}) &= {self.write(node.parts[2])}"
                )
            elif members_of(node.name, self.program.parameters):
                continue
            elif node.kind == "param" and node.parts[2] and node.name not in self.program.parameters:
                others = (word.text for word in node.parts[2].parts[2].parts if word.text != node.name)
                rows.append(f"{symbol(node.name)} &= {' - '.join(['1', *map(symbol, others)])}")
            elif node.name not in self.program.parameters:
                rows.append(
                    f"{symbol(node.name)} &= {self.write(node.parts[2 if node.kind == 'let' else 1])}"
                )
        yield from _aligned(rows)
        for node in self.declared.of_kind("table"):
            by = f", by {_names(word.text for word in node.parts[1].parts)}" if node.parts[1] else ""
            yield rf"${symbol(node.name)}$ is read from \texttt{{{text(node.parts[2].text)}}}{by}."

    def starting_values(self) -> Iterator[str]:
        yield from _aligned(
            f"{self.write(node.parts[0])} &= {self.write(node.parts[1])}"
            + r"\text{ in each stratum}" * bool(node.parts[2])
            for node in self.declared.of_kind("init")
        )
        for tree in self.declared.of_kind("tree"):
            yield f"The tree ${symbol(tree.name)}$ adds people to the starting values:"
            yield from _aligned(
                [f"{symbol(tree.name)} &= {self.write(tree.parts[1])}", *self._branches(tree)]
            )
        if self.program.equilibrium:
            yield "The run starts from the equilibrium that these values lead to."

    def _branches(self, parent: Node) -> Iterator[str]:
        for node in (each for each in parent.parts[2:] if each.kind == "branch"):
            chance = (
                r"\text{the rest}" if node.parts[1].kind == "rest" else self.write(node.parts[1], PRODUCT)
            )
            end = rf" && \to {self.write(node.parts[2])}" if node.parts[2].kind == "place" else ""
            yield rf"{symbol(node.name)} &= {symbol(parent.name)} \cdot {chance}{end}"
            yield from self._branches(node)

    def events(self) -> Iterator[str]:
        for event in (event for event in self.program.events.values() if event.times or event.trigger):
            _, schedule, *actions = self.declared.processes[event.name].parts
            if schedule.kind == "at":
                when = f"At ${self.write.listed(schedule.parts)}$"
            else:
                leading = {"when": ("When", "until"), "once": ("Once, when",)}
                words = zip(leading.get(schedule.kind, ("Every", "from", "to")), schedule.parts, strict=False)
                when = " ".join(f"{word} ${self.write(part)}$" for word, part in words if part)
            yield f"{when}:"
            scalings = [
                rf"\text{{{text(event.name)}: }} &{self.write(who)} "
                rf"&& \text{{scaled {how.text} }} {self.write(size)}"
                for who, how, size in (action.parts for action in actions if action.kind == "scale")
            ]
            yield from _aligned(
                [*(self._move(event.name, leg) for leg in _as_written(event.moves)), *scalings]
            )

    def outputs(self) -> Iterator[str]:
        for node in self.declared.of_kind("output"):
            yield rf"$\displaystyle {symbol(node.name)} = {self.write(node.parts[2])}$"

    def parameters(self) -> Iterator[str]:
        rows = []
        for node in self.declared.of_kind("param"):
            names = members_of(node.name, self.program.parameters) or [node.name]
            if parameter := self.program.parameters.get(names[0]):
                values = [f"${number(f'{self.program.parameters[name].value:.6g}')}$" for name in names]
                cells = (
                    " ".join([f"${symbol(node.name)}$", *self._variation(node)]),
                    ", ".join(values) if len(set(values)) > 1 else values[0],
                    self._prior(node.parts[2]) if node.parts[2] else "fixed",
                    text(parameter.description),
                )
                rows.append(" & ".join(cells) + r" \\")
        if rows:
            header = r"\hline Parameter & Value & Prior & Meaning \\ \hline \endhead"
            yield "\n".join([_TABLE, header, *rows, r"\hline", r"\end{longtable}"])
        families = {p.prior.family for p in self.program.parameters.values() if p.prior}
        for joint in dict.fromkeys(
            n.parts[2] for n in self.declared.of_kind("param") if n.parts[2] and n.parts[2].kind == "joint"
        ):
            members = _names(word.text for word in joint.parts[2].parts)
            yield rf"{members} $\sim {self.write(replace(joint, kind='prior'))}$."
        if "Gamma" in families:
            yield "Gamma priors are given by shape and rate, unless their arguments are named."

    def _variation(self, declaration: Node) -> Iterator[str]:
        for part in filter(None, declaration.parts[5].parts if declaration.parts[5:] else ()):
            if part.kind == "names":
                yield f"by {_names(word.text for word in part.parts)}"
                continue
            words = zip(("every", "from", "to"), part.parts, strict=True)
            yield " ".join(f"{word} ${self.write(time)}$" for word, time in words if time)
            yield f"({text(declaration.parts[6].name)})" if declaration.parts[6] else "(in steps)"

    def _prior(self, node: Node) -> str:
        if node.kind == "joint":
            return f"{text(node.name)}, of {_names(word.text for word in node.parts[2].parts)}"
        written, truncation = f"${self.write(node)}$", node.parts[2]
        if not truncation:
            return written
        return f"{written} {truncation.kind} " + " and ".join(f"${self.write(p)}$" for p in truncation.parts)


def _axis_text(axis: Axis) -> str:
    if axis.parent:
        bands = zip(axis.labels, axis.edges, axis.edges[1:], strict=False)
        return ", ".join(f"{text(label)} ({low:g} to under {high:g})" for label, low, high in bands)
    if axis.edges and not axis.is_even:
        return f"bins from {', '.join(axis.labels)} to {axis.edges[-1]:g}, read at their lower edges"
    if axis.edges:
        first, second, last = axis.edges[0], axis.edges[1], axis.edges[-1]
        return f"{axis.size} bins of {second - first:g} from {first:g} to {last:g}, read at their lower edges"
    return text(", ".join(axis.labels))
