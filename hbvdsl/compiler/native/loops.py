"""Turns assignments of arrays into as few loops as their sums allow.

XLA gives each compartment a loop of its own, which reads its inputs again. Here one pass over the strata serves
every compartment, and values stay in registers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hbvdsl.compiler.native.assembly import LANES, Function, Index
from hbvdsl.ir.axes import Axes, Axis, in_order
from hbvdsl.ir.build import ZERO
from hbvdsl.ir.expr import ELEMENTWISE, Expr, walk

# The name of the axis along which compartments are stacked. It is the outermost, whatever its length.
STACK = " stack"
# The cells on either side of the working space that a shifted read may touch.
MARGIN = 64


@dataclass(frozen=True)
class Buffer:
    """An array at `offset` cells from the pointer `base`. The cells beside it are readable if it `has_margin`."""

    base: str
    strides: tuple[tuple[Axis, int], ...] = ()
    offset: int = 0
    has_margin: bool = False

    @classmethod
    def dense(cls, base: str, axes: Axes) -> Buffer:
        return cls(base, tuple((a, math.prod(b.size for b in axes[i + 1 :])) for i, a in enumerate(axes)))

    @property
    def axes(self) -> Axes:
        return tuple(axis for axis, _ in self.strides)

    def along(self, axes: Axes) -> Buffer:
        """Only the first cell of every other axis."""
        return replace(self, strides=tuple(pair for pair in self.strides if pair[0] in axes))

    def row(self, index: int) -> Buffer:
        return replace(self, strides=self.strides[1:], offset=self.offset + index * self.strides[0][1])


class Space:
    """Hands out the cells after a pointer, with each long row aligned."""

    def __init__(self, base: str, start: int = 0) -> None:
        self.base, self.size = base, start

    def take(self, axes: Axes) -> Buffer:
        strides, cells = list[tuple[Axis, int]](), 1
        for axis in reversed(axes):
            strides.insert(0, (axis, cells))
            cells = rounded_up(cells * axis.size) if cells * axis.size > LANES else cells * axis.size
        buffer = Buffer(self.base, tuple(strides), self.size, has_margin=True)
        self.size += rounded_up(cells)
        return buffer


def rounded_up(cells: int) -> int:
    """To whole vectors."""
    return -(-cells // LANES) * LANES


class Assignment(NamedTuple):
    target: Buffer
    value: Expr
    adds: bool = False

    @property
    def summed(self) -> Axes:
        return self.value.value if self.value.op == "sum" else ()

    @property
    def term(self) -> Expr:
        return self.value.args[0] if self.summed else self.value


Position = tuple[tuple[Axis, Index], ...]


def write_loops(
    code: Function, assignments: Sequence[Assignment], inputs: Mapping[Expr, Buffer], space: Space
) -> None:
    """No assignment may read what another writes. Values that need storing on the way go in `space`."""
    terms = [each.term for each in assignments]
    nodes = [expr for expr in walk(terms, lambda each: each not in inputs) if expr not in inputs]
    stored = {expr for expr in nodes if expr.op == "sum"} | {
        arg
        for expr in nodes
        if expr.op in ELEMENTWISE
        for arg in expr.args
        if arg.args and arg not in inputs and len(arg.axes) < len(expr.axes)
    }
    buffers, depth = dict(inputs), dict[Expr, int]()
    groups: dict[tuple[float, Axes], list[Assignment]] = {}

    def schedule(when: float, assignment: Assignment) -> None:
        axes = sorted(in_order([*assignment.target.axes, *assignment.summed]), key=lambda a: a.name != STACK)
        groups.setdefault((when, tuple(axes)), []).append(assignment)

    for expr in nodes:
        depth[expr] = max((depth.get(arg, 0) for arg in expr.args), default=0) + (expr in stored)
        if expr in stored:
            buffers[expr] = space.take(expr.axes)
            schedule(depth[expr], Assignment(buffers[expr], expr))
    for assignment in assignments:
        schedule(math.inf, assignment)
    for (_, axes), group in sorted(groups.items(), key=lambda item: item[0][0]):
        _write_nest(code, axes, group, buffers)


def _write_nest(code: Function, axes: Axes, group: list[Assignment], buffers: Mapping[Expr, Buffer]) -> None:
    """The last axis is taken a vector at a time. A sum along it is kept in a register, and others in memory."""
    for n, each in enumerate(group):
        if not each.adds and set(each.summed) - set(axes[-1:]):
            _write_nest(code, each.target.axes, [Assignment(each.target, ZERO)], {})
            group[n] = each._replace(adds=True)
    written = {each.value for each in group if each.value in buffers and buffers[each.value] == each.target}
    readable = {expr: buffer for expr, buffer in buffers.items() if expr not in written}
    size = axes[-1].size if axes else 1
    along = [each for each in group if axes and axes[-1] in each.summed]

    def put(each: Assignment, at: Position, value: str, width: int) -> None:
        cells = _cells(each.target, at)
        if each.adds:
            value = code.arithmetic("add", [code.load(each.target.base, *cells, width), value], width)
        code.store(value, each.target.base, *cells, width)

    def row(outer: Position) -> None:
        sums = {each: code.variable(LANES) for each in along} if size >= LANES else {}
        parts: dict[Assignment, list[str]] = {each: [] for each in along}

        def cells(index: Index, width: int) -> None:
            at = (*outer, *zip(axes[-1:], [index], strict=False))
            value_of = _evaluator(code, readable, width)
            for each in group:
                value = value_of(each.term, at)
                if each not in parts:
                    put(each, at, value, width)
                elif width == LANES:
                    code.add_to(sums[each], value, LANES)
                else:
                    parts[each].append(code.across_lanes(value, width))

        code.loop(size - size % LANES, LANES, lambda i: cells(Index(i, 0, is_vector=True), LANES))
        if size % LANES:
            cells(Index(None, size - size % LANES, is_vector=True), size % LANES)
        for each, values in parts.items():
            if sums:
                values.append(code.across_lanes(code.value_of(sums[each], LANES), LANES))
            put(each, outer, code.arithmetic("add", values, 1) if values[1:] else values[0], 1)

    def nest(outer: Position) -> None:
        if len(outer) >= len(axes) - 1:
            return row(outer)
        axis = axes[len(outer)]
        code.loop(axis.size, 1, lambda i: nest((*outer, (axis, Index(i)))))

    nest(())


def _cells(buffer: Buffer, at: Position) -> tuple[int, list[tuple[Index, int, int]]]:
    where = dict(at)
    return buffer.offset, [(where[axis], stride, axis.size) for axis, stride in buffer.strides]


def _evaluator(code: Function, buffers: Mapping[Expr, Buffer], width: int) -> Callable[[Expr, Position], str]:
    """Gives the register that holds an expression at a position. Each is computed once."""
    found: dict[tuple[Expr, Position], str] = {}

    def key(expr: Expr, at: Iterable[tuple[Axis, Index]]) -> tuple[Expr, Position]:
        where = dict(at)
        return expr, tuple((axis, where[axis]) for axis in expr.axes)

    def needs(expr: Expr, at: Position) -> list[tuple[Expr, Position]]:
        if expr in buffers:
            return []
        if expr.op in ("pick", "rename", "shift"):
            (axis, other), where = expr.value, dict(at)
            if expr.op == "shift":
                at = (*at, (axis, where[axis]._replace(offset=where[axis].offset - other)))
            else:
                at = (*at, (axis, Index(None, other) if expr.op == "pick" else where[other]))
        return [key(arg, at) for arg in expr.args]

    def computed(expr: Expr, at: Position, args: list[str]) -> str:
        if expr in buffers:
            buffer = buffers[expr]
            return code.load(buffer.base, *_cells(buffer, at), width, margin=MARGIN * buffer.has_margin)
        if expr.op == "const":
            return code.number(float(expr.value), width)
        if expr.op == "index":
            return code.position(at[0][1], width)
        if expr.op == "shift":
            axis, by = expr.value
            index = dict(at)[axis]
            return code.zero_outside(args[0], index._replace(offset=index.offset - by), axis.size, width)
        if expr.op == "div" and expr.args[1].op == "const" and not expr.args[1].equals(0):
            return code.arithmetic("plain div", args, width)
        return code.arithmetic(expr.op, args, width) if expr.op in ELEMENTWISE else args[0]

    def value_of(expr: Expr, at: Position) -> str:
        stack = [key(expr, at)]
        while stack:
            args = needs(*stack[-1])
            if missing := [arg for arg in args if arg not in found]:
                stack += reversed(missing)
            elif (top := stack.pop()) not in found:
                found[top] = computed(*top, [found[arg] for arg in args])
        return found[key(expr, at)]

    return value_of
