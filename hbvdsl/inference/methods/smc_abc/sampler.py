"""The method `smc-abc`: sequential Monte Carlo with Metropolis-Hastings moves, so all weights stay equal.

Each generation lowers the tolerance to the median distance, copies the survivors, and moves the copies until
they have parted from their originals. For a costly model, an emulator screens the moves.
"""

from __future__ import annotations

import contextlib

import numpy as np

from hbvdsl.execution.batches import Progress
from hbvdsl.execution.checkpoints import State
from hbvdsl.inference.cost import is_costly
from hbvdsl.inference.diagnostics.unusable_draws import check_distance, why_none_is_usable
from hbvdsl.inference.emulation.training import FEWEST_RUNS, MOST_RUNS, usable
from hbvdsl.inference.job import Job, Runs, Sample
from hbvdsl.inference.methods.rejection import prior_draws
from hbvdsl.inference.methods.smc_abc.proposals import STEPS, Lengths, Proposal
from hbvdsl.inference.methods.smc_abc.screen import Screen
from hbvdsl.inference.search.latin_hypercube import LatinHypercube

_PARTICLE = ("scores", "values", "distances")
# How far particles move: the correlation that is left between where they were and where they are.
_BETWEEN_GENERATIONS, _AT_THE_END = 0.5, 0.4
_MOST_SWEEPS = 100
_LEAST_ACCEPTANCE = 0.015
# Screened moves are long, so fewer survivors suffice. The screen is dropped if the model accepts too few.
_SURVIVORS, _SCREENED_SURVIVORS, _LEAST_SCREENED_ACCEPTANCE = 0.5, 0.25, 0.05
_PATH = ("tolerance", "simulations", "acceptance", "distinct", "correlation")


def _first_population(job: Job) -> tuple[State, Runs]:
    problem, count = job.problem, job.settings["particles"]
    parts: list[State] = []
    # Draws that fail or break a `require` are made up for, with up to half of the budget.
    while sum(len(part["distances"]) for part in parts) < count * 0.75 and (
        not parts or (len(parts) + 1) * count <= job.settings["simulations"] / 2
    ):
        design = LatinHypercube(count, problem.size, job.rng("design", len(parts)))
        runs, distances = job.assess(f"prior{len(parts)}", "Sampling the priors", design.scores())
        if not parts:
            first = runs[: prior_draws(problem)]
            if not problem.keeps_values:
                first = job.run("prior", "Sampling the priors", first.scores)
            check_distance(problem, first)
        columns = {"distances": distances, **vars(runs)}
        parts.append({name: each[np.isfinite(distances)] for name, each in columns.items()})
    state = {name: np.concatenate([part[name] for part in parts])[:count] for name in _PARTICLE}
    if not len(state["distances"]):
        raise why_none_is_usable(problem, first)
    state |= {"path": np.empty((0, len(_PATH))), "merits": np.ones(len(STEPS)), "is_over": np.array(False)}
    return state, first


def _goal(job: Job, state: State) -> float:
    """The tolerance asked for, or else the one at which the spread matches that of least squares."""
    problem = job.problem
    if job.settings["tolerance"] is not None:
        return job.settings["tolerance"]
    spare = problem.counted_rows - problem.size
    if problem.evaluator.engine.is_random or spare < 1:
        return 0.0
    return float(state["distances"].min()) * (1 + (problem.size + 2) / spare)


def _runs_to_emulate(job: Job, state: State) -> Runs | None:
    """The latest runs, if the moves are to be screened."""
    problem = job.problem
    if problem.evaluator.engine.is_random or not problem.keeps_values or not is_costly(problem):
        return None
    runs = usable(Runs(state.get("run_scores", state["scores"]), state.get("run_values", state["values"])))
    return runs if len(runs.scores) >= FEWEST_RUNS else None


def _next_tolerance(state: State, goal: float, survivors: float) -> float:
    distances = np.sort(state["distances"])
    current = state["path"][-1, 0] if len(state["path"]) else np.inf
    lower = distances[distances < current]
    tolerance = min(distances[int((len(distances) - 1) * survivors)], lower[-1]) if len(lower) else current
    # Where distances tie, the next one down can hold too few particles to start again from.
    if len(state["path"]) and np.mean(distances <= tolerance) < 0.02:
        tolerance = current
    return float(min(max(tolerance, goal), current))


def _generation(
    job: Job, state: State, tolerance: float, runs: Runs | None, *, is_last: bool, advance: Progress
) -> State:
    problem, count = job.problem, job.settings["particles"]
    rng = job.rng("generation", len(state["path"]))
    alive = rng.permutation(np.flatnonzero(state["distances"] <= tolerance))
    scores, values, distances = (state[name][np.resize(alive, count)] for name in _PARTICLE)
    moving = np.arange(count) >= (0 if is_last or len(alive) > 0.75 * count else len(alive))
    proposal = Proposal(scores, rng)
    origin = proposal.whitened(scores)
    screen = None
    with contextlib.suppress(np.linalg.LinAlgError):
        screen = Screen(problem, runs, scores, distances, tolerance, rng) if runs else None
    chooser, tries, accepted, correlation = Lengths(state["merits"]), 0, 0, 1.0
    for _ in range(_MOST_SWEEPS):
        lengths = rng.choice(len(STEPS), count, p=chooser.odds)
        if screen:
            proposed, passed = screen.propose(proposal, scores, moving, rng)
        else:
            proposed, passed = proposal.propose(scores, STEPS[lengths], rng)
        left = job.settings["simulations"] - problem.simulations
        tried = rng.permutation(np.flatnonzero(passed & moving))[:left]
        new_values, new_distances = problem.assess(proposed[tried], rng, advance)
        near = new_distances <= tolerance
        moved = tried[near]
        scores[moved], values[moved], distances[moved] = (
            proposed[moved],
            new_values[near],
            new_distances[near],
        )
        tries, accepted = tries + len(tried), accepted + len(moved)
        if runs:
            runs = (runs + Runs(proposed[tried], new_values))[-MOST_RUNS:]
        if not screen:
            chooser.record(lengths[tried], lengths[moved])
        elif len(moved) < _LEAST_SCREENED_ACCEPTANCE * moving.sum():
            screen = None
        correlation = proposal.correlation(origin, scores, moving)
        if correlation <= (_AT_THE_END if is_last else _BETWEEN_GENERATIONS) or len(tried) == left:
            break
    acceptance = accepted / max(tries, 1)
    record = [tolerance, problem.simulations, acceptance, len(np.unique(scores, axis=0)), correlation]
    return dict(zip(_PARTICLE, (scores, values, distances), strict=True)) | {
        "path": np.concatenate([state["path"], [record]]),
        "merits": chooser.merits(10) + 1e-9,
        **({"run_scores": runs.scores, "run_values": runs.values} if runs else {}),
        "is_over": np.array(is_last or problem.simulations >= job.settings["simulations"]),
    }


def _is_time_to_stop(job: Job, path: np.ndarray) -> bool:
    """Whether to give up on a lower tolerance, while the budget can still spread the particles out."""
    if len(path) < 2:
        return False
    is_stuck = len(path) > 3 and path[-1, 0] == path[-4, 0]
    left, last_cost = job.settings["simulations"] - job.problem.simulations, path[-1, 1] - path[-2, 1]
    is_costly = job.settings["tolerance"] is None and path[-1, 2] < _LEAST_ACCEPTANCE
    return bool(is_stuck or is_costly or left < 3 * last_cost)


def fit_smc_abc(job: Job) -> Sample:
    settings = job.settings
    first, prior_runs = _first_population(job)
    state = job.saved("population") or first
    state["values"] = job.problem.kept(state["values"])
    while not state["is_over"]:
        goal, path, runs = _goal(job, state), state["path"], _runs_to_emulate(job, state)
        tolerance = _next_tolerance(state, goal, _SCREENED_SURVIVORS if runs else _SURVIVORS)
        is_last = tolerance <= goal
        if not is_last and _is_time_to_stop(job, path):
            tolerance, is_last = float(path[-1, 0]), True
        with job.stage(f"Generation {len(path) + 1}, tolerance {tolerance:.4g}", None) as advance:
            state = _generation(job, state, tolerance, runs, is_last=is_last, advance=advance)
        job.save_checkpoint("population", state)
    path = state["path"]
    reached, distinct, faults, cautions = float(path[-1, 0]), int(path[-1, 3]), [], []
    if settings["tolerance"] is not None and reached > settings["tolerance"]:
        faults.append(
            f"The tolerance fell only to {reached:.4g}, not to {settings['tolerance']:g}, and the nearest "
            f"draw is at {state['distances'].min():.4g}. Raise `--simulations` or `--tolerance`."
        )
    elif (
        reached > (goal := _goal(job, state)) * 1.1
        and goal > 0
        and path[-1, 1] > 0.8 * settings["simulations"]
    ):
        faults.append("The budget ran out while the tolerance was still falling. Raise `--simulations`.")
    if distinct < settings["particles"] / 2 or np.mean(path[-3:, 4]) > 0.9:
        faults.append(
            f"The particles have almost stopped moving, and {distinct:,} of {settings['particles']:,} are "
            "distinct, so the intervals may be too narrow. Raise `--simulations`, `--particles` or "
            "`--tolerance`."
        )
    if settings["tolerance"] is None:
        cautions.append(
            f"The tolerance of {reached:.4g} was chosen automatically. It sets the width of every interval, "
            "so state your own with `--tolerance` if you know what counts as a good fit."
        )
    details = {
        "tolerance": reached,
        "distinct": distinct,
        "screened": "run_scores" in state,
        "path": [
            {
                name: int(x) if name in ("simulations", "distinct") else x
                for name, x in zip(_PATH, row, strict=True)
            }
            for row in path.tolist()
        ],
    }
    statistics = {"distance": state["distances"][None]}
    return Sample(state["scores"][None], state["values"], prior_runs, statistics, details, faults, cautions)
