"""A stepper whose steps, and their reverse, are each one call to machine code made for the model."""

from __future__ import annotations

import functools
from collections.abc import Callable

from hbvdsl.compiler.lower import evaluate  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvdsl.compiler.native import linking
from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.engines.ode.kernels import Kernel, Kernels
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.stepper import Given, Problem, Step, Stepper
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.program import state_count

# With fewer states, XLA's one kernel for the whole loop beats a call out of it on every step.
LEAST_STATES = 300


def fastest(reference: Stepper, *, stops_move: bool) -> Stepper:
    """`reference` is XLA's stepper, which serves wherever native code cannot, or would not gain."""
    field = reference.field
    is_plain = not any(switch.feeds_back for switch in field.switching.switches)
    if state_count(field.states) < LEAST_STATES or not (is_plain and linking.is_available()):
        return reference
    try:
        return Native(reference, Kernels(field, reference.scheme, stops_move))
    except UnsupportedError:
        return reference


class Native(Stepper):
    """Forward-mode derivatives come from the reference, which takes the same steps."""

    def __init__(self, reference: Stepper, kernels: Kernels) -> None:
        super().__init__(reference.field)
        self.reference, self.kernels = reference, kernels
        self.scheme, self.error_order, self.reach = reference.scheme, reference.error_order, reference.reach

    def scratch(self, y: Arrays) -> Arrays:
        return self.reference.scratch(y)

    def _times(self, problem: Problem) -> tuple[Float[Array, " stage"], Float[Array, ""]]:
        return self.field.clock(problem.time + self.scheme.times * problem.h), problem.h

    def _call(self, kernel: Kernel, problem: Problem, y: Arrays, more: Arrays) -> Arrays:
        known = self.field.known(problem.frame, problem.time, [])
        known |= {
            s.mode: side.mode for s, side in zip(self.field.switching.switches, problem.regime, strict=True)
        }
        leaves = self.kernels.leaves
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
        return list(call(*y, *self._times(problem), *values, *more))[1:]

    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]:
        @jax.custom_jvp
        def take(problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]:
            results = iter(self._call(self.kernels.forward, problem, y, []))
            return Step(*([next(results) for _ in part] for part in self.kernels.step_axes)), scratch

        take.defjvp(functools.partial(jax.jvp, self.reference.step))
        return take(problem, y, scratch)

    def step_vjp(
        self,
        problem_at: Callable[[Given], Problem],
        given: Given,
        y: Arrays,
        y_cotangent: Arrays,
        growth_cotangent: Arrays,
        sums: Given,
        scratch: Arrays,
    ) -> tuple[Arrays, Given, Arrays]:
        flat, places = [*sums.values, *sums.active], self.kernels.differentiated.values()
        more = [*y_cotangent, *growth_cotangent, *(flat[place] for place in places)]
        times_cotangent, h_cotangent, *results = self._call(self.kernels.reverse, problem_at(given), y, more)
        for place, value in zip(places, results[len(y) :], strict=True):
            flat[place] = value
        ends = sums.ends
        if self.kernels.stops_move:
            _, pull_back = jax.vjp(
                lambda ends: self._times(problem_at(given._replace(ends=ends))), given.ends
            )
            ends = added(ends, pull_back((times_cotangent, h_cotangent))[0])
        count = len(sums.values)
        return results[: len(y)], Given(flat[:count], flat[count:], ends), scratch
