"""The syntax tree. A node's kind is the name of its rule in grammar/hbv.lark."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hbvdsl.diagnostics import Span


@dataclass(frozen=True)
class Word:
    """A name, number, operator or string. Strings have lost their quotation marks."""

    text: str
    span: Span


@dataclass(frozen=True, eq=False)
class Node:
    """`parts` are nodes and words in the rule's order, with None for an optional part that is absent."""

    kind: str
    parts: tuple[Any, ...]
    span: Span

    @property
    def name(self) -> str:
        """The name that a declaration declares, or that an expression refers to."""
        return self.name_word.text

    @property
    def name_word(self) -> Word:
        return self.parts[1 if self.kind == "output" else 0]

    def descendants(self) -> Iterator[Node]:
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(part for part in reversed(node.parts) if isinstance(part, Node))
