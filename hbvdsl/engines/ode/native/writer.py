"""Lays out a kernel's arguments, results and working space, and writes its calls to each stage.

Every kernel takes the state, the step's time and length, the packed leaves and then the others. Its first result is its
working space, where a slot holds one whole state.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbvdsl.compiler.native import graph, linking
from hbvdsl.compiler.native.assembly import Function
from hbvdsl.compiler.native.loops import MARGIN, Assignment, Buffer, Space, write_loops
from hbvdsl.engines.ode.native.field import SHARE, TIME, H, NativeField
from hbvdsl.engines.ode.stepper import Scheme
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, shape_of
from hbvdsl.ir.expr import Expr

_WORK = "%result0"
# A stage's weights in the step's totals, and in their error.
WEIGHT, ERROR_WEIGHT = graph.array("weight"), graph.array("error weight")
# A buffer for each stack.
Slot = list[Buffer]


class Kernel(NamedTuple):
    name: str
    results: list[tuple[int, ...]]
    # The arguments that are updated in place, with the results that they become.
    aliases: dict[int, int]


def rows_of(slot: Slot) -> list[Buffer]:
    return [buffer.row(row) for buffer in slot for row in range(buffer.axes[0].size)]


class Writer:
    def __init__(
        self, native: NativeField, scheme: Scheme, stack_axes: list[Axes], more: Sequence[Axes]
    ) -> None:
        """`more` has the axes of the arguments after the leaves."""
        self.scheme, self.space = scheme, Space(_WORK, MARGIN)
        count, self._native = len(stack_axes), native
        every = [*stack_axes, (), (), (), *(native.leaves[n].axes for n in native.unpacked), *more]
        buffers = [Buffer.dense(f"%argument{n}", axes) for n, axes in enumerate(every)]
        self.arguments, self.shapes = len(buffers), [tuple[int, ...]()]
        self.y, self.more = buffers[:count], buffers[len(buffers) - len(more) :]
        self._slot = Space("")
        self._stacks = [self._slot.take(axes) for axes in stack_axes]
        self.inputs = {
            **self.inputs_in(
                buffers[count + 2], native.offsets, zip(native.unpacked, buffers[count + 3 :], strict=False)
            ),
            **dict(zip(native.states, self.rows_at("%source"), strict=True)),
            TIME: buffers[count],
            SHARE: self.space.take(()),
            H: buffers[count + 1],
            WEIGHT: self.space.take(()),
            ERROR_WEIGHT: self.space.take(()),
        }

    def inputs_in(
        self, pack: Buffer, packed: Iterable[int], others: Iterable[tuple[int, Buffer]]
    ) -> dict[Expr, Buffer]:
        """Where some of the field's inputs are, or their cotangents, from their numbers."""
        inputs, offsets = self._native.inputs, self._native.offsets
        found = {
            inputs[n]: replace(Buffer.dense(pack.base, inputs[n].axes), offset=offsets[n]) for n in packed
        }
        return found | {inputs[n]: buffer.along(inputs[n].axes) for n, buffer in others}

    def results(self, every: Sequence[Axes]) -> list[Buffer]:
        first = len(self.shapes)
        self.shapes += map(shape_of, every)
        return [Buffer.dense(f"%result{n}", axes) for n, axes in enumerate(every, first)]

    def function(
        self,
        name: str,
        pointers: list[str],
        assignments: Sequence[Assignment] = (),
        known: Mapping[Expr, Buffer] | None = None,
    ) -> Function:
        """All results must have been declared. `known` has values that need not be computed."""
        code = Function(name, [linking.FRAME, *pointers])
        linking.open_buffers(code, self.arguments, len(self.shapes))
        write_loops(code, assignments, {**self.inputs, **(known or {})}, self.space)
        return code

    @functools.cached_property
    def main(self) -> Function:
        return self.function("step", [])

    def beside_source(self, axes: Axes) -> Buffer:
        """Makes more room in every slot. None may have been taken yet."""
        return replace(self._slot.take(axes), base="%source")

    def rows_at(self, pointer: str) -> list[Buffer]:
        return rows_of([replace(stack, base=pointer) for stack in self._stacks])

    def slot(self) -> Slot:
        start = self.space.size
        self.space.size += self._slot.size
        return [replace(stack, base=_WORK, offset=start + stack.offset) for stack in self._stacks]

    def read(self, buffer: Buffer) -> Expr:
        self.inputs[expr := graph.array(buffer, buffer.axes)] = buffer
        return expr

    def write(self, assignments: Sequence[Assignment]) -> None:
        write_loops(self.main, assignments, self.inputs, self.space)

    def clear(self, buffers: Sequence[Buffer]) -> None:
        self.write([Assignment(buffer, build.ZERO) for buffer in buffers])

    def blend(self, weights: Sequence[float] | np.ndarray, slots: Sequence[Slot], stack: int) -> Expr:
        return graph.blend(weights, (self.read(slot[stack]) for slot in slots))

    def blends(
        self, target: Slot, weights: Sequence[float] | np.ndarray, slots: Sequence[Slot]
    ) -> list[Assignment]:
        return [Assignment(buffer, self.blend(weights, slots, i)) for i, buffer in enumerate(target)]

    def combined(self, weights: Sequence[float] | np.ndarray, slots: Sequence[Slot]) -> Slot:
        """A slot that holds a weighted sum. It is often just one of them."""
        used = [(weight, slot) for weight, slot in zip(weights, slots, strict=False) if weight]
        if len(used) == 1 and used[0][0] == 1 and used[0][1][0].base == _WORK:
            return used[0][1]
        self.write(self.blends(slot := self.slot(), weights, slots))
        return slot

    def stage(self, results: Sequence[Expr], more: Sequence[Assignment]) -> Function:
        own = map(Assignment, self.rows_at("%target"), results)
        return self.function("stage", ["%source", "%target"], [*own, *more])

    def run(self, function: Function, i: int, slots: list[Slot]) -> None:
        scheme, main = self.scheme, self.main
        weights = {
            SHARE: scheme.times[i],
            WEIGHT: scheme.weights[i],
            ERROR_WEIGHT: scheme.error_weights[i],
        }
        self.write([Assignment(self.inputs[name], build.const(value)) for name, value in weights.items()])
        pointers = [main.pointer(_WORK, slot[0].offset) for slot in slots]
        main.call(function, [linking.FRAME, *pointers])

    def sweep(self, stage: Function, count: int) -> tuple[list[Slot], list[Slot]]:
        """The state with the results of the first `count` stages, and where those stages started."""
        results, sources = [self.combined([1.0], [self.y])], list[Slot]()
        for i in range(count):
            sources.append(self.combined(self.scheme.starts[i], results))
            results.append(self.slot())
            self.run(stage, i, [sources[i], results[-1]])
        return results, sources

    def link(self, functions: list[Function], aliases: dict[int, int]) -> Kernel:
        return Kernel(
            linking.link([*functions, self.main]), [(self.space.size + MARGIN,), *self.shapes[1:]], aliases
        )
