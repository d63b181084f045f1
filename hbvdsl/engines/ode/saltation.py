"""What the movement of a switch, or of an event that one sets off, adds to a run's derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hbvdsl.compiler.lower import Values, evaluate  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hbvdsl.engines.ode.switching import Regime, Scalar, Switching, finite, mode_at
from hbvdsl.ir.axes import shape_of
from hbvdsl.ir.expr import Expr, walk


def arrival(switching: Switching, given: Values, regime: Regime, guard: Expr) -> tuple[Scalar, Values]:
    """For a condition that has just come true: a zero with the derivative of its time, and the modes before."""
    pairs = list(zip(switching.switches, regime, strict=True))
    now = {**given, **{switch.mode: side.mode for switch, side in pairs}}
    before, read = dict(now), set(walk([guard]))
    for switch, _ in reversed(pairs):
        read |= set(walk([switch.gap])) if switch.mode in read else set()
    for switch, side in pairs:
        if not switch.on_state:
            before[switch.mode] = switching.in_time(switch, before, -1)[0]
            continue
        # One that now slides came from the side on which the condition was false.
        is_true_when_off = (
            evaluate([guard], {**now, switch.mode: jnp.where(side.sliding, 0.0, side.mode)})[0] > 0
        )
        arrived = side.sliding & (switch.mode in read)
        before[switch.mode] = jnp.select(
            [side.crossing, arrived], [1 - side.mode, 1.0 * is_true_when_off], side.mode
        )
    before = {**given, **{s.mode: jax.lax.stop_gradient(before[s.mode]) for s in switching.switches}}
    delays, ranks = [jnp.zeros(1)], [jnp.full(1, 0.5)]
    for switch, side in (pair for pair in pairs if pair[0].mode in read):
        speed = (
            jax.lax.stop_gradient(finite(evaluate([switch.speed], before)[0]))
            if switch.on_state
            else side.speed
        )
        acts = (side.crossing | side.sliding) & (speed != 0)
        gap = jnp.where(acts, evaluate([switch.gap], now)[0], 0.0)
        delays.append(((jax.lax.stop_gradient(gap) - gap) / jnp.where(acts, speed, 1.0)).ravel())
        ranks.append((acts * (1.0 + side.crossing)).ravel())
    return jnp.concatenate(delays)[jnp.argmax(jnp.concatenate(ranks))], before


def saltation(switching: Switching, given: Values, regime: Regime, rates: Callable[[Values], Any]) -> Any:
    """Zeros shaped like `rates`, whose derivative is what moving the switches crossed now adds to a run.

    A switch that comes later by some time leaves the old rates in force for that long. Several may be
    crossed at once, each with its own derivative, so they are taken one cell at a time.
    """
    fixed = dict(zip(given, jax.lax.stop_gradient(list(given.values())), strict=True))
    pairs = list(zip(switching.switches, regime, strict=True))
    sizes = [math.prod(shape_of(switch.gap.axes)) for switch in switching.switches]
    ranks = [np.arange(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def after(count: Any, cell: Any, side_of_cell: float) -> Values:
        """The modes once the first `count` cells have crossed."""
        known = dict(fixed)
        for (switch, side), rank in zip(pairs, ranks, strict=True):
            rank = rank.reshape(side.mode.shape)
            if switch.on_state:
                mode = jnp.where(side.crossing & (rank >= count), 1 - side.mode, side.mode)
                known[switch.mode] = jnp.where(side.sliding & (rank == cell), side_of_cell, mode)
            else:
                known[switch.mode] = switching.in_time(switch, known, jnp.where(rank < count, 1, -1))[0]
        # The rest follow: a jump may throw them, and they may share the threshold of one that slides.
        for switch, side in (pair for pair in pairs if pair[0].on_state):
            gap, speed = evaluate([switch.gap, switch.speed], known)
            follows = mode_at(switch, gap - switching.moment * finite(speed))
            known[switch.mode] = jnp.where(side.crossing | side.sliding, known[switch.mode], follows)
        return known

    in_force = {**given, **{switch.mode: side.mode for switch, side in pairs}}
    arriving = after(
        sum(n for n, s in zip(sizes, switching.switches, strict=True) if not s.on_state), -1, 0.0
    )
    delays, acting = [], []
    for switch, side in pairs:
        (gap,) = evaluate([switch.gap], in_force)
        speed = evaluate([switch.speed], arriving)[0] if switch.on_state else side.speed
        speed = finite(jnp.where(side.sliding, side.pull, speed))
        acts = (side.crossing | side.sliding) & (speed != 0) & switch.jumps
        moved = jnp.where(acts, gap, 0.0)
        delays.append(((jax.lax.stop_gradient(moved) - moved) / jnp.where(acts, speed, 1.0)).ravel())
        acting.append(acts.ravel())
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: rates(arriving)))

    def change(cell: Int[Array, ""]) -> Any:
        both = jax.vmap(lambda n, side: rates(after(n, cell, side)))(
            cell + np.arange(2), np.array([1.0, 0.0])
        )
        return jax.tree.map(lambda pair: finite(pair[0] - pair[1]), both)

    @jax.checkpoint
    def add(total: Any, inputs: tuple[Array, ...]) -> tuple[Any, None]:
        cell, acts, delay = inputs
        more = jax.lax.cond(acts, change, lambda _: nothing, cell)
        return jax.tree.map(lambda a, b: a + b * delay, total, more), None

    inputs = (np.arange(sum(sizes)), jnp.concatenate(acting), jnp.concatenate(delays))
    return jax.lax.cond(inputs[1].any(), lambda: jax.lax.scan(add, nothing, inputs)[0], lambda: nothing)
