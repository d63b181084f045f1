"""Who the simulated people are when they enter: the population, or a cohort."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.engines.cycles.calendar import Calendar
from hbvdsl.engines.cycles.faults import Fault, no_fault, noted
from hbvdsl.engines.individuals.people import Each, Indices, take
from hbvdsl.engines.individuals.plan import Plan
from hbvdsl.ir import build
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.program import Cohort


class Segment(NamedTuple):
    """The population, or one cohort. People enter at boundary `first`, and count from boundary `joined`."""

    number: Int[Array, ""]
    first: Int[Array, ""]
    # -1 for the population.
    joined: Int[Array, ""]
    is_taken: Bool[Array, ""]
    without: dict[str, Bool[Array, ""]]
    # The starting numbers, summed along all the compartments' strata in turn.
    cumulative: Float[Array, " cell"]
    fault: Fault


def segments(
    plan: Plan, calendar: Calendar, cohorts: Sequence[Cohort | None], parameters: Values
) -> list[Segment]:
    program, found = plan.program, []
    optional = {name for cohort in cohorts if cohort for name in cohort.without}
    for number, cohort in enumerate(cohorts):
        joined = calendar.cycles.boundary_at(cohort.start) if cohort else -1
        stated, first = {name: each.initial for name, each in program.compartments.items()}, 0
        if cohort and number not in plan.takes:
            stated = {
                n: build.widen(cohort.initial.get(n, build.ZERO), c.axes)
                for n, c in program.compartments.items()
            }
            first = joined or 0
        values = evaluate(stated.values(), {**parameters, **calendar.at_start(jnp.array(first))})
        fault = no_fault()
        for (name, expr), people in zip(stated.items(), values, strict=True):
            if not expr.equals(0):
                fault = noted(
                    fault, plan.size_checks[name], first, ~jnp.isfinite(people) | (people < 0), people
                )
        without = {name: jnp.array(bool(cohort and name in cohort.without)) for name in optional}
        # XLA would fold a long running sum of constants slowly, while compiling.
        sizes = jax.lax.optimization_barrier(jnp.concatenate([each.ravel() for each in values]))
        cumulative = jnp.cumsum(sizes)
        head = (jnp.array(each) for each in (number, first, joined, number in plan.takes))
        found.append(Segment(*head, without, cumulative, fault))  # type: ignore[call-arg, arg-type]
    return found


def strata_at(plan: Plan, segment: Segment, ranks: Each) -> dict[str, Indices]:
    """Lines everyone up by compartment and stratum, and finds who stands at each rank between 0 and 1."""
    columns: dict[str, list[np.ndarray]] = {axis.name: [] for axis in plan.axes}
    for i, home in enumerate(plan.program.compartments.values()):
        size = math.prod(shape_of(home.axes))
        own = dict(zip((a.name for a in home.axes), np.indices(shape_of(home.axes)), strict=True))
        for name, column in columns.items():
            column.append(own[name].ravel() if name in own else np.full(size, i * (name == "compartment")))
    total = segment.cumulative[-1]
    cells = jnp.searchsorted(segment.cumulative, ranks * total, side="right")
    cells = jnp.minimum(cells, len(segment.cumulative) - 1)
    strata = {name: take(np.concatenate(column).astype(np.int32), cells) for name, column in columns.items()}
    nobody = (ranks >= 1) | ~(total > 0)
    return strata | {"compartment": jnp.where(nobody, plan.compartment.size - 1, strata["compartment"])}
