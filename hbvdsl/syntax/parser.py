"""Parses text with Lark."""

from __future__ import annotations

import bisect
import re
from typing import Any

import lark
from lark.parsers.lalr_interactive_parser import InteractiveParser

from hbvdsl import limits
from hbvdsl.diagnostics import Diagnostic, HbvError, Span, error
from hbvdsl.syntax.complaints import OPERATORS, SpanOf, explain
from hbvdsl.syntax.lines import Statement, split_statements
from hbvdsl.syntax.tables import lark_parser
from hbvdsl.syntax.tree import Node, Word

_MOST_ERRORS = 30
_WORD = re.compile(r"\w+")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},0[0-9]{2}\b")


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
        if item.data == "per":
            parts[1:] = parts[:0:-1]  # The unit stays second in `per 5 years`.
        return Node(str(item.data), tuple(parts), where)

    def span(start: int, end: int) -> Span:
        return file.span(statement.offset + start, statement.offset + end)

    if statement.depth > limits.BRACKET_DEPTH:
        raise error("E0103", f"brackets are nested more than {limits.BRACKET_DEPTH} deep", span(0, 1))
    if statement.unclosed:
        at = statement.unclosed[-1]
        raise error("E0102", "this bracket is never closed", file.span(at, at + 1))
    parser = lark_parser().parse_interactive(statement.text)
    try:
        return list(convert(_tree(parser, statement.text, span), 0).parts)
    except lark.UnexpectedInput as failure:
        failure.interactive_parser = parser
        raise explain(failure, statement.text, span, lark_parser()) from None


def _tree(parser: InteractiveParser, text: str, span: SpanOf) -> lark.Tree[Any]:
    """Lark cuts a keyword off the front of a longer word, and would read `letter = 3` as `let ter = 3`."""
    token, runs = None, [[0, 0]]
    for token in parser.iter_parse():
        start, end = token.start_pos or 0, token.end_pos or 0
        if too_long := _counted(token, runs):
            raise error("E0103", too_long, span(start, end), "name its parts with `let`, or use a table")
        if token.isalpha() and (word := _WORD.match(text, start)) and word.end() > end:
            whole = lark.Token("NAME", word[0], start)
            raise lark.UnexpectedToken(whole, parser.accepts())
        if token.type == "NUMBER" and _THOUSANDS.match(text, start):
            hint = "write 1000 or 1_000, or put a space after the comma"
            raise error("E0101", "a comma separates values, not thousands", span(start, end + 4), hint)
    return parser.feed_eof(token)


def _counted(token: lark.Token, runs: list[list[int]]) -> str | None:
    """Counts the operators in a row and the items in each open bracket, to stop early at a limit."""
    if token.type in ("LPAR", "LSQB", "LBRACE"):
        runs.append([0, 0])
    elif token.type in ("RPAR", "RSQB", "RBRACE") and len(runs) > 1:
        runs.pop()
    elif token.type in ("COMMA", "_SEP"):
        runs[-1] = [0, runs[-1][1] + 1]
        if runs[-1][1] >= limits.AXIS_BINS:
            return f"a list may have at most {limits.AXIS_BINS:,} items"
    elif token.type in OPERATORS or token.type == "NOT":
        runs[-1][0] += 1
        if runs[-1][0] > limits.EXPRESSION_DEPTH:
            return "this expression is too long"
    return None
