"""Writes functions in LLVM's assembly language. Every value is a vector of `width` doubles."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

# LLVM splits a vector into whatever registers the processor has.
LANES = 8

_INSTRUCTIONS = {"add": "fadd contract", "mul": "fmul contract", "plain div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum"}


class Index(NamedTuple):
    """A loop's counter, if any, plus `offset`. In a vector, each lane is one further on."""

    counter: str | None
    offset: int = 0
    is_vector: bool = False


# For each dimension of an array: the index, the stride and the length.
Dimensions = Sequence[tuple[Index, int, int]]


def _doubles(width: int) -> str:
    return f"<{width} x double>"


class Function:
    """Its arguments are pointers. `declarations` are those of the intrinsics that it calls."""

    def __init__(self, name: str, pointers: Sequence[str]) -> None:
        self.name, self._pointers = name, pointers
        self.declarations: set[str] = set()
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._count = itertools.count()

    @property
    def text(self) -> str:
        arguments = ", ".join(f"ptr {pointer}" for pointer in self._pointers)
        body = "\n".join([*self._variables, *self._lines])
        return f"define internal void @{self.name}({arguments}) noinline #0 {{\n{body}\nret void\n}}"

    def define(self, instruction: str, name: str | None = None) -> str:
        name = name or f"%v{next(self._count)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def pointer(self, base: str, cells: int | str) -> str:
        return self.define(f"getelementptr double, ptr {base}, i64 {cells}")

    def call(self, function: Function, pointers: Sequence[str]) -> None:
        self._lines.append(f"call void @{function.name}({', '.join(f'ptr {each}' for each in pointers)})")

    def loop(self, end: int, step: int, body: Callable[[str], None]) -> None:
        if not end:
            return
        counter, label = self._allocate("i64"), f"loop{next(self._count)}"
        self._lines += [f"store i64 0, ptr {counter}", f"br label %{label}", f"{label}:"]
        body(i := self.define(f"load i64, ptr {counter}"))
        following = self.define(f"add nsw i64 {i}, {step}")
        more = self.define(f"icmp slt i64 {following}, {end}")
        self._lines.append(f"store i64 {following}, ptr {counter}")
        self._lines += [f"br i1 {more}, label %{label}, label %after{label}", f"after{label}:"]

    def _allocate(self, kind: str) -> str:
        name = f"%v{next(self._count)}"
        self._variables.append(f"{name} = alloca {kind}")
        return name

    def variable(self, width: int) -> str:
        """It starts at 0."""
        name = self._allocate(_doubles(width))
        self._lines.append(f"store {_doubles(width)} zeroinitializer, ptr {name}")
        return name

    def value_of(self, variable: str, width: int) -> str:
        return self.define(f"load {_doubles(width)}, ptr {variable}")

    def add_to(self, variable: str, value: str, width: int) -> None:
        result = self.arithmetic("add", [self.value_of(variable, width), value], width)
        self._lines.append(f"store {_doubles(width)} {result}, ptr {variable}")

    def number(self, value: float, width: int) -> str:
        return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * width) + ">"

    def _intrinsic(self, name: str, result: str, args: Sequence[tuple[str, str]], flags: str = "") -> str:
        self.declarations.add(f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in args)})")
        return self.define(f"call {flags} {result} @llvm.{name}({', '.join(map(' '.join, args))})")

    def _repeated(self, value: str, kind: str, width: int) -> str:
        one = self.define(f"insertelement <1 x {kind}> poison, {kind} {value}, i32 0")
        return self.define(
            f"shufflevector <1 x {kind}> {one}, <1 x {kind}> poison, <{width} x i32> zeroinitializer"
        )

    def _choose(self, mask: str, yes: str, no: str, width: int) -> str:
        return self.define(f"select <{width} x i1> {mask}, {_doubles(width)} {yes}, {_doubles(width)} {no}")

    def arithmetic(self, op: str, args: Sequence[str], width: int) -> str:
        """One of the IR's elementwise operations."""
        kind, zero, one = _doubles(width), self.number(0, width), self.number(1, width)
        if op in _INSTRUCTIONS:
            return self.define(f"{_INSTRUCTIONS[op]} {kind} {args[0]}, {args[1]}")
        if op in _COMPARISONS:
            mask = self.define(f"fcmp {_COMPARISONS[op]} {kind} {args[0]}, {args[1]}")
            return self._choose(mask, one, zero, width)
        if op == "select":
            return self._choose(self.define(f"fcmp ogt {kind} {args[0]}, {zero}"), args[1], args[2], width)
        if op == "div":
            top, bottom = (self.define(f"fcmp oeq {kind} {arg}, {zero}") for arg in args)
            is_empty = self.define(f"and <{width} x i1> {top}, {bottom}")
            return self._choose(is_empty, zero, self.arithmetic("plain div", args, width), width)
        if op == "logistic":
            odds = self.arithmetic("exp", [self.define(f"fneg {kind} {args[0]}")], width)
            return self.arithmetic("plain div", [one, self.arithmetic("add", [one, odds], width)], width)
        return self._intrinsic(f"{_INTRINSICS.get(op, op)}.v{width}f64", kind, [(kind, arg) for arg in args])

    def across_lanes(self, value: str, width: int) -> str:
        args = [("double", "-0.0"), (_doubles(width), value)]
        return self._repeated(
            self._intrinsic(f"vector.reduce.fadd.v{width}f64", "double", args, "reassoc"), "double", 1
        )

    def _first(self, index: Index) -> str:
        return self.define(f"add nsw i64 {index.counter or 0}, {index.offset}")

    def _lanes(self, first: str, step: int, width: int) -> str:
        steps = ", ".join(f"i64 {lane * step}" for lane in range(width))
        return self.define(f"add nsw <{width} x i64> {self._repeated(first, 'i64', width)}, <{steps}>")

    def position(self, index: Index, width: int) -> str:
        lanes = self._lanes(self._first(index), index.is_vector, width)
        return self.define(f"sitofp <{width} x i64> {lanes} to {_doubles(width)}")

    def _is_inside(self, index: Index, length: int, width: int) -> str:
        lanes = self._lanes(self._first(index), index.is_vector, width)
        return self.define(f"icmp ult <{width} x i64> {lanes}, {self._repeated(str(length), 'i64', width)}")

    def zero_outside(self, value: str, index: Index, length: int, width: int) -> str:
        return self._choose(self._is_inside(index, length, width), value, self.number(0, width), width)

    def _address(self, base: str, offset: int, dimensions: Dimensions) -> str:
        """A shifted index that is not a vector is kept inside its array, as its value is then discarded."""
        cells = str(offset)
        for index, stride, length in dimensions:
            at = self._first(index)
            if index.offset and not index.is_vector:
                at = self.define(f"select i1 {self.define(f'icmp ult i64 {at}, {length}')}, i64 {at}, i64 0")
            cells = self.define(f"add nsw i64 {cells}, {self.define(f'mul nsw i64 {at}, {stride}')}")
        return self.pointer(base, cells)

    def load(self, base: str, offset: int, dimensions: Dimensions, width: int, margin: int = 0) -> str:
        """Up to `margin` cells beyond either end of a row may be read. Other lanes that are outside it give 0."""
        address, kind = self._address(base, offset, dimensions), _doubles(width)
        vectors = [dimension for dimension in dimensions if dimension[0].is_vector]
        if not vectors:
            return self._repeated(self.define(f"load double, ptr {address}"), "double", width)
        step = sum(stride for _, stride, _ in vectors)
        overrun = max(
            abs(index.offset) if index.counter else max(-index.offset, index.offset + width - length)
            for index, _, length in vectors
        )
        if step == 1 and overrun <= margin:
            return self.define(f"load {kind}, ptr {address}, align 8")
        mask = self._repeated("true", "i1", width)
        for index, _, length in vectors:
            mask = self.define(f"and <{width} x i1> {mask}, {self._is_inside(index, length, width)}")
        lanes = self._lanes("0", step, width)
        addresses = self.define(f"getelementptr double, ptr {address}, <{width} x i64> {lanes}")
        args = [
            (f"<{width} x ptr>", addresses),
            ("i32", "8"),
            (f"<{width} x i1>", mask),
            (kind, "zeroinitializer"),
        ]
        return self._intrinsic(f"masked.gather.v{width}f64.v{width}p0", kind, args)

    def store(self, value: str, base: str, offset: int, dimensions: Dimensions, width: int) -> None:
        address, kind = self._address(base, offset, dimensions), _doubles(width)
        if (step := sum(stride for index, stride, _ in dimensions if index.is_vector)) == 1:
            self._lines.append(f"store {kind} {value}, ptr {address}, align 8")
            return
        for lane in range(width):
            cell = self.define(f"extractelement {kind} {value}, i32 {lane}")
            self._lines.append(f"store double {cell}, ptr {self.pointer(address, lane * step)}")
