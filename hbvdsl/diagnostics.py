"""Numbered errors and warnings that point at a place in a user's file."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field

_EXCERPT_WIDTH = 160


@dataclass(frozen=True)
class Span:
    """A place in a file. Lines and columns count from 1, and 0 means unknown."""

    file: str
    line: int = 0
    column: int = 0
    length: int = 1
    source_line: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        return ":".join([self.file, *(str(n) for n in (self.line, self.column) if n)])


@dataclass(frozen=True)
class Diagnostic:
    """One finding. Codes that start with E are errors, and those with W are warnings."""

    code: str
    message: str
    span: Span | None = None
    hint: str = ""

    @property
    def is_error(self) -> bool:
        return self.code.startswith("E")

    def __str__(self) -> str:
        lines = [f"{'error' if self.is_error else 'warning'}[{self.code}]: {self.message}"]
        span = self.span
        if span:
            lines.append(f"  --> {span}")
        if span and span.source_line and span.column:
            skipped = max(0, span.column - _EXCERPT_WIDTH + 40)
            excerpt = span.source_line[skipped : skipped + _EXCERPT_WIDTH].replace("\t", " ")
            indent = span.column - 1 - skipped
            carets = "^" * max(1, min(span.length, len(excerpt) - indent))
            number = f"{span.line:>2}"
            gutter = " " * len(number) + " |"
            lines += [
                gutter,
                f"{number} | {excerpt}",
                f"{gutter} {' ' * indent}{carets} {self.hint}".rstrip(),
            ]
        elif self.hint:
            lines.append(f"   = {self.hint}")
        return "\n".join(lines)


class HbvError(Exception):
    """A fault in the user's input. Commands print it and exit with status 2."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class HbvWarning(UserWarning):
    """Carries a diagnostic through Python's `warnings`. Commands print it in full."""


def error(code: str, message: str, span: Span | None = None, hint: str = "") -> HbvError:
    return HbvError(Diagnostic(code, message, span, hint))


def closest(name: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `name` is most likely a misspelling of."""
    by_lowercase = {candidate.lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.lower()[:100], by_lowercase, n=1, cutoff=0.6)
    return by_lowercase[matches[0]] if matches else None


def suggest(name: str, candidates: Iterable[str]) -> str:
    """A hint with the closest candidate, or else the first few."""
    options = list(candidates)
    if match := closest(name, options):
        return f"did you mean `{match}`?"
    if not options:
        return ""
    return "choose from " + ", ".join(f"`{o}`" for o in options[:12]) + (", …" if len(options) > 12 else "")
