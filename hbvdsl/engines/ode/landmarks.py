"""Walks through time alone, to list the jumps of a system and the steps that its pulses and seasons need."""

from __future__ import annotations

import itertools
from dataclasses import replace

from hbvdsl.compiler.lower import Values  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvdsl.compiler.algebra import frontier
from hbvdsl.compiler.system import System
from hbvdsl.engines.ode.field import Field
from hbvdsl.engines.ode.switching import Scalar
from hbvdsl.ir import build
from hbvdsl.ir.expr import Level
from hbvdsl.ir.jumps import jump_times


def landmarks(
    system: System, parameters: Values, start: float, end: float
) -> tuple[list[float], list[float]]:
    """The times of jumps and kinks, and other times at which a step should end."""
    terms = frontier(system.slopes.values(), Level.TIME)
    totals = {build.state(f"term {n}", term.axes): term for n, term in enumerate(terms)}
    field = Field(replace(system, slopes={}, totals=totals, exits=(), actions=(), triggers=()))
    values, switching = field.steady(parameters), field.switching
    jumps, steps = jump_times(system.slopes.values(), start, end), list[float]()
    if not (switching.switches or field.resolution):
        return jumps, steps

    @jax.jit
    def advance(piece: float, time: Scalar, last: float) -> tuple[Scalar, Bool[Array, ""]]:
        """The next time to look at, and whether a switch is crossed at this one."""
        frame = field.frame(values, jnp.asarray(piece))
        regime = field.regime(frame, time, [])
        h = jnp.minimum(last - time, jnp.maximum(switching.time_to_next(regime), field.moment))
        h = field.resolved(frame, regime, time, [], h) if field.resolution else h

        def share(h: Scalar) -> Scalar:
            return switching.review(field.known(frame, time + h, []), regime, h, 0.0)

        h = jax.lax.while_loop(lambda h: share(h) < 1, lambda h: h * share(h), h)
        return time + h, jnp.any(jnp.array([False, *(side.crossing.any() for side in regime)]))

    for first, last in itertools.pairwise([start, *jumps, end]):
        time = first
        while last - time > field.moment:
            later, is_crossing = advance((first + last) / 2, time, last)
            if time > first:
                (jumps if is_crossing else steps).append(time)
            time = float(later)
    # The last steps toward a switch only homed in on it.
    return sorted(jumps), [
        a
        for a, b in itertools.pairwise(sorted([*steps, *jumps, end]))
        if a not in jumps and b - a > 1e4 * field.moment
    ]
