"""The life stories of a few of the people in a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hbvdsl.compiler.lower import parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from hbvdsl.diagnostics import HbvError
from hbvdsl.engines.cycles.calendar import Calendar, Index
from hbvdsl.engines.cycles.ledger import Ledger
from hbvdsl.engines.cycles.streams import seed_of
from hbvdsl.engines.individuals.engine import explain_fault, people_in
from hbvdsl.engines.individuals.entry import segments
from hbvdsl.engines.individuals.lives import Lives, State
from hbvdsl.engines.individuals.plan import Plan
from hbvdsl.ir.program import Cohort, Program

Columns = dict[str, Shaped[np.ndarray, "time person"]]


def life_stories(
    program: Program,
    theta: Float[Array, " parameter"],
    key: PRNGKeyArray,
    numbers: Int[np.ndarray, " person"],
    times: Sequence[float],
    cohort: Cohort | None,
) -> Columns:
    """The people with these `numbers` live as they do in any run with the same key."""
    calendar = Calendar(program)
    ledger = Ledger(calendar.cycles)
    plan = Plan(program, calendar, ledger, [cohort])
    first = (calendar.cycles.boundary_at(cohort.start) or 0) if cohort and not plan.takes else 0
    boundaries = np.array([calendar.cycles.required_boundary(time) for time in times])
    last = boundaries.max()

    @jax.jit
    def follow(theta: Array, key: PRNGKeyArray) -> Any:
        parameters = parameter_values(program, theta)
        lives = Lives(plan, calendar, ledger, parameters, seed_of(key), people_in(program))
        (segment,) = segments(plan, calendar, [cohort], parameters)

        def advance(state: State, k: Index) -> Any:
            state = lives.boundary(state, segment, k)
            people = state.people
            return lives.cycle(state, segment, k), (
                (people.strata, people.attributes, people.weight),
                state.fault,
            )

        return jax.lax.scan(advance, lives.enter(segment, jnp.asarray(numbers)), jnp.arange(first, last + 1))[
            1
        ]

    story, faults = follow(theta, key)
    if faults.check[-1]:
        raise HbvError(explain_fault(plan, calendar, jax.tree.map(lambda each: each[-1], faults)))
    return _in_words(plan, *jax.tree.map(lambda each: np.asarray(each)[boundaries - first], story))


def _in_words(
    plan: Plan, strata: Columns, attributes: Columns, weight: Float[np.ndarray, "time person"]
) -> Columns:
    """An axis that a person's compartment lacks is blank, as is everything about someone who has left."""
    homes, where = plan.program.compartments.values(), strata["compartment"]
    columns = {"compartment": np.array(plan.compartment.labels)[where]}
    for axis in plan.axes[1:]:
        has_it = np.array([*(axis in home.axes for home in homes), False])[where]
        labels, blank = (axis.edges[:-1], np.nan) if axis.edges else (axis.labels, "")
        columns[axis.name] = np.where(has_it, np.array(labels)[strata[axis.name]], blank)
    columns |= {
        name: np.where(where < len(homes), attributes[name], np.nan) for name in plan.program.attributes
    }
    return columns | ({"cohort.share": weight} if plan.takes else {})
