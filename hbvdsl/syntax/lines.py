"""Cuts a file into statements, so that a mistake in one does not hide mistakes in the rest."""

from __future__ import annotations

import re
from dataclasses import dataclass

STATEMENT_WORDS = (
    *("model", "extends", "time", "engine", "axis", "bands", "compartments", "copy", "group", "param", "let"),
    *("table", "init", "start", "flow", "order", "attribute", "event", "cohort", "output", "cost", "benefit"),
    *("burden", "observe", "distance", "require", "scenario", "economics", "tree"),
)

# One character for one, so that columns stay true.
_PASTED = str.maketrans("−–—‐‑×·⋅÷∼\u00a0\u2009\u202f\u200b\ufeff\f\v", "-----***/~       ")
_QUOTES = '"“”„'
_STRING_OR_COMMENT = re.compile(rf"(\"[^\"]*\"|[{_QUOTES}][^{_QUOTES}]*[{_QUOTES}]|[‘'][^’']*[’']|#.*)")
_NEW_STATEMENT = re.compile(rf"({'|'.join(STATEMENT_WORDS)})\s+(?!(then|else|and|or|for|by|over)\b)[\w\"{{]")
_OPEN_END = re.compile(r"([-+*/^,=~:<>≤≥≠→⟶]|\b(then|else|and|or|at|total|probability))\s*$")
_CONTINUES = re.compile(r"\s*([-+*/^~\"{<>≤≥≠→⟶]|[=!]=|(then|and|or|at)\b|else\b(?!\s*:)|where\s+[\w\"(])")


@dataclass(frozen=True)
class Statement:
    """`text` has comments blanked and continued lines joined. `offset` is where it starts in the file."""

    text: str
    offset: int
    unclosed: tuple[int, ...]
    depth: int


def code_of(line: str) -> str:
    """The line with its comment blanked, and characters pasted from a paper made plain."""
    pieces = _STRING_OR_COMMENT.split(line)
    for i, piece in enumerate(pieces):
        if i % 2 == 0:
            pieces[i] = piece.translate(_PASTED)
        else:
            pieces[i] = " " * len(piece) if piece[0] == "#" else '"' + piece[1:-1].replace('"', "'") + '"'
    return "".join(pieces)


def split_statements(source: str) -> list[Statement]:
    statements: list[Statement] = []
    pieces: list[str] = []
    brackets: list[tuple[str, int]] = []
    start = offset = depth = gap = 0

    def finish() -> None:
        if pieces:
            statements.append(Statement("".join(pieces), start, tuple(at for _, at in brackets), depth))
        pieces.clear()
        brackets.clear()

    for line in map(code_of, source.split("\n")):
        gap += 1
        if not line.strip():
            gap += len(line)
        else:
            in_block = any(bracket == "{" for bracket, _ in brackets)
            continued = bool(pieces) and bool(
                (brackets and brackets[-1][0] != "{")
                or _OPEN_END.search(pieces[-1].rstrip()[-16:])
                or _CONTINUES.match(line)
            )
            if not in_block and (not continued or _NEW_STATEMENT.match(line)):
                finish()
                start, depth = offset, 0
            else:
                pieces.append((" " if continued else "\n") + " " * (gap - 1))
            pieces.append(line)
            gap = 0
            for match in re.finditer(r'"[^"]*"|[][(){}]', line):
                if match[0] in "([{":
                    brackets.append((match[0], offset + match.start()))
                    depth = max(depth, len(brackets))
                elif match[0] in ")]}" and brackets:
                    brackets.pop()
        offset += len(line) + 1
    finish()
    return statements
