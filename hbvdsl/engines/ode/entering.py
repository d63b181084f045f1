"""What happens at the start of a step: events that the state sets off, and the derivatives of switches."""

from __future__ import annotations

import functools
from typing import Any

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hbvdsl.compiler.system import DELAY, JUST_SET_OFF
from hbvdsl.engines.ode.field import Field, Frame
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.saltation import arrival, saltation
from hbvdsl.engines.ode.switching import Regime, Scalar

# The state, and what is added to the totals.
Entered = tuple[Arrays, Arrays]


def is_due(field: Field, frame: Frame, regime: Regime, time: Scalar, y: Arrays) -> Bool[Array, " trigger"]:
    known = field.switching.in_force(field.known(frame, time, field.layout.unpack(y)), regime)
    return jnp.stack(evaluate(field.guards, known)) > 0


def is_needed(field: Field, *, differentiated: bool) -> bool:
    return bool(field.guards) or (differentiated and any(each.jumps for each in field.switching.switches))


def entered(
    field: Field,
    regime: Regime,
    frame: Frame,
    time: Scalar,
    h: Scalar,
    y: Arrays,
    *,
    is_open: Any,
    differentiated: bool,
) -> Entered:
    """An event that is due gets a step of no length to itself, unless the stretch has none and is not `is_open`.

    If a parameter delays the event, the old rates run on until then, and the next step starts that much later.
    Each delay is a zero that has a derivative.
    """
    layout = field.layout
    delay = dict(zip(field.states, layout.unpack(y), strict=True)).get(DELAY, jnp.zeros(()))

    def known_at(y: Arrays, more: Any = 0.0) -> Values:
        return field.known(frame, time + delay + more, layout.unpack(y))

    def moved_on(start: Entered, known: Values, by: Scalar) -> Entered:
        return added(start, jax.tree.map(lambda rate: by * jax.lax.stop_gradient(rate), field.rates(known)))

    def flow() -> Entered:
        result = (y, field.zero_totals())
        if differentiated and field.switching.switches:
            # A step of no length leaves a switch to the next.
            crossed = [side._replace(crossing=side.crossing & (h > 0)) for side in regime]
            result = added(result, saltation(field.switching, known_at(y), crossed, field.rates))
        if not field.guards:
            return result
        if differentiated:
            result = moved_on(result, field.switching.in_force(known_at(y), regime), -delay)
        return layout.pack_known({**known_at(result[0]), DELAY: 0.0, JUST_SET_OFF: 0.0}), result[1]

    def happen(number: int) -> Entered:
        result, more = (y, field.zero_totals()), jnp.zeros(())
        if differentiated:
            more, before = arrival(field.switching, known_at(y), regime, field.guards[number])
            result = moved_on(result, before, more)
        action = field.system.triggers[number]
        after, growth = field.happen(action, frame.values, time + delay + more, *result)
        return layout.pack_known({**known_at(after), DELAY: delay + more, JUST_SET_OFF: number + 1.0}), growth

    if not field.guards:
        return flow()
    due = is_due(field, frame, regime, time, y) & is_open
    branches: list[Any] = [flow, *(functools.partial(happen, number) for number in range(len(field.guards)))]
    return jax.lax.switch(jnp.where(due.any(), 1 + jnp.argmax(due), 0), branches)
