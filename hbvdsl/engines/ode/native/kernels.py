"""Writes one Runge-Kutta step of a model, and its reverse, as native code."""

from __future__ import annotations

import functools

from hbvdsl.compiler.native import graph
from hbvdsl.compiler.native.loops import STACK, Assignment, Buffer
from hbvdsl.engines.ode.field import Field
from hbvdsl.engines.ode.native.field import TIME, H, NativeField
from hbvdsl.engines.ode.native.writer import ERROR_WEIGHT, WEIGHT, Kernel, Writer, rows_of
from hbvdsl.engines.ode.stepper import Scheme
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axis
from hbvdsl.ir.expr import Expr, walk
from hbvdsl.ir.program import state_count

_POOLED = Axis("pooled ages", ("",))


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
        call, scheme, timed = (
            Writer(self.native, self.scheme, self.stack_axes, []),
            self.scheme,
            self.field.timed_stacks,
        )
        end, totals, errors, growth_errors, *outline = map(call.results, self.step_axes)
        growths = totals[len(timed) :]
        stage = call.stage(
            self.results,
            [
                Assignment(buffer, graph.mul(weight, H, growth), adds=True)
                for buffers, weight in ((growths, WEIGHT), (growth_errors, ERROR_WEIGHT))
                for buffer, growth in zip(buffers, self.growths, strict=True)
            ],
        )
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
        """It also takes the cotangents of the state and totals, and the sums so far for the packed and active leaves.

        Its results are the cotangents of the time, the length and the state, and those sums.
        """
        scheme, sum_axes = (
            self.scheme,
            [
                (Axis("packed", ("",) * self.native.packed_size),),
                *(self.native.leaves[n].axes for n in self.native.active),
            ],
        )
        call = Writer(
            self.native, self.scheme, self.stack_axes, [*self.stack_axes, *self.step_axes[1], *sum_axes]
        )
        count, first_sum = len(self.stack_axes), len(call.more) - len(sum_axes)
        when = call.results([(), ()])
        start, sums = call.results(self.stack_axes), call.results(sum_axes)
        assignments = self._reverse_stage(call, call.more[count:first_sum], sums, when)
        # What is small, such as a force of infection, is kept beside its stage, which saves a pass over the state.
        whole = max(state_count([state]) for state in self.native.states)
        small = {e for e in walk(self.results) if e.args and state_count([e]) < whole}
        read = walk([each.value for each in assignments], lambda e: e not in small)
        kept = {expr: call.beside_source(expr.axes) for expr in read if expr in small}
        keeping = [Assignment(buffer, expr) for expr, buffer in kept.items()]
        stage, keep = call.stage(self.results, keeping), call.function("keep", ["%source"], keeping)
        back = call.function("back", ["%source", "%target", "%seed"], assignments, kept)
        last = max(i for i, weight in enumerate(scheme.weights) if weight)
        call.clear(when)
        results, sources = call.sweep(stage, last)
        sources.append(call.combined(scheme.starts[last], results))
        call.run(keep, last, sources[-1:])
        results.append(call.slot())
        # The cotangents of the step's end and of the stages' starts, and their weights in those of the results.
        cotangents, weights = [call.more[:count]], [scheme.end]
        for i in reversed(range(last + 1)):
            # A stage's result is not needed again, and its slot is still in the cache.
            seed, found = call.combined([each[i + 1] for each in weights], cotangents), results[i + 1]
            call.run(back, i, [sources[i], found, seed])
            cotangents.append(found)
            weights.append(scheme.starts[i])
        call.write(call.blends(start, [each[0] for each in weights], cotangents))
        aliases = {call.arguments - n: len(call.shapes) - n for n in range(1, len(sums) + 1)}
        aliases |= {call.arguments - len(call.more) + n: 3 + n for n in range(count)}
        return call.link([stage, keep, back], aliases)

    def _reverse_stage(
        self, call: Writer, totals: list[Buffer], sums: list[Buffer], when: list[Buffer]
    ) -> list[Assignment]:
        timed, layout = self.field.timed_stacks, self.field.layout
        lived = [self.native.states[layout.states.index(state)] for i in timed for state in layout.stacks[i]]
        weight = graph.mul(WEIGHT, H)
        seeds = [
            *zip(self.results, map(call.read, call.rows_at("%seed")), strict=True),
            *zip(
                [graph.mul(weight, each) for each in [*lived, *self.growths]],
                map(call.read, [*rows_of(totals[: len(timed)]), *totals[len(timed) :]]),
                strict=True,
            ),
        ]
        varied = [n for n in self.native.offsets if self.native.leaves[n].op != "const"]
        targets = call.inputs_in(sums[0], varied, zip(self.native.active, sums[1:], strict=True))
        if self.stops_move:
            targets |= zip([TIME, H], when, strict=True)
        terms = graph.cotangents(seeds, [*self.native.states, *targets])
        assignments = [
            Assignment(row, graph.add(*terms[state]))
            for state, row in zip(self.native.states, call.rows_at("%target"), strict=True)
        ]
        return assignments + [Assignment(t, term, adds=True) for e, t in targets.items() for term in terms[e]]


def _squares(target: Buffer, value: Expr) -> Assignment:
    pooled = [axis for axis in value.axes if axis not in target.axes]
    return Assignment(target.along(value.axes), graph.total(graph.mul(value, value), pooled))
