"""Loops, branches, and calls to other native code."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

from hbvdsl.compiler.native import linking
from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.compiler.native.translation.arrays import Array
from hbvdsl.compiler.native.translation.equations import Block, block_of
from hbvdsl.compiler.native.translation.scalars import Scalar, kind_of
from hbvdsl.compiler.native.translation.scopes import Scope, Site, rule, settle
from hbvdsl.compiler.native.translation.shapes import row_of

# A short scan over small arrays, such as a small model's stages, is written out so that it stays in registers.
_FEW_ROUNDS, _FEW_CELLS = 8, 600


def _carried(site: Site, places: range) -> list[Array]:
    """Gives the operands at `places` buffers of their own, and readies the rest to be read in every round."""
    homes = [site.to_overwrite(n) for n in places]
    site.operands[:] = map(site.memory.worked_out, site.operands)
    return homes


@rule("while")
def _while(site: Site, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> list[Array]:
    memory, first = site.memory, cond_nconsts + body_nconsts
    homes = _carried(site, range(first, len(site.operands)))

    def goes_on() -> Scalar:
        with memory.room():
            (result,) = Scope(memory).run(block_of(cond_jaxpr), [*site.operands[:cond_nconsts], *homes])
            if result.shape:
                raise UnsupportedError("a batch of loops")
            return result.at(())

    def one_round() -> None:
        with memory.room():
            scope = Scope(memory, [each.home for each in homes])
            settle(memory, homes, scope.run(block_of(body_jaxpr), site.operands[cond_nconsts:]))

    site.code.repeat(goes_on, one_round)
    return homes


def _is_slight(block: Block) -> bool:
    if any(each.primitive in ("while", "scan", "cond", "ffi_call") for each in block.equations):
        return False
    return sum(math.prod(name.shape) for each in block.equations for name in each.outputs) <= _FEW_CELLS


@rule("scan")
def _scan(site: Site, jaxpr: Any, length: int, reverse: bool, num_consts: int, num_carry: int) -> list[Array]:
    memory, block, last = site.memory, block_of(jaxpr), num_consts + num_carry
    homes = _carried(site, range(num_consts, last))
    series = [memory.blank(each.shape, kind_of(each.dtype)) for each in site.results[num_carry:]]

    def one_round(count: Scalar) -> None:
        i = site.code.binary("sub", length - 1, count) if reverse else count
        with memory.room():
            rows = [row_of(memory, each, 0, i) for each in site.operands[last:]]
            results = Scope(memory, [each.home for each in homes]).run(block, [*site.operands[:last], *rows])
            for target, row in zip(series, results[num_carry:], strict=True):
                memory.write(target, row, lambda index: [i, *index])
            settle(memory, homes, results[:num_carry])

    if length <= _FEW_ROUNDS and _is_slight(block):
        for count in range(length):
            one_round(count)
    else:
        site.code.count(length, one_round)
    return [*homes, *series]


@rule("cond")
def _cond(site: Site, branches: Sequence[Any]) -> list[Array]:
    memory, blocks = site.memory, [block_of(each) for each in branches]
    homes, given = [], list[Array]()
    for n, result in enumerate(site.results):
        # What one branch hands straight back is left where it is, and the others overwrite it.
        same = [1 + each.inputs.index(each.outputs[n]) for each in blocks if each.outputs[n] in each.inputs]
        if same and site.operands[same[0]] not in given and site.may_overwrite(same[0]):
            given.append(site.to_overwrite(same[0]))
            homes.append(given[-1])
        else:
            homes.append(memory.blank(result.shape, kind_of(result.dtype)))

    def branch(block: Block) -> None:
        with memory.room():
            settle(memory, homes, Scope(memory, [each.home for each in given]).run(block, site.operands[1:]))

    index = site.operands[0]
    site.code.switch(index.at(()), index.kind, [functools.partial(branch, each) for each in blocks])
    return homes


@rule("ffi_call")
def _call(
    site: Site,
    target_name: str,
    input_output_aliases: Sequence[tuple[int, int]],
    result_avals: Any,
    vmap_method: Any,
    input_layouts: Any,
    output_layouts: Any,
    custom_call_api_version: int,
) -> list[Array]:
    if not linking.is_ours(target_name):
        raise UnsupportedError(target_name)
    memory = site.memory
    shared = {result: site.to_overwrite(operand) for operand, result in input_output_aliases}
    results = [
        shared.get(n) or memory.blank(each.shape, kind_of(each.dtype)) for n, each in enumerate(site.results)
    ]

    def pointer(array: Array) -> str:
        buffer, start = memory.in_order(array)
        return site.code.address(buffer.pointer, start, array.kind)

    linking.call(site.code, target_name, list(map(pointer, site.operands)), list(map(pointer, results)))
    return results
