"""Ketcheson's (2008) SSPRK(10,4), for the lean loop."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.stepper import Given, Problem, Scheme, Step, Stepper, blend

TIMES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
THIRD_ORDER_WEIGHTS = np.array([1 / 5, 0, 0, 3 / 10, 0, 0, 1 / 5, 0, 3 / 10, 0])
# The two solutions as weights on the stages. The fourth-order one adds 0.6 of the last Euler step's result.
_END = np.array([-0.5, 0, 0, 0, 0, 0.9, 0, 0, 0, 0])
_THIRD_ORDER_END = np.eye(10)[0] + 6 * (np.roll(THIRD_ORDER_WEIGHTS, 1) - THIRD_ORDER_WEIGHTS)
_STARTS, _LAST = np.eye(10, 11), 0.6 * np.eye(11)[10]
_STARTS[5, [0, 5]] = 0.6, 0.4


class Ssp(Stepper):
    """Five Euler steps of h/6, a pull of 0.6 back toward the start, and five more.

    Each stage costs one pass over the state. Ten stages buy a step five times as long as the classical RK4's
    four, where stability is the limit, as it is with ageing and fast exits. It is not an implicit method, and a
    very stiff model still needs one.
    """

    scheme = Scheme(
        is_euler=True,
        gain=1 / 6,
        times=TIMES,
        starts=_STARTS,
        end=_END @ _STARTS + _LAST,
        end_error=(_END - _THIRD_ORDER_END) @ _STARTS + _LAST,
        weights=np.full(10, 0.1),
        error_weights=0.1 - THIRD_ORDER_WEIGHTS,
    )
    error_order = 4
    reach = 13.0

    def scratch(self, y: Arrays) -> Arrays:
        others = self.field.zero_totals()[len(self.field.timed_stacks) :]
        return [jnp.zeros((10, *value.shape)) for value in [*y, *others]]

    def _stage(self, stages: Arrays, i: Int[Array, ""]) -> Arrays:
        count = len(self.field.layout.stacks)
        return self.field.layout.unpack(
            [jax.lax.dynamic_index_in_dim(s, i, keepdims=False) for s in stages[:count]]
        )

    def _euler(self, problem: Problem, i: Int[Array, ""], states: Arrays) -> tuple[Arrays, Arrays]:
        time = problem.time + jnp.asarray(TIMES)[i] * problem.h
        dy, growth = self.field.slopes(problem.frame, problem.regime, time, states)
        return [u + problem.h / 6 * du for u, du in zip(states, dy, strict=True)], growth

    def _sweep(
        self, problem: Problem, y: Arrays, scratch: Arrays, *, with_growth: bool
    ) -> tuple[Arrays, Arrays]:
        """The last Euler step's result, and every stage."""
        layout = self.field.layout
        start = layout.unpack(y)

        def half(j: Array, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            def stage(k: Array, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
                i, rest, saved = 5 * j + k, iter(carry[0]), list(carry[1])
                for n, stack in enumerate(layout.stacks):
                    for row in range(len(stack)):
                        value = next(rest)
                        saved[n] = jax.lax.dynamic_update_slice(
                            saved[n], value[None, None], (i, row, *[0] * value.ndim)
                        )
                # Reading the stage back lets its successor overwrite it in place. The index is disguised so
                # that XLA does not undo that.
                states, growth = self._euler(problem, i, self._stage(saved, jnp.minimum(i, 9)))
                for n, value in enumerate(growth if with_growth else (), start=len(y)):
                    saved[n] = jax.lax.dynamic_update_index_in_dim(saved[n], value, i, 0)
                return states, saved

            states, saved = jax.lax.fori_loop(0, 5, stage, carry)
            pull = 0.6 * (1 - j)
            return [(1 - pull) * u + pull * u0 for u, u0 in zip(states, start, strict=True)], saved

        return jax.lax.fori_loop(0, 2, half, (start, scratch))

    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]:
        last, saved = self._sweep(problem, y, scratch, with_growth=True)
        ends = list(zip(saved, self.field.layout.pack(last), strict=False))
        growths = saved[len(y) :]
        step = Step(
            [blend(_END, stages) + 0.6 * value for stages, value in ends],
            [
                problem.h / 10 * blend([1.0] * 10, s)
                for s in [*(saved[i] for i in self.field.timed_stacks), *growths]
            ],
            [blend(_END - _THIRD_ORDER_END, stages) + 0.6 * value for stages, value in ends],
            [problem.h * blend(0.1 - THIRD_ORDER_WEIGHTS, stages) for stages in growths],
        )
        return step, saved

    def step_vjp(
        self,
        problem: Problem,
        y: Arrays,
        y_cotangent: Arrays,
        growth_cotangent: Arrays,
        sums: Given,
        scratch: Arrays,
    ) -> tuple[Arrays, Given, Arrays]:
        layout, timed = self.field.layout, self.field.timed_stacks
        _, saved = self._sweep(problem, y, scratch, with_growth=False)
        end_cotangent = layout.unpack(y_cotangent)
        each_growth_cotangent = [
            *layout.unpack(growth_cotangent[: len(timed)]),
            *growth_cotangent[len(timed) :],
        ]
        lived = [layout.states.index(state) for i in timed for state in layout.stacks[i]]

        def reverse_half(j: Array, carry: Any) -> Any:
            def reverse_stage(k: Array, carry: Any) -> Any:
                i = 9 - 5 * j - k

                def euler(states: Arrays, given: Given) -> tuple[Arrays, Arrays]:
                    varied = problem.at(given)
                    moved, growth = self._euler(varied, i, states)
                    return moved, [varied.h / 10 * each for each in [*(states[n] for n in lived), *growth]]

                states_cotangent, more = jax.vjp(euler, self._stage(saved, i), problem.given(sums))[1](
                    (carry[0], each_growth_cotangent)
                )
                return states_cotangent, jax.tree.map(jnp.add, carry[1], more)

            pulled_cotangent, _, sums = carry
            states_cotangent, sums = jax.lax.fori_loop(
                0, 5, reverse_stage, ([(1 - 0.6 * j) * each for each in pulled_cotangent], sums)
            )
            direct = jnp.where(j == 0, _END[5], _END[0])
            return (
                [each + direct * end for each, end in zip(states_cotangent, end_cotangent, strict=True)],
                pulled_cotangent,
                sums,
            )

        last_cotangent = [0.6 * end for end in end_cotangent]
        first_cotangent, sixth_cotangent, sums = jax.lax.fori_loop(
            0, 2, reverse_half, (last_cotangent, last_cotangent, sums)
        )
        return (
            layout.pack(
                [first + 0.6 * sixth for first, sixth in zip(first_cotangent, sixth_cotangent, strict=True)]
            ),
            sums,
            saved,
        )
