"""Sums, extremes and products of matrices."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.compiler.native.translation.arrays import SMALL, Array, Index, Memory, derived, filled
from hbvdsl.compiler.native.translation.scalars import INDEX, REAL, TRUTH, Scalar, bytes_in
from hbvdsl.compiler.native.translation.scopes import Site, rule
from hbvdsl.compiler.native.translation.shapes import transposed

_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "or": "or", "and": "and"}
# An operand that a product reads this many times is first put in the order of the loops.
_WORTH_COPYING = 3

_Axes = list[tuple[int | None, int | None]]


def _neutral(op: str, kind: str) -> Scalar:
    most = math.inf if kind == REAL else 1 if kind == TRUTH else 2 ** (8 * bytes_in(kind) - 1) - 1
    least = 0 if kind == TRUTH else -most - 1
    return {"add": 0, "mul": 1, "or": 0, "and": 1 if kind == TRUTH else -1, "min": most, "max": least}[op]


def _last_long_axis(array: Array) -> int:
    return max((axis for axis, length in enumerate(array.shape) if length > 1), default=-1)


def _reduced(memory: Memory, op: str, source: Array, axes: Sequence[int]) -> Array:
    code, kind, axes = memory.code, source.kind, sorted(axes)
    kept = [axis for axis in range(len(source.shape)) if axis not in axes]
    shape, gone = (tuple(source.shape[axis] for axis in each) for each in (kept, axes))

    def term(index: Index, inner: Index) -> Scalar:
        where = dict(zip([*kept, *axes], [*index, *inner], strict=True))
        return source.at([where[axis] for axis in range(len(where))])

    if 0 < (count := math.prod(gone)) <= SMALL:

        def written_out(index: Index) -> Scalar:
            terms = (term(index, inner) for inner in np.ndindex(gone))
            return functools.reduce(lambda a, b: code.binary(op, a, b, kind), terms)

        return derived(shape, kind, written_out, [source], count * (source.cost + 1))

    # The innermost loop must run along the source's rows.
    if _last_long_axis(source) in kept:
        result = memory.copy(filled(shape, kind, _neutral(op, kind)))

        def accumulate(index: Index) -> None:
            where = [index[axis] for axis in kept]
            memory.put(result, where, code.binary(op, result.at(where), source.at(index), kind))

        memory.each(source.shape, accumulate)
        return result
    result = memory.blank(shape, kind)

    def one_cell(index: Index) -> None:
        code.store(_neutral(op, kind), total := code.on_stack(8), 0, kind)

        def add(inner: Index) -> None:
            code.store(
                code.binary(op, code.load(total, 0, kind), term(index, inner), kind, in_any_order=True),
                total,
                0,
                kind,
            )

        code.nest(gone, add)
        memory.put(result, index, code.load(total, 0, kind))

    code.apart(lambda: code.nest(shape, one_cell))
    return result


@rule(*(f"reduce_{name}" for name in _OPERATIONS))
def _reduce(site: Site, axes: Sequence[int]) -> Array:
    return _reduced(site.memory, _OPERATIONS[site.primitive.removeprefix("reduce_")], site.operands[0], axes)


@rule("argmax", "argmin")
def _place_of_extreme(site: Site, axes: Sequence[int]) -> Array:
    """The first of equals wins, and NaN beats all."""
    code, memory, (axis,) = site.code, site.memory, axes
    source = memory.worked_out(site.operands[0])
    best = memory.worked_out(_reduced(memory, site.primitive.removeprefix("arg"), source, axes))

    def place(index: Index) -> Scalar:
        value, kind = source.at(index), source.kind
        is_best = code.binary("eq", value, best.at([*index[:axis], *index[axis + 1 :]]), kind)
        is_best = code.binary("or", is_best, code.binary("ne", value, value, kind), TRUTH)
        return code.convert(code.select(is_best, index[axis], source.shape[axis], INDEX), INDEX, site.kind)

    return _reduced(memory, "min", derived(source.shape, site.kind, place, [source, best], 1), axes)


@rule("dot_general")
def _dot(site: Site, dimension_numbers: Any) -> Array:
    left, right = (site.memory.worked_out(each) for each in site.operands)
    if not left.kind == right.kind == site.kind:
        raise UnsupportedError("a product of two types")
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left_own = [axis for axis in range(len(left.shape)) if axis not in (*left_summed, *left_batch)]
    right_own = [axis for axis in range(len(right.shape)) if axis not in (*right_summed, *right_batch)]
    # Each of the terms' axes is a pair: the left's axis and the right's, if they have it.
    rows: _Axes = [(axis, None) for axis in left_own]
    columns: _Axes = [(None, axis) for axis in right_own]
    summed: _Axes = list(zip(left_summed, right_summed, strict=True))

    def length(axes: _Axes) -> int:
        return math.prod(left.shape[a] if a is not None else right.shape[b or 0] for a, b in axes)

    # The innermost loop should be long, and run along the rows of an operand that is not worth copying.
    rereads = (length(columns), length(rows))
    if min(rereads) >= _WORTH_COPYING:
        is_sum_innermost = length(summed) >= length(columns)
    else:
        larger, its_own = max((left, left_own), (right, right_own), key=lambda pair: pair[0].size)
        is_sum_innermost = _last_long_axis(larger) not in its_own
    outer, inner = (rows, columns) if length(columns) > 1 else ([], rows + columns)
    axes: _Axes = [*zip(left_batch, right_batch, strict=True), *outer]
    axes += inner + summed if is_sum_innermost else summed + inner

    def reader(side: int, source: Array) -> tuple[Array, list[int]]:
        places = [n for n, pair in enumerate(axes) if pair[side] is not None]
        order = [axes[n][side] or 0 for n in places]
        if (table := site.memory.table_in(source)) is not None:
            return site.memory.constant(table.transpose(order).copy(), table.dtype), places
        source = transposed(source, order)
        is_copied = order != sorted(order) and rereads[side] >= _WORTH_COPYING and source.size > SMALL
        return site.memory.copy(source) if is_copied else source, places

    readers = [reader(0, left), reader(1, right)]

    def term(index: Index) -> Scalar:
        a, b = (source.at([index[n] for n in places]) for source, places in readers)
        return site.code.binary("mul", a, b, site.kind)

    terms = derived([length([pair]) for pair in axes], site.kind, term, [each for each, _ in readers], 1)
    return _reduced(site.memory, "add", terms, [axes.index(pair) for pair in summed])
