"""Chooses each step's length, and accepts or rejects it. Every solver is steered by this."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from hbvdsl.compiler.trees import either
from hbvdsl.engines.ode import entering
from hbvdsl.engines.ode.errors import Gauge
from hbvdsl.engines.ode.field import Frame
from hbvdsl.engines.ode.layout import Arrays, added
from hbvdsl.engines.ode.outcome import NEGATIVE, NOT_FINITE, OK, TOO_MANY_STEPS
from hbvdsl.engines.ode.stepper import Step
from hbvdsl.engines.ode.switching import Regime, Scalar


class Stretch(NamedTuple):
    """The time between two stops. `stable` is the longest step that its exit rates allow."""

    frame: Frame
    start: Scalar
    length: Scalar
    stable: Scalar
    # The frame's derivative along the probe, if there is one.
    nudge: Frame | None


class Progress(NamedTuple):
    """`done` is the share of the stretch that is solved, and `size` the population's largest yet.

    `h` is the step that the error allows, and `cap` one that stops short of a switch that was just overshot.
    `probe` is the derivative of the state and totals along one change in all of the parameters. Its error is
    controlled with the state's, since a state at rest says nothing of the steps that its gradient needs.
    """

    done: Scalar
    h: Scalar
    cap: Scalar
    size: Scalar
    steps: Int[Array, ""]
    tries: Int[Array, ""]
    status: Int[Array, ""]
    probe: tuple[Arrays, Arrays] | None


class Plan(NamedTuple):
    """A step that would bring the share done to `reached`. It `is_cut` if something but error set its length."""

    reached: Scalar
    regime: Regime
    is_cut: Bool[Array, ""]


class Control:
    def __init__(self, gauge: Gauge, error_order: int, reach: float, most_steps: int) -> None:
        """`reach` is the largest stable step, as a multiple of the mean stay in a compartment."""
        self.field, self.gauge = gauge.field, gauge
        self.error_order, self.reach, self.most_steps = error_order, reach, most_steps

    def stable_step(self, frame: Frame, time: Scalar) -> Scalar:
        rate = self.field.fastest_exit(*jax.lax.stop_gradient((frame, time)))
        return jnp.where((rate > 0) & jnp.isfinite(rate), self.reach / rate, jnp.inf)

    def plan(self, stretch: Stretch, progress: Progress, y: Arrays) -> Plan:
        (frame, start, length, stable, _), y = jax.lax.stop_gradient((stretch, y))
        field, done = self.field, progress.done
        time, remaining = start + done * length, (1 - done) * length
        regime = field.regime(frame, time, y)
        if field.exits_bend:
            stable = jnp.maximum(self.stable_step(frame, time + field.moment), 1e4 * field.moment)
        # Equal steps to the stop leave no sliver, and seldom change as parameters do.
        left = jnp.maximum(jnp.ceil(remaining / jnp.minimum(progress.h, stable) - 1e-9), 1)
        reached, is_cut = jnp.where(left == 1, 1.0, done + (1 - done) / left), left == 1
        if not (regime or field.resolution or field.guards):
            return Plan(reached, regime, is_cut)
        h = free = remaining / left
        if regime:
            h = jnp.minimum(
                h, jnp.maximum(jnp.minimum(progress.cap, field.switching.time_to_next(regime)), field.moment)
            )
        if field.resolution:
            h = field.resolved(frame, regime, time, y, h)
        short = jnp.where(remaining - h < 0.9 * field.moment, 1.0, done + h / length)
        reached, is_cut = jnp.where(h < free, short, reached), is_cut | (h < free)
        if field.guards:
            has_event = entering.is_due(field, frame, regime, time, y).any() & (length > 0)
            reached, is_cut = jnp.where(has_event, done, reached), is_cut | has_event
        return Plan(reached, regime, is_cut)

    def _error(
        self, progress: Progress, h: Scalar, y: Arrays, totals: Arrays, step: Step, tangent: Step | None
    ) -> Scalar:
        def unless_shorter(error: Scalar, shortest: float) -> Scalar:
            return jnp.minimum(error, (h / shortest) ** self.error_order)

        errors, span = self.gauge.errors(y, totals, step), self.field.system.span
        # What starts from nothing has no relative accuracy at first, however short the step.
        error = jnp.maximum(
            unless_shorter(jnp.maximum(errors.strata, errors.regrowing), 400 * self.field.moment),
            jnp.maximum(errors.overall, unless_shorter(errors.newborn, 1e-5 * span)),
        )
        if tangent is None or progress.probe is None:
            return error
        along = self.gauge.tangent_error(progress.probe[1], tangent, progress.size)
        return jnp.maximum(error, unless_shorter(along, 1e-6 * span))

    def judge(
        self,
        stretch: Stretch,
        progress: Progress,
        plan: Plan,
        y: Arrays,
        totals: Arrays,
        step: Step,
        tangent: Step | None,
    ) -> tuple[Bool[Array, ""], Progress]:
        """Whether a step from `y` and `totals` is accepted. `tangent` is its derivative along the probe."""
        stretch, y, totals, step, tangent = jax.lax.stop_gradient((stretch, y, totals, step, tangent))
        field, h = self.field, (plan.reached - progress.done) * stretch.length
        before, after, lowest = step.outline or (y, step.y, step.y)
        error = self._error(progress, h, before, totals, step._replace(y=after), tangent)
        size = jnp.maximum(self.gauge.size_of(after), progress.size)
        share: Scalar = jnp.ones(())
        if plan.regime:
            known = field.known(
                stretch.frame, stretch.start + plan.reached * stretch.length, field.layout.unpack(step.y)
            )
            share = field.switching.review(known, plan.regime, h, self.gauge.tolerance)
        negative = self.gauge.is_negative(lowest, before if field.guards else after, size) & (share == 1)
        # A step that crosses zero is halved until it is plain that the model does so, and not the solver.
        is_models_fault = h <= 1e-4 * jnp.minimum(stretch.length, stretch.stable)
        is_accurate = (error <= 1) & jnp.isfinite(size) & (~negative | is_models_fault)
        good = is_accurate & (share == 1)
        factor = jnp.clip(0.9 * error ** (-1 / self.error_order), 0.2, jnp.where(negative, 0.5, 5.0))
        proposal = h * jnp.where(jnp.isfinite(factor * size), factor, 0.2)
        faults = [
            good & negative,
            ~is_accurate & (plan.reached - progress.done <= 1e-15 * progress.done + 1e-30),
            (progress.steps + 1 >= self.most_steps) | (progress.tries >= 3 * self.most_steps),
        ]
        probe = progress.probe
        if probe is not None and tangent is not None:
            probe = either(good, (tangent.y, added(probe[1], tangent.growth)), probe)
        return good, Progress(
            jnp.where(good, plan.reached, progress.done),
            # A step that was cut short says nothing against the length that came before it.
            jnp.where(is_accurate & plan.is_cut & (factor > 1), jnp.maximum(proposal, progress.h), proposal),
            jnp.where(share < 1, share * h, jnp.inf),
            jnp.where(good, size, progress.size),
            progress.steps + good,
            progress.tries + 1,
            jnp.where(faults[0], NEGATIVE, jnp.where(faults[1], NOT_FINITE, faults[2] * TOO_MANY_STEPS)),
            probe,
        )

    def harm(self, before: Arrays, after: Arrays) -> Int[Array, ""]:
        """The status of a state that an event has just changed."""
        before, after = jax.lax.stop_gradient((before, after))
        size = self.gauge.size_of(after)
        had = [jnp.maximum(old, new) for old, new in zip(before, after, strict=True)]
        return jnp.where(
            jnp.isfinite(size), jnp.where(self.gauge.is_negative(after, had, size), NEGATIVE, OK), NOT_FINITE
        )
