"""Arrays as recipes for their cells, and the memory that they are put in when they must be.

A small array is a register for each cell. A large one is worked out inside the loop that reads it.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hbvdsl.compiler.native.translation.scalars import Code, Scalar, bytes_in, kind_of

Shape = tuple[int, ...]
Index = Sequence[Scalar]

SMALL = 16
_MOST_ON_STACK, _ALIGNMENT = 512, 64
# LLVM is slow over a large constant, so that becomes an argument.
_MOST_COMPILED_IN = 64


@dataclass(eq=False)
class Buffer:
    pointer: str
    size: int
    is_written: bool = False


@dataclass(frozen=True, eq=False)
class Array:
    """`at` writes the instructions for a cell, of which about `cost` are arithmetic.

    It `reads` some buffers, and those that are `displaced` at cells other than its own. If it lies in one of them
    in order, `place` is that buffer and its first cell.
    """

    shape: Shape
    kind: str
    at: Callable[[Index], Scalar]
    cost: int = 0
    reads: frozenset[Buffer] = frozenset()
    displaced: frozenset[Buffer] = frozenset()
    place: tuple[Buffer, Scalar] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def home(self) -> Buffer | None:
        """The buffer that it fills exactly."""
        return self.place[0] if self.place and self.place[0].size == self.size * bytes_in(self.kind) else None


def derived(
    shape: Sequence[int], kind: str, at: Callable[[Index], Scalar], sources: Sequence[Array], cost: int = 0
) -> Array:
    """An array that may read any cells of `sources`."""
    reads = frozenset[Buffer]().union(*(each.reads for each in sources))
    return Array(tuple(map(int, shape)), kind, at, cost + sum(each.cost for each in sources), reads, reads)


def filled(shape: Shape, kind: str, value: Scalar) -> Array:
    return Array(shape, kind, lambda _: value)


@dataclass
class _Room:
    """The buffers of one loop or branch. Those of two `inner` rooms are never needed at once."""

    buffers: list[Buffer] = field(default_factory=list)
    inner: list[_Room] = field(default_factory=list)


class Memory:
    def __init__(self, code: Code) -> None:
        self.code, self._rooms = code, [_Room()]
        self.arguments: list[Any] = []
        self._tables: dict[Any, Array] = {}

    @property
    def local(self) -> list[Buffer]:
        """Those that the innermost loop or branch made."""
        return self._rooms[-1].buffers

    @contextlib.contextmanager
    def room(self) -> Iterator[None]:
        self._rooms[-1].inner.append(room := _Room())
        self._rooms.append(room)
        yield
        self._rooms.pop()

    def lay_out(self, elsewhere: dict[Buffer, str], work: str) -> tuple[list[str], int]:
        """Every buffer's pointer, and the bytes needed at `work` for those not `elsewhere` or on the stack."""
        lines = []

        def visit(room: _Room, offset: int) -> int:
            for buffer in room.buffers:
                if buffer in elsewhere:
                    lines.append(f"{buffer.pointer} = getelementptr i8, ptr {elsewhere[buffer]}, i64 0")
                elif buffer.size <= _MOST_ON_STACK:
                    self.code.on_stack(buffer.size, buffer.pointer)
                else:
                    lines.append(f"{buffer.pointer} = getelementptr i8, ptr {work}, i64 {offset}")
                    offset += -(-buffer.size // _ALIGNMENT) * _ALIGNMENT
            return max([offset, *(visit(inner, offset) for inner in room.inner)])

        return lines, visit(self._rooms[0], 0)

    def cell(self, shape: Shape, index: Index) -> Scalar:
        cell: Scalar = 0
        for length, each in zip(shape, index, strict=True):
            cell = self.code.binary("add", self.code.binary("mul", cell, length), each)
        return cell

    def view(self, buffer: Buffer, shape: Shape, kind: str, first: Scalar = 0) -> Array:
        def at(index: Index) -> Scalar:
            return self.code.load(
                buffer.pointer, self.code.binary("add", first, self.cell(shape, index)), kind
            )

        reads = frozenset([buffer])
        is_whole = buffer.size == math.prod(shape) * bytes_in(kind)
        return Array(shape, kind, at, 0, reads, frozenset() if is_whole else reads, (buffer, first))

    def blank(self, shape: Shape, kind: str) -> Array:
        self.local.append(buffer := Buffer(self.code.name(), math.prod(shape) * bytes_in(kind)))
        return self.view(buffer, shape, kind)

    def argument(self, value: Any) -> Array:
        kind = kind_of(value.dtype)
        buffer = Buffer(f"%argument{len(self.arguments)}", value.size * bytes_in(kind))
        self.arguments.append(value)
        return self.view(buffer, value.shape, kind)

    def constant(self, value: Any, dtype: Any) -> Array:
        array, kind = np.asarray(value, dtype), kind_of(dtype)
        if array.size and array.tobytes() == array.flat[0].tobytes() * array.size:
            return filled(array.shape, kind, array.flat[0].item())
        if array.size > _MOST_COMPILED_IN:
            if (key := (array.tobytes(), array.shape, array.dtype)) not in self._tables:
                self._tables[key] = self.argument(array)
            return self._tables[key]
        return self._known(array.astype(object), kind, lambda: self.code.constant(array))

    def table_in(self, array: Array) -> np.ndarray | None:
        """Its numbers, if it is a large constant."""
        found = (key for key, table in self._tables.items() if table is array)
        return next((np.frombuffer(data, dtype).reshape(shape) for data, shape, dtype in found), None)

    def _known(self, cells: np.ndarray, kind: str, pointer: Callable[[], str]) -> Array:
        """`pointer` is to a copy in memory, which only an index that is not known now needs."""
        pointer = functools.cache(pointer)

        def at(index: Index) -> Scalar:
            if any(isinstance(each, str) for each in index):
                return self.code.load(pointer(), self.cell(cells.shape, index), kind)
            return cells[tuple(map(int, index))]

        return Array(cells.shape, kind, at)

    def in_registers(self, array: Array) -> Array:
        cells, kind, code = np.empty(array.shape, object), array.kind, self.code
        for index in np.ndindex(array.shape):
            cells[index] = array.at(index)
        if array.size == 1:
            return filled(array.shape, kind, cells.flat[0])

        def spill() -> str:
            pointer = code.on_stack(array.size * bytes_in(kind))
            for n, value in enumerate(cells.flat):
                code.store(value, pointer, n, kind)
            return pointer

        return self._known(cells, kind, functools.partial(code.bookmark(), spill))

    def each(self, shape: Shape, body: Callable[[Index], None], *, is_parallel: bool = True) -> None:
        if math.prod(shape) > SMALL:
            self.code.apart(lambda: self.code.nest(shape, body, is_parallel=is_parallel))
            return
        for index in np.ndindex(shape):
            body(index)

    def put(self, target: Array, index: Index, value: Scalar) -> None:
        assert target.home
        self.code.store(value, target.home.pointer, self.cell(target.shape, index), target.kind)

    def write(
        self, target: Array, source: Array, where: Callable[[Index], Index] = lambda same: same
    ) -> Array:
        self.each(source.shape, lambda index: self.put(target, where(index), source.at(index)))
        return target

    def copy(self, array: Array) -> Array:
        return self.write(self.blank(array.shape, array.kind), array)

    def worked_out(self, array: Array) -> Array:
        """The same array, fit to be read many times."""
        return self.copy(array) if array.cost else array

    def in_order(self, array: Array) -> tuple[Buffer, Scalar]:
        place = array.place or self.copy(array).place
        assert place
        return place
