"""Hurries through the cycles in which nobody in a chunk moves. It changes the speed, and never the result."""

from __future__ import annotations

import copy
from typing import Any

from hbvdsl.compiler import runtime  # noqa: F401  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvdsl.engines.cycles.calendar import Index
from hbvdsl.engines.cycles.streams import uniform
from hbvdsl.engines.individuals.entry import Segment
from hbvdsl.engines.individuals.lives import Lives, State
from hbvdsl.engines.individuals.people import People, stream
from hbvdsl.engines.individuals.plan import Step


def through_quiet_cycles(
    lives: Lives, state: State, segment: Segment, first: Index, stop: Index
) -> tuple[Index, State]:
    """Goes from boundary `first` to `stop`, or to the first cycle in which anything may happen."""
    still = copy.copy(lives)
    still.values = lives.values.in_fixed_strata(lives.plan.expressions, state.people)
    if not lives.plan.ambient:
        is_empty = (state.people.strata["compartment"] == lives.plan.compartment.size - 1).all()
        first = jnp.where(is_empty, stop, first)

    def advance(carry: tuple[Index, Array, State]) -> Any:
        k, _, before = carry
        after, is_quiet = _without_moves(still, before, segment, k)

        def kept(new: Array, old: Array) -> Array:
            return old if new is old else jnp.where(is_quiet, new, old)

        # A history is large, and has already kept its old value if need be.
        histories = after.people.histories
        after = jax.tree.map(
            kept, after._replace(people=after.people._replace(histories=before.people.histories)), before
        )
        return k + is_quiet, is_quiet, after._replace(people=after.people._replace(histories=histories))

    k, _, state = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0] < stop), advance, (first, jnp.array(True), state)
    )
    return k, state


def _without_moves(lives: Lives, state: State, segment: Segment, k: Index) -> tuple[State, Bool[Array, ""]]:
    """The cycle as `Lives.cycle` has it if nobody moves, and whether that is certain."""
    when, ageing = lives.calendar.at_start(k), lives.plan.program.ageing
    state = lives.accrue(state, when, lives.timetable.opening[k])
    people = state.people
    quiet = ~lives.grows(people, k) if ageing and not ageing.exact else jnp.ones((), bool)
    for step in lives.plan.stages:
        quiet &= _stays(lives, people, step, segment, k)
        for name, rule in step.updates.items():
            (value,) = lives.values([rule], people, when, (f"{name} each cycle", k))
            people = people._replace(attributes=people.attributes | {name: value})
            quiet &= jnp.isfinite(value)
    is_quiet = quiet.all()
    return lives.close(state._replace(people=people), k, is_quiet), is_quiet


def _stays(lives: Lives, people: People, step: Step, segment: Segment, k: Index) -> Bool[Array, "*person"]:
    """No chance is more than its rate times the cycle, so this needs no exponentials."""
    sizes, length = lives.sizes(people, step, segment, k), lives.calendar.cycles.length
    most = [
        size * length if route.kind == "rate" else size
        for route, size in zip(step.routes, sizes, strict=True)
    ]
    least_unspent, stays = 1 - sum(most), jnp.ones((), bool)
    for route, each in zip(step.routes, most, strict=True):
        stays &= (each >= 0) & (uniform(people.seeds, stream(route.label, k)) * least_unspent >= each)
    return stays
