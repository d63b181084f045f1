"""Keeps XLA's share of a loop small when the loop also calls native code.

Such a loop cannot be one kernel. XLA would then run each of its operations as a task on a pool of threads, which
costs more than the arithmetic. A body of at most eight kernels is run in turn, on the calling thread.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from hbvdsl.compiler.native import linking  # isort: skip

import jax
import jax.numpy as jnp

from hbvdsl.compiler.native.assembly import Function
from hbvdsl.compiler.trees import noted

T = TypeVar("T")


class Unfused:
    """Leaves it all to XLA, for a loop with no native code."""

    def kernel(self, work: Callable[[T], tuple[T, Any]], state: T) -> tuple[T, Any]:
        """`work` updates `state` in place, and gives something new beside it. It may not call native code."""
        return work(state)

    def when(self, condition: Any, work: Callable[[T], T], state: T) -> T:
        return jax.lax.cond(condition, work, lambda same: same, state)

    def if_needed(self, is_needed: Any, work: Callable[[T], T], state: T) -> T:
        """For a little work that does no harm when it is not needed."""
        return work(state)

    def blank(self, like: T, count: int) -> T:
        """Room for `count` of each array, to be written before it is read."""
        return jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), like)

    def scan(
        self,
        before: Callable[[T, Any], tuple[T, Any]],
        during: Callable[[T, Any], tuple[T, Any]],
        after: Callable[[T, Any, Any], tuple[T, Any]],
        carry: T,
        rows: Any,
        like: Any,
        *,
        reverse: bool = False,
    ) -> tuple[T, Any]:
        """`jax.lax.scan` of a body in three parts, each of which hands something on beside the carry.

        Only `during` may call native code. `like` is a row of the results.
        """

        def body(carry: T, row: Any) -> tuple[T, Any]:
            carry, handed = during(*before(carry, row))
            return after(carry, row, handed)

        return jax.lax.scan(body, carry, rows, reverse=reverse)


def _uncleared(shapes: Any, *after: Any) -> tuple[Any, Any]:
    """A 1 that XLA cannot see, and memory that it has not spent time clearing. `after` keeps it in its loop."""
    code = Function("one", [linking.FRAME])
    linking.open_buffers(code, 0, 1)
    code.store(code.number(1, 1), "%result0", 0, [], 1)
    leaves, tree = jax.tree.flatten((jax.ShapeDtypeStruct((), float), shapes))
    return jax.tree.unflatten(
        tree, jax.ffi.ffi_call(linking.link([code]), leaves, vmap_method="sequential")(*after)
    )


def _repeated(times: Any, work: Callable[[T], T], state: T) -> T:
    traced = jax.make_jaxpr(work)(state)

    def once(carry: tuple[Any, T]) -> tuple[Any, T]:
        # Without the barrier, XLA would move most of the work out of the loop.
        left, inputs = jax.lax.optimization_barrier((carry[0], traced.consts))
        results = jax.core.eval_jaxpr(traced.jaxpr, inputs, *jax.tree.leaves(carry[1]))
        return left - 1, jax.tree.unflatten(jax.tree.structure(state), results)

    return jax.lax.while_loop(lambda carry: carry[0] > 0, once, (times, state))[1]


class Fused(Unfused):
    def kernel(self, work: Callable[[T], tuple[T, Any]], state: T) -> tuple[T, Any]:
        """XLA compiles a loop as one kernel, so this is a loop that goes round once."""
        work = jax.jit(work, inline=True)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), work.eval_shape(state)[1])
        one, room = _uncleared(shapes, *jax.tree.leaves(state)[:1])
        return _repeated(one, lambda both: work(both[0]), (state, room))

    def when(self, condition: Any, work: Callable[[T], T], state: T) -> T:
        """A loop leaves the state where it is, while a branch would copy it."""
        return _repeated(jnp.where(condition, 1.0, 0.0), work, state)

    def if_needed(self, is_needed: Any, work: Callable[[T], T], state: T) -> T:
        return self.when(is_needed, work, state)

    def blank(self, like: T, count: int) -> T:
        return _uncleared(jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), like))[1]

    def scan(
        self,
        before: Callable[[T, Any], tuple[T, Any]],
        during: Callable[[T, Any], tuple[T, Any]],
        after: Callable[[T, Any, Any], tuple[T, Any]],
        carry: T,
        rows: Any,
        like: Any,
        *,
        reverse: bool = False,
    ) -> tuple[T, Any]:
        count = len(jax.tree.leaves(rows)[0])

        def row(i: Any) -> Any:
            return jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, i, keepdims=False), rows)

        def body(state: tuple[Any, T, Any]) -> tuple[Any, T, Any]:
            i, carry, results = state
            carry, handed = during(*self.kernel(lambda carry: before(carry, row(i)), carry))

            def finish(state: tuple[Any, T, Any]) -> tuple[tuple[Any, T, Any], None]:
                i, carry, results = state
                carry, result = after(carry, row(i), handed)
                results = noted(results, i, result)
                return (i + (-1 if reverse else 1), carry, results), None

            return self.kernel(finish, (i, carry, results))[0]

        first = (jnp.array(count - 1 if reverse else 0, int), carry, self.blank(like, count))
        return jax.lax.while_loop(lambda state: (state[0] >= 0) & (state[0] < count), body, first)[1:]
