"""The method `smc`: particles go from the priors to the posterior as the likelihood's power rises to 1.

For a costly model they start around the peaks that the search found, which is a much shorter way.

Four populations are weighted and resampled apart, and stand for chains. Relatives stay side by side in each,
so that an ESS from autocorrelations counts what they still share. BlackJAX's SMC would compile the model into
its own loop, which could then not be shared among cores or Dask's workers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special
from jaxtyping import Float

from hbvdsl.execution.batches import Progress
from hbvdsl.execution.checkpoints import State
from hbvdsl.inference.cost import is_costly
from hbvdsl.inference.diagnostics.convergence import mixing, mixing_faults
from hbvdsl.inference.diagnostics.importance import efficiency_of, resampled
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.smc.mixture import Mixture, fitted_mixture, starting_mixture
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Problem
from hbvdsl.inference.search.modes import Mode, Modes, find_modes

_POPULATIONS = 4
_EFFICIENCY = 0.6
_STEPS = np.array([1.0, 0.7, 0.4, 0.2, 0.08, 0.02])
# Particles move until this is the mean correlation between where they were and where they are.
_ON_THE_WAY, _AT_THE_END = 0.25, 0.05
_MOST_SWEEPS = 60
_LEAST_LAST_ROUNDS, _MOST_LAST_ROUNDS = 2, 10


@dataclass(frozen=True)
class _Path:
    """At each temperature the log density is the start's, less the temperature times the loss."""

    problem: Problem
    peaks: Sequence[Mode]
    start: Mixture

    def losses(self, scores: Scores, advance: Progress) -> ByDraw:
        """From the priors, these are minus the log likelihoods."""
        misfits = self.problem.assess(scores, None, advance)[1]
        return misfits + (scores**2).sum(1) / 2 + self.start.log_density(scores)

    def proposal(self, scores: Scores, temperature: float, rng: np.random.Generator) -> Mixture:
        return fitted_mixture(scores, self.peaks, temperature if len(self.start.shares) == 1 else 1, rng)


def _first_state(job: Job, path: _Path) -> State:
    shape = (_POPULATIONS, -(-job.settings["particles"] // _POPULATIONS))
    scores = path.start.sample(shape[0] * shape[1], job.rng("particles"))
    with job.stage("Drawing the first particles", len(scores)) as advance:
        losses = path.losses(scores, advance).reshape(shape)
        scores, evidence = scores.reshape(*shape, -1), np.zeros(_POPULATIONS)
        # A population with no usable draw starts from the peak, and then says nothing of the evidence.
        if (lost := np.isinf(losses).all(1)).any():
            peak = path.peaks[0].scores
            scores[lost], losses[lost], evidence[lost] = peak, path.losses(peak[None], advance), np.nan
    return {
        "scores": scores,
        "losses": losses,
        "log_evidence": evidence,
        "temperatures": np.zeros(1),
        "merits": np.ones(len(_STEPS)),
    }


def _next_temperature(losses: Float[np.ndarray, "population particle"], temperature: float) -> float:
    import scipy.optimize

    usable = losses[np.isfinite(losses)]

    def spare(log_rise: float) -> float:
        return efficiency_of(-np.exp(log_rise) * (usable - usable.min())) - _EFFICIENCY

    most = np.log(1 - temperature)
    return 1.0 if spare(most) >= 0 else temperature + float(np.exp(scipy.optimize.brentq(spare, -740, most)))


def _tempered(state: State, temperature: float, rng: np.random.Generator) -> State:
    logs = -(temperature - state["temperatures"][-1]) * state["losses"]
    count = logs.shape[1]
    kept = np.stack([resampled(scipy.special.softmax(each), count, rng) for each in logs])
    return state | {
        "scores": np.take_along_axis(state["scores"], kept[..., None], 1),
        "losses": np.take_along_axis(state["losses"], kept, 1),
        "log_evidence": state["log_evidence"] + scipy.special.logsumexp(logs, 1) - np.log(count),
    }


def _moved(
    path: _Path, state: State, temperature: float, rng: np.random.Generator, advance: Progress
) -> State:
    """Metropolis-Hastings moves. Each half's mixture is fitted to the other, so none flatters its own."""
    shape, start = state["scores"].shape, path.start
    scores, losses = state["scores"].reshape(-1, shape[2]).copy(), state["losses"].ravel().copy()
    mixtures = [path.proposal(half, temperature, rng) for half in np.split(scores, 2)[::-1]]
    memory, tries, travel = np.ones(len(scores)), np.zeros(len(_STEPS)), np.zeros(len(_STEPS))
    for _ in range(_MOST_SWEEPS):
        merits = (travel + 50 * state["merits"]) / (tries + 50)
        # Only fresh draws can cross between peaks, so they are always tried.
        odds = (merits / merits.max()) ** 2 + 0.02 + 0.3 * (_STEPS == 1)
        lengths = rng.choice(len(_STEPS), len(scores), p=odds / odds.sum())
        halves = zip(mixtures, np.split(scores, 2), np.split(_STEPS[lengths], 2), strict=True)
        moves = [mixture.propose(half, steps, rng) for mixture, half, steps in halves]
        proposed, log_ratios = map(np.concatenate, zip(*moves, strict=True))
        new_losses = path.losses(proposed, advance)
        log_ratios += (
            temperature * (losses - new_losses) + start.log_density(proposed) - start.log_density(scores)
        )
        moved = -rng.standard_exponential(len(scores)) < log_ratios
        scores[moved], losses[moved] = proposed[moved], new_losses[moved]
        left = np.sqrt(1 - _STEPS**2)
        memory[moved] *= left[lengths[moved]]
        tries += np.bincount(lengths, minlength=len(_STEPS))
        travel += np.bincount(lengths[moved], minlength=len(_STEPS)) * (1 - left)
        if memory.mean() < (_ON_THE_WAY if temperature < 1 else _AT_THE_END):
            break
    return state | {
        "scores": scores.reshape(shape),
        "losses": losses.reshape(shape[:2]),
        "temperatures": np.append(state["temperatures"], temperature),
        "merits": (travel + 10 * state["merits"]) / (tries + 10) + 1e-9,
    }


def _sample(job: Job, path: _Path, state: State, modes: Modes) -> Sample:
    scores, temperature, evidence = state["scores"], state["temperatures"][-1], state["log_evidence"]
    details = (
        modes.details
        | mixing(job.problem, scores)
        | {"temperatures": np.unique(state["temperatures"]).tolist()}
    )
    faults = mixing_faults(job.problem, details, "Raise `--particles`, or use `--method nuts`.")
    if temperature < 1:
        faults = [f"The budget ended at a temperature of {temperature:.2g}, short of 1. Raise `--budget`."]
    else:
        details["log_evidence"] = np.logaddexp.reduce(evidence) - np.log(_POPULATIONS)
        details["log_evidence_error"] = evidence.std(ddof=1) / np.sqrt(_POPULATIONS)
    statistics = {"lp": np.array([path.start.log_density(each) for each in scores]) - state["losses"]}
    return Sample(scores, None, modes.prior_runs, statistics, details, faults, [*modes.cautions])


def fit_smc(job: Job, modes: Modes | None = None) -> Sample:
    modes = modes or find_modes(job)
    problem = job.problem
    path = _Path(
        problem, modes.rivals, starting_mixture(problem.size, modes.rivals if is_costly(problem) else [])
    )
    state = job.resumable("particles", lambda: _first_state(job, path))
    while job.problem.simulations < job.budget:
        temperatures = state["temperatures"]
        last_rounds = int(np.sum(temperatures == 1))
        if last_rounds >= _LEAST_LAST_ROUNDS and (
            last_rounds >= _MOST_LAST_ROUNDS or not _sample(job, path, state, modes).faults
        ):
            break
        rng, temperature = job.rng("round", len(temperatures)), 1.0
        if not last_rounds:
            temperature = _next_temperature(state["losses"], temperatures[-1])
            state = _tempered(state, temperature, rng)
        with job.stage(f"Round {len(temperatures)}, temperature {temperature:.2g}", None) as advance:
            state = _moved(path, state, temperature, rng, advance)
        job.save_checkpoint("particles", state)
    return _sample(job, path, state, modes)
