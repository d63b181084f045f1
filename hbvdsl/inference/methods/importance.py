"""The method `importance`: draws around the peak, corrected by the model's own weights.

They come from a Student's t, unless the model is cheap enough for the proposal to be learnt.
"""

from __future__ import annotations

import numpy as np

from hbvdsl.inference.diagnostics.importance import is_poor
from hbvdsl.inference.job import Job, Sample
from hbvdsl.inference.methods.adaptive_importance import fit_adaptively, suits_adapting
from hbvdsl.inference.methods.corrections import CHAINS, Corrections
from hbvdsl.inference.search.gauss_newton import root_of_inverse
from hbvdsl.inference.search.modes import Modes, find_modes

_MOST_BATCHES = 6


def _around_the_peak(job: Job, modes: Modes) -> Sample:
    size = job.problem.size
    peak, corrections = modes.rivals[0], Corrections(job, modes)
    # The tails are as heavy as they can be at a small cost in efficiency.
    freedom, shape = 3 + size, (CHAINS, -(-job.settings["draws"] // CHAINS))
    for batch in range(_MOST_BATCHES):
        rng = job.rng("proposals", batch)
        offsets = rng.standard_normal((*shape, size)) / np.sqrt(rng.chisquare(freedom, (*shape, 1)) / freedom)
        log_densities = -(freedom + size) / 2 * np.log1p((offsets**2).sum(-1) / freedom)
        corrections.add(peak.scores + offsets @ root_of_inverse(peak.curvature).T, log_densities)
        sample, shape = corrections.sample(), (CHAINS, 125)
        if not sample.faults or is_poor(sample.details):
            break
    return sample


def fit_importance(job: Job, modes: Modes | None = None) -> Sample:
    modes = modes or find_modes(job)
    sample = (fit_adaptively if suits_adapting(job.problem) else _around_the_peak)(job, modes)
    if len(modes.rivals) > 1:
        sample.faults.append(modes.several_peaks(job.problem))
    return sample
