"""What is known about a spec that is being edited, even while it has errors."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import yaml

from hbvdsl import limits
from hbvdsl.analysis.functions import BUILT_IN
from hbvdsl.analysis.loading import RESERVED, Declarations, load_declarations
from hbvdsl.analysis.program import analyse
from hbvdsl.analysis.scope import NOUNS
from hbvdsl.data.text import read_text
from hbvdsl.diagnostics import Diagnostic, HbvError, Span
from hbvdsl.editor.glossary import meaning_of
from hbvdsl.ir.axes import Axes
from hbvdsl.ir.members import members_of
from hbvdsl.ir.priors import JOINT_PRIORS, LIKELIHOODS, PRIORS, PROCESSES
from hbvdsl.ir.program import Program
from hbvdsl.report.describe import standard_prior_text
from hbvdsl.syntax.lines import STATEMENT_WORDS, code_of, split_statements
from hbvdsl.syntax.parser import parse
from hbvdsl.syntax.tree import Node, Word

_PROCESS_EXPECTED = re.compile(
    r"(\b(flow|event)\s+|\b(count|at_event)\s*\(([\w\s]+\+)*\s*|\bwithout\b[\w\s,]*)$"
)
_MOST_LINES_SHOWN = 12


class Document:
    """Lines and columns count from 0 here, as editors count them."""

    def __init__(self, path: Path, text: str, earlier: Document | None = None) -> None:
        self.path, self.text = path, text
        self.lines = re.split(r"\r\n?|\n", text)
        source = "\n".join(self.lines)
        # Axes come from the last version that had no errors.
        self.program: Program | None = earlier.program if earlier else None
        self.declarations: Declarations = earlier.declarations if earlier else Declarations()
        self.diagnostics: tuple[Diagnostic, ...]
        try:
            self.program = analyse(path, data=_data_folder(path), text=source)[None]
            self.diagnostics = self.program.warnings
        except HbvError as failure:
            self.diagnostics = failure.diagnostics
        with suppress(HbvError):
            try:
                self.declarations = load_declarations(path, source)
            except HbvError:
                self.declarations = load_declarations(path, _what_parses(source))

    def word_at(self, line: int, column: int) -> tuple[str, str]:
        """The name or quoted text under the cursor, and the code before it on its line."""
        code = code_of(self.lines[line]) if line < len(self.lines) else ""
        for match in re.finditer(r'"[^"]*"|\w+', code):
            if match.start() <= column <= match.end():
                return match[0], code[: match.start()]
        return "", code[:column]

    def declaration(self, line: int, column: int) -> tuple[Node, Word] | None:
        """The statement that declares the name under the cursor, and the name in it."""
        name, before = self.word_at(line, column)
        declared = self.declarations
        spaces = [declared.values, declared.processes, declared.cohorts, declared.scenarios]
        if _PROCESS_EXPECTED.search(before):
            spaces.insert(0, declared.processes)
        for function in declared.of_kind("function"):
            if function.span.file == str(self.path) and function.span.line == line + 1:
                for word in (word for word in function.parts[1].parts if word.text == name):
                    return function, word
        for node in (space[name] for space in spaces if name in space):
            return node, node.name_word
        return next(((axis, word) for axis, word in self._labels() if word.text == name), None)

    def definition(self, line: int, column: int) -> Span | None:
        """For a quoted name, the spec or table that it names."""
        name, _ = self.word_at(line, column)
        if name.startswith('"'):
            files = [*self.declarations.spec_files, *(self.program.data_files if self.program else ())]
            named = [file for file in files if Path(file).name == Path(name.strip('"')).name]
            return Span(named[0], 1, 1, 0) if named else None
        found = self.declaration(line, column)
        return found[1].span if found else None

    def hover(self, line: int, column: int) -> str | None:
        found = self.declaration(line, column)
        if found is None:
            return meaning_of(self.word_at(line, column)[0])
        node, word = found
        facts = [f"{NOUNS.get(node.kind, node.kind)} `{node.name}`", *self._facts(node)]
        if word.span.file != str(self.path):
            facts.append(f"from `{Path(word.span.file).name}`, line {word.span.line}")
        return f"````hbv\n{self._statement(node)}\n````\n" + "  \n".join(facts)

    def _facts(self, node: Node) -> list[str]:
        program, name = self.program, node.name
        if program is None:
            return []
        if node.kind == "param" and (parameter := program.parameters.get(name)):
            written = parameter.prior_as_written if parameter.joint else standard_prior_text(parameter)
            prior = f"prior `{written}`" if parameter.prior else "no prior"
            return [f"value {parameter.value:.6g}", prior]
        if node.kind == "param" and (members := members_of(name, program.parameters)):
            values = sorted(
                {f"{f(program.parameters[m].value for m in members):.6g}" for f in (min, max)}, key=float
            )
            return [
                f"{len(members)} parameters, `{members[0]}` to `{members[-1]}`",
                "value " + " to ".join(values),
            ]
        if node.kind in ("group", "copy") and name in program.groups:
            return ["holds " + ", ".join(f"`{member}`" for member in program.groups[name])]
        if node.kind == "compartment" and name in program.compartments:
            return [_by(program.compartments[name].axes)]
        if node.kind in ("let", "table") and name in program.definitions:
            return [_by(program.definitions[name].axes)]
        if node.kind in ("categories", "bins", "bands") and name in program.axes:
            return [f"{program.axes[name].size} strata"]
        return []

    def _statement(self, node: Node) -> str:
        span, lines = node.span, self.lines
        if span.file != str(self.path):
            try:
                lines = read_text(Path(span.file), limit=limits.SPEC_BYTES).split("\n")
            except HbvError:
                return span.source_line
        following = "\n".join(lines[span.line - 1 : span.line - 1 + _MOST_LINES_SHOWN])
        count = following[: span.column - 1 + span.length].count("\n") + 1
        return "\n".join(following.split("\n")[:count])

    def _labels(self) -> list[tuple[Node, Word]]:
        of_kind = self.declarations.of_kind
        return [(axis, word) for axis in of_kind("categories") for word in axis.parts[1].parts] + [
            (axis, band.parts[0]) for axis in of_kind("bands") for band in axis.parts[2:]
        ]

    def completions(self, line: int, column: int) -> dict[str, str]:
        """What may be typed here, and what kind of thing each is."""
        typed = self.lines[line][:column] if line < len(self.lines) else ""
        code = code_of(typed)
        if "#" in typed[len(code.rstrip()) :] or code.count('"') % 2:
            return {}
        before = re.sub(r"\w*$", "", code)
        if not before:
            return dict.fromkeys(STATEMENT_WORDS, "keyword")
        if before.rstrip().endswith("~"):
            families = PRIORS if before.lstrip().startswith("param") else LIKELIHOODS
            if re.match(r"\s*param\s+\w+.*\bevery\b", before):
                families = PRIORS | PROCESSES
            if re.match(r"\s*param\s+\w+\s*,", before):
                return dict.fromkeys(JOINT_PRIORS, "joint prior")
            return {name: f"({', '.join(arguments)})" for name, arguments in families.items()}
        declared = self.declarations
        values = {name: NOUNS.get(node.kind, node.kind) for name, node in declared.values.items()}
        sets = {name: noun for name, noun in values.items() if noun in ("compartment", "group")}
        if before.rstrip().endswith(("->", "→")) or re.search(r"\bflow\s+\w+\s*:\s*$", before):
            return sets | dict.fromkeys(("everyone", "outside"), "keyword")
        if _PROCESS_EXPECTED.search(before):
            return sets | {name: node.kind for name, node in declared.processes.items()}
        labels = {word.text: f"label of {axis.name}" for axis, word in self._labels()}
        return (
            dict.fromkeys((*BUILT_IN, "average"), "function")
            | dict.fromkeys(sorted({*RESERVED, "time_in_state"}), "keyword")
            | labels
            | values
        )


def _by(axes: Axes) -> str:
    return "by " + ", ".join(f"{axis.base_name} ({axis.size})" for axis in axes) if axes else "one number"


def _what_parses(source: str) -> str:
    """The source with each broken statement blanked, so that the rest keep their places."""
    for statement in split_statements(source[: limits.SPEC_BYTES]):
        start, end = statement.offset, statement.offset + len(statement.text)
        try:
            parse(source[start:end], "")
        except HbvError:
            source = source[:start] + re.sub(r"[^\n]", " ", source[start:end]) + source[end:]
    return source


def _data_folder(spec: Path) -> Path | None:
    """The `data` option of the project that the spec is in. The commands report a faulty project file."""
    with suppress(HbvError, yaml.YAMLError, ValueError, RecursionError):
        settings = yaml.safe_load(read_text(spec.parent / "hbvdsl.yaml", limit=limits.SPEC_BYTES))
        if isinstance(settings, dict) and isinstance(settings.get("data"), str):
            return spec.parent / settings["data"]
    return None
