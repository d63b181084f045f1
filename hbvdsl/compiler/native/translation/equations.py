"""A jaxpr as a flat list of the equations that its results need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax.extend import core

from hbvdsl.compiler.native.graph import UnsupportedError

# Calls that only matter to a transformation, with the parameter that has the function.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "as_native_code": "jaxpr",
}
_SAME = frozenset({"stop_gradient", "copy", "optimization_barrier"})


@dataclass(eq=False)
class Name:
    """An array. `value` is that of a constant."""

    shape: tuple[int, ...]
    dtype: Any
    value: Any = None


class Equation(NamedTuple):
    primitive: str
    parameters: Mapping[str, Any]
    inputs: list[Name]
    outputs: list[Name]


class Block(NamedTuple):
    inputs: list[Name]
    equations: list[Equation]
    outputs: list[Name]


def _name(variable: Any, value: Any = None) -> Name:
    return Name(tuple(variable.aval.shape), variable.aval.dtype, value)


def _parameters(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """JAX 0.12 gives a scan's operands as trees, where 0.10 counts them."""
    if "ft_in" not in given:
        return given
    constants, carried, _ = map(len, given["ft_in"].unpack())
    rest = {name: value for name, value in given.items() if name not in ("ft_in", "ft_out")}
    return rest | {"num_consts": constants, "num_carry": carried}


def block_of(closed: Any) -> Block:
    equations: list[Equation] = []

    def inline(closed: Any, inputs: Sequence[Name]) -> list[Name]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
        if jaxpr.effects:
            raise UnsupportedError("side effects")
        names = {
            variable: _name(variable, value)
            for variable, value in zip(jaxpr.constvars, constants, strict=True)
        }
        names |= zip(jaxpr.invars, inputs, strict=True)

        def read(atom: Any) -> Name:
            return _name(atom, atom.val) if isinstance(atom, core.Literal) else names[atom]

        for each in jaxpr.eqns:
            primitive, args = each.primitive.name, [read(atom) for atom in each.invars]
            if primitive in _CALLS and _CALLS[primitive] in each.params:
                results = inline(each.params[_CALLS[primitive]], args)
            elif primitive in _SAME or (
                primitive == "convert_element_type" and args[0].dtype == each.outvars[0].aval.dtype
            ):
                results = args
            else:
                results = [_name(variable) for variable in each.outvars]
                equations.append(Equation(primitive, _parameters(each.params), args, results))
            names.update(zip(each.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    inputs = [_name(variable) for variable in closed.jaxpr.invars]
    outputs = inline(closed, inputs)
    needed, kept = set(outputs), []
    for equation in reversed(equations):
        if needed.intersection(equation.outputs):
            needed.update(equation.inputs)
            kept.append(equation)
    return Block(inputs, kept[::-1], outputs)
