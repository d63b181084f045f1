"""What the lean loop keeps of a run for its reverse pass."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvdsl.compiler.trees import blank, noted
from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.switching import Scalar

# A larger ring would leave the processor's caches. States that fall off it are solved for again.
RING_BYTES = 5_000_000
RING_STEPS = (32, 1024)

Count = Int[Array, ""]


class Tape(NamedTuple):
    """`y` has the state before each stretch's first step, and then a ring of those before the latest other steps.

    `arrivals` has the state before each event, `firsts` the number of each stretch's first step, and `done` how
    far through its stretch every step went. In lockstep the steps are the batch's rounds, and `taken` says in
    which this run took part.
    """

    y: list[Float[Array, "row compartment *strata"]]
    arrivals: list[Float[Array, "event compartment *strata"]]
    firsts: Int[Array, " stop"]
    done: Float[Array, " step"]
    taken: Bool[Array, " step"] | None
    stretch: Count
    steps: Count

    @property
    def slots(self) -> int:
        return len(self.y[0]) - len(self.firsts) if self.y else len(self.done)

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.steps >= len(self.done) - 1

    def row(self, stretch: Count, step: Count) -> Count:
        return jnp.where(step == self.firsts[stretch], stretch, len(self.firsts) + step % self.slots)

    def opening(self) -> Tape:
        return self._replace(
            firsts=noted(self.firsts, self.stretch + 1, self.steps), stretch=self.stretch + 1
        )

    def starting(self, y: Arrays) -> Tape:
        return self._replace(y=noted(self.y, self.row(self.stretch, self.steps), y))

    def ending(self, done: Scalar, is_taken: Bool[Array, ""], counts: Bool[Array, ""]) -> Tape:
        """A try that nobody took does not count, and is written over."""
        taken = None if self.taken is None else noted(self.taken, self.steps, is_taken)
        return self._replace(done=noted(self.done, self.steps, done), taken=taken, steps=self.steps + counts)

    def only_if(self, is_ok: Bool[Array, ""]) -> Tape:
        """A failed run has no gradient, so there is nothing to walk back through."""
        if self.taken is None:
            return self._replace(firsts=self.firsts * is_ok, steps=self.steps * is_ok)
        return self._replace(taken=self.taken & is_ok)


def blank_tape(
    y: Arrays, stops: int, events: int, most_steps: int, *, in_lockstep: bool, is_native: bool
) -> Tape:
    slots = min(max(RING_BYTES // (1 + sum(8 * value.size for value in y)), RING_STEPS[0]), RING_STEPS[1])
    # Each stretch takes as many rounds as its slowest run needs, which may add up to more than any run's steps.
    length, none = 2 * most_steps if in_lockstep else most_steps, jnp.zeros((), int)
    taken = jnp.zeros(length, bool) if in_lockstep else None
    room = functools.partial(blank, is_native=is_native)
    states = (room(y, stops + slots), room(y, events))
    return Tape(*states, room(none, stops), room(jnp.zeros(()), length), taken, none - 1, none)
