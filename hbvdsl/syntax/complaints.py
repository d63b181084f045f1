"""Words Lark's complaints for modellers."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import lark

from hbvdsl.diagnostics import HbvError, Span, error, suggest
from hbvdsl.syntax.lines import STATEMENT_WORDS

SpanOf = Callable[[int, int], Span]

_DESCRIBED = {
    "NAME": "a name",
    "NUMBER": "a number",
    "DATE": "a date",
    "STRING": "text in quotation marks",
    "_ARROW": "`->`",
    "_SEP": "the end of the line",
    "$END": "the end of the line",
}
OPERATORS = {"PLUS", "MINUS", "STAR", "SLASH", "CARET", "COMPARE", "AND", "OR"}
_PART_OF_AN_EXPRESSION = OPERATORS | {"UNIT", "PER", "PERCENT", "LSQB", "LPAR"}
# Habits from other languages and from print: the text before the fault, the text from it on, and the advice.
_HABITS = (
    (r"\*", r"\*", "write a power with `^`"),
    (r"[0-9]", r",[0-9]", "write numbers as 0.5 and 1000, with no comma"),
    (r"", r"<-|:=", "write `=`"),
    (r"\b(if|where)\b.*", r"=(?!=)", "write `==` to compare"),
    (r"\bcolumn\b.*,\s*", r"(\w+|\"[^\"]*\")\s+as\b", "write `column` before each one"),
    (r"%\s*", r"[0-9(]", "`%` is per cent: write `mod(a, b)` for a remainder"),
    (r"\bper\s*[0-9][\w.]*\s*", r"", "for a number of people, divide instead, as in `5 / 100000`"),
    (r"\bper\s*", r"quarter", "write `per 3 months`"),
    (r"", r"[&|!](?!=)", "write `and`, `or` or `not`"),
    (r"/", r"/", "a comment starts with `#`"),
    (r"^\s*flow\s+\w+\s*", r"->|→", "name the flow first, as in `flow infection: S -> I at ...`"),
    (r"(?<![\w.])[0-9.]+|\)", r"[\w(]", "to multiply, write `*`"),
    (r"", r"[⁰¹²³⁴-⁹⁻]", "write a power with `^`"),
    (r"", r"[\"“„]([^\"]*)$", "the text has no closing quotation mark"),
)


def explain(failure: Any, text: str, span: SpanOf, parser: lark.Lark) -> HbvError:
    if isinstance(failure, lark.UnexpectedCharacters):
        start = failure.pos_in_stream or 0
        return error(
            "E0101", f"unexpected character {failure.char!r}", span(start, start + 1), _habit(text, start)
        )
    token, accepted = failure.token, set(failure.accepts or failure.expected)
    if token.type in ("$END", "_SEP"):
        end = len(text[: token.start_pos if token.type == "_SEP" else None].rstrip())
        hint = (_habit(text[:end], end) if accepted == {"UNIT"} else "") or _expectation(accepted, parser)
        return error("E0101", "the line ends too soon", span(end, end + 1), hint)
    start = token.start_pos
    where = span(start, start + len(token))
    if "COMPARTMENTS" in accepted:
        return error(
            "E0101", f"a statement cannot start with `{token}`", where, _opening(token, text[start:])
        )
    return error(
        "E0101", f"unexpected `{token}`", where, _habit(text, start) or _expectation(accepted, parser)
    )


def _habit(text: str, at: int) -> str:
    before, after = text[max(0, at - 200) : at], text[at:]
    return next((hint for b, a, hint in _HABITS if re.search(f"(?:{b})$", before) and re.match(a, after)), "")


def _opening(word: str, text: str) -> str:
    if re.match(r"d\w+\s*/\s*dt|deriv\b", text):
        return "state the flows, as in `flow recovery: I -> R at gamma`, and the equations follow"
    if re.match(r"\w+\s*(=|<-|~)", text):
        return f"write `param {word} ...` for a parameter, or `let {word} = ...` for a definition"
    if text.startswith(("//", "%", "--")):
        return "a comment starts with `#`"
    return suggest(word, STATEMENT_WORDS)


def _expectation(accepted: set[str], parser: lark.Lark) -> str:
    if {"NUMBER", "NAME", "LPAR"} <= accepted:
        return "expected a value"
    operator = "STAR" in accepted
    words = sorted(
        {
            _DESCRIBED.get(name) or f"`{parser.get_terminal(name).pattern.value}`"
            for name in accepted - (_PART_OF_AN_EXPRESSION if operator else {"UNIT", "COMPARE"})
        }
    )
    words = words[:8] + (["an operator"] if operator else [])
    return "expected " + (" or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]])) or "a unit of time")
