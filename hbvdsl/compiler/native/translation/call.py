"""The primitive that stands for a function until it is lowered, when it becomes one call to native code."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from hbvdsl.compiler.native import linking  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from hbvdsl.compiler.both_modes import in_both_modes
from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.compiler.native.translation import elementwise, flow, indexing, reductions  # noqa: F401
from hbvdsl.compiler.native.translation.arrays import Buffer, Memory
from hbvdsl.compiler.native.translation.equations import block_of
from hbvdsl.compiler.native.translation.scalars import Code
from hbvdsl.compiler.native.translation.scopes import Scope

T = TypeVar("T")
_log = logging.getLogger(__name__)


def as_native_code(function: Callable[..., T]) -> Callable[..., T]:
    """The same function of trees of arrays, with no derivatives. A batch goes in turn.

    XLA pays to start each operation of a loop, and on every call for each array that the program holds. This is
    one operation. A function with a primitive that has no rule here is left to XLA.
    """

    def call(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        # What it closes over is compiled in, unless that is being traced.
        traced = [each for each in closed.consts if isinstance(each, jax.core.Tracer)]
        known = [None if isinstance(each, jax.core.Tracer) else each for each in closed.consts]

        def again(*inputs: Any) -> Any:
            rest = iter(inputs)
            return jax.core.eval_jaxpr(
                closed.jaxpr, [next(rest) if each is None else each for each in known], *rest
            )

        inputs = [*traced, *jax.tree.leaves(args)]
        results = _primitive.bind(*inputs, jaxpr=jax.make_jaxpr(again)(*inputs) if traced else closed)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def with_derivatives(function: Callable[[Any], tuple[Any, Any]]) -> Callable[[Any], tuple[Any, Any]]:
    """`as_native_code`, for a function that gives floats with derivatives and then anything else.

    The two halves of a gradient are a call each. Forward mode is left to XLA.
    """

    def plain(inputs: Any, _: None) -> Any:
        return function(inputs)

    def record(inputs: Any, _: None) -> Any:
        outputs, pull_back, notes = jax.vjp(function, inputs, has_aux=True)
        return (outputs, notes), pull_back

    backwards = as_native_code(lambda pull_back, cotangents: pull_back(cotangents)[0])
    both = in_both_modes(as_native_code(plain), plain, as_native_code(record), backwards)
    return lambda inputs: both(inputs, None)


def _translated(closed: Any, args: tuple[Any, ...]) -> list[Any]:
    block, memory = block_of(closed), Memory(code := Code())
    inputs = [memory.argument(arg) for arg in args]
    shapes = [jax.ShapeDtypeStruct(name.shape, name.dtype) for name in block.outputs]
    results: dict[Buffer, str] = {}
    for n, output in enumerate(Scope(memory, [each.home for each in inputs]).run(block, inputs)):
        is_free = output.home in memory.local and output.home not in results
        home = (output if is_free else memory.copy(output)).home
        assert home
        results[home] = f"%result{n}"
    # An argument that is overwritten is declared as a result too, so that XLA copies it if it must.
    overwritten = [n for n, each in enumerate(inputs) if each.home and each.home.is_written]
    aliases = {n: place for place, n in enumerate(overwritten, len(shapes))}
    shapes += [jax.ShapeDtypeStruct(args[n].shape, args[n].dtype) for n in overwritten]
    pointers, work = memory.lay_out(results, f"%result{len(shapes)}")
    shapes += [jax.ShapeDtypeStruct((work,), np.uint8)] * (work > 0)
    code.at_start(lambda: linking.open_buffers(code, len(memory.arguments), len(shapes)))
    code.at_start(lambda: code.do("\n".join(pointers)))
    name = linking.link_text(code.text("whole", linking.FRAME), "whole", is_vectorised=False)
    found = jax.ffi.ffi_call(name, shapes, input_output_aliases=aliases)(*memory.arguments)
    return list(found[: len(block.outputs)])


def _by_xla(*args: Any, jaxpr: Any) -> Any:
    return core.jaxpr_as_fun(jaxpr)(*args)


def _on_a_cpu(*args: Any, jaxpr: Any) -> Any:
    try:
        return _translated(jaxpr, args)
    except UnsupportedError as reason:
        _log.debug("left to XLA for %s", reason)
        return _by_xla(*args, jaxpr=jaxpr)


def _in_turn(args: Sequence[Any], axes: Sequence[int | None], jaxpr: Any) -> Any:
    def one(varied: dict[int, Any]) -> Any:
        return _primitive.bind(*(varied.get(n, arg) for n, arg in enumerate(args)), jaxpr=jaxpr)

    results = jax.lax.map(
        one, {n: jnp.moveaxis(args[n], axis, 0) for n, axis in enumerate(axes) if axis is not None}
    )
    return results, [0] * len(results)


_primitive = core.Primitive("as_native_code")
_primitive.multiple_results = True
_primitive.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
_primitive.def_impl(lambda *args, jaxpr: jax.jit(functools.partial(_on_a_cpu, jaxpr=jaxpr))(*args))
batching.primitive_batchers[_primitive] = _in_turn
mlir.register_lowering(_primitive, mlir.lower_fun(_by_xla))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_a_cpu), platform="cpu")
