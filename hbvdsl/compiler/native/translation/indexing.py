"""Primitives that read or write at places found as the code runs. No index can reach outside its array."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.compiler.native.translation.arrays import Array, Index, Shape, derived
from hbvdsl.compiler.native.translation.scalars import INDEX, TRUTH, Code, Scalar
from hbvdsl.compiler.native.translation.scopes import Site, rule
from hbvdsl.compiler.native.translation.shapes import shifted, window


def _inside(code: Code, starts: Index, sizes: Sequence[int], shape: Shape) -> Index:
    return [code.clamped(start, n - size) for start, size, n in zip(starts, sizes, shape, strict=True)]


def _fits(code: Code, starts: Index, inside: Index) -> Scalar:
    fits: Scalar = 1
    for start, moved in zip(starts, inside, strict=True):
        fits = code.binary("and", fits, code.binary("eq", start, moved), TRUTH)
    return fits


def _starts(site: Site, indices: Sequence[Array], sizes: Shape) -> Index:
    starts = [site.code.convert(each.at(()), each.kind, INDEX) for each in indices]
    return _inside(site.code, starts, sizes, site.operands[0].shape)


@rule("dynamic_slice")
def _dynamic_slice(site: Site, slice_sizes: Shape) -> Array:
    return window(site.memory, site.operands[0], _starts(site, site.operands[1:], site.shape), site.shape)


@rule("dynamic_update_slice")
def _dynamic_update(site: Site) -> Array:
    target = site.to_overwrite(0)
    _, update, *indices = site.operands
    starts = _starts(site, indices, update.shape)
    return site.memory.write(target, update, functools.partial(shifted, site.code, starts))


def _looked_up(
    site: Site, batch: Index, axes: Sequence[int], batched: Sequence[int], batching: Sequence[int]
) -> Index:
    """Where a window starts in the first operand. The second gives its `axes`, and `batch` those that are `batched`."""
    operand, indices = site.operands[:2]
    found = {
        axis: site.code.convert(indices.at([*batch, n]), indices.kind, INDEX) for n, axis in enumerate(axes)
    }
    found |= {axis: batch[n] for axis, n in zip(batched, batching, strict=True)}
    return [found.get(axis, 0) for axis in range(len(operand.shape))]


def _spread(values: Sequence[Any], absent: Sequence[int], instead: int) -> list[Any]:
    rest = iter(values)
    return [instead if axis in absent else next(rest) for axis in range(len(values) + len(absent))]


def _is_dropping(mode: Any) -> bool:
    if mode.name not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise UnsupportedError(f"indexing by {mode.name}")
    return bool(mode.name == "FILL_OR_DROP")


@rule("gather")
def _gather(site: Site, dimension_numbers: Any, slice_sizes: Shape, mode: Any, fill_value: Any) -> Array:
    code, numbers, fills = site.code, dimension_numbers, _is_dropping(mode)
    site.operands[:] = operand, indices = [site.memory.worked_out(each) for each in site.operands]
    absent = [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims]

    def at(index: Index) -> Scalar:
        batch = [i for axis, i in enumerate(index) if axis not in numbers.offset_dims]
        starts = _looked_up(
            site,
            batch,
            numbers.start_index_map,
            numbers.operand_batching_dims,
            numbers.start_indices_batching_dims,
        )
        inside = _inside(code, starts, slice_sizes, operand.shape)
        value = operand.at(
            shifted(code, inside, _spread([index[axis] for axis in numbers.offset_dims], absent, 0))
        )
        return (
            code.select(_fits(code, starts, inside), value, np.asarray(fill_value).item(), site.kind)
            if fills
            else value
        )

    return derived(site.shape, site.kind, at, [operand, indices], 1)


@rule("scatter", "scatter-add")
def _scatter(site: Site, dimension_numbers: Any, mode: Any) -> Array:
    code, memory, numbers, drops = site.code, site.memory, dimension_numbers, _is_dropping(mode)
    target, updates = site.to_overwrite(0), site.operands[2]
    absent, own = [*numbers.inserted_window_dims, *numbers.operand_batching_dims], numbers.update_window_dims
    sizes = tuple(updates.shape[axis] for axis in own)

    def update(batch: Index) -> None:
        starts = _looked_up(
            site,
            batch,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        )
        inside = _inside(code, starts, _spread(sizes, absent, 1), target.shape)
        counts = _fits(code, starts, inside) if drops or mode.name != "CLIP" else 1

        def cell(offsets: Index) -> None:
            where, parts = shifted(code, inside, _spread(offsets, absent, 0)), (iter(batch), iter(offsets))
            old, new = (
                target.at(where),
                updates.at([next(parts[n in own]) for n in range(len(updates.shape))]),
            )
            new = new if site.primitive == "scatter" else code.binary("add", old, new, site.kind)
            memory.put(target, where, code.select(counts, new, old, site.kind))

        memory.each(sizes, cell)

    memory.each(site.operands[1].shape[:-1], update, is_parallel=False)
    return target
