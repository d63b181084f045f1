"""An emulator's screen for the proposals of a costly model, by the surrogate transition method.

A particle takes many cheap steps through the priors times a soft gate, which is the emulator's guess at the
tolerance. One more Metropolis-Hastings test then takes the gate out again, and the model has the last word.
So a poor emulator wastes runs, but does not change the target.
"""

from __future__ import annotations

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from hbvdsl.inference.emulation.training import trained_apart, usable
from hbvdsl.inference.job import Runs
from hbvdsl.inference.methods.smc_abc.proposals import STEPS, Lengths, Proposal
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Problem

_MOST_STEPS = 80
_CORRELATION = 0.1
# The gate's width, in the emulator's typical errors. For a `require`, in standard deviations of its value.
_WIDTH, _WALL_WIDTH = 0.6, 0.1
_LEAST_LOG_GATE = -50


class Screen:
    """Each half of the particles has an emulator that was not shown them, so none is flattered by its own run."""

    def __init__(
        self,
        problem: Problem,
        runs: Runs,
        scores: Scores,
        distances: ByDraw,
        tolerance: float,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._tolerance, self._lengths, runs = (
            problem,
            tolerance,
            Lengths(np.ones(len(STEPS))),
            usable(runs),
        )
        distinct, which = np.unique(scores, axis=0, return_inverse=True)
        halves = rng.permutation(len(distinct)) % 2
        half_of = dict(zip(map(bytes, distinct), halves, strict=True))
        run_halves = np.array([half_of.get(bytes(each), -1) for each in runs.scores])
        self._emulators = trained_apart(problem, runs, [run_halves != half for half in (0, 1)], rng)
        self._halves = halves[which.ravel()]
        errors = np.abs(self._guesses(scores, np.ones(len(scores), bool))[0] - distances)
        self._width = _WIDTH * np.quantile(np.minimum(errors, 1e100), 0.7) + 1e-3 * np.ptp(distances) + 1e-100

    def _guesses(self, scores: Scores, chosen: Bool[np.ndarray, " particle"]) -> tuple[ByDraw, ByDraw]:
        """The distances of the chosen particles, and the logs of the gates of their requirements."""
        problem, distances, walls = self._problem, np.full(len(scores), np.inf), np.zeros(len(scores))
        for half, emulator in enumerate(self._emulators):
            own = chosen & (self._halves == half)
            thetas = problem.thetas(scores[own])
            values = emulator(scores[own], thetas[:, problem.prior.columns])
            distances[own] = problem.shares(problem.predicted(values), thetas).sum(1)
            bounded, widths = problem.bounded(values), _WALL_WIDTH * problem.bounded(emulator.spread)
            inside = np.minimum(bounded - problem.lows, problem.highs - bounded)
            walls[own] = scipy.special.log_expit(inside / widths + 1).sum(1)
        return distances, walls

    def _log_gates(self, scores: Scores, chosen: Bool[np.ndarray, " particle"]) -> ByDraw:
        with np.errstate(all="ignore"):
            distances, walls = self._guesses(scores, chosen)
            logs = scipy.special.log_expit((self._tolerance - distances) / self._width + 1) + walls
        return np.fmax(logs, _LEAST_LOG_GATE)

    def propose(
        self,
        proposal: Proposal,
        scores: Scores,
        moving: Bool[np.ndarray, " particle"],
        rng: np.random.Generator,
    ) -> tuple[Scores, Bool[np.ndarray, " particle"]]:
        """New positions, and which of them pass all of the test but the model's part."""
        first = self._log_gates(scores, moving)
        here, gates, origin = scores.copy(), first.copy(), proposal.whitened(scores)
        # The odds stay as they are along the way, so that the whole move is reversible.
        odds: Float[np.ndarray, " length"] = self._lengths.odds
        for _ in range(_MOST_STEPS):
            lengths = rng.choice(len(STEPS), len(scores), p=odds)
            proposed, passed = proposal.propose(here, STEPS[lengths], rng)
            new = self._log_gates(proposed, tried := passed & moving)
            moved = tried & (-rng.standard_exponential(len(scores)) < new - gates)
            here[moved], gates[moved] = proposed[moved], new[moved]
            self._lengths.record(lengths[moving], lengths[moved])
            if proposal.correlation(origin, here, moving) < _CORRELATION:
                break
        return here, (here != scores).any(1) & (-rng.standard_exponential(len(scores)) < first - gates)
