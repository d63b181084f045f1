"""Parses text with Lark, and words its complaints for modellers."""

from __future__ import annotations

import bisect
import functools
import re
import sys
from typing import Any

import lark

from hbvdsl import limits
from hbvdsl.bundle import bundled
from hbvdsl.cache import cache_folder
from hbvdsl.diagnostics import Diagnostic, HbvError, Span, error, suggest
from hbvdsl.syntax.lines import STATEMENT_WORDS, Statement, split_statements
from hbvdsl.syntax.tree import Node, Word

_MOST_ERRORS = 30
_DESCRIBED = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "text in quotation marks",
    "_ARROW": "`->`",
    "_SEP": "the end of the line",
    "$END": "the end of the line",
}
_PART_OF_AN_EXPRESSION = set("PLUS MINUS STAR SLASH CARET COMPARE UNIT PER PERCENT AND OR LSQB LPAR".split())


@functools.cache
def _lark() -> lark.Lark:
    folder = cache_folder("parser")
    cache = str(folder / f"lark-{sys.version_info.minor}") if folder else False
    grammar = bundled("grammar/hbv.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", propagate_positions=True, cache=cache)


class _File:
    def __init__(self, name: str, source: str) -> None:
        self.name = name
        self.lines = source.split("\n")
        self.starts = [0, *(match.end() for match in re.finditer("\n", source))]

    def span(self, start: int, end: int) -> Span:
        line = bisect.bisect_right(self.starts, start)
        return Span(self.name, line, start - self.starts[line - 1] + 1, end - start, self.lines[line - 1])


def parse(source: str, file_name: str) -> list[Node]:
    """The file's statements. Raises every syntax error that it finds, at once."""
    file = _File(file_name, source)
    nodes: list[Node] = []
    problems: list[Diagnostic] = []
    for statement in split_statements(source):
        try:
            nodes += _parse_statement(statement, file)
        except HbvError as failure:
            problems += failure.diagnostics
            if len(problems) >= _MOST_ERRORS:
                break
    if problems:
        raise HbvError(*problems)
    return nodes


def _parse_statement(statement: Statement, file: _File) -> list[Node]:
    def convert(item: Any, depth: int) -> Any:
        if item is None:
            return None
        if isinstance(item, lark.Token):
            text = item[1:-1] if item.type == "STRING" else str(item)
            return Word(text, span(item.start_pos or 0, item.end_pos or 0))
        where = span(0, 1) if item.meta.empty else span(item.meta.start_pos, item.meta.end_pos)
        if depth > limits.EXPRESSION_DEPTH:
            raise error("E0103", "this expression is too long", where, "name its parts with `let`")
        parts = []
        for child in item.children:
            parts.append(convert(child, depth + 1))
        return Node(str(item.data), tuple(parts), where)

    def span(start: int, end: int) -> Span:
        return file.span(statement.offset + start, statement.offset + end)

    if statement.depth > limits.BRACKET_DEPTH:
        raise error("E0103", f"brackets are nested more than {limits.BRACKET_DEPTH} deep", span(0, 1))
    if statement.unclosed:
        at = statement.unclosed[-1]
        raise error("E0102", "this bracket is never closed", file.span(at, at + 1))
    try:
        return list(convert(_lark().parse(statement.text), 0).parts)
    except lark.UnexpectedInput as failure:
        raise _explain(failure, statement.text, span) from None


def _explain(failure: Any, text: str, span: Any) -> HbvError:
    if isinstance(failure, lark.UnexpectedCharacters):
        where = span(failure.pos_in_stream, failure.pos_in_stream + 1)
        hint = "the text has no closing quotation mark" if failure.char in '"“' else ""
        return error("E0101", f"unexpected character {failure.char!r}", where, hint)
    token, accepted = failure.token, set(failure.accepts or failure.expected)
    at_end = token.type in ("$END", "_SEP")
    start = (
        len(text[: token.start_pos if token.type == "_SEP" else None].rstrip()) if at_end else token.start_pos
    )
    where = span(start, start + (1 if at_end else len(token)))
    if "COMPARTMENTS" in accepted:
        return error(
            "E0101", f"a statement cannot start with `{token}`", where, suggest(token, STATEMENT_WORDS)
        )
    found = "the line ends too soon" if at_end else f"unexpected `{token}`"
    if token == "*" and text[: token.start_pos].endswith("*"):
        return error("E0101", found, where, "write a power with `^`")
    return error("E0101", found, where, "expected " + _expectation(accepted))


def _expectation(accepted: set[str]) -> str:
    if {"NUMBER", "NAME", "LPAR"} <= accepted:
        return "a value"
    operator = "STAR" in accepted
    words = sorted(
        {
            _DESCRIBED.get(name) or f"`{_lark().get_terminal(name).pattern.value}`"
            for name in accepted - (_PART_OF_AN_EXPRESSION if operator else {"UNIT", "COMPARE"})
        }
    )
    words = words[:8] + (["an operator"] if operator else [])
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]])) or "a unit of time"
