"""Gives a function forward-mode and reverse-mode derivatives from separate code.

JAX differentiates a loop of unknown length forwards only, and a `custom_vjp` backwards only. Here the tangent
is a linear primitive, which runs the one when it is evaluated and the other when it is transposed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
from jax.interpreters import ad


def _apply(*args: Any, push: Callable[..., Any], count: int, **_: Any) -> Any:
    return push(args[:count], args[count:])


def _shapes(*args: Any, shapes: tuple[Any, ...], **_: Any) -> Any:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]


def _differentiate(*args: Any, **_: Any) -> Any:
    raise NotImplementedError("a model has first derivatives only: take differences of its gradient")


def _transpose(cotangents: Sequence[Any], *args: Any, pull: Callable[..., Any], count: int, **_: Any) -> Any:
    results = pull(args[:count], [ad.instantiate_zeros(each) for each in cotangents])
    wanted = zip(args[count:], results, strict=True)
    return [None] * count + [result if ad.is_undefined_primal(arg) else None for arg, result in wanted]


@functools.cache
def _tangent() -> Any:
    # Equinox is slow to import, and a stored program never needs it.
    from equinox.internal import create_vprim

    return create_vprim("tangent_of_solution", _apply, _shapes, _differentiate, _transpose)


def in_both_modes(
    plain: Callable[[Any, Any], tuple[Any, Any]],
    forwards: Callable[[Any, Any], tuple[Any, Any]],
    record: Callable[[Any, Any], tuple[tuple[Any, Any], Any]],
    pull_back: Callable[[Any, Any], Any],
) -> Callable[[Any, Any], tuple[Any, Any]]:
    """`plain(inputs, fixed)` gives (outputs, notes). Only `inputs` and `outputs`, trees of floats, have derivatives.

    `forwards` is the same function, fit for `jax.jvp`. `record` also gives what `pull_back` needs in order to
    turn the outputs' cotangents into the inputs'.
    """
    function = jax.custom_jvp(plain)

    @function.defjvp
    def with_tangent(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        (outputs, notes), saved = record(*primals)
        known, known_tree = jax.tree.flatten((primals, saved))
        moved, input_tree = jax.tree.flatten(tangents[0])
        leaves, output_tree = jax.tree.flatten(outputs)

        def push(known: Sequence[Any], moved: Sequence[Any]) -> list[Any]:
            (inputs, fixed), _ = jax.tree.unflatten(known_tree, known)
            solve = lambda inputs: forwards(inputs, fixed)[0]  # noqa: E731
            return jax.tree.leaves(jax.jvp(solve, (inputs,), (jax.tree.unflatten(input_tree, moved),))[1])

        def pull(known: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
            return jax.tree.leaves(
                pull_back(
                    jax.tree.unflatten(known_tree, known)[1], jax.tree.unflatten(output_tree, cotangents)
                )
            )

        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        results = _tangent().bind(*known, *moved, push=push, pull=pull, count=len(known), shapes=shapes)
        still = jax.tree.map(jax.custom_derivatives.zero_from_primal, notes)
        return (outputs, notes), (jax.tree.unflatten(output_tree, results), still)

    return function
