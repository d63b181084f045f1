"""The method `nuts`: chains side by side, started near the peaks and scaled by the curvature there.

The chains pool their warm-up, so that it can be short. After it they share nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hbvdsl.diagnostics import error
from hbvdsl.execution.checkpoints import State
from hbvdsl.inference.diagnostics.convergence import mixing, mixing_faults
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.nuts.adaptation import learnt_scale, learnt_warp
from hbvdsl.inference.methods.nuts.centring import Centring
from hbvdsl.inference.methods.nuts.kernel import MOST_DEPTH, MOST_LENGTH, Block, Kernel, Target
from hbvdsl.inference.methods.nuts.warp import Warp
from hbvdsl.inference.posterior.potential import ModelPotential
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.search.gauss_newton import Matrix, root_of_inverse
from hbvdsl.inference.search.modes import Mode, Modes, find_modes

_WARMUP_DEPTH = 6
# The last part of the warm-up settles the step size alone.
_SETTLING = 0.25
# The warp is costly to learn, so it waits for this many times the draws that it last had.
_REFIT_GROWTH = 1.4
_MOST_DIVERGING = 0.005


def _warp_of(state: State) -> Warp:
    """A state has none until the warm-up's first block is done, nor in a checkpoint from before warps."""
    if "centre" not in state:
        return Warp.none(len(state["scale"]))
    return Warp(*(state[name] for name in Warp._fields))


def _learnt_geometry(state: State, curvature: Matrix, *, with_warp: bool) -> State:
    done = state["scores"].shape[1] - 1

    def since(first: int) -> tuple[Scores, Scores]:
        shape = (-1, len(curvature))
        return state["scores"][:, first:].reshape(shape), state["gradient"][:, first:].reshape(shape)

    # The warp keeps the early draws too, since each visit to a tail shows how the ridge runs there.
    warp = learnt_warp(*since(MOST_LENGTH // 2), curvature) if with_warp else _warp_of(state)
    straight = warp.straightened(*since(max(1, (done + 1) // 3)))
    return warp._asdict() | {"scale": learnt_scale(*straight, root_of_inverse(curvature))}


class Chains:
    """Chains on a kernel's potential, kept in the job's checkpoint. Each of the `peaks` starts some.

    The state of `earlier` chains, on much the same potential, gives these their warp and scale. Then their
    warm-up settles only the step size.
    """

    def __init__(
        self, job: Job, kernel: Kernel, inputs: Any, peaks: Sequence[Mode], earlier: State | None = None
    ) -> None:
        self._job, self._kernel, saved = job, kernel, job.saved("chains")
        # A checkpoint from before centring holds plain scores, and centring about one peak would not suit another.
        is_centred = bool(saved.get("is_centred", False)) if saved else len(peaks) == 1
        self._centring = centring = Centring.at(peaks[0], kernel.spreads) if is_centred else None
        if centring:
            peaks = [replace(peaks[0], curvature=centring.curvature(peaks[0], kernel.spreads))]
        self._target, self._curvature = Target(inputs, centring), peaks[0].curvature
        self.state = job.resumable("chains", lambda: self._first_state(peaks) | self._inherited(earlier))
        self._learns_shape = earlier is None

    @property
    def done(self) -> int:
        return self.state["scores"].shape[1] - 1

    def _start(self, chain: int, peak: Mode) -> State:
        job, scale = self._job, root_of_inverse(peak.curvature)
        for attempt, reach in enumerate((1, 1, 0.5, 0.5, 0.25, 0.1, 0.01, 0)):
            offset = scale @ job.rng("start", chain, attempt).standard_normal(len(scale))
            start = self._kernel.start(self._target, peak.scores + reach * offset, job.settings["chains"])
            job.problem.simulations += self._kernel.potential.runs
            # A typical draw lies about half the number of parameters below the peak.
            most = peak.potential + 2 * len(scale) + 5 if reach else 1e300
            if start["potential"] < most and np.isfinite(start["gradient"]).all():
                return start | {"step_size": np.array(0.5 * len(scale) ** -0.25)}
        raise error(
            "E0809",
            "the posterior has no finite gradient at its peak",
            hint="use `--method smc`, which needs none",
        )

    def _first_state(self, peaks: Sequence[Mode]) -> State:
        with self._job.stage("Compiling the gradient", None):
            starts = [self._start(i, peaks[i % len(peaks)]) for i in range(self._job.settings["chains"])]
        history = {name: np.stack([start[name] for start in starts])[:, None] for name in starts[0]}
        return history | {
            "scale": root_of_inverse(self._curvature),
            "next_step_size": history["step_size"][:, 0],
            "is_centred": np.array(self._centring is not None),
        }

    def _inherited(self, earlier: State | None) -> State:
        if earlier is None:
            return {}
        geometry = _learnt_geometry(earlier, self._curvature, with_warp=True)
        return geometry | {"next_step_size": earlier["next_step_size"]}

    def _advance(self, last: int) -> State:
        job, state, done, warmup = self._job, self.state, self.done, self._job.settings["warmup"]
        is_warming, settling = done < warmup, int(warmup * (1 - _SETTLING))
        length = min(MOST_LENGTH, last - done)
        rate = 0.0 if not is_warming else 1.0 if done < 2 * MOST_LENGTH else 0.4 if done < settling else 0.15
        blocks = [
            Block(
                posterior=self._target,
                scores=state["scores"][chain, -1],
                gradient=state["gradient"][chain, -1],
                potential=state["potential"][chain, -1],
                warp=_warp_of(state),
                scale=state["scale"],
                step_size=float(state["next_step_size"][chain]),
                rate=rate,
                target=job.settings["target_accept"],
                depth=_WARMUP_DEPTH if done < settling else MOST_DEPTH,
                length=length,
                rng=job.rng("block", chain, done),
            )
            for chain in range(job.settings["chains"])
        ]
        results = self._kernel.advance(blocks)
        new = {name: np.stack([result[name] for result in results]) for name in results[0]}
        job.problem.simulations += self._kernel.potential.runs * int(new["n_steps"].sum())
        state = state | {name: np.concatenate([state[name], more], 1) for name, more in new.items()}
        if is_warming:
            done += length
            if done <= settling and self._learns_shape:
                has_grown = int(math.log(done + MOST_LENGTH, _REFIT_GROWTH)) > int(
                    math.log(done, _REFIT_GROWTH)
                )
                state |= _learnt_geometry(
                    state, self._curvature, with_warp=has_grown or done + MOST_LENGTH > settling
                )
            recent = (
                state["step_size"][:, min(settling + 1, done) :]
                if done == warmup
                else new["step_size"][:, -1:]
            )
            state["next_step_size"] = np.full(len(blocks), np.exp(np.log(recent).mean()))
        return state

    def draw(self, draws: int) -> tuple[Scores, State]:
        """The first so many draws of each chain after its warm-up, and their statistics."""
        job, warmup = self._job, self._job.settings["warmup"]
        for text, first, last in (("Warming up", 0, warmup), ("Sampling", warmup, warmup + draws)):
            if self.done < last:
                with job.stage(text, last - first) as advance:
                    advance(self.done - first)
                    while (before := self.done) < last:
                        self.state = self._advance(last)
                        job.save_checkpoint("chains", self.state)
                        advance(self.done - before)
        kept = np.s_[:, warmup + 1 : warmup + 1 + draws]
        scores, potential = self.state["scores"][kept], self.state["potential"][kept]
        if self._centring:
            scores, shrinking = self._centring.scores(scores, self._kernel.spreads)
            potential = potential - shrinking
        names = ("diverging", "energy", "acceptance_rate", "n_steps", "tree_depth", "step_size")
        return scores, {name: self.state[name][kept] for name in names} | {"lp": -potential}


def _diverged(statistics: State) -> str:
    return f"{statistics['diverging'].sum():,} of {statistics['diverging'].size:,} transitions diverged"


def divergence_fault(statistics: State) -> list[str]:
    fault = (
        f"{_diverged(statistics)}, so part of the posterior may be missed. A step that the solver fails on counts "
        "as one. Narrow the priors, or use `--method smc`, or `--method nuts --target-accept 0.95`."
    )
    return [fault] if statistics["diverging"].mean() > _MOST_DIVERGING else []


def fit_nuts(job: Job, modes: Modes | None = None, kernel: Kernel | None = None) -> Sample:
    problem, modes = job.problem, modes or find_modes(job)
    chains = Chains(job, kernel or Kernel(ModelPotential(problem)), problem.observed, modes.rivals)
    scores, statistics = chains.draw(job.settings["draws"])
    divergences, count = int(statistics["diverging"].sum()), statistics["diverging"].size
    details = (
        modes.details
        | mixing(problem, scores)
        | {
            "divergences": divergences,
            "at_most_depth": int((statistics["tree_depth"] >= MOST_DEPTH).sum()),
            "step_size": float(chains.state["next_step_size"][0]),
            "gradients": int(chains.state["n_steps"].sum()),
        }
    )
    is_split = len(modes.rivals) > 1
    advice = (
        "Use `--method smc`, as there are several peaks." if is_split else "Raise `--draws` and `--warmup`."
    )
    sample = Sample(
        scores, None, modes.prior_runs, statistics, details, mixing_faults(problem, details, advice)
    )
    if fault := divergence_fault(statistics):
        sample.faults += fault
    elif divergences:
        sample.cautions.append(f"{_diverged(statistics)}, so a narrow tail may have too few draws.")
    if details["at_most_depth"] > 0.1 * count:
        sample.cautions.append("Many transitions were cut short, which is slow but not wrong.")
    if len(modes.rivals) > len(scores):
        sample.faults.append(modes.several_peaks(problem))
    sample.cautions += modes.cautions
    return sample
