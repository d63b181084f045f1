"""Translates a block, and decides which arrays are stored and which may be updated in place."""

from __future__ import annotations

import collections
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler.native.graph import UnsupportedError
from hbvdsl.compiler.native.translation.arrays import SMALL, Array, Buffer, Memory, Shape
from hbvdsl.compiler.native.translation.equations import Block, Equation, Name
from hbvdsl.compiler.native.translation.scalars import Code, kind_of

# It takes a `Site` and its primitive's parameters, and gives an array or a list of them.
Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}

# Parameters that change no number, or that the results' types already state.
_IDLE = {
    *("accuracy", "precision", "indices_are_sorted", "unique_indices", "linear", "unroll"),
    *("memory_space", "sharding", "out_sharding", "update_consts", "update_jaxpr", "weak_type"),
    *("dtype", "index_dtype", "new_dtype", "out_dtype", "preferred_element_type", "new_sizes", "shape"),
}
# A recipe nests a Python call for each operation.
_MOST_COST = 40


def rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(primitives, function))
        return function

    return register


class Site(NamedTuple):
    """One equation. `shape` and `kind` are those of its first result."""

    scope: Scope
    primitive: str
    operands: list[Array]
    results: list[Name]

    @property
    def memory(self) -> Memory:
        return self.scope.memory

    @property
    def code(self) -> Code:
        return self.scope.memory.code

    @property
    def shape(self) -> Shape:
        return self.results[0].shape

    @property
    def kind(self) -> str:
        return kind_of(self.results[0].dtype)

    def may_overwrite(self, n: int) -> Buffer | None:
        """The buffer that an operand fills, if nothing will read it again. Small readers are copied out first."""
        home, scope = self.operands[n].home, self.scope
        if not home or not (home in scope.given or home in self.memory.local):
            return None
        holders: list[tuple[Any, Any]] = [(scope.live, name) for name in scope.live]
        holders += [(self.operands, i) for i in range(len(self.operands)) if i != n]
        readers = [(holder, key) for holder, key in holders if home in holder[key].reads]
        if sum(holder[key].size for holder, key in readers) >= self.operands[n].size:
            return None
        for holder, key in readers:
            holder[key] = self.memory.copy(holder[key])
        return home

    def to_overwrite(self, n: int) -> Array:
        """An operand in a buffer of its own."""
        if home := self.may_overwrite(n):
            home.is_written = True
        else:
            self.operands[n] = self.memory.copy(self.operands[n])
        return self.operands[n]


@functools.cache
def _parameters_of(function: Rule) -> set[str]:
    return set(list(inspect.signature(function).parameters)[1:])


def _applied(site: Site, equation: Equation) -> list[Array]:
    """A later JAX may give a primitive a parameter that changes its meaning, so an unknown one is refused."""
    if (function := RULES.get(equation.primitive)) is None:
        raise UnsupportedError(equation.primitive)
    wanted, given = _parameters_of(function), equation.parameters
    if odd := (wanted - given.keys()) | {name for name in given.keys() - wanted - _IDLE if given[name]}:
        raise UnsupportedError(f"{equation.primitive} with or without {sorted(odd)}")
    results = function(site, **{name: given[name] for name in wanted})
    return [results] if isinstance(results, Array) else results


class Scope:
    """It may overwrite the buffers that it makes, and those that it is `given`."""

    def __init__(self, memory: Memory, given: Collection[Buffer | None] = ()) -> None:
        self.memory, self.given = memory, given
        self.live: dict[Name, Array] = {}

    def run(self, block: Block, inputs: Sequence[Array]) -> list[Array]:
        memory, live = self.memory, self.live
        readers = [*(set(each.inputs) for each in block.equations), block.outputs]
        uses = collections.Counter(name for names in readers for name in names)

        def keep(names: Iterable[Name], arrays: Iterable[Array]) -> None:
            for name, array in zip(names, arrays, strict=True):
                assert (array.shape, array.kind) == (name.shape, kind_of(name.dtype))
                if not uses[name]:
                    continue
                if array.size <= SMALL:
                    array = memory.in_registers(array)
                elif uses[name] > 1 or array.cost > _MOST_COST:
                    array = memory.worked_out(array)
                live[name] = array

        def read(names: list[Name]) -> list[Array]:
            return [live[n] if n.value is None else memory.constant(n.value, n.dtype) for n in names]

        keep(block.inputs, inputs)
        for equation in block.equations:
            site = Site(self, equation.primitive, read(equation.inputs), equation.outputs)
            for name in set(equation.inputs):
                uses[name] -= 1
                if not uses[name]:
                    live.pop(name, None)
            keep(equation.outputs, _applied(site, equation))
        return read(block.outputs)


def settle(memory: Memory, homes: Sequence[Array], values: Sequence[Array]) -> None:
    """Puts each value in its home, as if all at once, though the values may read the homes."""
    waiting = {n: value for n, value in enumerate(values) if value.home is not homes[n].home}
    while waiting:
        read_by = {n: [m for m in waiting if m != n and homes[n].home in waiting[m].reads] for n in waiting}
        n = min(waiting, key=lambda n: len(read_by[n]))
        for m in read_by[n] + [n] * (homes[n].home in waiting[n].displaced):
            waiting[m] = memory.copy(waiting[m])
        memory.write(homes[n], waiting.pop(n))
