"""The method `pmcmc`. Its chains double in length until they pass the same checks as any others."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import xarray as xr

from hbvdsl.execution.checkpoints import State
from hbvdsl.execution.tasks import run_tasks
from hbvdsl.inference.diagnostics.convergence import LEAST_ESS, mixing, mixing_faults
from hbvdsl.inference.diagnostics.predictive_checks import LEVELS
from hbvdsl.inference.filtering.data_filter import FEWEST_EFFECTIVE, DataFilter
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.pmcmc.kernel import Draws, Kernel, Proposal, proposal_for
from hbvdsl.inference.methods.pmcmc.tempering import draws_in, spread_of, tempered
from hbvdsl.inference.search.latin_hypercube import LatinHypercube
from hbvdsl.ir.cycles import number_option

_PRIOR_DRAWS = 200
_MOVES_A_TASK = 64
_FILTERED_DRAWS = 200
_HOPELESS_ACCEPTANCE = 0.02
# Above this sd of the log likelihood, chains stick too long for their diagnostics to be trusted.
_MOST_SD = 3.0


def _walk(
    job: Job, kernel: Kernel, name: str, starts: Draws, proposal: Proposal, count: int, spacing: int
) -> tuple[Draws, np.ndarray]:
    """`count` more draws of each chain, by chain and draw, and the tally of their moves."""
    chains = len(starts.logs)
    state: State = job.saved(name) or {"tally": np.zeros((2, len(proposal.shares)))}
    kept = draws_in(state) if "logs" in state else Draws(*(each[:, None][:, :0] for each in starts))
    tally, done = state["tally"], kept.logs.shape[1]
    with job.stage(f"Particle MCMC: {name}", count * spacing * chains) as advance:
        advance(done * spacing * chains)
        while done < count:
            last = kept.at(np.s_[:, -1]) if done else starts
            more = min(max(_MOVES_A_TASK // spacing, 1), count - done)
            tasks = [(last.at([i]), proposal, more, spacing, job.rng(name, i, done)) for i in range(chains)]
            parts, tallies = zip(*run_tasks(kernel, tasks), strict=True)
            kept = _joined(kept, Draws(*map(np.stack, zip(*parts, strict=True))))
            tally, done = tally + sum(tallies), done + more
            job.problem.simulations += more * spacing * chains
            job.save_checkpoint(name, kept._asdict() | {"tally": tally})
            advance(more * spacing * chains)
    return kept, tally


def _joined(first: Draws, second: Draws) -> Draws:
    return Draws(*(np.concatenate(pair, 1) for pair in zip(first, second, strict=True)))


def _chains(job: Job, kernel: Kernel, population: State) -> tuple[Draws, dict[str, Any]]:
    problem, settings = job.problem, job.settings
    chains, rng = settings["chains"], job.rng("proposals")
    half = max(-(-settings["draws"] // (2 * chains)), 2)
    cloud, tally = population["scores"], population["tally"]
    last = draws_in(population).at(np.resize(rng.permutation(len(cloud)), chains))
    if settings["warmup"]:
        warm, tally = _walk(
            job, kernel, "warm-up", last, proposal_for(cloud, tally, rng), settings["warmup"], 1
        )
        last, cloud = warm.at(np.s_[:, -1]), np.r_[cloud, warm.scores.reshape(-1, problem.size)]
    kept, tally = _walk(job, kernel, "round 1", last, proposal_for(cloud, tally, rng), 2 * half, 1)
    for number in itertools.count(2):
        details, spacing = mixing(problem, kept.scores), 2 ** (number - 1)
        acceptance = tally[1].sum() / tally[0].sum()
        is_hopeless = number > 3 and (kept.logs.size < LEAST_ESS or acceptance < _HOPELESS_ACCEPTANCE)
        if not mixing_faults(problem, details, "") or is_hopeless:
            break
        if not job.can_afford(f"round {number}", half * spacing * chains):
            break
        # Every second draw makes room for a stretch as long as all before it.
        proposal = proposal_for(
            np.r_[population["scores"], kept.scores.reshape(-1, problem.size)], tally, rng
        )
        more, tally = _walk(job, kernel, f"round {number}", kept.at(np.s_[:, -1]), proposal, half, spacing)
        kept = _joined(kept.at(np.s_[:, 1::2]), more)
    return kept, details | {"acceptance": acceptance, "moves_a_draw": spacing // 2}


def _filtered_states(job: Job, kernel: Kernel, kept: Draws) -> dict[str, Any]:
    """Fresh runs, since those that the chains kept were chosen for how well they ended."""
    scores = kept.scores.reshape(-1, job.problem.size)
    chosen = np.linspace(0, len(scores) - 1, _FILTERED_DRAWS).astype(int)
    with job.stage("Filtering the hidden states", None):
        found = kernel.filtered(np.tile(scores[chosen], (2, 1)), job.rng("filtered states"))
    job.problem.simulations += len(found.terms)
    logs = found.terms.sum(1)
    alive = np.isfinite(logs) if np.isfinite(logs).any() else np.ones(len(logs), bool)
    return {
        "people": np.quantile(found.people[alive], LEVELS, (0, 2)),
        "effective_particles": np.median(found.effective_particles[alive], 0),
        "sd": spread_of(*logs.reshape(2, -1)),
        # Fresh estimates are too low by half their variance, and kept ones are too high by as much.
        "log_likelihood": (np.median(logs) + np.median(kept.logs)) / 2,
    }


def fit_pmcmc(job: Job) -> Sample:
    problem, program = job.problem, job.problem.program
    design = LatinHypercube(_PRIOR_DRAWS, problem.size, job.rng("prior design")).scores()
    prior_runs = job.run("prior", "Sampling the priors", design)
    data = DataFilter(program, problem.evaluator.accuracy, problem.rows)
    kernel, population = tempered(job, data)
    kept, details = _chains(job, kernel, population)
    states = job.resumable("filtered states", lambda: _filtered_states(job, kernel, kept))
    sd = float(states["sd"])
    details |= {
        "particles": kernel.particles,
        "log_likelihood_sd": sd,
        "log_likelihood": states["log_likelihood"],
    }
    advice = (
        "Give `--method pmcmc` more `--particles`."
        if sd > 1.7
        else "Raise `--draws`."
        if kept.logs.size < 1000
        else "Raise `--budget`."
    )
    faults = mixing_faults(problem, details, advice)
    if not sd <= _MOST_SD:
        sign = f"has an sd of {sd:.3g}, where about 1 is best" if np.isfinite(sd) else "often collapses"
        faults.append(
            f"With {kernel.particles:,} particles the estimate of the log likelihood {sign}, so the chains stick. "
            "Look at the time with the fewest effective particles: the model may need noise on a rate, or the "
            "likelihood a wider spread."
        )
    cautions = []
    if (effective := states["effective_particles"]).min() < FEWEST_EFFECTIVE:
        cautions.append(
            f"At time {data.times[effective.argmin()]:g} the filter comes down to {effective.min():.2g} effective "
            "particles. The model can hardly give those data, and the posterior may change with more particles."
        )
    if (share := kept.has_failures.mean()) > 0.01:
        cautions.append(
            f"In {share:.0%} of the draws some particles failed, and were given no weight. "
            "`hbvdsl likelihood --params` with this fit says why."
        )
    if number_option(program, "runs", 1) > 1:
        cautions.append("The data were fitted as one run of the model, whatever `runs` says.")
    filtered = xr.Dataset(
        {
            "people": (("quantile", "time", "compartment"), states["people"]),
            "effective_particles": ("time", states["effective_particles"]),
        },
        {"quantile": list(LEVELS), "time": data.times, "compartment": list(program.compartments)},
    )
    values = kept.values.reshape(kept.logs.size, -1)
    statistics = {"log_likelihood_estimate": kept.logs}
    return Sample(
        kept.scores, values, prior_runs, statistics, details, faults, cautions, groups={"filtered": filtered}
    )
