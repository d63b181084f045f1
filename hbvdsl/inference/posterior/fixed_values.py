"""Warnings for a fixed value that contradicts a prior which joins it to another parameter."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hbvdsl.diagnostics import Diagnostic, HbvWarning
from hbvdsl.inference.posterior.priors import Conditional, Prior, Thetas, continuous
from hbvdsl.inference.search.latin_hypercube import LatinHypercube
from hbvdsl.ir.expr import names_in
from hbvdsl.ir.program import Program

_DRAWS = 1000


def _is_possible(program: Program, child: str, thetas: Thetas) -> np.ndarray:
    """Whether the child's value lies within the limits of its prior, given each draw's other values."""
    prior = program.parameters[child].prior
    assert prior is not None
    with np.errstate(all="ignore"):
        conditional = Conditional([continuous(prior, relaxed=True)], Prior(program, ()).known(thetas), np)
        low, high = (conditional.value(np.array([end]))[..., 0] for end in (-np.inf, np.inf))
    value = thetas[..., list(program.parameters).index(child)]
    return (value >= low - 1e-12 * np.abs(value)) & (value <= high + 1e-12 * np.abs(value))


def warn_of_conflicts(
    program: Program, values: Mapping[str, Any], fixed: Collection[str], newly_fixed: Collection[str]
) -> None:
    """`values` has every parameter's, with those that are fixed in place."""
    values = {name: float(values[name]) for name in program.parameters}
    theta = np.array(list(values.values()))
    for child, parameter in program.parameters.items():
        parents = sorted(names_in(parameter.prior.expressions, "param")) if parameter.prior else []
        changed = [name for name in parents if name in newly_fixed]
        if not (changed or (parents and child in newly_fixed)):
            continue
        free = [name for name in parents if name not in fixed and program.parameters[name].prior]
        stated = f"`{child}` = {values[child]:g}"
        if child in fixed and free:
            others = Prior(program, set(program.parameters) - set(fixed))
            scores = LatinHypercube(_DRAWS, len(others.names), np.random.default_rng(0)).scores()
            if (share := 1 - _is_possible(program, child, others.thetas(scores, theta)).mean()) > 0.5:
                names = " and ".join(f"`{name}`" for name in free)
                message = f"{share:.0%} of the prior of {names} makes {stated} impossible"
                hint = f"fixing `{child}` leaves that prior as it is, so fix {names} too, or narrow it"
                warnings.warn(HbvWarning(Diagnostic("W0803", message, parameter.span, hint)), stacklevel=3)
        elif not _is_possible(program, child, theta):
            names = " and ".join(f"`{name}` = {values[name]:g}" for name in parents)
            message = f"the prior of `{child}` makes {stated} impossible when {names}"
            hint = f"a run at the spec's values uses it all the same, so give `{child}` a value that its prior allows"
            warnings.warn(HbvWarning(Diagnostic("W0802", message, parameter.span, hint)), stacklevel=3)
