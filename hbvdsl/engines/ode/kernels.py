"""Writes one Runge-Kutta step of a model, and its reverse, as native code.

Both take the state, the step's time and length, and then the field's leaves. The first result of each is its
working space. A slot there holds one whole state.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbvdsl.compiler.native import graph, linking
from hbvdsl.compiler.native.assembly import Function
from hbvdsl.compiler.native.loops import MARGIN, STACK, Assignment, Buffer, Space, write_loops
from hbvdsl.engines.ode.field import Field
from hbvdsl.engines.ode.native_field import SHARE, TIME, H, NativeField
from hbvdsl.engines.ode.stepper import Scheme
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.expr import Expr

_WORK = "%result0"
# A stage's weights in the step's totals, and in their error.
_WEIGHT, _ERROR_WEIGHT = graph.array("weight"), graph.array("error weight")
_POOLED = Axis("pooled ages", ("",))
# A buffer for each stack.
Slot = list[Buffer]


class Kernel(NamedTuple):
    name: str
    results: list[tuple[int, ...]]
    # The arguments that are updated in place, with the results that they become.
    aliases: dict[int, int]


class Kernels:
    def __init__(
        self, field: Field, native: NativeField, scheme: Scheme, *, stops_move: bool, pools: bool
    ) -> None:
        """A step's time and length get gradients only if `stops_move`. With `pools`, a step has an outline."""
        self.field, self.native, self.scheme, self.stops_move = field, native, scheme, stops_move
        ageing = field.system.ageing_axis
        self.pools = pools and any(ageing in state.axes for state in field.states)
        self.stack_axes = [(Axis(STACK, ("",) * len(s)), *s[0].axes) for s in field.layout.stacks]
        others = [total.axes for total in field.others]
        totals = [*(self.stack_axes[i] for i in field.timed_stacks), *others]
        self.step_axes = [self.stack_axes, totals, self.stack_axes, others]
        if self.pools:
            pooled = [tuple(_POOLED if a == ageing else a for a in axes) for axes in self.stack_axes]
            self.step_axes = [self.stack_axes, totals, pooled, others, pooled, pooled, pooled]
        gain = graph.mul(build.const(scheme.gain), H)
        self.results = [
            graph.add(*[state] * scheme.is_euler, graph.mul(gain, slope))
            for state, slope in zip(native.states, native.slopes, strict=False)
        ]
        self.growths = native.slopes[len(native.states) :]

    @functools.cached_property
    def forward(self) -> Kernel:
        """Its results are the parts of a `Step`."""
        call, scheme, timed = _Call(self, []), self.scheme, self.field.timed_stacks
        end, totals, errors, growth_errors, *outline = map(call.results, self.step_axes)
        growths = totals[len(timed) :]
        stage = call.stage("stage", [(growths, _WEIGHT), (growth_errors, _ERROR_WEIGHT)])
        call.clear([*growths, *growth_errors])
        results, _ = call.sweep(stage, len(scheme.times))
        ends, judged = call.blends(end, scheme.end, results), call.blends(errors, scheme.end_error, results)
        if outline:
            lacks = [each._replace(value=graph.operate("min", each.value, build.ZERO)) for each in ends]
            parts = zip(
                [errors, *outline], [judged, call.blends(end, [1.0], results), ends, lacks], strict=True
            )
            judged = [
                _squares(to, each.value) for slot, part in parts for to, each in zip(slot, part, strict=True)
            ]
        call.write(
            [
                *ends,
                *judged,
                *(
                    Assignment(total, graph.mul(H, call.blend(scheme.weights @ scheme.starts, results, i)))
                    for total, i in zip(totals, timed, strict=False)
                ),
            ]
        )
        if outline:
            signs = zip([errors, *outline], [1, 1, 1, -1], strict=True)
            call.write(
                [
                    Assignment(each, graph.mul(build.const(sign), graph.operate("sqrt", call.read(each))))
                    for slot, sign in signs
                    for each in slot
                ]
            )
        return call.link([stage], {})

    @functools.cached_property
    def reverse(self) -> Kernel:
        """It also takes the cotangents of the state and totals, and the sums so far for the leaves that have `places`.

        Its results are the cotangents of the time, the length and the state, and those sums.
        """
        scheme, sum_axes = self.scheme, [self.native.leaves[n].axes for n in self.native.places]
        call = _Call(self, [*self.stack_axes, *self.step_axes[1], *sum_axes])
        count, first_sum = len(self.stack_axes), len(call.more) - len(sum_axes)
        when = call.results([(), ()])
        start, sums = call.results(self.stack_axes), call.results(sum_axes)
        stage, back = (
            call.stage("stage", []),
            self._reverse_stage(call, call.more[count:first_sum], sums, when),
        )
        last = max(i for i, weight in enumerate(scheme.weights) if weight)
        call.clear(when)
        results, sources = call.sweep(stage, last)
        sources.append(call.combined(scheme.starts[last], results))
        # The cotangents of the step's end and of the stages' starts, and their weights in those of the results.
        cotangents, weights = [call.more[:count]], [scheme.end]
        for i in reversed(range(last + 1)):
            seed, found = call.combined([each[i + 1] for each in weights], cotangents), call.slot()
            call.run(back, i, [sources[i], found, seed])
            cotangents.append(found)
            weights.append(scheme.starts[i])
        call.write(call.blends(start, [each[0] for each in weights], cotangents))
        aliases = {call.arguments - n: len(call.shapes) - n for n in range(1, len(sums) + 1)}
        aliases |= {call.arguments - len(call.more) + n: 3 + n for n in range(count)}
        return call.link([stage, back], aliases)

    def _reverse_stage(
        self, call: _Call, totals: list[Buffer], sums: list[Buffer], when: list[Buffer]
    ) -> Function:
        code = call.function("back", ["%source", "%target", "%seed"])
        timed, layout = self.field.timed_stacks, self.field.layout
        lived = [self.native.states[layout.states.index(state)] for i in timed for state in layout.stacks[i]]
        weight = graph.mul(_WEIGHT, H)
        seeds = [
            *zip(self.results, map(call.read, call.rows_at("%seed")), strict=True),
            *zip(
                [graph.mul(weight, each) for each in [*lived, *self.growths]],
                map(call.read, [*_rows(totals[: len(timed)]), *totals[len(timed) :]]),
                strict=True,
            ),
        ]
        targets = {
            self.native.inputs[n]: buffer.along(self.native.inputs[n].axes)
            for n, buffer in zip(self.native.places, sums, strict=True)
        }
        if self.stops_move:
            targets |= zip([TIME, H], when, strict=True)
        terms = graph.cotangents(seeds, [*self.native.states, *targets])
        assignments = [
            Assignment(row, graph.add(*terms[state]))
            for state, row in zip(self.native.states, call.rows_at("%target"), strict=True)
        ]
        assignments += [Assignment(t, term, adds=True) for expr, t in targets.items() for term in terms[expr]]
        call.write(assignments, code)
        return code


def _squares(target: Buffer, value: Expr) -> Assignment:
    pooled = [axis for axis in value.axes if axis not in target.axes]
    return Assignment(target.along(value.axes), graph.total(graph.mul(value, value), pooled))


def _rows(slot: Slot) -> list[Buffer]:
    return [buffer.row(row) for buffer in slot for row in range(buffer.axes[0].size)]


class _Call:
    """One kernel as it is written: its arguments, results and working space."""

    def __init__(self, kernels: Kernels, more: Sequence[Axes]) -> None:
        self.kernels, self.space = kernels, Space(_WORK, MARGIN)
        count, leaves = len(kernels.stack_axes), kernels.native.leaves
        every = [*kernels.stack_axes, (), (), *(expr.axes for expr in leaves), *more]
        buffers = [Buffer.dense(f"%argument{n}", axes) for n, axes in enumerate(every)]
        self.arguments, self.shapes = len(buffers), [tuple[int, ...]()]
        self.y, self.more = buffers[:count], buffers[len(buffers) - len(more) :]
        self._slot = Space("")
        self._stacks = [self._slot.take(axes) for axes in kernels.stack_axes]
        self.inputs = {
            **{
                each: buffer.along(each.axes)
                for each, buffer in zip(kernels.native.inputs, buffers[count + 2 :], strict=False)
            },
            **dict(zip(kernels.native.states, self.rows_at("%source"), strict=True)),
            TIME: buffers[count],
            SHARE: self.space.take(()),
            H: buffers[count + 1],
            _WEIGHT: self.space.take(()),
            _ERROR_WEIGHT: self.space.take(()),
        }

    def results(self, every: Sequence[Axes]) -> list[Buffer]:
        first = len(self.shapes)
        self.shapes += map(shape_of, every)
        return [Buffer.dense(f"%result{n}", axes) for n, axes in enumerate(every, first)]

    def function(self, name: str, pointers: list[str]) -> Function:
        """All results must have been declared."""
        code = Function(name, [linking.FRAME, *pointers])
        linking.open_buffers(code, self.arguments, len(self.shapes))
        return code

    @functools.cached_property
    def main(self) -> Function:
        return self.function("step", [])

    def rows_at(self, pointer: str) -> list[Buffer]:
        return _rows([replace(stack, base=pointer) for stack in self._stacks])

    def slot(self) -> Slot:
        start = self.space.size
        self.space.size += self._slot.size
        return [replace(stack, base=_WORK, offset=start + stack.offset) for stack in self._stacks]

    def read(self, buffer: Buffer) -> Expr:
        self.inputs[expr := graph.array(buffer, buffer.axes)] = buffer
        return expr

    def write(self, assignments: Sequence[Assignment], code: Function | None = None) -> None:
        write_loops(code or self.main, assignments, self.inputs, self.space)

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

    def stage(self, name: str, totals: list[tuple[list[Buffer], Expr]]) -> Function:
        """Writes a stage's result, and adds its rates to each of `totals` with that one's weight."""
        code, kernels = self.function(name, ["%source", "%target"]), self.kernels
        assignments = list(map(Assignment, self.rows_at("%target"), kernels.results))
        assignments += [
            Assignment(buffer, graph.mul(weight, H, growth), adds=True)
            for buffers, weight in totals
            for buffer, growth in zip(buffers, kernels.growths, strict=True)
        ]
        self.write(assignments, code)
        return code

    def run(self, function: Function, i: int, slots: list[Slot]) -> None:
        scheme, main = self.kernels.scheme, self.main
        weights = {
            SHARE: scheme.times[i],
            _WEIGHT: scheme.weights[i],
            _ERROR_WEIGHT: scheme.error_weights[i],
        }
        self.write([Assignment(self.inputs[name], build.const(value)) for name, value in weights.items()])
        pointers = [main.pointer(_WORK, slot[0].offset) for slot in slots]
        main.call(function, [linking.FRAME, *pointers])

    def sweep(self, stage: Function, count: int) -> tuple[list[Slot], list[Slot]]:
        """The state with the results of the first `count` stages, and where those stages started."""
        results, sources = [self.combined([1.0], [self.y])], list[Slot]()
        for i in range(count):
            sources.append(self.combined(self.kernels.scheme.starts[i], results))
            results.append(self.slot())
            self.run(stage, i, [sources[i], results[-1]])
        return results, sources

    def link(self, functions: list[Function], aliases: dict[int, int]) -> Kernel:
        return Kernel(
            linking.link([*functions, self.main]), [(self.space.size + MARGIN,), *self.shapes[1:]], aliases
        )
