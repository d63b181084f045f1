"""A chunk of people, and the value of an expression for each of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.engines.cycles.streams import Seeds, branch, code_of, position, uniform
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis, shape_of
from hbvdsl.ir.expr import ELEMENTWISE, Expr, Level, node, walk
from hbvdsl.ir.individuals import ENTERED_AT_A_BOUNDARY, TIME_IN_STATE, Average, Current, Draw
from hbvdsl.ir.program import Program

Each = Float[Array, " person"]
Indices = Int[Array, " person"]

# A larger array that changes with time is cheaper to work out person by person than whole.
_MOST_CELLS = 512
_OWN_STRATUM = "in the person's own stratum"


class People(NamedTuple):
    seeds: Seeds
    # By axis. The axis `compartment` has a last place for those who have left.
    strata: dict[str, Indices]
    # Whole cycles spent in the compartment, or -1 for those who arrived in the cycle that is under way.
    waited: Indices
    attributes: dict[str, Each]
    averages: tuple[Each, ...]
    histories: tuple[Float[Array, "cycle person"], ...]
    # How much each counts, which is less than 1 for some in a cohort that is taken from the population.
    weight: Each
    # Whether each entered their compartment at a boundary. It is kept only if a weight reads it.
    at_a_boundary: Bool[Array, " person"] | None = None


def compartment_axis(program: Program) -> Axis:
    return Axis("compartment", (*program.compartments, "outside"))


def by_compartment(axis: Axis, values: Mapping[str, Expr], otherwise: Expr = build.ZERO) -> Expr:
    """One expression for everyone, which shares whatever the compartments' own expressions have in common."""
    return (
        build.operate("select", _among(axis, values), _merged(axis, values), otherwise)
        if values
        else otherwise
    )


def _among(axis: Axis, names: Iterable[str]) -> Expr:
    return build.const(np.isin(axis.labels, list(names)), [axis])


def _merged(axis: Axis, values: Mapping[str, Expr]) -> Expr:
    groups: dict[Expr, list[str]] = {}
    for name, expr in values.items():
        groups.setdefault(expr, []).append(name)
    result, *others = groups
    if (
        others
        and result.op in ELEMENTWISE
        and all(e.op == result.op and e.level > Level.PARAM for e in groups)
    ):
        args = [{name: expr.args[i] for name, expr in values.items()} for i in range(len(result.args))]
        return build.operate(result.op, *(_merged(axis, arg) for arg in args))
    for expr in others:
        result = build.operate("select", _among(axis, groups[expr]), expr, result)
    return result


def for_one_person(expr: Expr) -> Expr:
    """The expression with no axes. What is the same throughout a stratum becomes an input to look up."""

    def is_opened(each: Expr) -> bool:
        is_large = each.op in ELEMENTWISE and math.prod(shape_of(each.axes)) > _MOST_CELLS
        return each.level >= Level.STATE or (each.level > Level.PARAM and is_large)

    new: dict[Expr, Expr] = {}
    for old in walk([expr], is_opened):
        if not is_opened(old):
            is_level = old.op == "const" and (old.value == old.value.flat[0]).all()
            looked_up = node("input", (old,), (), _OWN_STRATUM) if old.axes else old
            new[old] = build.const(old.value.flat[0]) if is_level else looked_up
        elif old.op == "regroup":
            new[old] = new[old.args[0]]
        elif old.op in ELEMENTWISE:
            new[old] = build.operate(old.op, *(new[arg] for arg in old.args))
        else:
            what = old if old.op == "lookup" else old.value
            new[old] = node("input", tuple(new[arg] for arg in old.args), (), what)
    return new[expr]


def cell_of(people: People, axes: Axes) -> Indices:
    """Each person's place in a flattened array over `axes`."""
    cell = jnp.zeros_like(people.waited)
    for axis in axes:
        if axis.parent:
            index = take(axis.membership().argmax(0).astype(np.int32), people.strata[axis.parent.name])
        else:
            index = people.strata[axis.name]
        cell = cell * axis.size + index
    return cell


def take(table: Any, cells: Indices) -> Array:
    return jnp.asarray(table).ravel().at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stream(label: str, k: Any) -> Seeds:
    return position(code_of(label), k)


class PersonValues:
    """Evaluates the results of `for_one_person`."""

    def __init__(self, known: Values, length: float, averages: Sequence[Average]) -> None:
        self._known, self._length, self._averages = known, length, list(averages)

    def __call__(
        self, exprs: Iterable[Expr], people: People, when: Values, draws: tuple[str, Any] = ("", 0)
    ) -> list[Each]:
        """`draws` has the label and the cycle that name the random numbers in `exprs`."""
        roots = list(exprs)
        known = {**self._known, **when}
        for each in walk(roots, lambda e: e.level >= Level.STATE):
            if each.op == "input" and each not in known:
                known[each] = self._input(each, evaluate(each.args, known), people, draws)
        return [jnp.broadcast_to(value, people.waited.shape) for value in evaluate(roots, known)]

    def in_fixed_strata(self, exprs: Iterable[Expr], people: People) -> PersonValues:
        """One that has already looked up whatever is steady in each person's stratum."""
        steady = [
            e
            for e in walk(exprs)
            if e.op == "input" and e.value == _OWN_STRATUM and e.args[0].level <= Level.PARAM
        ]
        return PersonValues(
            {**self._known, **dict(zip(steady, self(steady, people, {}), strict=True))},
            self._length,
            self._averages,
        )

    def _input(self, expr: Expr, args: list[Array], people: People, draws: tuple[str, Any]) -> Each:
        what = expr.value
        if expr is TIME_IN_STATE:
            return jnp.maximum(people.waited, 0).astype(float) * self._length
        if expr is ENTERED_AT_A_BOUNDARY:
            return jnp.asarray(people.at_a_boundary, float)
        if isinstance(what, Current):
            return people.attributes[what.attribute]
        if isinstance(what, Average):
            return people.averages[self._averages.index(what)]
        if isinstance(what, Draw):
            return _variate(what, people.seeds, stream(f"{draws[0]} {what.number}", draws[1]), args)
        if isinstance(what, Expr):
            row = jnp.searchsorted(what.operand.knots, args[0], side="right")
            return take(
                what.operand.values, row * math.prod(shape_of(what.axes)) + cell_of(people, what.axes)
            )
        return take(args[0], cell_of(people, expr.args[0].axes))


def _variate(draw: Draw, seeds: Seeds, own: Seeds, args: list[Array]) -> Each:
    if draw.family != "gamma":
        return uniform(seeds, own) if draw.family == "uniform" else ndtri(uniform(seeds, own))
    bits = branch(seeds, own)
    keys = jnp.stack([bits >> 32, bits], 1).astype(jnp.uint32)
    shape = jnp.broadcast_to(args[0], seeds.shape)
    is_sound = (shape > 0) & jnp.isfinite(shape)
    return jnp.where(is_sound, jax.vmap(jax.random.gamma)(keys, jnp.where(is_sound, shape, 1)), jnp.nan)
