"""A stepper whose steps, and their reverse, are each one call to machine code made for the model."""

from __future__ import annotations

import functools

from hbvdsl.compiler.lower import evaluate  # isort: skip

import jax
import jax.numpy as jnp

from hbvdsl.compiler.native import linking
from hbvdsl.engines.ode.errors import Gauge
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.native.kernels import Kernels
from hbvdsl.engines.ode.native.writer import Kernel
from hbvdsl.engines.ode.stepper import Given, Outline, Problem, Step, Stepper
from hbvdsl.ir.axes import shape_of


def fastest(reference: Stepper, gauge: Gauge, *, stops_move: bool) -> Stepper:
    """`reference` is XLA's stepper, which serves wherever native code does not."""
    field = reference.field
    if not (field.native and linking.serves()):
        return reference
    # An event changes the state after the step's first one has been judged.
    pools = gauge.pooled and not field.guards
    return Native(
        reference, gauge, Kernels(field, field.native, reference.scheme, stops_move=stops_move, pools=pools)
    )


class Native(Stepper):
    """Forward-mode derivatives come from the reference, which takes the same steps."""

    def __init__(self, reference: Stepper, gauge: Gauge, kernels: Kernels) -> None:
        super().__init__(reference.field)
        self.reference, self.gauge, self.kernels = reference, gauge, kernels
        self.scheme, self.error_order, self.reach = reference.scheme, reference.error_order, reference.reach

    def _call(self, kernel: Kernel, problem: Problem, y: Arrays, more: Arrays) -> Arrays:
        known = self.field.known(problem.frame, problem.time, [])
        known |= {
            s.mode: side.mode for s, side in zip(self.field.switching.switches, problem.regime, strict=True)
        }
        leaves = [self.kernels.native.leaves[n] for n in self.kernels.native.unpacked]
        values = [
            jnp.broadcast_to(v, shape_of(e.axes))
            for e, v in zip(leaves, evaluate(leaves, known), strict=True)
        ]
        call = jax.ffi.ffi_call(
            kernel.name,
            [jax.ShapeDtypeStruct(shape, float) for shape in kernel.results],
            input_output_aliases=kernel.aliases,
            vmap_method="sequential",
        )
        return list(call(*y, problem.time, problem.h, problem.frame.values[-1], *values, *more))[1:]

    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]:
        @jax.custom_jvp
        def take(problem: Problem, y: Arrays) -> Step:
            results = iter(self._call(self.kernels.forward, problem, y, []))
            end, growth, error, growth_error, *rest = (
                [next(results) for _ in part] for part in self.kernels.step_axes
            )
            return Step(end, growth, error, growth_error, Outline(*rest) if rest else None)

        def by_reference(problem: Problem, y: Arrays) -> Step:
            step, _ = self.reference.step(problem, y, self.reference.scratch(y))
            return self.gauge.outlined(y, step) if self.kernels.pools else step

        take.defjvp(functools.partial(jax.jvp, by_reference))
        return take(problem, y), scratch

    def step_vjp(
        self,
        problem: Problem,
        y: Arrays,
        y_cotangent: Arrays,
        growth_cotangent: Arrays,
        sums: Given,
        scratch: Arrays,
    ) -> tuple[Arrays, Given, Arrays]:
        active, places = list(sums.active), self.kernels.native.active.values()
        more = [*y_cotangent, *growth_cotangent, sums.values[-1], *(active[place] for place in places)]
        time, h, *results = self._call(self.kernels.reverse, problem, y, more)
        packed, *changed = results[len(y) :]
        for place, value in zip(places, changed, strict=True):
            active[place] = value
        return (
            results[: len(y)],
            Given([*sums.values[:-1], packed], active, sums.times and added(sums.times, (time, h))),
            scratch,
        )
