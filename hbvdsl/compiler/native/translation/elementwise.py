"""Primitives that work on each cell alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.compiler.native.translation.arrays import Array, Index, derived
from hbvdsl.compiler.native.translation.scalars import REAL, TRUTH, Scalar
from hbvdsl.compiler.native.translation.scopes import Site, rule

_INTRINSICS = ("ceil", "cos", "exp", "floor", "log", "pow", "sin", "sqrt")
_IN_LIBM = ("erf", "erfc", "expm1", "log1p", "tanh")


def _mapped(site: Site, function: Callable[..., Scalar]) -> Array:
    """An operand may have no axes, or length 1 along any."""
    operands = [each if each.shape == site.shape else site.memory.worked_out(each) for each in site.operands]

    def at(index: Index) -> Scalar:
        return function(
            *(x.at([i if n > 1 else 0 for i, n in zip(index, x.shape, strict=False)]) for x in operands)
        )

    result = derived(site.shape, site.kind, at, operands, 1)
    moved = (each.displaced if each.shape == site.shape else each.reads for each in operands)
    return replace(result, displaced=frozenset().union(*moved))


def _shared_kind(site: Site, *, is_real: bool = False) -> str:
    kinds = {each.kind for each in site.operands} | ({REAL} if is_real else set())
    if len(kinds) > 1 or site.kind not in {TRUTH, *kinds}:
        raise UnsupportedError(f"{site.primitive} of {sorted(kinds)}")
    return kinds.pop()


@rule("add", "add_any", "sub", "mul", "div", "rem", "min", "max")
@rule("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge")
def _binary(site: Site) -> Array:
    op, kind = site.primitive.removesuffix("_any"), _shared_kind(site)
    return _mapped(site, lambda a, b: site.code.binary(op, a, b, kind))


@rule(*_INTRINSICS, *_IN_LIBM)
def _function(site: Site) -> Array:
    name = f"llvm.{site.primitive}.f64" if site.primitive in _INTRINSICS else site.primitive
    kind = _shared_kind(site, is_real=True)
    return _mapped(site, lambda *args: site.code.call(name, kind, kind, *args))


@rule("neg", "abs", "not", "sign", "square", "is_finite", "logistic", "clamp")
def _composite(site: Site) -> Array:
    code, kind = site.code, _shared_kind(site, is_real=site.primitive == "logistic")

    def op(name: str, a: Scalar, b: Scalar) -> Scalar:
        return code.binary(name, a, b, kind)

    def size(x: Scalar) -> Scalar:
        return code.call("llvm.fabs.f64", kind, kind, x) if kind == REAL else op("max", x, op("mul", x, -1))

    functions: dict[str, Callable[..., Scalar]] = {
        "neg": lambda x: op("mul", x, -1),
        "abs": size,
        "not": lambda x: op("xor", x, 1 if kind == TRUTH else -1),
        "sign": lambda x: code.select(op("gt", x, 0), 1, code.select(op("lt", x, 0), -1, x, kind), kind),
        "square": lambda x: op("mul", x, x),
        "is_finite": lambda x: op("lt", size(x), math.inf),
        "logistic": lambda x: op(
            "div", 1, op("add", 1, code.call("llvm.exp.f64", kind, kind, op("mul", x, -1)))
        ),
        "clamp": lambda least, x, most: op("min", op("max", x, least), most),
    }
    return _mapped(site, functions[site.primitive])


@rule("integer_pow")
def _whole_power(site: Site, y: int) -> Array:
    def power(x: Scalar) -> Scalar:
        result: Scalar = 1
        for bit in f"{abs(y):b}":
            result = site.code.binary("mul", result, result, site.kind)
            result = site.code.binary("mul", result, x, site.kind) if bit == "1" else result
        return result if y >= 0 else site.code.binary("div", 1, result, site.kind)

    return _mapped(site, power)


@rule("select_n")
def _select(site: Site) -> Array:
    code, kind = site.code, site.operands[0].kind

    def chosen(which: Scalar, result: Scalar, *others: Scalar) -> Scalar:
        for n, other in enumerate(others, 1):
            holds = which if kind == TRUTH else code.binary("ge", which, n, kind)
            result = code.select(holds, other, result, site.kind)
        return result

    return _mapped(site, chosen)


@rule("convert_element_type")
def _convert(site: Site) -> Array:
    old = site.operands[0].kind
    return _mapped(site, lambda x: site.code.convert(x, old, site.kind))
