"""Primitives that move cells about, to places that are known now."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from hbvdsl.compiler.native.translation.arrays import SMALL, Array, Index, Memory, Shape, derived, filled
from hbvdsl.compiler.native.translation.scalars import INDEX, Code, Scalar
from hbvdsl.compiler.native.translation.scopes import Site, rule


def moved(source: Array, shape: Sequence[int], origin: Callable[[Index], Index]) -> Array:
    return derived(shape, source.kind, lambda index: source.at(origin(index)), [source])


def shifted(code: Code, starts: Index, index: Index, steps: Sequence[int] | None = None) -> Index:
    return [
        code.binary("add", start, code.binary("mul", i, int(step)))
        for start, i, step in zip(starts, index, steps or [1] * len(index), strict=True)
    ]


def window(memory: Memory, source: Array, starts: Index, shape: Shape) -> Array:
    first = next((axis for axis, length in enumerate(shape) if length != 1), len(shape))
    if source.place and shape[first + 1 :] == source.shape[first + 1 :]:
        buffer, start = source.place
        start = memory.code.binary("add", start, memory.cell(source.shape, starts))
        return memory.view(buffer, shape, source.kind, start)
    return moved(source, shape, functools.partial(shifted, memory.code, starts))


def reshaped(memory: Memory, source: Array, shape: Shape) -> Array:
    if source.place or [n for n in source.shape if n != 1] != [n for n in shape if n != 1]:
        buffer, start = memory.in_order(source)
        return memory.view(buffer, shape, source.kind, start)

    def origin(index: Index) -> Index:
        rest = (i for i, length in zip(index, shape, strict=True) if length != 1)
        return [0 if length == 1 else next(rest) for length in source.shape]

    return moved(source, shape, origin)


def transposed(source: Array, order: Sequence[int]) -> Array:
    back = [list(order).index(axis) for axis in range(len(order))]
    return moved(source, [source.shape[axis] for axis in order], lambda index: [index[n] for n in back])


def _along(axis: int, start: Scalar, shape: Shape) -> Index:
    return [start if n == axis else 0 for n in range(len(shape))]


@rule("broadcast_in_dim")
def _broadcast(site: Site, broadcast_dimensions: Sequence[int]) -> Array:
    (source,) = site.operands
    if source.size == math.prod(site.shape) and sorted(broadcast_dimensions) == list(broadcast_dimensions):
        return reshaped(site.memory, source, site.shape)
    pairs = list(zip(broadcast_dimensions, source.shape, strict=True))
    source = site.memory.worked_out(source)
    return moved(source, site.shape, lambda index: [index[axis] if n > 1 else 0 for axis, n in pairs])


@rule("reshape", "squeeze")
def _reshape(site: Site, dimensions: Sequence[int] | None) -> Array:
    (source,) = site.operands
    if site.primitive == "reshape" and dimensions:
        source = transposed(source, dimensions)
    return reshaped(site.memory, source, site.shape)


@rule("transpose")
def _transpose(site: Site, permutation: Sequence[int]) -> Array:
    return transposed(site.operands[0], permutation)


@rule("rev")
def _reverse(site: Site, dimensions: Sequence[int]) -> Array:
    starts = [length - 1 if axis in dimensions else 0 for axis, length in enumerate(site.shape)]
    steps = [-1 if axis in dimensions else 1 for axis in range(len(starts))]
    return moved(site.operands[0], site.shape, lambda index: shifted(site.code, starts, index, steps))


@rule("slice")
def _slice(site: Site, start_indices: Sequence[int], limit_indices: Shape, strides: Shape | None) -> Array:
    starts = list(map(int, start_indices))
    if strides and set(strides) != {1}:
        return moved(site.operands[0], site.shape, lambda index: shifted(site.code, starts, index, strides))
    return window(site.memory, site.operands[0], starts, site.shape)


@rule("split")
def _split(site: Site, sizes: Sequence[int], axis: int) -> list[Array]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [
        window(site.memory, site.operands[0], _along(axis, start, each.shape), each.shape)
        for start, each in zip(starts, site.results, strict=False)
    ]


def row_of(memory: Memory, source: Array, axis: int, index: Scalar) -> Array:
    before, after = source.shape[:axis], source.shape[axis + 1 :]
    row = window(memory, source, _along(axis, index, source.shape), (*before, 1, *after))
    return reshaped(memory, row, (*before, *after))


@rule("unstack")
def _unstack(site: Site, axis: int) -> list[Array]:
    return [row_of(site.memory, site.operands[0], axis, n) for n in range(len(site.results))]


def _joined(site: Site, parts: Sequence[Array], axis: int) -> Array:
    result, start = site.memory.blank(site.shape, site.kind), 0
    for part in parts:
        site.memory.write(
            result, part, functools.partial(shifted, site.code, _along(axis, start, part.shape))
        )
        start += part.shape[axis]
    return result


@rule("concatenate")
def _concatenate(site: Site, dimension: int) -> Array:
    return _joined(site, site.operands, dimension)


@rule("stack")
def _stack(site: Site, axis: int) -> Array:
    shape = (*site.shape[:axis], 1, *site.shape[axis + 1 :])
    return _joined(site, [reshaped(site.memory, each, shape) for each in site.operands], axis)


@rule("pad")
def _pad(site: Site, padding_config: Sequence[tuple[int, int, int]]) -> Array:
    """Padding below 0 cuts cells off, so the result is a window on an array with none of that."""
    source, value = site.operands
    low, high, gaps = ([int(each[n]) for each in padding_config] for n in range(3))
    shape = tuple(n - min(a, 0) - min(b, 0) for n, a, b in zip(site.shape, low, high, strict=True))
    result = site.memory.copy(filled(shape, site.kind, value.at(())))
    starts, steps = [max(a, 0) for a in low], [gap + 1 for gap in gaps]
    site.memory.write(result, source, lambda index: shifted(site.code, starts, index, steps))
    return window(site.memory, result, [-min(a, 0) for a in low], site.shape)


@rule("iota")
def _iota(site: Site, dimension: int) -> Array:
    return Array(site.shape, site.kind, lambda index: site.code.convert(index[dimension], INDEX, site.kind))


@rule("empty", "empty2")
def _empty(site: Site) -> Array:
    is_small = math.prod(site.shape) <= SMALL
    return filled(site.shape, site.kind, 0) if is_small else site.memory.blank(site.shape, site.kind)
