"""The method `nuts`: chains side by side, started near the peak and scaled by its curvature.

The chains pool their warm-up, so that it can be short. After it they share nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hbvdsl.diagnostics import error
from hbvdsl.execution.checkpoints import State
from hbvdsl.execution.tasks import run_tasks
from hbvdsl.inference import convergence
from hbvdsl.inference.gauss_newton import Matrix
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.laplace import root_of_inverse
from hbvdsl.inference.modes import Mode, find_modes
from hbvdsl.inference.nuts_kernel import MOST_DEPTH, Block, Kernel

_BLOCK = 10
_WARMUP_DEPTH = 6
# The last part of the warm-up settles the step size alone.
_SETTLING = 0.25
_PREDICTIVE_DRAWS = 1000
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
                    start["potential"] < mode.height + 2 * problem.size + 5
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


def _learnt_scale(state: State, prior_scale: Matrix) -> Matrix:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    For a normal posterior that is exact after a few draws, where their covariance alone needs thousands.
    """
    size, since = len(prior_scale), max(1, state["scores"].shape[1] // 3)
    positions = np.linalg.solve(prior_scale, state["scores"][:, since:].reshape(-1, size).T)
    gradients = prior_scale.T @ state["gradient"][:, since:].reshape(-1, size).T
    trust = positions.shape[1] / (positions.shape[1] + size / 2 + 2)
    spread, steepness = (trust * np.cov(each) + (1 - trust) * np.eye(size) for each in (positions, gradients))
    whitener = root_of_inverse(steepness)
    inverse = np.linalg.inv(whitener)
    roots, axes = np.linalg.eigh(inverse @ spread @ inverse)
    return prior_scale @ whitener @ axes * np.maximum(roots, 1e-12) ** 0.25


def _advance(job: Job, kernel: Kernel, state: State, prior_scale: Matrix) -> State:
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
            state["scale"] = _learnt_scale(state, prior_scale)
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
    state = job.once("chains", lambda: _first_state(job, kernel, modes.found[0]))
    prior_scale = root_of_inverse(modes.found[0].curvature)
    for text, first, last in (
        ("Warming up", 0, settings["warmup"]),
        ("Sampling", settings["warmup"], settings["warmup"] + settings["draws"]),
    ):
        with job.stage(text, last - first) as advance:
            advance(int(np.clip(state["scores"].shape[1] - 1, first, last)) - first)
            while (before := state["scores"].shape[1]) <= last:
                state = _advance(job, kernel, state, prior_scale)
                job.keep("chains", state)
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
    runs = job.run("predictive", "Running the draws", flat[:: -(-len(flat) // _PREDICTIVE_DRAWS)])
    faults, cautions = _faults(problem.prior.names, details, len(flat), bool(problem.lows.size))
    return Sample(scores, runs, modes.prior_runs, statistics, details, faults, cautions + modes.cautions)
