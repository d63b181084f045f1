"""The method `rejection`: a Latin hypercube through the priors, of which the nearest draws are kept."""

from __future__ import annotations

import warnings

import numpy as np
from jaxtyping import Float

from hbvdsl.execution.checkpoints import State
from hbvdsl.inference.diagnostics.unusable_draws import check_distance, why_none_is_usable
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.posterior.priors import Scores
from hbvdsl.inference.posterior.problem import ByDraw, Problem, Values
from hbvdsl.inference.search.latin_hypercube import LatinHypercube

_LEAST_BATCH, _MOST_BATCH = 2048, 16_384
_FEWEST = 20
_MOST_CANDIDATES = 10_000
_MOST_CLUSTERS = 20


def prior_draws(problem: Problem) -> int:
    """How many draws from the priors ABC keeps, for the prior predictive check."""
    return 500 if problem.keeps_values else 200


def kmeans_count(distances: Float[np.ndarray, " draw"], scores: Scores) -> int:
    """How many of the sorted draws to keep.

    Each number of clusters of the distances offers its lowest cluster. The one with the narrowest
    interquartile ranges, against the priors', wins.
    """
    from scipy.cluster.vq import kmeans2

    counts = {len(distances)}
    for clusters in range(2, min(_MOST_CLUSTERS, len(distances)) + 1):
        centres = np.quantile(distances, (np.arange(clusters) + 0.5) / clusters)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            labels = kmeans2(distances, centres, iter=100, minit="matrix")[1]
        if (count := int(np.sum(labels == labels[0]))) >= _FEWEST:
            counts.add(count)
    return min(sorted(counts), key=lambda n: np.ptp(np.quantile(scores[:n], [0.25, 0.75], 0), 0).mean())


def fit_rejection(job: Job) -> Sample:
    problem, settings = job.problem, job.settings
    total, tolerance = settings["simulations"], settings["tolerance"]
    one_percent = max(total // 100, min(_FEWEST, total))
    least = settings["keep"] or min(one_percent, _MOST_CANDIDATES)
    if tolerance is not None:
        least = _FEWEST
    elif settings["kmeans"]:
        least = max(least, min(10 * _FEWEST, total))
    design = LatinHypercube(total, problem.size, job.rng("design"))
    prior_runs = job.run("prior", "Sampling the priors", design.scores(0, prior_draws(problem)))
    check_distance(problem, prior_runs)

    def merged(state: State, scores: Scores, values: Values, distances: ByDraw) -> State:
        columns = {"distances": distances, "scores": scores, "values": values}
        pool = {name: np.concatenate([state.get(name, more[:0]), more]) for name, more in columns.items()}
        count = least if tolerance is None else max(least, int(np.sum(pool["distances"] <= tolerance)))
        nearest = np.argsort(pool["distances"], kind="stable")[:count]
        nearest = nearest[np.isfinite(pool["distances"][nearest])]
        done = state.get("done", 0) + len(distances)
        return {name: each[nearest] for name, each in pool.items()} | {"done": np.array(done)}

    state = job.saved("nearest") or merged(
        {},
        prior_runs.scores,
        prior_runs.values,
        problem.distances(prior_runs.values, problem.thetas(prior_runs.scores)),
    )
    state["values"] = problem.kept(state["values"])
    with job.stage("Simulating", total) as advance:
        advance(int(state["done"]))
        while (done := int(state["done"])) < total:
            scores = design.scores(done, done + min(max(total // 100, _LEAST_BATCH), _MOST_BATCH))
            state = merged(state, scores, *problem.assess(scores, job.rng("runs", done), advance))
            job.save_checkpoint("nearest", state)
    distances, faults = state["distances"], []
    count = len(distances)
    if not count:
        raise why_none_is_usable(problem, prior_runs)
    if settings["kmeans"]:
        count = kmeans_count(distances, state["scores"])
    elif tolerance is not None and distances[0] > tolerance:
        faults.append(
            f"No draw came within the tolerance of {tolerance:g}, so these are merely the nearest {count}, "
            f"from {distances[0]:.4g} up. Raise `--tolerance` or `--simulations`, or use `--method smc-abc`."
        )
    elif tolerance is not None:
        count = int(np.sum(distances <= tolerance))
    if count < (settings["keep"] or _FEWEST) and not faults:
        faults.append(
            f"Only {count:,} draws were accepted. Raise `--simulations`, or use `--method smc-abc`."
        )
    reached = float(distances[count - 1] if tolerance is None else max(tolerance, distances[count - 1]))
    scores, values = state["scores"][None, :count], state["values"][:count]
    details = {"tolerance": reached, "accepted": count, "acceptance_rate": count / total}
    return Sample(scores, values, prior_runs, {"distance": distances[None, :count]}, details, faults)
