"""Sets a spec's spacing and indentation. Lines, comments and columns that were lined up are kept."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from hbvdsl.diagnostics import Span, error
from hbvdsl.syntax.lines import code_of, split_statements
from hbvdsl.syntax.parser import parse
from hbvdsl.syntax.tree import Node, Word

_TOKEN = re.compile(
    r'"[^"]*"|[12][0-9]{3}-(0?[1-9]|1[0-2])-(0?[1-9]|[12][0-9]|3[01])(?![\w.])|'
    r"[0-9][0-9_]*\.?[0-9]*([eE][-+]?[0-9]+)?|\.[0-9]+([eE][-+]?[0-9]+)?|\w+|->|[<>=!+]=|\S"
)
# `1/3` reads as one number, so it may stay as it is.
_FRACTION = re.compile(r"(?<![\w.])([0-9]+)/(?=[0-9])")
_INDENT = 2


@dataclass
class _Token:
    """`column` and `gap` are as typed. `least_gap` is the usual spacing, and `at` is where it ends up."""

    text: str
    column: int
    gap: int
    least_gap: int = 1
    at: int = 0

    @property
    def is_comment(self) -> bool:
        return self.text[0] == "#"


def format_source(source: str, file_name: str) -> str:
    """Raises on a syntax error."""
    tree = parse(source, file_name)
    tight = _tight_places(tree)
    lines = [_tokens(text, number, tight) for number, text in enumerate(source.split("\n"), 1)]
    _indent(lines, source)
    paragraphs = [list(group) for filled, group in itertools.groupby(lines, key=bool) if filled]
    result = "\n".join("".join(f"{line}\n" for line in _laid_out(each)) for each in paragraphs)
    if _shape(tuple(parse(result, file_name))) != _shape(tuple(tree)):
        raise error(
            "E1105", "formatting would change this spec's meaning, so it is left alone", Span(file_name)
        )
    return result


def _shape(item: Any) -> Any:
    if isinstance(item, tuple):
        return [_shape(part) for part in item]
    return (item.kind, _shape(item.parts)) if isinstance(item, Node) else item and item.text


def _tight_places(tree: list[Node]) -> set[tuple[int, int, str]]:
    """What tokens alone cannot tell: which brackets belong to the name before, and which minus is a sign."""
    places = set()
    for node in (each for statement in tree for each in statement.descendants()):
        if node.kind in ("arguments", "selectors"):
            places.add((node.span.line, node.span.column - 1, "before"))
        elif node.kind in ("negative", "signed", "function") and isinstance(word := node.parts[0], Word):
            places.add((word.span.line, word.span.column - 1, "after"))
    return places


def _tokens(text: str, number: int, tight: set[tuple[int, int, str]]) -> list[_Token]:
    code = code_of(text).rstrip()
    found = [(match[0], match.start()) for match in _TOKEN.finditer(code)]
    if (comment := text.find("#", len(code))) >= 0:
        found.append((text[comment:].rstrip(), comment))
    fractions = {match.end(1) for match in _FRACTION.finditer(code)}
    tokens: list[_Token] = []
    last_start = end = typed_end = 0
    for word, start in found:
        column = len((" " * end + text[typed_end:start]).expandtabs(4))
        token = _Token(word, column, column - end)
        if token.is_comment:
            token.least_gap = 2
        elif tokens and (
            word in ",:;%)]"
            or tokens[-1].text in "(["
            or {start, last_start} & fractions
            or (number, start, "before") in tight
            or (number, last_start, "after") in tight
        ):
            token.least_gap = 0
        tokens.append(token)
        last_start, end, typed_end = start, column + len(word), start + len(word)
    return tokens


def _indent(lines: list[list[_Token]], source: str) -> None:
    """Sets where each line's first token goes. A continued line may keep a deeper indent of its own."""
    continued = set()
    for statement in split_statements(source):
        first = source.count("\n", 0, statement.offset)
        original = source[statement.offset : statement.offset + len(statement.text)]
        offset, is_separated = 0, False
        for number, text in enumerate(original.split("\n"), first):
            if lines[number] and not lines[number][0].is_comment:
                if number > first and not is_separated:
                    continued.add(number)
                is_separated = statement.text[offset + len(text) : offset + len(text) + 1] == "\n"
            offset += len(text) + 1
    brackets: list[str] = []
    previous: list[_Token] = []
    for number, line in enumerate(lines):
        if line:
            first_token = line[0]
            closes = first_token.text in ")]}"
            depth = len(brackets) - closes
            first_token.at = _INDENT * depth
            if number in continued and not closes and first_token.text != "{":
                in_bracket = bool(brackets) and brackets[-1] != "{"
                first_token.at = max(first_token.column, _INDENT * (depth + (not in_bracket)))
            elif first_token.is_comment and _continues_comment(first_token, previous):
                first_token.at = -1
        for token in line:
            if token.text in "([{":
                brackets.append(token.text)
            elif token.text in ")]}":
                brackets.pop()
        previous = line


def _continues_comment(token: _Token, above: list[_Token]) -> bool:
    last = above[-1] if above else None
    return bool(last and last.is_comment and last.column == token.column and (len(above) > 1 or last.at < 0))


def _laid_out(paragraph: list[list[_Token]]) -> list[str]:
    """Tokens of a kind that share a column stay in one, if any of them was pushed there with spaces."""
    columns: dict[tuple[int, str], list[tuple[int, int]]] = defaultdict(list)
    for row, line in enumerate(paragraph):
        for i, token in enumerate(line):
            if (i and token.least_gap) or (not i and token.at < 0):
                kind = token.text[0] if token.text[0] in '#"=~{}+*/^' or token.text == "->" else ""
                columns[token.column, kind].append((row, i))
    texts, done = [""] * len(paragraph), [0] * len(paragraph)

    def write_up_to(row: int, stop: int) -> None:
        for i in range(done[row], stop):
            token = paragraph[row][i]
            texts[row] += " " * (token.least_gap if i else token.at) + token.text
        done[row] = stop

    for (column, kind), members in sorted(columns.items()):
        pushed = any(paragraph[row][i].gap > paragraph[row][i].least_gap for row, i in members)
        if kind == "#" or (pushed and len(members) > 1):
            for row, i in members:
                write_up_to(row, i)
            at = max(column, *(len(texts[row]) + paragraph[row][i].least_gap for row, i in members))
            for row, i in members:
                texts[row], done[row] = texts[row].ljust(at) + paragraph[row][i].text, i + 1
    for row, line in enumerate(paragraph):
        write_up_to(row, len(line))
    return texts
