"""Writes one function of scalar instructions in LLVM's assembly language. LLVM vectorises its loops."""

from __future__ import annotations

import functools
import itertools
import operator
import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hbvdsl.compiler.native.graph import UnsupportedError

# A register's name, or a number that is known now.
Scalar = str | float | int
REAL, INDEX, TRUTH = "double", "i64", "i1"

_KINDS = {"float64": REAL, "int64": INDEX, "int32": "i32", "bool": TRUTH}
_COMPARISONS = {"eq": "eq", "ne": "ne", "lt": "slt", "le": "sle", "gt": "sgt", "ge": "sge"}
_WHOLE = {"add": "add", "sub": "sub", "mul": "mul", "div": "sdiv", "rem": "srem", "and": "and", "or": "or"}
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in [*_COMPARISONS, "add", "sub", "mul", "xor"]},
    **{"and": operator.and_, "or": operator.or_, "min": min, "max": max},
}
# A loop that is marked !2 may take its rounds' loads and stores, which are marked !0, in any order.
_HINTS = ("!0 = distinct !{}", '!1 = !{!"llvm.loop.parallel_accesses", !0}', "!2 = distinct !{!2, !1}")
_NEUTRAL = {"add": 0, "mul": 1, "or": 0}


def kind_of(dtype: Any) -> str:
    if str(dtype) not in _KINDS:
        raise UnsupportedError(f"arrays of {dtype}")
    return _KINDS[str(dtype)]


def _in_memory(kind: str) -> str:
    return "i8" if kind == TRUTH else kind


def bytes_in(kind: str) -> int:
    return {REAL: 8, INDEX: 8, "i32": 4, TRUTH: 1}[kind]


def _spelt(value: Scalar, kind: str) -> str:
    if isinstance(value, str):
        return value
    return f"0x{struct.pack('>d', value).hex()}" if kind == REAL else str(int(value))


@dataclass
class _Body:
    """A function's variables and instructions. An inner list is a place for instructions that come later."""

    variables: list[str] = field(default_factory=list)
    lines: list[Any] = field(default_factory=list)

    @property
    def text(self) -> str:
        lines = (line for each in self.lines for line in (each if isinstance(each, list) else [each]))
        return "\n".join([*self.variables, *lines, "ret void"])


class Code:
    def __init__(self) -> None:
        self._body = _Body()
        self._globals: dict[str, None] = dict.fromkeys(_HINTS)
        self._constants: dict[bytes, str] = {}
        self._functions: dict[str, str] = {}
        # Any register that is not here is a pointer.
        self._kinds: dict[str, str] = {}
        self._count = itertools.count()
        self.at_start = self.bookmark()

    def text(self, name: str, argument: str) -> str:
        functions = [*self._functions.items(), (f"(ptr {argument}) #0 {{\n{self._body.text}\n}}", f"@{name}")]
        return "\n".join(
            [*self._globals, *(f"define internal void {name}{rest}" for rest, name in functions)]
        )

    def name(self) -> str:
        return f"%v{next(self._count)}"

    def define(self, instruction: str, name: str | None = None) -> str:
        name = name or self.name()
        self.do(f"{name} = {instruction}")
        return name

    def _value(self, kind: str, instruction: str) -> str:
        self._kinds[name := self.define(instruction)] = kind
        return name

    def do(self, instruction: str) -> None:
        self._body.lines.append(instruction)

    def declare(self, line: str) -> None:
        self._globals[line] = None

    def _within(self, body: _Body, write: Callable[[], Any]) -> Any:
        usual, self._body = self._body, body
        result = write()
        self._body = usual
        return result

    def bookmark(self) -> Callable[[Callable[[], Any]], Any]:
        """Gives a way to write instructions at this point, later on."""
        here = _Body(self._body.variables)
        self._body.lines.append(here.lines)
        return functools.partial(self._within, here)

    def apart(self, write: Callable[[], Any]) -> None:
        """Writes to a function of its own, or uses one that is the same.

        LLVM's time grows with the square of the loops in a function.
        """
        self._within(body := _Body(), write)
        own = set(re.findall(r"^%?(\w+)(?: =|:)", body.text, re.MULTILINE))
        names = {name: f"x{n}" for n, name in enumerate(dict.fromkeys(re.findall(r"%(\w+)", body.text)))}
        given = [(self._kinds.get(f"%{name}", "ptr"), name) for name in names if name not in own]
        text = re.sub(r"(?<=%)\w+|^\w+(?=:)", lambda found: names[found[0]], body.text, flags=re.MULTILINE)
        # Each pointer is to the start of a buffer, and no two that are in use overlap.
        listed = ", ".join(f"{kind.replace('ptr', 'ptr noalias')} %{names[name]}" for kind, name in given)
        text = f"({listed}) noinline #0 {{\n{text}\n}}"
        function = self._functions.setdefault(text, f"@loops{len(self._functions)}")
        self.do(f"call void {function}({', '.join(f'{kind} %{name}' for kind, name in given)})")

    def on_stack(self, size: int, name: str | None = None) -> str:
        self._body.variables.append(f"{(name := name or self.name())} = alloca [{size} x i8], align 8")
        return name

    def constant(self, array: np.ndarray) -> str:
        if (data := array.tobytes()) not in self._constants:
            self._constants[data] = name = f"@constant{len(self._constants)}"
            text = "\\" + data.hex("\\") if data else ""
            self.declare(f'{name} = private unnamed_addr constant [{len(data)} x i8] c"{text}", align 8')
        return self._constants[data]

    def address(self, base: str, cell: Scalar, kind: str) -> str:
        return self.define(f"getelementptr {_in_memory(kind)}, ptr {base}, i64 {cell}") if cell else base

    def load(self, base: str, cell: Scalar, kind: str) -> str:
        address = self.address(base, cell, kind)
        value = self._value(
            _in_memory(kind), f"load {_in_memory(kind)}, ptr {address}, !llvm.access.group !0"
        )
        return self._value(kind, f"trunc i8 {value} to i1") if kind == TRUTH else value

    def store(self, value: Scalar, base: str, cell: Scalar, kind: str) -> None:
        value = self.define(f"zext i1 {_spelt(value, kind)} to i8") if kind == TRUTH else _spelt(value, kind)
        address = self.address(base, cell, kind)
        self.do(f"store {_in_memory(kind)} {value}, ptr {address}, !llvm.access.group !0")

    def call(self, function: str, result: str, kind: str, *args: Scalar, flags: str = "") -> str:
        self.declare(f"declare {result} @{function}({', '.join([kind] * len(args))}) nounwind memory(none)")
        listed = ", ".join(f"{kind} {_spelt(arg, kind)}" for arg in args)
        return self._value(result, f"call {flags} {result} @{function}({listed})")

    def binary(
        self, op: str, a: Scalar, b: Scalar, kind: str = INDEX, *, in_any_order: bool = False
    ) -> Scalar:
        """One of `jax.lax`'s operations. A sum that is `in_any_order` may be vectorised."""
        both = f"{kind} {_spelt(a, kind)}, {_spelt(b, kind)}"
        if kind == REAL:
            if op in _COMPARISONS:
                return self._value(TRUTH, f"fcmp {'u' if op == 'ne' else 'o'}{op} {both}")
            if op in ("min", "max"):
                return self.call(f"llvm.{op}imum.f64", REAL, REAL, a, b, flags="nsz")
            return self._value(kind, f"f{op} contract {'reassoc' * in_any_order} {both}")
        if kind == TRUTH and op not in ("and", "or", "xor", "eq", "ne"):
            if op not in ("min", "max"):
                raise UnsupportedError(f"{op} of truths")
            return self.binary("and" if op == "min" else "or", a, b, kind)
        if op in _FOLDED and not isinstance(a, str) and not isinstance(b, str):
            return int(_FOLDED[op](a, b))
        if op in _NEUTRAL and _NEUTRAL[op] in (a, b):
            return b if a == _NEUTRAL[op] else a
        if op in _COMPARISONS:
            return self._value(TRUTH, f"icmp {_COMPARISONS[op]} {both}")
        if op in ("min", "max"):
            return self.call(f"llvm.s{op}.{kind}", kind, kind, a, b)
        if op in ("div", "rem") and (isinstance(b, str) or b <= 0):
            raise UnsupportedError("a whole division that could trap")
        return self._value(kind, f"{_WHOLE.get(op, op)} {both}")

    def select(self, condition: Scalar, yes: Scalar, no: Scalar, kind: str) -> Scalar:
        if not isinstance(condition, str):
            return yes if condition else no
        return self._value(
            kind, f"select i1 {condition}, {kind} {_spelt(yes, kind)}, {kind} {_spelt(no, kind)}"
        )

    def convert(self, value: Scalar, old: str, new: str) -> Scalar:
        if old == new:
            return value
        if new == TRUTH:
            return self.binary("ne", value, 0, old)
        if old == REAL:
            return self.call(f"llvm.fptosi.sat.{new}.f64", new, REAL, value)
        if not isinstance(value, str) and abs(value) < 2**31:
            return value
        if new == REAL:
            return self._value(new, f"{'u' if old == TRUTH else 's'}itofp {old} {value} to double")
        how = "zext" if old == TRUTH else "trunc" if old == INDEX else "sext"
        return self._value(new, f"{how} {old} {value} to {new}")

    def clamped(self, index: Scalar, most: int) -> Scalar:
        return self.binary("min", self.binary("max", index, 0), most) if most else 0

    def _label(self) -> str:
        return f"b{next(self._count)}"

    def repeat(self, condition: Callable[[], Scalar], body: Callable[[], None]) -> None:
        test, inside, after = self._label(), self._label(), self._label()
        self.do(f"br label %{test}\n{test}:")
        self.do(f"br i1 {_spelt(condition(), TRUTH)}, label %{inside}, label %{after}\n{inside}:")
        body()
        self.do(f"br label %{test}\n{after}:")

    def count(self, end: int, body: Callable[[Scalar], None], *, is_parallel: bool = False) -> None:
        """In a loop that `is_parallel`, no round reads what another writes."""
        if end <= 1:
            return body(0) if end else None
        counter, inside, after, hint = (
            self.on_stack(8),
            self._label(),
            self._label(),
            ", !llvm.loop !2" * is_parallel,
        )
        self.do(f"store i64 0, ptr {counter}\nbr label %{inside}\n{inside}:")
        body(index := self._value(INDEX, f"load i64, ptr {counter}"))
        following = self.define(f"add nuw nsw i64 {index}, 1")
        more = self.binary("lt", following, end)
        self.do(f"store i64 {following}, ptr {counter}")
        self.do(f"br i1 {more}, label %{inside}, label %{after}{hint}\n{after}:")

    def nest(
        self, shape: Sequence[int], body: Callable[[Sequence[Scalar]], None], *, is_parallel: bool = False
    ) -> None:
        """A loop for each axis. `is_parallel` is said of the innermost."""

        def inside(outer: Sequence[Scalar]) -> None:
            if len(outer) == len(shape):
                return body(outer)
            is_last = all(length == 1 for length in shape[len(outer) + 1 :])
            self.count(shape[len(outer)], lambda i: inside([*outer, i]), is_parallel=is_parallel and is_last)

        inside([])

    def switch(self, index: Scalar, kind: str, branches: Sequence[Callable[[], Any]]) -> None:
        """An index that is out of range takes the last branch."""
        labels, after = [self._label() for _ in branches], self._label()
        cases = " ".join(f"{kind} {n}, label %{label}" for n, label in enumerate(labels[:-1]))
        self.do(f"switch {kind} {_spelt(index, kind)}, label %{labels[-1]} [{cases}]")
        for label, branch in zip(labels, branches, strict=True):
            self.do(f"{label}:")
            branch()
            self.do(f"br label %{after}")
        self.do(f"{after}:")
