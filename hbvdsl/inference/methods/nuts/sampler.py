"""The method `nuts`: chains side by side, started near the peak and scaled by its curvature.

The chains pool their warm-up, so that it can be short. After it they share nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hbvdsl.diagnostics import error
from hbvdsl.execution.checkpoints import State
from hbvdsl.execution.tasks import run_tasks
from hbvdsl.inference.diagnostics import convergence
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.laplace import root_of_inverse
from hbvdsl.inference.methods.nuts.adaptation import learnt_scale, learnt_warp
from hbvdsl.inference.methods.nuts.kernel import MOST_DEPTH, Block, Kernel
from hbvdsl.inference.methods.nuts.warp import Warp
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.search.gauss_newton import Matrix
from hbvdsl.inference.search.modes import Mode, find_modes

_BLOCK = 10
_WARMUP_DEPTH = 6
# The last part of the warm-up settles the step size alone.
_SETTLING = 0.25
# The warp is costly to learn, so it waits for this many times the draws that it last had.
_REFIT_GROWTH = 1.4
MOST_R_HAT, LEAST_ESS = 1.05, 100


def _first_state(job: Job, kernel: Kernel, mode: Mode) -> State:
    problem, scale = job.problem, root_of_inverse(mode.curvature)
    starts = []
    with job.stage("Compiling the gradient", None):
        for chain in range(job.settings["chains"]):
            for attempt, reach in enumerate((1, 1, 0.5, 0.5, 0.25, 0.1, 0.01, 0)):
                offset = scale @ job.rng("start", chain, attempt).standard_normal(problem.size)
                start = kernel.start(mode.scores + reach * offset)
                problem.simulations += 1
                # A typical draw lies about half the number of parameters below the peak.
                if (
                    start["potential"] < mode.potential + 2 * problem.size + 5
                    and np.isfinite(start["gradient"]).all()
                ):
                    break
            else:
                raise error(
                    "E0809",
                    "the posterior has no finite gradient at its peak",
                    hint="use `--method laplace` or `smc-abc`, which need none",
                )
            starts.append(start | {"step_size": np.array(0.5 * problem.size**-0.25)})
    history = {name: np.stack([start[name] for start in starts])[:, None] for name in starts[0]}
    return history | {"scale": scale, "next_step_size": history["step_size"][:, 0]}


def _warp_of(state: State) -> Warp:
    """A state has none until the warm-up's first block is done, nor in a checkpoint from before warps."""
    if "centre" not in state:
        return Warp.none(len(state["scale"]))
    return Warp(*(state[name] for name in Warp._fields))


def _learnt_geometry(state: State, curvature: Matrix, *, is_last: bool) -> State:
    done = state["scores"].shape[1] - 1

    def since(first: int) -> tuple[Scores, Scores]:
        shape = (-1, len(curvature))
        return state["scores"][:, first:].reshape(shape), state["gradient"][:, first:].reshape(shape)

    is_due = is_last or int(math.log(done + _BLOCK, _REFIT_GROWTH)) > int(math.log(done, _REFIT_GROWTH))
    # The warp keeps the early draws too, since each visit to a tail shows how the ridge runs there.
    warp = learnt_warp(*since(_BLOCK // 2), curvature) if is_due else _warp_of(state)
    straight = warp.straightened(*since(max(1, (done + 1) // 3)))
    return warp._asdict() | {"scale": learnt_scale(*straight, root_of_inverse(curvature))}


def _advance(job: Job, kernel: Kernel, state: State, curvature: Matrix) -> State:
    settings, done = job.settings, state["scores"].shape[1] - 1
    warmup = settings["warmup"]
    is_warming, settling = done < warmup, int(warmup * (1 - _SETTLING))
    length = min(_BLOCK, (warmup if is_warming else warmup + settings["draws"]) - done)
    rate = 0.0 if not is_warming else 1.0 if done < 2 * _BLOCK else 0.4 if done < settling else 0.15
    blocks = [
        Block(
            scores=state["scores"][chain, -1],
            gradient=state["gradient"][chain, -1],
            potential=state["potential"][chain, -1],
            warp=_warp_of(state),
            scale=state["scale"],
            step_size=float(state["next_step_size"][chain]),
            rate=rate,
            target=settings["target_accept"],
            depth=_WARMUP_DEPTH if done < settling else MOST_DEPTH,
            length=length,
            rng=job.rng("block", chain, done),
        )
        for chain in range(settings["chains"])
    ]
    results = list(run_tasks(kernel, blocks))
    new = {name: np.stack([result[name] for result in results]) for name in results[0]}
    job.problem.simulations += int(new["n_steps"].sum())
    state = state | {name: np.concatenate([state[name], more], 1) for name, more in new.items()}
    if is_warming:
        done += length
        if done <= settling:
            state |= _learnt_geometry(state, curvature, is_last=done + _BLOCK > settling)
        recent = (
            state["step_size"][:, min(settling + 1, done) :] if done == warmup else new["step_size"][:, -1:]
        )
        state["next_step_size"] = np.full(len(blocks), np.exp(np.log(recent).mean()))
    return state


def _faults(
    names: list[str], details: dict[str, Any], count: int, has_walls: bool
) -> tuple[list[str], list[str]]:
    faults: list[str] = []
    cautions: list[str] = []
    r_hat, ess = details["r_hat"], details["ess_bulk"]
    if r_hat.max() > MOST_R_HAT:
        faults.append(
            f"The chains disagree about `{names[np.argmax(r_hat)]}`: its R-hat is {r_hat.max():.3f}, and "
            f"should be {MOST_R_HAT} or less. Raise `--warmup` and `--draws`."
        )
    if ess.min() < LEAST_ESS:
        faults.append(
            f"The draws of `{names[np.argmin(ess)]}` are worth only {ess.min():.0f} independent ones, and "
            f"{LEAST_ESS} are needed. Raise `--draws`."
        )
    if divergences := details["divergences"]:
        text = (
            f"{divergences:,} of {count:,} transitions diverged, so part of the posterior may be missed. "
            "Raise `--target-accept` to 0.95, or narrow the priors. A step that the solver fails on counts "
            "as one" + (", and so does a step across a `require`, which is harmless." if has_walls else ".")
        )
        (faults if divergences > 0.02 * count and not has_walls else cautions).append(text)
    if details["at_most_depth"] > 0.1 * count:
        cautions.append("Many transitions were cut short, which is slow but not wrong. Raise `--warmup`.")
    return faults, cautions


def fit_nuts(job: Job, kernel: Kernel | None = None) -> Sample:
    problem, settings = job.problem, job.settings
    modes, kernel = find_modes(job), kernel or Kernel(problem)
    state = job.resumable("chains", lambda: _first_state(job, kernel, modes.found[0]))
    for text, first, last in (
        ("Warming up", 0, settings["warmup"]),
        ("Sampling", settings["warmup"], settings["warmup"] + settings["draws"]),
    ):
        with job.stage(text, last - first) as advance:
            advance(int(np.clip(state["scores"].shape[1] - 1, first, last)) - first)
            while (before := state["scores"].shape[1]) <= last:
                state = _advance(job, kernel, state, modes.found[0].curvature)
                job.save_checkpoint("chains", state)
                advance(state["scores"].shape[1] - before)
    kept = np.s_[:, -settings["draws"] :]
    scores = state["scores"][kept]
    names = ("diverging", "energy", "acceptance_rate", "n_steps", "tree_depth", "step_size")
    statistics = {name: state[name][kept] for name in names} | {"lp": -state["potential"][kept]}
    chains = problem.thetas(scores)[..., problem.prior.columns]
    details = modes.details | {
        "r_hat": convergence.r_hat(chains),
        "ess_bulk": convergence.bulk_ess(chains),
        "ess_tail": convergence.tail_ess(chains),
        "divergences": int(statistics["diverging"].sum()),
        "at_most_depth": int((statistics["tree_depth"] >= MOST_DEPTH).sum()),
        "step_size": float(state["next_step_size"][0]),
        "gradients": int(state["n_steps"].sum()),
    }
    flat = scores.reshape(-1, problem.size)
    faults, cautions = _faults(problem.prior.names, details, len(flat), bool(problem.lows.size))
    return Sample(scores, None, modes.prior_runs, statistics, details, faults, cautions + modes.cautions)
