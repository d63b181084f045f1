"""What is known while one program is analysed. Names are resolved on first use, so order never matters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from hbvdsl.analysis.loading import Declarations
from hbvdsl.analysis.quantity import Quantity
from hbvdsl.diagnostics import Diagnostic, HbvError, Span, closest, error
from hbvdsl.ir.axes import DAYS_IN, Axis
from hbvdsl.ir.cuts import averaged
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.program import Clock
from hbvdsl.syntax.tree import Node, Word

T = TypeVar("T")
_MOST_SUGGESTIONS = 30

NOUNS = {
    "categories": "axis",
    "bins": "axis",
    "bands": "axis",
    "copy": "group",
    "param": "parameter",
    "let": "definition",
}


class AlreadyReported(Exception):
    """Abandons work that rests on something whose error has been recorded."""


@dataclass(frozen=True)
class Context:
    """Where an expression stands."""

    names: Mapping[str, Expr | Quantity | Axis] = field(default_factory=dict)
    compartment: str | None = None
    # The unit of an axis that the expression gives a place on.
    unit: str | None = None
    initial: bool = False
    # Here `Weibull(...)` and its kin are survival curves.
    in_a_curve: bool = False


TOP = Context()


@dataclass
class Files:
    """Data files, shared by all of a spec's scenarios so that each is read once."""

    folder: Path | None
    hashes: dict[str, str] = field(default_factory=dict)
    read: dict[Hashable, Any] = field(default_factory=dict)


class Scope:
    def __init__(self, declarations: Declarations, files: Files, dispatcher: Callable[..., Quantity]) -> None:
        # Every construct checks the expressions inside it through this, so none need import another.
        self.quantity_of: Callable[..., Quantity] = functools.partial(dispatcher, self)
        self._dispatcher = dispatcher
        self._quiet: Scope | None = None
        self.declarations = declarations
        self.files = files
        self.clock = Clock(0, 1)
        # The length of a cycle, in an engine that has cycles.
        self.cycle: float | None = None
        self.diagnostics: list[Diagnostic] = []
        self.used: set[str] = set()
        # The values that the spec gives its parameters.
        self.stated: dict[Expr, float] = {}
        # A scenario's new meanings for names, and the flows and events that it switches off.
        self.overrides: dict[str, tuple[Node, Context]] = {}
        self.removed: set[str] = set()
        self.failures = 0
        self.compartment_reads = 0
        self.steps = 0
        self.cells = 0
        self.resolved: dict[Hashable, Any] = {}
        self._underway: dict[Hashable, str] = {}

    def value_of(self, node: Node, context: Context = TOP) -> Expr:
        """Without its unit, and with one value for each bin."""
        return averaged(self.quantity_of(node, context).value)

    def quiet(self) -> Scope:
        """The same declarations with no scenario's settings, in a scope whose findings are not reported."""
        if self._quiet is None:
            self._quiet = quiet = Scope(self.declarations, self.files, self._dispatcher)
            quiet.clock, quiet.stated, quiet._quiet = self.clock, self.stated, quiet
        self._quiet.cycle = self.cycle
        return self._quiet

    @functools.cached_property
    def axis_units(self) -> list[str]:
        """The units of time that an axis may have here."""
        stated = [node.parts[4] for node in self.declarations.of_kind("bins")]
        units = ["year", *(word.text.removesuffix("s") for word in stated if word)]
        return [unit for unit in dict.fromkeys(units) if unit in DAYS_IN]

    def report(self, *diagnostics: Diagnostic) -> None:
        self.failures += sum(diagnostic.is_error for diagnostic in diagnostics)
        self.diagnostics += diagnostics

    def warn(self, code: str, message: str, span: Span, hint: str = "") -> None:
        self.report(Diagnostic(code, message, span, hint))

    def attempt(self, work: Callable[..., T], *args: Any) -> T | None:
        """Records an error and carries on. An error after another in the same work is only its echo."""
        before = self.failures
        try:
            result = work(*args)
        except HbvError as failure:
            if self.failures == before:
                self.report(*failure.diagnostics)
        except AlreadyReported:
            self.failures += 1
        else:
            return result if self.failures == before else None
        return None

    def once(self, key: Hashable, name: Word, work: Callable[[], T]) -> T:
        """Resolves a name the first time, and finds circular definitions."""
        if key not in self.resolved:
            if key in self._underway:
                names = list(self._underway.values())[list(self._underway).index(key) :]
                circle = " -> ".join([*names, name.text])
                raise error("E0205", f"circular definition of `{name.text}`", name.span, circle)
            self._underway[key] = name.text
            try:
                self.resolved[key] = self.attempt(work)
            finally:
                del self._underway[key]
        if self.resolved[key] is None:
            raise AlreadyReported
        return self.resolved[key]

    def is_underway(self, key: Hashable) -> bool:
        return key in self._underway

    def kind_of(self, name: str) -> str | None:
        node = self.declarations.values.get(name)
        return node.kind if node else None

    def find(self, name: Word, kinds: Iterable[str], wanted: str) -> Node:
        """The declaration of `name`, which must be one of `kinds`."""
        spaces = (self.declarations.values, self.declarations.processes)
        found = [space[name.text] for space in spaces if name.text in space]
        for node in found:
            if node.kind in kinds:
                self.used.add(name.text)
                return node
        if found:
            noun = NOUNS.get(found[0].kind, found[0].kind)
            hint = f"write `count({name.text})` for the people moved" if noun in ("flow", "event") else ""
            raise error(
                "E0203", f"expected {wanted}, but `{name.text}` is {with_article(noun)}", name.span, hint
            )
        raise self.unknown(name, kinds)

    def unknown(self, name: Word, kinds: Iterable[str], built_in: Iterable[str] = ()) -> HbvError:
        if len(self.diagnostics) > _MOST_SUGGESTIONS:
            return error("E0204", f"unknown name `{name.text}`", name.span)
        nouns = {n.name: "the " + NOUNS.get(n.kind, n.kind) + " " for n in self.declarations.of_kind(*kinds)}
        match = closest(name.text, [*built_in, *nouns])
        if match:
            self.used.add(match)
        hint = f"did you mean {nouns.get(match, '')}`{match}`?" if match else ""
        return error("E0204", f"unknown name `{name.text}`", name.span, hint)


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"
