"""Reads a spec and those that it extends, and sorts their statements into namespaces."""

from __future__ import annotations

import copy
import hashlib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from hbvdsl import limits
from hbvdsl.analysis import dates
from hbvdsl.analysis.overriding import replaces
from hbvdsl.bundle import bundled
from hbvdsl.data.text import read_text
from hbvdsl.diagnostics import Diagnostic, Span, error
from hbvdsl.syntax.parser import parse
from hbvdsl.syntax.tree import Node

# Names clash only within a namespace, so a flow may share its name with the table that gives its rate.
_NAMESPACES = {
    **dict.fromkeys(("categories", "bins", "bands", "compartment", "copy", "group"), "values"),
    **dict.fromkeys(("param", "let", "function", "table", "output", "attribute", "tree"), "values"),
    "flow": "processes",
    "event": "processes",
    "cohort": "cohorts",
    "scenario": "scenarios",
}
_SINGLE = {"model", "time", "engine", "distance", "economics", "equilibrium", "order"}
RESERVED = {"time", "everyone", "outside", "compartment"}
# Results are laid out along these, so nothing that appears in them may take their names.
_RESULT_DIMENSIONS = {"draw", "chain"}


@dataclass
class Declarations:
    values: dict[str, Node] = field(default_factory=dict)
    processes: dict[str, Node] = field(default_factory=dict)
    cohorts: dict[str, Node] = field(default_factory=dict)
    scenarios: dict[str, Node] = field(default_factory=dict)
    single: dict[str, Node] = field(default_factory=dict)
    # Statements that declare no name, with the number of the file or scenario that each came from.
    unnamed: list[tuple[int, Node]] = field(default_factory=list)
    spec_files: dict[str, str] = field(default_factory=dict)
    problems: list[Diagnostic] = field(default_factory=list)
    layers: int = 0

    def of_kind(self, *kinds: str) -> list[Node]:
        named = [*self.values.values(), *self.processes.values()]
        return [node for node in [*named, *(node for _, node in self.unnamed)] if node.kind in kinds]

    def copy(self) -> Declarations:
        return Declarations(**{name: copy.copy(value) for name, value in vars(self).items()})

    def add_layer(self, statements: Iterable[Node]) -> None:
        """Adds one file or scenario. Its declarations replace earlier layers' of the same name."""
        self.layers += 1
        seen: dict[tuple[str, str], Span] = {}
        for node in _one_name_each(statements):
            if node.kind in _SINGLE:
                space, name, span = "single", node.kind, node.span
            elif node.kind in _NAMESPACES:
                space, name, span = _NAMESPACES[node.kind], node.name, node.name_word.span
            else:
                if node.kind == "observe":
                    self.unnamed = [(n, old) for n, old in self.unnamed if not replaces(node, old)]
                self.unnamed.append((self.layers, node))
                continue
            if space == "values" and name in RESERVED:
                self.problems.append(
                    Diagnostic("E0202", f"`{name}` is built in", span, "choose another name")
                )
            elif space == "values" and name in _RESULT_DIMENSIONS and node.kind not in ("let", "function"):
                message = f"`{name}` is the name of a column in the results"
                self.problems.append(Diagnostic("E0202", message, span, "choose another name"))
            elif first := seen.get((space, name)):
                hint = f"first declared on line {first.line}"
                self.problems.append(Diagnostic("E0201", f"`{name}` is declared twice", span, hint))
            else:
                seen[space, name] = span
                getattr(self, space)[name] = node


def _one_name_each(statements: Iterable[Node]) -> Iterable[Node]:
    """Gives each compartment a node of its own: (name, axes or None, original or None, copy or None).

    Each parameter of a joint prior gets one too, whose prior is (family, arguments, the names of all).
    A parameter by axis or by time has two more parts than others: its variation, and its curve between knots.
    """
    for node in statements:
        if node.kind == "compartments":
            for word in node.parts[0].parts:
                yield Node("compartment", (word, node.parts[1], None, None), word.span)
            continue
        if node.kind == "varying_param":
            name, variation, value, prior, between, *rest = node.parts
            yield Node("param", (name, value, prior, *rest, variation, between), node.span)
            continue
        if node.kind == "joint_param":
            names, family, arguments, description = node.parts
            length = arguments.span.column + arguments.span.length - family.span.column
            span = (
                replace(family.span, length=length)
                if arguments.span.line == family.span.line
                else family.span
            )
            prior = Node("joint", (family, arguments, names), span)
            yield from (
                Node("param", (word, None, prior, None, description), node.span) for word in names.parts
            )
            continue
        yield node
        if node.kind == "copy":
            name, copies, originals = node.parts
            if len(copies.parts) != len(originals.parts):
                counts = f"{len(copies.parts)} copies of {len(originals.parts)} compartments"
                raise error("E0306", f"`{name.text}` lists {counts}", copies.span)
            for word, original in zip(copies.parts, originals.parts, strict=True):
                yield Node("compartment", (word, None, original, name), word.span)


def load_declarations(path: Path, text: str | None = None) -> Declarations:
    """`text` stands in for the file's content, as when an editor has unsaved changes."""
    declarations, statements = _load(path, text, ())
    found = list(dates.subtractions(statements, declarations.single.get("time")))
    if found:
        declarations, _ = _load(path, text, [word.span for word, _ in found])
        declarations.problems += [warning for _, warning in found if warning]
    declarations.problems += dates.miswritten(statements, declarations.single.get("time"))
    return declarations


def _spaced(source: str, file: Path, subtractions: Collection[Span]) -> str:
    """A space keeps the parser from taking each for a date."""
    lines = source.split("\n")
    for span in sorted((s for s in subtractions if s.file == str(file)), key=lambda s: -s.column):
        line, at = lines[span.line - 1], span.column + 3
        lines[span.line - 1] = f"{line[:at]} {line[at:]}"
    return "\n".join(lines)


def _load(path: Path, text: str | None, subtractions: Collection[Span]) -> tuple[Declarations, list[Node]]:
    declarations, everything = Declarations(), []

    def visit(file: Path, source: str | None, chain: tuple[Path, ...], span: Span | None) -> None:
        if file.resolve() in chain:
            raise error("E0105", f"`{file.name}` extends itself", span)
        if len(chain) > limits.EXTENDS_DEPTH:
            raise error("E0103", f"`extends` goes more than {limits.EXTENDS_DEPTH} files deep", span)
        if any(Path(seen).resolve() == file.resolve() for seen in declarations.spec_files):
            return
        if source is None:
            source = read_text(file, limit=limits.SPEC_BYTES, span=span)
        elif len(source) > limits.SPEC_BYTES:
            raise error("E0402", f"`{file}` is larger than the limit of {limits.SPEC_BYTES:,} bytes")
        statements = parse(_spaced(source, file, subtractions), str(file))
        everything.extend(statements)
        for node in statements:
            if node.kind == "extends":
                visit(_parent_spec(file, node), None, (*chain, file.resolve()), node.parts[0].span)
        declarations.spec_files[str(file)] = hashlib.sha256(source.encode(errors="replace")).hexdigest()
        declarations.add_layer(node for node in statements if node.kind != "extends")

    visit(path, text and re.sub(r"\r\n?", "\n", text), (), None)
    return declarations, everything


def _parent_spec(file: Path, statement: Node) -> Path:
    """Beside the file, or else among the specs that ship with the package."""
    if "\0" in statement.name or len(statement.name) > 250:
        raise error("E0105", "this is not a file's name", statement.parts[0].span)
    beside, shipped = file.parent / statement.name, bundled("specs") / statement.name
    return shipped if shipped.is_file() and not beside.exists() else beside
