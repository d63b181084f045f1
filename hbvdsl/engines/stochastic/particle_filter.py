"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), with systematic resampling.

Many runs go forward together. At each time with data they are weighted by it, and drawn again in proportion.
The product of the mean weights is an unbiased estimate of the likelihood, so its log is too low on average.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from hbvdsl.compiler.lower import Values, parameter_values  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbvdsl.compiler.runtime import in_many_kernels
from hbvdsl.engines.cycles.calendar import Index
from hbvdsl.engines.cycles.counting import CountingRun, People, State, Walker
from hbvdsl.engines.cycles.faults import flagged
from hbvdsl.engines.cycles.ledger import Amounts, Ledger
from hbvdsl.engines.cycles.streams import Seeds, branch, code_of, seed_of, uniform
from hbvdsl.engines.ode.run import Accuracy
from hbvdsl.engines.stochastic.drawn import Drawn
from hbvdsl.engines.stochastic.engine import StochasticEngine
from hbvdsl.engines.stochastic.memory import Memory, Recall, slots_for
from hbvdsl.ir.expr import walk
from hbvdsl.ir.program import Program
from hbvdsl.ir.windows import Window

ByParticle = Float[Array, "chosen particle"]
# The log weights, given a group's number, some of its windows and their values.
Weigh = Callable[[int, Int[Array, " chosen"], ByParticle], ByParticle]

# Operations in a cycle, or their like. A longer loop is slow to compile as one kernel.
_MOST_IN_ONE_KERNEL, _IN_A_MOVE = 400, 20
_RESAMPLING, _SAMPLES = code_of("resampling"), code_of("samples")


class Filtered(NamedTuple):
    """A step is a boundary at which something is read. Windows are those of each group in turn."""

    # The log likelihood of each step's data, given all before it. Minus infinity is a collapse.
    terms: Float[Any, " step"]
    effective_particles: Float[Any, " step"]
    # Particles that broke one of the engine's checks, and so got no weight.
    failures: Int[Any, ""]
    # Over the particles: the least value, the greatest, and the greatest log weight.
    extremes: Float[Any, "3 window"]
    # The whole histories of a few of the last particles, which are given all of the data.
    paths: Float[Any, "sample window"]
    # The people in a few particles at each step, which are given the data so far.
    people: Float[Any, "step sample compartment"]


class _Swarm(NamedTuple):
    states: State
    memory: Memory


class _Strand:
    """The population, or one cohort beside it. All strands draw the same numbers for the population."""

    def __init__(self, run: CountingRun, readers: Sequence[Recall], steps: Int[np.ndarray, " step"]) -> None:
        self.run, written = run, run.ledger.boundaries
        until = written.copy()
        for reader in readers:
            reader.keep(until, reader.due())
        self._is_long = (
            len(walk(run.plan.expressions)) + _IN_A_MOVE * len(run.plan.moves) > _MOST_IN_ONE_KERNEL
        )
        self.slots = slots_for(written, until)
        # A step that this strand does not read writes to a spare slot.
        self._slot_at = np.full(len(steps), self.slots.max(initial=0) + 1)
        self._slot_at[np.searchsorted(steps, written)] = self.slots
        self._cells = (max(self._slot_at.max(), self.slots.max(initial=0)) + 1) * run.ledger.width

    def traced(
        self, parameters: Values, initial: Mapping[str, People], seeds: Seeds
    ) -> tuple[_Swarm, Callable[[_Swarm, Index, Index, Index], _Swarm]]:
        """The particles before the first boundary, and a function that takes them from one step to the next."""
        run, ledger = self.run, self.run.ledger
        known, timetable = run.steady(parameters), run.calendar.timetable(parameters)

        def for_each(work: Callable[..., Any], *parts: Any) -> Any:
            def one(seed: Seeds, *own: Any) -> Any:
                return work(Walker(run, known, timetable, Drawn(seed, in_bulk=True), flagged), *own)

            return jax.vmap(one)(seeds, *parts)

        def arrive(k: Index, carry: tuple[State, Amounts]) -> tuple[State, Amounts]:
            k = in_many_kernels(k) if self._is_long else k
            before = jax.lax.cond(
                k > 0, lambda s: for_each(lambda w, s: w.cycle(s, k - 1), s), lambda s: s, carry[0]
            )
            return for_each(lambda w, s: w.boundary(s, k, jnp.array(0)), before), before.totals

        def advance(swarm: _Swarm, step: Index, last: Index, k: Index) -> _Swarm:
            states, before = jax.lax.fori_loop(last + 1, k + 1, arrive, (swarm.states, swarm.states.totals))
            rows = for_each(
                lambda w, s, totals: ledger.row(s.totals | w.stocks(s, k), totals), states, before
            )
            place = jnp.asarray(self._slot_at)[step] * ledger.width
            return _Swarm(states, jax.lax.dynamic_update_slice_in_dim(swarm.memory, rows.T, place, 0))

        return _Swarm(for_each(lambda w: w.start(initial)), jnp.zeros((self._cells, len(seeds)))), advance


class ParticleFilter:
    """Each group of windows has one output and one cohort, and is weighed in one way."""

    def __init__(self, program: Program, groups: Sequence[Sequence[Window]], accuracy: Accuracy) -> None:
        self.program, self._engine = program, StochasticEngine(program, [], accuracy)
        calendar = self._engine.calendar
        ledgers = {group[0].cohort: Ledger(calendar.cycles) for group in groups}
        self._readers = [Recall(group, ledgers[group[0].cohort], calendar.cycles) for group in groups]
        self._homes = [list(ledgers).index(group[0].cohort) for group in groups]
        due = [reader.due() for reader in self._readers]
        self._steps = steps = np.unique(
            np.concatenate([*due, *(each.boundaries for each in ledgers.values())])
        )
        self.times = calendar.cycles.start + steps * calendar.cycles.length
        self._strands = [
            _Strand(
                CountingRun(program, calendar, ledger, [program.cohorts[name]] if name else []),
                [reader for reader, home in zip(self._readers, self._homes, strict=True) if home == i],
                steps,
            )
            for i, (name, ledger) in enumerate(ledgers.items())
        ]
        own_steps = [np.searchsorted(steps, each) for each in due]
        self.step_of = np.concatenate(own_steps)
        self._agendas = [_agenda(each, len(steps)) for each in own_steps]

    def run(
        self, theta: Float[Array, " parameter"], key: PRNGKeyArray, weigh: Weigh, particles: int, samples: int
    ) -> Filtered:
        parameters, seed = parameter_values(self.program, theta), seed_of(key)
        settled, initial = self._engine.start(theta)
        seeds = branch(seed, jnp.arange(particles))
        first, advances = zip(
            *(each.traced(parameters, initial, seeds) for each in self._strands), strict=True
        )
        reads = [
            reader.reader(self._strands[home].slots, parameters)
            for reader, home in zip(self._readers, self._homes, strict=True)
        ]

        def some(step: Any) -> Int[Array, " sample"]:
            return (
                uniform(branch(branch(seed + _SAMPLES, step), jnp.arange(samples)), 0) * particles
            ).astype(int)

        def assimilate(swarms: Sequence[_Swarm], inputs: Any) -> Any:
            step, last, k, agendas = inputs
            swarms = [advance(swarm, step, last, k) for advance, swarm in zip(advances, swarms, strict=True)]
            failed = jnp.stack([swarm.states.fault.check for swarm in swarms]).any(0)
            failed |= settled.status != 0 if settled else False
            logs, values, extremes = jnp.zeros(particles), [], []
            for group, (read, home, chosen) in enumerate(zip(reads, self._homes, agendas, strict=True)):
                values.append(read(swarms[home].memory, jnp.maximum(chosen, 0)))
                own = jnp.where(chosen[:, None] < 0, 0.0, weigh(group, jnp.maximum(chosen, 0), values[-1]))
                extremes.append(jnp.stack([values[-1].min(1), values[-1].max(1), own.max(1)], 1))
                logs += own.sum(0)
            term, effective, ancestors = _resampled(
                jnp.where(failed, -jnp.inf, logs), uniform(branch(seed + _RESAMPLING, step), 0)
            )
            swarms = [_descendants(swarm, ancestors) for swarm in swarms]
            people = [swarms[0].states.people[name][some(step)] for name in self.program.compartments]
            totals = jnp.stack([each.sum(tuple(range(1, each.ndim))) for each in people], -1)
            history = (values, ancestors) if samples else None
            return swarms, (term, effective, failed.sum(), extremes, totals, history)

        count = len(self._steps)
        inputs = (np.arange(count), np.r_[-1, self._steps[:-1]], self._steps, self._agendas)
        terms, effective, failures, extremes, people, history = jax.lax.scan(assimilate, list(first), inputs)[
            1
        ]
        paths = (
            self._by_window(_traced_back(history[0], history[1], some(count)))
            if samples
            else jnp.zeros((0, 0))
        )
        return Filtered(terms, effective, failures.sum(), self._by_window(extremes), paths, people)

    def _by_window(
        self, parts: Sequence[Float[Array, "step chosen column"]]
    ) -> Float[Array, "column window"]:
        # The gaps in an agenda sort first.
        order = [np.argsort(each.ravel())[(each < 0).sum() :] for each in self._agendas]
        return jnp.concatenate([p.reshape(-1, p.shape[2])[o] for p, o in zip(parts, order, strict=True)]).T


def _agenda(step_of: Int[np.ndarray, " window"], steps: int) -> Int[np.ndarray, "step chosen"]:
    """The windows to read at each step, filled up with -1."""
    agenda, filled = np.full((steps, np.bincount(step_of).max()), -1), np.zeros(steps, int)
    for window, step in enumerate(step_of):
        agenda[step, filled[step]] = window
        filled[step] += 1
    return agenda


def _resampled(
    logs: Float[Array, " particle"], offset: Array
) -> tuple[Array, Array, Int[Array, " particle"]]:
    """The log of the mean weight, the effective number of particles, and each new particle's ancestor."""
    count, most = len(logs), logs.max()
    is_alive = most > -jnp.inf
    weights = jnp.where(is_alive, jnp.exp(logs - most), 1.0)
    running = jnp.cumsum(weights)
    # Where each particle's descendants end. Rounding must give none to a particle with no weight.
    ends = jnp.ceil(running / running[-1] * count - offset).astype(jnp.int32)
    ancestors = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
    effective = jnp.where(is_alive, running[-1] ** 2 / (weights**2).sum(), 0.0)
    return most + jnp.log(running[-1] / count), effective, jnp.minimum(ancestors, count - 1)


def _descendants(swarm: _Swarm, ancestors: Int[Array, " particle"]) -> _Swarm:
    states = jax.tree.map(lambda each: each[ancestors], swarm.states)
    sound = jax.tree.map(jnp.zeros_like, states.fault)
    return _Swarm(states._replace(fault=sound), swarm.memory[:, ancestors])


def _traced_back(
    values: Sequence[Float[Array, "step chosen particle"]],
    ancestors: Int[Array, "step particle"],
    last: Int[Array, " sample"],
) -> list[Float[Array, "step chosen sample"]]:
    start = last.astype(ancestors.dtype)
    lines = jax.lax.scan(lambda line, own: (own[line], own[line]), start, ancestors, reverse=True)[1]
    return [jnp.take_along_axis(each, lines[:, None, :], 2) for each in values]
