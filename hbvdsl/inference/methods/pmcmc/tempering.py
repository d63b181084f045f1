"""Finds the posterior before the chains start, and how many particles its likelihood needs.

A noisy likelihood has no gradient to climb. So a population goes from the priors to the posterior through rising
powers of it (Duan and Fulop 2015). It gives the chains their starts and their proposal, and nothing more.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from hbvdsl.diagnostics import HbvError
from hbvdsl.execution.checkpoints import State
from hbvdsl.inference.filtering.data_filter import DataFilter
from hbvdsl.inference.job import Job
from hbvdsl.inference.methods.pmcmc.kernel import STEPS, Draws, Kernel, proposal_for
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw
from hbvdsl.inference.search.latin_hypercube import LatinHypercube

Kernels = Callable[[int], Kernel]

FEWEST_PARTICLES, MOST_PARTICLES = 128, 32_768
_LEAST_POPULATION, _DRAWS_A_PARAMETER = 200, 25
_MOST_BATCHES, _REACHES = 4, (0.5, 0.2, 0.05, 0.01)
_MOST_MOVES = 8
# Chains do best where the log likelihood's estimates have an sd of 1 to 1.7 (Doucet et al. 2015).
_MOST_SD, _MOST_TEMPERED_SD = 1.35, 2.0
# Far from the data the estimates vary however many particles there are.
_LEAST_TEMPERATURE_TO_TUNE = 0.05
_PAIRS = 100


def draws_in(state: State) -> Draws:
    return Draws(*(state[name] for name in Draws._fields))


def _run(job: Job, kernel: Kernel, scores: Scores, rng: np.random.Generator) -> Draws:
    job.problem.simulations += len(scores)
    return kernel.draws(scores, rng)


def _alive(draws: Draws) -> Draws:
    return draws.at(np.isfinite(draws.logs))


def _first_population(job: Job, data: DataFilter, kernels: Kernels) -> dict[str, Any]:
    """Draws from the priors that can give the data. The spec's own values are tried too."""
    problem, rng = job.problem, job.rng("first population")
    size, particles = max(_LEAST_POPULATION, _DRAWS_A_PARAMETER * problem.size), job.settings["particles"]
    for count in [particles] if particles else [FEWEST_PARTICLES, 8 * FEWEST_PARTICLES]:
        for _ in range(_MOST_BATCHES):
            scores = np.r_[job.guesses[: size // 10], LatinHypercube(size, problem.size, rng).scores()]
            alive = _alive(_run(job, kernels(count), scores, rng))
            if not len(alive.logs):
                continue
            # Too few would give the proposal no width, so their neighbours join them.
            for reach in _REACHES:
                if len(alive.logs) < 2 * problem.size + 10:
                    near = np.resize(alive.scores, (size, problem.size)) + rng.normal(
                        0, reach, (size, problem.size)
                    )
                    more = _alive(_run(job, kernels(count), near, rng))
                    alive = Draws(*map(np.concatenate, zip(alive, more, strict=True)))
            start = {"temperature": 0.0, "particles": count, "tally": np.zeros((2, len(STEPS))), "size": size}
            return alive._asdict() | start
    problem.prior.check(problem.thetas(scores), everywhere=False)
    where = f" for each of {problem.simulations:,} draws from the priors"
    raise HbvError(data.collapse(kernels(count).filtered(scores[:_PAIRS], rng), "E0820", count, where))


def _next_temperature(logs: ByDraw, temperature: float) -> float:
    """The one that halves the effective number of draws."""

    def excess(rise: float) -> float:
        return 1 / (scipy.special.softmax(rise * logs) ** 2).sum() - len(logs) / 2

    if excess(1 - temperature) >= 0:
        return 1.0
    return temperature + math.exp(
        scipy.optimize.brentq(lambda x: excess(math.exp(x)), -700, math.log1p(-temperature))
    )


def spread_of(first: ByDraw, second: ByDraw) -> float:
    """The sd of an estimate, from pairs of them. A median is deaf to a few collapses, but infinite for many."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(first - second)
    return float(np.quantile(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf), 0.5, method="lower") / 0.954)


def _enough_particles(
    job: Job, kernels: Kernels, particles: int, scores: Scores, temperature: float, rng: np.random.Generator
) -> int:
    """The variance falls as one over their number, which only ever doubles, since each is compiled afresh."""
    most, pairs = (_MOST_SD, _PAIRS) if temperature == 1 else (_MOST_TEMPERED_SD, _PAIRS // 4)
    while particles < MOST_PARTICLES:
        some = scores[rng.permutation(len(scores))[:pairs]]
        sd = temperature * spread_of(*(_run(job, kernels(particles), some, rng).logs for _ in range(2)))
        if sd <= most:
            break
        doublings = math.ceil(math.log2(min(8, (sd / most) ** 2))) if math.isfinite(sd) else 2
        particles = min(particles * 2**doublings, MOST_PARTICLES)
    return particles


def _stage(job: Job, kernels: Kernels, state: State) -> dict[str, Any]:
    number = int(state.get("stage", 0)) + 1
    rng, draws, size = job.rng("tempering", number), draws_in(state), int(state["size"])
    before, particles, tally = float(state["temperature"]), int(state["particles"]), state["tally"] / 2
    is_affordable = job.can_afford(f"stage {number}", size)
    temperature = _next_temperature(draws.logs, before) if is_affordable else 1.0
    weights: Float[np.ndarray, " draw"] = scipy.special.softmax((temperature - before) * draws.logs)
    places = np.searchsorted(np.cumsum(weights), (np.arange(size) + rng.random()) / size)
    draws = draws.at(np.minimum(places, len(weights) - 1))
    if not job.settings["particles"] and temperature >= _LEAST_TEMPERATURE_TO_TUNE and is_affordable:
        enough = _enough_particles(job, kernels, particles, draws.scores, temperature, rng)
        if enough > particles:
            # Estimates that were kept for being lucky would never move again.
            fresh = _run(job, kernels(enough), draws.scores, rng)
            particles, draws = enough, fresh.where(np.isfinite(fresh.logs), draws)
    taken = 0.0
    for _ in range(_MOST_MOVES):
        draws, own = kernels(particles).moved(draws, proposal_for(draws.scores, tally, rng), temperature, rng)
        job.problem.simulations += size
        tally, taken = tally + own, taken + own[1] @ STEPS
        if taken > 0.7 * size:
            break
    rest = {"temperature": temperature, "particles": particles, "tally": tally, "size": size, "stage": number}
    return draws._asdict() | rest


def tempered(job: Job, data: DataFilter) -> tuple[Kernel, State]:
    """The filter that the chains should use, and a population near the posterior."""
    kernels = functools.cache(functools.partial(Kernel, data, job.problem.prior, job.problem.base))
    with job.stage("Filtering draws from the priors", None):
        state = job.resumable("tempering", lambda: _first_population(job, data, kernels))
    while state["temperature"] < 1:
        particles = int(state["particles"])
        with job.stage(f"Finding the posterior, with {particles:,} particles", None) as advance:
            while state["temperature"] < 1 and state["particles"] == particles:
                job.save_checkpoint("tempering", _stage(job, kernels, state))
                state = job.saved("tempering") or {}
                advance(1)
    return kernels(int(state["particles"])), state
