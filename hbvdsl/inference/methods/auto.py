"""The method `auto`: it chooses a method, checks the result, and goes on to another if the check fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hbvdsl.diagnostics import HbvError
from hbvdsl.inference.cost import is_costly
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods import METHODS
from hbvdsl.inference.methods.adaptive_importance import suits_adapting
from hbvdsl.inference.methods.importance import fit_importance
from hbvdsl.inference.methods.smc.sampler import fit_smc
from hbvdsl.inference.posterior.potential import ModelPotential
from hbvdsl.inference.search.modes import Modes, find_modes
from hbvdsl.inference.search.outposts import is_on_a_bent_ridge

if TYPE_CHECKING:
    from hbvdsl.inference.methods.nuts.kernel import Kernel

_CHEAP_STARTS, _COSTLY_STARTS = 12, 4
_CHEAP_DRAWS = 2000
# With no more parameters than this, SMC is a surer second choice than a more careful NUTS.
_FEW_PARAMETERS = 10
_CAREFUL = {"warmup": 500, "target_accept": 0.95}
# Chains this far apart are not worth sampling on.
_HOPELESS_R_HAT = 1.2
# How far the draws may grow. The first try at NUTS leaves most of the budget to others.
_FIRST_GROWTH, _CAREFUL_GROWTH = 16, 128


class _Attempts:
    """The ways to sample one posterior. Each goes on for as long as that may help.

    NUTS and the emulator are imported when they are tried, since NumPyro and Optax are slow to load.
    """

    def __init__(self, job: Job, modes: Modes, kernel: Kernel | None) -> None:
        self._job, self._modes, self._kernel = job, modes, kernel
        self._wanted = job.settings["draws"] or 0

    def _part(self, name: str, method: str, **options: float) -> Job:
        return self._job.attempt(name, {**METHODS[method].options, "budget": self._job.budget, **options})

    def _nuts(self, name: str, growth: int, **options: float) -> Sample:
        from hbvdsl.inference.methods.nuts.kernel import Kernel
        from hbvdsl.inference.methods.nuts.sampler import divergence_fault, fit_nuts

        self._kernel = self._kernel or Kernel(ModelPotential(self._job.problem))
        usual = METHODS["nuts"].options
        draws = first = max(usual["draws"], -(-self._wanted // usual["chains"]))
        while True:
            job = self._part(name, "nuts", draws=draws, **options)
            sample = fit_nuts(job, self._modes, self._kernel)
            is_hopeless = (
                divergence_fault(sample.statistics) or sample.details["r_hat"].max() > _HOPELESS_R_HAT
            )
            if not sample.faults or is_hopeless or draws >= growth * first:
                return replace(sample, method="nuts")
            if not job.can_afford(f"draws{draws}", int(sample.statistics["n_steps"].sum())):
                return replace(sample, method="nuts")
            draws *= 2

    def nuts(self) -> Sample:
        return self._nuts("nuts", _FIRST_GROWTH)

    def careful_nuts(self) -> Sample:
        return self._nuts("careful nuts", _CAREFUL_GROWTH, **_CAREFUL)

    def _weighted(self, method: str, fit: Callable[[Job, Modes], Sample], least: int = 0) -> Sample:
        draws = max(METHODS[method].options["draws"], self._wanted, least)
        return replace(fit(self._part(method, method, draws=draws), self._modes), method=method)

    def emulator(self) -> Sample:
        from hbvdsl.inference.methods.emulated import fit_emulated

        return self._weighted("emulator", fit_emulated)

    def importance(self) -> Sample:
        return self._weighted("importance", fit_importance)

    def adaptive_importance(self) -> Sample:
        return self._weighted("importance", fit_importance, _CHEAP_DRAWS)

    def has_a_bent_ridge(self) -> bool:
        return is_on_a_bent_ridge(self._part("importance", "importance"), self._modes.rivals[0])

    def smc(self) -> Sample:
        particles = max(METHODS["smc"].options["particles"], self._wanted)
        return replace(fit_smc(self._part("smc", "smc", particles=particles), self._modes), method="smc")


def _plan(
    job: Job, modes: Modes, kernel: Kernel | None
) -> tuple[str, list[tuple[str, Callable[[], Sample]]]]:
    """Why the first attempt comes first, and the attempts in order."""
    attempts = _Attempts(job, modes, kernel)
    nuts, smc = ("NUTS", attempts.nuts), ("Tempered SMC", attempts.smc)
    careful = ("NUTS with shorter steps and a longer warm-up", attempts.careful_nuts)
    if len(modes.rivals) > 1:
        return f"The search found {len(modes.rivals)} peaks that matter.", [smc, nuts, careful]
    if is_costly(job.problem):
        first = ("An emulator, corrected by the model,", attempts.emulator)
        if not job.problem.keeps_values:
            first = ("Importance sampling around the peak", attempts.importance)
        return "The search found one peak, and the model is costly to run.", [first, nuts, careful, smc]
    rest = [smc, careful] if job.problem.size <= _FEW_PARAMETERS else [careful, smc]
    plan = [nuts, *rest]
    if suits_adapting(job.problem):
        if attempts.has_a_bent_ridge():
            return "The search found one peak, on a thin and bent ridge.", plan
        plan.insert(0, ("Adaptive importance sampling", attempts.adaptive_importance))
    return "The search found one peak, and the model is cheap to run.", plan


def _thinned(sample: Sample, count: int) -> Sample:
    """Evenly spaced draws. They make one chain, unless the chains can have equal shares."""
    chains, draws, _ = sample.scores.shape
    if count >= chains * draws:
        return sample
    kept = np.arange(count) * (chains * draws) // count
    kept = kept.reshape(1 if count % chains else chains, -1)
    step = f"As asked, {count:,} of its {chains * draws:,} draws were kept. The diagnostics are those of all."
    return replace(
        sample,
        scores=sample.scores.reshape(chains * draws, -1)[kept],
        values=None if sample.values is None else sample.values[kept.ravel()],
        statistics={name: each.ravel()[kept] for name, each in sample.statistics.items()},
        steps=[*sample.steps, step],
    )


def _without_advice(fault: str) -> str:
    """A method's advice names options that `auto` does not take."""
    return ". ".join(each for each in fault.rstrip(".").split(". ") if "`--" not in each) + "."


def _by_particles(job: Job) -> Sample:
    from hbvdsl.inference.methods.pmcmc.sampler import fit_pmcmc

    usual, wanted = METHODS["pmcmc"].options, job.settings["draws"] or 0
    own = {"draws": max(usual["draws"], wanted), "budget": job.settings["budget"] or usual["budget"]}
    sample = fit_pmcmc(job.attempt("pmcmc", {**usual, **own}))
    step = f"The engine is stochastic, so a filter of {sample.details['particles']:,} particles gave the likelihood."
    sample = replace(sample, method="pmcmc", steps=[step])
    return _thinned(sample, wanted) if wanted else sample


def fit_auto(job: Job, kernel: Kernel | None = None) -> Sample:
    """Fits of one problem to many sets of data can share a `kernel`, and so compile it once."""
    if job.problem.program.engine.name == "stochastic":
        return _by_particles(job)
    costly = is_costly(job.problem)
    starts = job.settings["starts"] or (_COSTLY_STARTS if costly else _CHEAP_STARTS)
    modes = find_modes(job.attempt("search", {"starts": starts}), thorough=not costly, precision=0.02)
    reason, plan = _plan(job, modes, kernel)
    steps, samples = [reason], list[Sample]()
    for name, attempt in plan:
        if samples and not job.can_afford(name, 0):
            break
        try:
            samples.append(sample := attempt())
        except HbvError as failure:
            if failure.diagnostics[0].code != "E0809":
                raise
            steps.append(f"{name} could not start: {failure.diagnostics[0].message}.")
            continue
        sample.faults = list(map(_without_advice, sample.faults))
        steps.append(
            f"{name} failed its checks. {sample.faults[0]}" if sample.faults else f"{name} passed its checks."
        )
        if not sample.faults:
            break
    best = min(samples, key=lambda each: (bool(each.faults), each.details["r_hat"].max()))
    if best.faults:
        advice = "Raise `--budget`, narrow" if 2 * job.problem.simulations > job.budget else "Narrow"
        best.faults.append(
            f"No method passed in {job.problem.simulations:,} runs of the model, with a budget of {job.budget:,}. "
            f"{advice} the priors, or fix a parameter that the data cannot tell from another."
        )
    best = replace(best, steps=steps)
    return _thinned(best, job.settings["draws"]) if job.settings["draws"] else best
