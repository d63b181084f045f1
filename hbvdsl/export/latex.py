"""Names, text and the syntax of expressions, as LaTeX."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

from hbvdsl.syntax.tree import Node, Word

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|"
    "chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "→": r"$\to$"},
}
_RELATIONS = {"<=": r"\le", "≤": r"\le", ">=": r"\ge", "≥": r"\ge", "==": "=", "!=": r"\ne", "≠": r"\ne"}
_FENCES = {
    "sqrt": (r"\sqrt{", "}"),
    "abs": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor "),
    "ceil": (r"\left\lceil ", r"\right\rceil "),
}
_CONDITIONS = ("comparison", "and_", "or_", "not_")
# How tightly each form binds.
SUM, PRODUCT, POWER, ATOM = range(4)


def _greek(word: str) -> str | None:
    if len(word) == 1:
        described = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))
        if described:
            word = described[2].lower().replace("lamda", "lambda")
            word = word.title() if described[1] == "CAPITAL" else word
    word = "mu" if word == "µ" else word
    return f"\\{word}" if _GREEK.fullmatch(word) else None


def text(words: str) -> str:
    """Users' text, which LaTeX then prints as it stands."""
    return "".join(_ESCAPES.get(c) or (f"${_greek(c)}$" if _greek(c) else c) for c in words)


def symbol(name: str) -> str:
    """`beta1` is β with a subscript, `r_C_D` is r with two, and a word stays upright."""
    head, tail = re.fullmatch(r"([^\d_]*)(.*)", name, re.DOTALL).groups()  # type: ignore[union-attr]
    letter = _greek(head) or (head if len(head) == 1 and head.isascii() else None)
    subscripts = tail.removeprefix("_").split("_") if tail else []
    if not letter or not all(subscripts):
        return rf"\mathrm{{{text(name)}}}" if name.isascii() else rf"\text{{{text(name)}}}"
    return f"{{{letter}_{{{','.join(map(symbol, subscripts))}}}}}" if subscripts else f"{{{letter}}}"


def number(written: str) -> str:
    digits, _, exponent = written.lower().replace("_", r"\,").partition("e")
    if not exponent:
        return digits
    return ("" if digits == "1" else rf"{digits} \times ") + f"10^{{{int(exponent)}}}"


def indicator(condition: str) -> str:
    return rf"\mathbf{{1}}\left[{condition}\right]"


class Writer:
    """`renamed` gives the LaTeX for names that stand for something else here."""

    def __init__(self, renamed: Mapping[str, str]) -> None:
        self.renamed = renamed

    def name(self, word: Word) -> str:
        return self.renamed.get(word.text) or symbol(word.text)

    def __call__(self, node: Node, at_least: int = SUM) -> str:
        """In brackets, if it binds less tightly than `at_least`."""
        latex, binding = self._written(node)
        return latex if binding >= at_least else rf"\left({latex}\right)"

    def listed(self, nodes: tuple[Node, ...]) -> str:
        return ", ".join(self.condition(node) for node in nodes)

    def condition(self, node: Node) -> str:
        """Where a condition is expected, it needs no indicator around it."""
        parts = node.parts
        match node.kind:
            case "comparison":
                return " ".join(
                    _RELATIONS.get(part.text, part.text) if isinstance(part, Word) else self(part)
                    for part in parts
                )
            case "and_" | "or_" | "not_":
                sides = [
                    rf"\left({self.condition(p)}\right)"
                    if p.kind in ("and_", "or_") and p.kind != node.kind
                    else self.condition(p)
                    for p in parts
                ]
                return r"\text{not }" * (node.kind == "not_") + rf"\text{{ {node.kind[:-1]} }}".join(sides)
        return self(node)

    def _written(self, node: Node) -> tuple[str, int]:
        parts = node.parts
        match node.kind:
            case "number":
                return number(parts[0].text), PRODUCT if "e" in parts[0].text.lower() else ATOM
            case "date":
                return rf"\text{{{parts[0].text}}}", ATOM
            case "name":
                return self.name(parts[0]), ATOM
            case "binary":
                return self._binary(*parts)
            case "negative":
                return "-" + self(parts[1], PRODUCT), SUM
            case "percent":
                return self(parts[0], ATOM) + r"\%", POWER
            case "duration" | "per":
                unit = " ".join([*["per"] * (node.kind == "per"), *(word.text for word in parts[:0:-1])])
                return rf"{self(parts[0], PRODUCT)}\text{{ {unit}}}", SUM
            case "call" | "prior":
                return self._call(parts[0].text, parts[1].parts)
            case "index" | "place":
                chosen = rf"\left[{self.listed(parts[1].parts)}\right]" if parts[1] else ""
                return (self.name(parts[0]) if node.kind == "place" else self(parts[0], ATOM)) + chosen, ATOM
            case "places":
                return self.listed(parts), SUM
            case "keyword" if isinstance(parts[1], Word):
                return rf"{self.name(parts[0])} = \texttt{{{text(parts[1].text)}}}", SUM
            case "pin" | "keyword":
                return f"{self.name(parts[0])} = {self(parts[1])}", SUM
            case "span":
                return rf"{self(parts[1])} \le {self.name(parts[0])} < {self(parts[2])}", SUM
            case "route":
                return r" \to ".join(self(side) if side else "{}" for side in parts), SUM
            case "array":
                rows = [row.parts if row.kind == "array" else (row,) for row in parts]
                rows = rows if any(row.kind == "array" for row in parts) else [parts]
                cells = r" \\ ".join(" & ".join(map(self, row)) for row in rows)
                return (
                    rf"\left(\begin{{array}}{{{'c' * max(map(len, rows))}}}{cells}\end{{array}}\right)",
                    ATOM,
                )
            case "conditional" | "match":
                cases = r" \\ ".join(f"{value} & {when}" for value, when in self._cases(node))
                return rf"\begin{{cases}}{cases}\end{{cases}}", SUM
            case kind if kind in _CONDITIONS:
                return indicator(self.condition(node)), ATOM
        inner = [self(part) if isinstance(part, Node) else self.name(part) for part in parts if part]
        return rf"\operatorname{{{text(node.kind)}}}\left({', '.join(inner)}\right)", ATOM

    def _binary(self, left: Node, operator: Word, right: Node) -> tuple[str, int]:
        if operator.text == "/":
            if any(side.kind == "binary" and side.parts[1].text == "/" for side in (left, right)):
                return rf"\left.{self(left, POWER)} \middle/ {self(right, POWER)}\right.", SUM
            return rf"\frac{{{self(left)}}}{{{self(right)}}}", POWER
        if operator.text == "^":
            return f"{{{self(left, ATOM)}}}^{{{self(right)}}}", POWER
        if operator.text == "*":
            signed = left.kind == "negative"
            product = rf"{self(left, SUM if signed else PRODUCT)} \cdot {self(right, PRODUCT)}"
            return product, SUM if signed else PRODUCT
        first = self(left, PRODUCT if left.kind in ("conditional", "match") else SUM)
        return f"{first} {operator.text} {self(right, PRODUCT)}", SUM

    def _call(self, name: str, args: tuple[Node, ...]) -> tuple[str, int]:
        if name in _FENCES and len(args) == 1:
            return self(args[0]).join(_FENCES[name]), ATOM
        if name != "sum" or len(args) != 1:
            return rf"\operatorname{{{text(name)}}}\left({self.listed(args)}\right)", ATOM
        (arg,) = args
        if arg.kind not in ("for_each", "over", "keeping"):
            return rf"\sum {self(arg, PRODUCT)}", SUM
        names = [symbol(word.text) for word in arg.parts[1:]]
        under = (r" \in " if arg.kind == "for_each" else ", ").join(names)
        under = r"\text{within each }" * (arg.kind == "keeping") + under
        return rf"\sum_{{{under}}} {self(arg.parts[0], PRODUCT)}", SUM

    def _cases(self, node: Node) -> list[tuple[str, str]]:
        otherwise = r"\text{otherwise}"
        if node.kind == "conditional":
            condition, yes, no = node.parts
            rest = self._cases(no) if no.kind == "conditional" else [(self(no), otherwise)]
            return [(self(yes), r"\text{if }" + self.condition(condition)), *rest]
        subject, *arms = node.parts
        return [
            (
                self(arm.parts[-1]),
                rf"\text{{if }}{self.name(subject)}\text{{ is }}"
                + r"\text{ or }".join(symbol(word.text) for word in arm.parts[0].parts)
                if arm.kind == "case"
                else otherwise,
            )
            for arm in sorted(arms, key=lambda arm: arm.kind != "case")
        ]
