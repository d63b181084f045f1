"""The method `emulator`: NUTS samples an emulator's posterior, and the model's own weights correct the draws.

Weights cannot see a region that was never proposed. So the emulator is trained, and tested, on draws that
spread wider than the posterior.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from hbvdsl.diagnostics import error
from hbvdsl.execution.cluster import on_this_machine
from hbvdsl.inference.diagnostics.importance import efficiency_of, is_poor, widening_power
from hbvdsl.inference.emulation.emulator import Emulator
from hbvdsl.inference.emulation.potential import EmulatedPotential
from hbvdsl.inference.emulation.training import FEWEST_RUNS, trained, usable
from hbvdsl.inference.job import Job, Runs, Sample
from hbvdsl.inference.methods.corrections import CHAINS, Corrections
from hbvdsl.inference.methods.nuts.kernel import Kernel
from hbvdsl.inference.methods.nuts.sampler import Chains, divergence_fault
from hbvdsl.inference.search.gauss_newton import root_of_inverse
from hbvdsl.inference.search.modes import Modes, find_modes

_DRAWS_A_ROUND = 100
_FIRST_CHAINS = {"chains": CHAINS, "warmup": 60, "target_accept": 0.8}
# Later chains take the posterior's shape from those before, unless that has failed.
_LATER_CHAINS, _CAREFUL_CHAINS = (
    _FIRST_CHAINS | {"warmup": 40},
    _FIRST_CHAINS | {"warmup": 300, "target_accept": 0.95},
)
_MOST_ROUNDS = 6
# The efficiency on wide draws at which the emulator is ready, and that at which it is given up after 3 rounds.
_READY, _HOPELESS = 0.3, 0.03
# Steps on the emulator are cheap beside a run, so only one in so many is run.
_THINNING = 3
_MOST_BATCHES = 8
_HOPELESS_R_HAT = 1.2
# Runs this much worse than the better quarter, in log likelihood, would only distract the emulator.
_FAR = 100


class _Rounds:
    def __init__(self, job: Job, modes: Modes) -> None:
        self._job, self._modes, self._kernel = job, modes, Kernel(EmulatedPotential(job.problem))
        self.power, self.count = widening_power(job.problem.size), 0
        self._chains: Chains | None = None
        peaks, rng = modes.rivals, job.rng("first runs")
        shape = (CHAINS * _DRAWS_A_ROUND // len(peaks), job.problem.size)
        scores = [
            peak.scores + rng.standard_normal(shape) @ root_of_inverse(self.power * peak.curvature)
            for peak in peaks
        ]
        self._runs = usable(
            job.run("first runs", "Running the model around the peak", np.concatenate(scores))
        )

    def learn(self, runs: Runs) -> None:
        self._runs = usable(self._runs + runs)

    def next(self, power: float, *, carefully: bool = False) -> tuple[Job, Chains]:
        """Trains a new emulator, and starts chains on it."""
        self.count += 1
        problem, runs = self._job.problem, self._runs
        earlier = self._chains.state if self._chains and not carefully else None
        options = _CAREFUL_CHAINS if carefully else _LATER_CHAINS if earlier else _FIRST_CHAINS
        job = self._job.attempt(f"round{self.count}", options)

        def work() -> dict[str, np.ndarray]:
            losses = problem.loss(runs.values, problem.thetas(runs.scores))
            if np.isfinite(losses).sum() >= FEWEST_RUNS:
                near = losses < np.quantile(losses[np.isfinite(losses)], 0.25) + _FAR
                text = f"Training the emulator, round {self.count}"
                with job.stage(text, None), contextlib.suppress(np.linalg.LinAlgError):
                    return trained(problem, runs[near], job.rng("training")).arrays
            raise error("E0809", "too few runs around the peak can be learnt from", hint="use `--method smc`")

        inputs = (Emulator.of(job.resumable("emulator", work)), np.array(power))
        peaks = [
            replace(p, potential=power * p.potential, curvature=power * p.curvature)
            for p in self._modes.rivals
        ]
        self._chains = Chains(job, self._kernel, inputs, peaks, earlier)
        return job, self._chains

    def widely(self) -> float:
        """One round of wide draws. It gives their efficiency, from before the emulator has learnt from them."""
        job, chains = self.next(self.power)
        with on_this_machine():
            scores, statistics = chains.draw(_DRAWS_A_ROUND)
        runs, losses = job.assess(
            "runs", "Running the model on wide draws", scores.reshape(-1, scores.shape[2])
        )
        self.learn(runs)
        log_ratios = -self.power * (losses + (runs.scores**2).sum(1) / 2) - statistics["lp"].ravel()
        return efficiency_of(log_ratios) if np.isfinite(log_ratios).any() else 0.0

    def corrected(self, *, carefully: bool) -> Sample:
        """Draws from the emulator's posterior, corrected, until there are enough or they prove poor."""
        job, chains = self.next(1.0, carefully=carefully)
        corrections, done = Corrections(job, self._modes), 0
        for batch in range(_MOST_BATCHES):
            more = _THINNING * (
                max(60, done // _THINNING // 4) if batch else -(-job.settings["draws"] // CHAINS)
            )
            with on_this_machine():
                scores, statistics = chains.draw(done + more)
            new = np.s_[:, done + _THINNING - 1 :: _THINNING]
            corrections.add(scores[new], statistics["lp"][new])
            sample, done = corrections.sample(), done + more
            diverged = divergence_fault(statistics)
            if (
                not sample.faults
                or diverged
                or is_poor(sample.details)
                or sample.details["r_hat"].max() > _HOPELESS_R_HAT
            ):
                break
        sample.faults += diverged
        self.learn(Runs(*corrections.runs))
        return sample


def fit_emulated(job: Job, modes: Modes | None = None) -> Sample:
    if not job.problem.keeps_values:
        raise error("E0804", "there are too many rows to emulate", hint="use `--method importance` or `nuts`")
    modes = modes or find_modes(job)
    rounds, efficiencies = _Rounds(job, modes), []
    while rounds.count < _MOST_ROUNDS:
        efficiencies.append(rounds.widely())
        if efficiencies[-1] > _READY or (rounds.count >= 3 and max(efficiencies) < _HOPELESS):
            break
    sample, is_ready = rounds.corrected(carefully=False), efficiencies[-1] > _READY
    if is_ready and sample.faults:
        sample = rounds.corrected(carefully=True)
    if not is_ready and not is_poor(sample.details):
        sample.faults.append(
            f"The emulator never learnt the posterior's tails (importance efficiency {efficiencies[-1]:.1%} on "
            "wide draws). Use `--method nuts`."
        )
    if len(modes.rivals) > CHAINS:
        sample.faults.append(modes.several_peaks(job.problem))
    sample.details["efficiencies_on_wide_draws"] = efficiencies
    return sample
